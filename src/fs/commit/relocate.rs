//! Saving writes that are aimed at stripes too damaged to update in place.

use std::collections::BTreeSet;

use super::CurrentCommit;
use super::staging::{Staged, stage};
use crate::fs::records::{Extent, Extents};
use crate::fs::state::{BlockKey, State, load_pages};
use crate::fs::{FsError, Result};
use crate::pool::{PageAddress, PageRange, Purpose, Transaction, View};

/// Gives new addresses to the blocks with `refused` pages, which the pool cannot update in place.
///
/// This cannot wait for the next transaction: a new block that was committed without its data
/// would expose the old contents of its pages. Sealing again takes in the metadata changed since
/// the first seal, so the pages buffered since then are staged too. After an outage, a second
/// call goes on where the first one stopped.
pub(super) fn relocate_refused(
    state: &mut State,
    view: &View,
    transaction: &mut Transaction,
    CurrentCommit {
        staged, refused, ..
    }: &mut CurrentCommit,
) -> Result<()> {
    while !refused.is_empty() {
        let refused_pages = BTreeSet::from_iter(refused.iter().copied());
        staged.extend(transferred(state));
        for block in &*staged {
            let PageRange { start, pages } = block.range;
            let mut hits = refused_pages.range(start..PageAddress(start.0 + pages));
            match hits.next().map(|_| relocate_block(state, view, block)) {
                Some(Err(error)) if block.is_new || state.pool.has_outage() => return Err(error),
                Some(Err(error)) => {
                    let owner = block.key.owner;
                    log::error!("a write to damaged data of {owner} is lost: {error}");
                    state.lost_writes.extend(owner.file());
                }
                _ => {}
            }
        }
        state.check()?;
        // The earlier blocks stay listed. If one was forwarded, its old pages are only read now, and may be refused.
        staged.extend(state.irrevocably(|state| stage(state, transaction))?);
        refused.clear();
        *refused = transaction.prepare()?;
    }
    Ok(())
}

/// The blocks that holders have been given since the last staging. Shared pages are never updated in
/// place, so any of these with a refused page is a new block.
pub(super) fn transferred(state: &mut State) -> Vec<Staged> {
    let (block_pages, mut blocks) = (state.pool.block_pages(), Vec::new());
    for (holder, extent) in std::mem::take(&mut state.sharing.transferred) {
        let firsts = (extent.first_page..extent.end_page()).step_by(block_pages as usize);
        for Extent { first_page, range } in
            firsts.filter_map(|at| extent.clip(at..at + block_pages))
        {
            let (key, is_new) = (BlockKey::new(holder, first_page), true);
            blocks.push(Staged { key, range, is_new });
        }
    }
    blocks
}

/// Puts a block back in the write buffer, unless it has been freed or moved since. A block
/// moves whole, so this fails if it has an unreadable page that was not overwritten.
fn relocate_block(state: &mut State, view: &View, staged: &Staged) -> Result<()> {
    let BlockKey { owner, first_page } = staged.key;
    let extent = Extents::of(&state.pool, owner).first_from(first_page)?;
    let block = first_page..first_page + state.pool.block_pages();
    let extent = extent.and_then(|extent| extent.clip(block));
    let Some(extent) = extent.filter(|extent| extent.range.start == staged.range.start) else {
        return Ok(());
    };
    // A snapshot may yet get the pages that are being freed.
    let freeing = (state.freeing(owner)?).filter(|_| !state.is_shared(owner.number()));
    if freeing
        .as_ref()
        .is_some_and(|hole| hole.contains(&first_page))
    {
        return Ok(());
    }
    // A new block already counts in full against the transaction's budget.
    if !staged.is_new && !state.fits_budget(extent.range.pages) {
        return Err(FsError::WriteLost);
    }
    let sources = state.locate(owner, freeing.as_ref(), first_page..extent.end_page())?;
    let contents = load_pages(view, sources)?;
    let reservation = (state.pool).reserve_for(extent.range.pages, Purpose::LastResort)?;
    state.move_block(staged.key, contents, reservation)
}
