//! Moves the write buffer into a transaction. Allocation is delayed until now, so that new blocks
//! can fill whole stripes.

use crate::fs::records::{Extent, Extents, extents};
use crate::fs::state::{BlockKey, BufferedBlock, Destination, State, zero_page};
use crate::fs::{InodeNumber, PAGE_BYTES_U64, Result};
use crate::pool::{Page, PageAddress, PageRange, Reservation, Transaction};

/// A block given to a transaction, remembered in case the pool cannot write it where it is.
pub(super) struct Staged {
    pub key: BlockKey,
    pub range: PageRange,
    /// Whether it was just placed, so that its pages hold nothing of the file yet.
    pub is_new: bool,
}

type Blocks = [(BlockKey, BufferedBlock)];

/// Gives `transaction` every buffered page and changed inode, and seals it.
pub(super) fn stage(state: &mut State, transaction: &mut Transaction) -> Result<Vec<Staged>> {
    assert!(
        state.failure.is_none(),
        "a half-made change was to be committed"
    );
    let mut blocks = state.buffer.take();
    move_whole_stripes(state, &mut blocks)?;
    let (mut overwrites, mut reservations, mut fresh) = (Vec::new(), Vec::new(), Vec::new());
    for (key, BufferedBlock { destination, pages }) in blocks {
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
    state.sharing.transferred.clear();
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
    let mut placed: Vec<(InodeNumber, Extent)> = Vec::new();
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
        staged.push(Staged { key, range, is_new });
        for (slot, address) in pages.into_iter().zip(start.0..) {
            transaction.write(PageAddress(address), slot.unwrap_or_else(zero_page));
        }
        let last = placed.last_mut().filter(|(file, _)| *file == key.file);
        if !last.is_some_and(|(_, last)| last.absorb(extent)) {
            placed.push((key.file, extent));
        }
    }
    for (file, extent) in placed {
        Extents::of(&state.pool, file).insert(extent)?;
    }
    Ok(staged)
}

/// Redirects overwrites of whole stripes to fresh stripes, which need no read and no log.
fn move_whole_stripes(state: &State, blocks: &mut Blocks) -> Result<()> {
    let block_pages = state.pool.block_pages();
    let whole_address = |block: &BufferedBlock| match block.destination {
        Destination::Mapped(address) if block.pages_to_write() == block_pages => Some(address),
        _ => None,
    };
    let sequences = blocks.chunk_by_mut(|(key, block), (next_key, next)| {
        let addresses = whole_address(block).zip(whole_address(next));
        key.file == next_key.file
            && key.first_page + block_pages == next_key.first_page
            && addresses.is_some_and(|(address, next)| address.0 + block_pages == next.0)
    });
    for mut rest in sequences {
        while let Some(start) = rest.first().and_then(|(_, block)| whole_address(block))
            && let pages = rest.len() as u64 * block_pages
            && let Some(stripes) = state.pool.whole_stripes(PageRange { start, pages })
        {
            let skipped = ((stripes.start.0 - start.0) / block_pages) as usize;
            let moving;
            (moving, rest) = rest[skipped..].split_at_mut((stripes.pages / block_pages) as _);
            move_blocks(state, moving)?;
        }
    }
    Ok(())
}

/// Frees consecutive blocks of a file and reserves new ones, unless space or metadata is short.
fn move_blocks(state: &State, blocks: &mut Blocks) -> Result<()> {
    let (budget, block_pages) = (state.pool.budget(), state.pool.block_pages());
    let pages = blocks.len() as u64 * block_pages;
    // This move is only an optimisation, so the last free space is left for new data.
    if state.pool.space().free_bytes / PAGE_BYTES_U64 < pages + budget.dirty_pages
        || state.metadata_bytes() >= budget.metadata_bytes
    {
        return Ok(());
    }
    let reservations = blocks.iter().map(|_| state.pool.reserve(block_pages).ok());
    let Some(reservations) = reservations.collect::<Option<Vec<Reservation>>>() else {
        return Ok(());
    };
    let BlockKey { file, first_page } = blocks[0].0;
    assert!(
        (blocks.iter())
            .all(|(_, block)| !block.is_reserved() && block.pages_to_write() == block_pages),
        "a block was to be freed before all its pages were overwritten"
    );
    extents::unmap(&state.pool, file, first_page..first_page + pages)?;
    for ((_, block), reservation) in blocks.iter_mut().zip(reservations) {
        block.destination = Destination::Reserved(reservation);
    }
    Ok(())
}
