//! What an edit does about the pages that snapshots see.
//!
//! It copies the old pages elsewhere and updates the file in place, so that the file stays contiguous.
//! It gives the file a new block instead where that fragments nothing: in a long write, in a file of one
//! block, and where the block has to move anyway. It also does so if the old pages cannot be read.

use super::edit::Edit;
use super::plan::{BlockPlan, Fetched, SharedPages, is_stream};
use crate::fs::records::Inode;
use crate::fs::state::{State, zero_page};
use crate::fs::{InodeNumber, Result};

pub(super) fn mark_shared(
    state: &State,
    (file, inode): (InodeNumber, &Inode),
    edit: &Edit,
    must_move: bool,
    plans: &mut [BlockPlan],
) -> Result<()> {
    let changed = edit.changed_pages();
    let touched = |plan: &BlockPlan| {
        let [old_end, new_end] = [plan.old.pages, plan.new_pages].map(|n| plan.key.first_page + n);
        let old = changed.start.max(plan.key.first_page)..changed.end.min(old_end);
        [old, old_end..new_end]
    };
    let all = plans
        .iter()
        .flat_map(touched)
        .filter(|pages| !pages.is_empty());
    let Some(all) = all.reduce(|first, last| first.start..last.end) else {
        return Ok(());
    };
    let spans = state.shared_spans(file, all)?;
    if spans.is_empty() {
        return Ok(());
    }
    let may_move = is_stream(state, plans) || inode.pages <= state.pool.block_pages();
    for plan in plans {
        let within = |pages| Vec::from_iter(spans.iter().filter_map(|span| span.clip(pages)));
        let [old, new] = touched(plan);
        let (spans, holes) = (within(&old), within(&new));
        let is_replaced = plan
            .old_range()
            .all(|page| edit.replaces(page, inode.size_bytes));
        if !spans.is_empty() && plan.old.is_mapped() {
            plan.needs_reservation |= must_move || (may_move && is_replaced);
        }
        let private = (spans.iter().chain(&holes).map(|span| span.pages.clone())).collect();
        plan.shared = SharedPages { spans, private };
    }
    Ok(())
}

/// Gives holders copies of the shared pages of a block that stays where it is.
pub(super) fn copy_out(
    state: &mut State,
    file: InodeNumber,
    plan: &BlockPlan,
    fetched: &mut Fetched,
) {
    let first_page = plan.key.first_page;
    for span in plan.copies() {
        let buffered = state.buffer.get(plan.key);
        let contents = |page: u64| {
            let slot = buffered.and_then(|block| block.pages[(page - first_page) as usize].clone());
            slot.unwrap_or_else(|| match plan.old.is_mapped() {
                true => fetched.old_pages[&page].clone(),
                false => zero_page(),
            })
        };
        let contents = span.pages.clone().map(contents).collect();
        let reservation = fetched.copies.remove(&span.pages.start);
        let reservation = reservation.expect("the reservation was fetched");
        state.keep_copy(file, span.clone(), contents, reservation);
    }
}

/// Hides all that the edit has written from the snapshots.
pub(super) fn make_private(state: &State, file: InodeNumber, plans: &[BlockPlan]) -> Result<()> {
    let all = Vec::from_iter(plans.iter().flat_map(|plan| &plan.shared.private));
    for adjacent in all.chunk_by(|pages, next| pages.end == next.start) {
        let pages = adjacent[0].start..adjacent[adjacent.len() - 1].end;
        state.make_private(file, pages)?;
    }
    Ok(())
}
