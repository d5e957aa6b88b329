//! Works out what an edit does to each block, and what must be fetched before it is applied.

use std::collections::BTreeMap;
use std::ops::Range;

use super::edit::{Edit, Fill};
use crate::fs::records::{Extent, Extents, Inode, Preallocations, Span};
use crate::fs::state::{Block, BlockKey, BlockState, State};
use crate::fs::{InodeNumber, PAGE_BYTES_U64, Result};
use crate::pool::{Page, Purpose, Reservation};

/// What has been fetched for an edit outside the lock.
pub(super) struct Fetched {
    /// By page of the file: the edit's own whole pages.
    pub new_pages: BTreeMap<u64, Page>,
    /// By page of the file: stored pages that it must merge with or move.
    pub old_pages: BTreeMap<u64, Page>,
    /// By the first page of a block.
    pub reservations: BTreeMap<u64, Reservation>,
    /// By the first of the pages that are copied out for snapshots.
    pub copies: BTreeMap<u64, Reservation>,
}

/// What a plan still lacks.
#[derive(Default)]
pub(super) struct Missing {
    pub old_pages: Vec<u64>,
    /// The first page of a block, and the pages to reserve for it.
    pub reservations: Vec<(u64, u64, Purpose)>,
    /// The same for pages that are copied out for snapshots.
    pub copies: Vec<(u64, u64)>,
}

impl Missing {
    pub fn is_empty(&self) -> bool {
        self.old_pages.is_empty() && self.reservations.is_empty() && self.copies.is_empty()
    }
}

/// What snapshots see of the pages that an edit changes in one block.
#[derive(Default)]
pub(super) struct SharedPages {
    /// The old pages to keep.
    pub spans: Vec<Span>,
    /// Those, and the holes that get pages.
    pub private: Vec<Range<u64>>,
}

/// What an edit does to one block.
pub(super) struct BlockPlan {
    pub key: BlockKey,
    pub old: Block,
    pub new_pages: u64,
    /// Whether it gets a new place, because it must or because that is cheaper.
    pub needs_reservation: bool,
    pub shared: SharedPages,
}

impl BlockPlan {
    pub fn is_in_place(&self) -> bool {
        self.old.is_mapped() && !self.needs_reservation
    }

    pub fn moves(&self) -> bool {
        self.old.is_stored() && self.needs_reservation
    }

    /// The pages of the file that it has before the edit.
    pub fn old_range(&self) -> Range<u64> {
        self.key.first_page..self.key.first_page + self.old.pages
    }

    /// The pages that the file has more afterwards. A preallocated block counts as its own already.
    pub fn gained_pages(&self) -> u64 {
        match self.old.state {
            BlockState::Preallocated => 0,
            _ => self.new_pages - self.old.pages,
        }
    }

    /// The pages that are copied out for snapshots.
    pub fn copies(&self) -> &[Span] {
        match self.moves() {
            true => &[],
            false => &self.shared.spans,
        }
    }

    /// The pages that the edit may add to the write buffer for this block.
    pub fn added_pages(&self, edit: &Edit) -> u64 {
        let copies = self
            .copies()
            .iter()
            .map(|own| own.pages.end - own.pages.start);
        copies.sum::<u64>() + self.written_pages(edit)
    }

    fn written_pages(&self, edit: &Edit) -> u64 {
        if self.needs_reservation {
            return self.new_pages;
        }
        let pages = self.key.first_page..self.key.first_page + self.new_pages;
        let written = pages.filter(|page| !edit.overwritten(*page).is_empty());
        written.count() as u64 + (self.new_pages - self.old.pages)
    }
}

/// Plans for the `blocks` that the edit touches.
pub(super) fn plan_edit(
    state: &State,
    (file, inode): (InodeNumber, &Inode),
    blocks: Range<u64>,
    edit: &Edit,
) -> Result<Vec<BlockPlan>> {
    if edit.bytes.is_empty() {
        return Ok(Vec::new());
    }
    let keys = blocks.clone().step_by(state.pool.block_pages() as usize);
    let keys = keys.map(|first_page| BlockKey::new(file, first_page));
    let is_buffered = |key| state.buffer.get(key).is_some();
    let extents = if inode.pages == 0 || keys.clone().all(is_buffered) {
        Vec::new()
    } else {
        Extents::of(&state.pool, file).overlapping(blocks)?
    };
    let plan = |key| plan_block(state, key, &extents, inode.size_bytes, edit);
    let mut plans = keys.map(plan).collect::<Result<Vec<_>>>()?;
    if inode.unwritten_pages() > 0 {
        mark_preallocated(state, file, &mut plans)?;
    }
    Ok(plans)
}

/// Finds the new blocks that are preallocated. They are taken whole, so that they never have to move.
fn mark_preallocated(state: &State, file: InodeNumber, plans: &mut [BlockPlan]) -> Result<()> {
    let (ranges, mut range) = (Preallocations::of(&state.pool, file), 0..0);
    for plan in (plans.iter_mut()).filter(|plan| plan.needs_reservation && plan.old.pages == 0) {
        if range.end <= plan.key.first_page {
            match ranges.first_from(plan.key.first_page)? {
                Some(next) => range = next,
                None => break,
            }
        }
        if range.contains(&plan.key.first_page) {
            (plan.old.state, plan.new_pages) = (BlockState::Preallocated, state.pool.block_pages());
        }
    }
    Ok(())
}

fn plan_block(
    state: &State,
    key: BlockKey,
    extents: &[Extent],
    size_bytes: u64,
    edit: &Edit,
) -> Result<BlockPlan> {
    let block_pages = state.pool.block_pages();
    let old = state.block_among(key, extents)?;
    let pages_until = |end_byte: u64| {
        let end_page = end_byte.div_ceil(PAGE_BYTES_U64);
        end_page.saturating_sub(key.first_page).min(block_pages)
    };
    let new_pages = if matches!(edit.fill, Fill::ZerosExceptHoles | Fill::Unchanged)
        || pages_until(edit.bytes.end) <= old.pages
    {
        old.pages
    } else {
        // A mapped block has to move to grow; doubling it makes such moves rare.
        let doubled = u64::from(old.is_mapped()) * block_pages.min(old.pages * 2);
        pages_until(size_bytes.max(edit.bytes.end)).max(doubled)
    };
    Ok(BlockPlan {
        key,
        old,
        new_pages,
        needs_reservation: new_pages > old.capacity_pages(),
        shared: SharedPages::default(),
    })
}

/// Whether an edit is or continues a long write, most of which will go to fresh stripes.
pub(super) fn is_stream(state: &State, plans: &[BlockPlan]) -> bool {
    let block_pages = state.pool.block_pages();
    let block_before = plans.first().and_then(|BlockPlan { key, .. }| {
        let first_page = key.first_page.checked_sub(block_pages)?;
        state.buffer.get(BlockKey { first_page, ..*key })
    });
    plans.len() >= 2 * usize::from(state.pool.shape().columns)
        || block_before.is_some_and(|block| block.pages_to_write() == block_pages)
}

pub(super) fn find_missing(
    state: &State,
    plans: &[BlockPlan],
    edit: &Edit,
    size_bytes: u64,
    have: &Fetched,
) -> Missing {
    let mut missing = Missing::default();
    for plan in plans {
        let first_page = plan.key.first_page;
        let reservation = have.reservations.get(&first_page);
        if plan.needs_reservation
            && reservation.is_none_or(|reservation| reservation.pages() < plan.new_pages)
        {
            let purpose = match plan.old.state {
                BlockState::Preallocated => Purpose::Preallocated,
                BlockState::Unmoved => Purpose::WriteToUnmoved,
                _ => Purpose::NewData,
            };
            (missing.reservations).push((first_page, plan.new_pages, purpose));
        }
        find_missing_copies(state, plan, have, &mut missing);
        if !plan.old.is_stored() {
            continue;
        }
        let buffered = state.buffer.get(plan.key);
        for (slot, page) in plan.old_range().enumerate() {
            if (plan.needs_reservation || !edit.overwritten(page).is_empty())
                && edit.keeps_part_of(page, size_bytes)
                && buffered.is_none_or(|block| block.pages[slot].is_none())
                && !have.old_pages.contains_key(&page)
            {
                missing.old_pages.push(page);
            }
        }
    }
    missing.old_pages.sort_unstable();
    missing.old_pages.dedup();
    missing
}

/// Adds what the copies of a block's shared pages lack.
fn find_missing_copies(state: &State, plan: &BlockPlan, have: &Fetched, missing: &mut Missing) {
    let buffered = state.buffer.get(plan.key);
    for Span { pages, .. } in plan.copies() {
        let count = pages.end - pages.start;
        if (have.copies.get(&pages.start)).is_none_or(|reservation| reservation.pages() < count) {
            missing.copies.push((pages.start, count));
        }
        let is_stored = |page: &u64| {
            let slot = (page - plan.key.first_page) as usize;
            plan.old.is_mapped() && buffered.is_none_or(|block| block.pages[slot].is_none())
        };
        let stored = pages.clone().filter(is_stored);
        (missing.old_pages).extend(stored.filter(|page| !have.old_pages.contains_key(page)));
    }
}
