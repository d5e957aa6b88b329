//! Moves the write buffer into a transaction. Allocation is delayed until now, so that new blocks
//! can fill whole stripes.

use std::ops::Range;

use crate::fs::records::{END_PAGE, Extent, ExtentOwner, Extents};
use crate::fs::state::{BlockKey, BufferedBlock, Destination, State, zero_page};
use crate::fs::{PAGE_BYTES_U64, Result};
use crate::pool::{Page, PageAddress, PageRange, Reservation, Transaction};

/// A block given to a transaction, remembered in case the pool cannot write it where it is.
pub(super) struct Staged {
    pub key: BlockKey,
    pub range: PageRange,
    /// Whether it was just placed, so that its pages hold nothing of the file yet.
    pub is_new: bool,
}

/// Gives `transaction` every buffered page and changed inode, and seals it.
pub(super) fn stage(state: &mut State, transaction: &mut Transaction) -> Result<Vec<Staged>> {
    assert!(
        state.failure.is_none(),
        "a half-made change was to be committed"
    );
    move_whole_stripes(state)?;
    let (mut overwrites, mut reservations, mut fresh) = (Vec::new(), Vec::new(), Vec::new());
    for (key, BufferedBlock { destination, pages }) in state.buffer.take() {
        match destination {
            Destination::Mapped(address) => overwrites.push((key, address, pages)),
            Destination::Reserved(reservation) => {
                reservations.push((reservation, pages.len() as u64));
                fresh.push((key, pages));
            }
        }
    }
    let mut staged = place(state, transaction, reservations, fresh)?;
    for (key, start, slots) in overwrites {
        let (pages, is_new) = (slots.len() as u64, false);
        let range = PageRange { start, pages };
        staged.push(Staged { key, range, is_new });
        for (slot, address) in slots.into_iter().zip(start.0..) {
            if let Some(page) = slot {
                transaction.write(PageAddress(address), page);
            }
        }
    }
    state.write_back_inodes()?;
    transaction.seal()?;
    Ok(staged)
}

fn place(
    state: &State,
    transaction: &mut Transaction,
    reservations: Vec<(Reservation, u64)>,
    blocks: Vec<(BlockKey, Vec<Option<Page>>)>,
) -> Result<Vec<Staged>> {
    let mut staged = Vec::with_capacity(reservations.len());
    if reservations.is_empty() {
        return Ok(staged);
    }
    let block_pages = state.pool.block_pages();
    let mut placed: Vec<(ExtentOwner, Extent)> = Vec::new();
    let addresses = transaction.place(reservations)?;
    assert_eq!(addresses.len(), blocks.len(), "a block got no address");
    for ((key, pages), start) in blocks.into_iter().zip(addresses) {
        let extent = Extent {
            first_page: key.first_page,
            range: PageRange {
                start,
                pages: pages.len() as u64,
            },
        };
        let (range, is_new) = (extent.range, true);
        assert!(
            !extent.is_fragment(block_pages),
            "a block was placed across two of the pool's"
        );
        staged.push(Staged { key, range, is_new });
        for (slot, address) in pages.into_iter().zip(start.0..) {
            transaction.write(PageAddress(address), slot.unwrap_or_else(zero_page));
        }
        append(&mut placed, key.owner, extent);
    }
    for (owner, extent) in placed {
        Extents::of(&state.pool, owner).insert(extent)?;
    }
    Ok(staged)
}

/// Redirects overwrites of whole stripes to fresh stripes, which need no read and no log.
fn move_whole_stripes(state: &mut State) -> Result<()> {
    (whole_stripes(state).into_iter())
        .try_for_each(|(owner, pages)| move_if_cheap(state, owner, pages))
}

/// The buffered overwrites that cover whole stripes, in the buffer's order.
pub(super) fn whole_stripes(state: &State) -> Vec<(ExtentOwner, Range<u64>)> {
    let block_pages = state.pool.block_pages();
    let mut overwritten: Vec<(ExtentOwner, Extent)> = Vec::new();
    for (&BlockKey { owner, first_page }, block) in state.buffer.iter() {
        if let Destination::Mapped(start) = block.destination
            && let pages = block.pages_to_write()
            && pages == block_pages
        {
            let range = PageRange { start, pages };
            append(&mut overwritten, owner, Extent { first_page, range });
        }
    }
    let mut whole = Vec::new();
    for (owner, extent) in overwritten {
        let mut rest = Some(extent);
        while let Some(Extent { first_page, range }) = rest
            && let Some(stripes) = state.pool.whole_stripes(range)
        {
            let start = first_page + (stripes.start.0 - range.start.0);
            whole.push((owner, start..start + stripes.pages));
            rest = extent.clip(start + stripes.pages..END_PAGE);
        }
    }
    whole
}

/// Moves blocks that are overwritten whole, unless space or metadata is short.
fn move_if_cheap(state: &mut State, owner: ExtentOwner, pages: Range<u64>) -> Result<()> {
    let (budget, block_pages) = (state.pool.budget(), state.pool.block_pages());
    let count = pages.end - pages.start;
    // This move is only an optimisation, so the last free space is left for new data.
    if state.pool.space().free_bytes / PAGE_BYTES_U64 < count + budget.dirty_pages
        || state.metadata_bytes() - state.buffer.metadata_bytes() >= budget.metadata_bytes
    {
        return Ok(());
    }
    let reservations = (0..count / block_pages).map(|_| state.pool.reserve(block_pages).ok());
    let Some(reservations) = reservations.collect::<Option<Vec<Reservation>>>() else {
        return Ok(());
    };
    let check = |slots: &mut Vec<Option<Page>>| {
        let is_whole = slots.iter().flatten().count() as u64 == block_pages;
        assert!(
            is_whole,
            "a block was freed before all its pages were overwritten"
        );
    };
    state.change_pages(owner, |owned| {
        owned.move_blocks(pages, &[], reservations, check)
    })
}

/// Adds `extent` to the end of a list, as a part of the last one if it continues that.
fn append(extents: &mut Vec<(ExtentOwner, Extent)>, owner: ExtentOwner, extent: Extent) {
    let last = extents.last_mut().filter(|(last, _)| *last == owner);
    if !last.is_some_and(|(_, last)| last.absorb(extent)) {
        extents.push((owner, extent));
    }
}
