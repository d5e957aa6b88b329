//! Moves the write buffer into a transaction, and only now decides where new blocks go.

use super::buffer::{BlockKey, BufferedBlock, Home, zero_page};
use super::extents::{self, Extent, Extents};
use super::state::State;
use super::{InodeNumber, PAGE_BYTES_U64, Result};
use crate::pool::{Page, PageAddress, Room, Run, Transaction};

/// A block given to a transaction, remembered in case the pool cannot write it where it is.
pub(super) struct Staged {
    pub(super) key: BlockKey,
    pub(super) run: Run,
    /// Whether it was just placed, so that its pages hold nothing of the file yet.
    pub(super) is_new: bool,
}

type Blocks = [(BlockKey, BufferedBlock)];

impl State {
    /// Gives `transaction` every buffered page and changed inode, and seals it.
    pub(super) fn stage(&mut self, transaction: &mut Transaction) -> Result<Vec<Staged>> {
        let mut blocks = self.buffer.take();
        self.move_whole_stripes(&mut blocks)?;
        let (mut overwrites, mut rooms, mut fresh) = (Vec::new(), Vec::new(), Vec::new());
        for (key, BufferedBlock { home, pages }) in blocks {
            match home {
                Home::Mapped(address) => overwrites.push((key, address, pages)),
                Home::Reserved(room) => {
                    rooms.push((room, pages.len() as u64));
                    fresh.push((key, pages));
                }
            }
        }
        let mut staged = self.place(transaction, rooms, fresh)?;
        for (key, start, slots) in overwrites {
            let (pages, is_new) = (slots.len() as u64, false);
            let run = Run { start, pages };
            staged.push(Staged { key, run, is_new });
            for (slot, address) in slots.into_iter().zip(start.0..) {
                if let Some(page) = slot {
                    transaction.write(PageAddress(address), page);
                }
            }
        }
        self.inodes.write_back(self.pool.index());
        transaction.seal()?;
        Ok(staged)
    }

    fn place(
        &self,
        transaction: &mut Transaction,
        rooms: Vec<(Room, u64)>,
        blocks: Vec<(BlockKey, Vec<Option<Page>>)>,
    ) -> Result<Vec<Staged>> {
        let mut staged = Vec::with_capacity(rooms.len());
        if rooms.is_empty() {
            return Ok(staged);
        }
        let mut placed: Vec<(InodeNumber, Extent)> = Vec::new();
        for ((key, pages), start) in blocks.into_iter().zip(transaction.place(rooms)?) {
            let extent = Extent {
                first_page: key.first_page,
                run: Run {
                    start,
                    pages: pages.len() as u64,
                },
            };
            let (run, is_new) = (extent.run, true);
            staged.push(Staged { key, run, is_new });
            for (slot, address) in pages.into_iter().zip(start.0..) {
                transaction.write(PageAddress(address), slot.unwrap_or_else(zero_page));
            }
            let last = placed.last_mut().filter(|(file, _)| *file == key.file);
            if !last.is_some_and(|(_, last)| last.absorb(extent)) {
                placed.push((key.file, extent));
            }
        }
        for (file, extent) in placed {
            Extents::of(&self.pool, file).insert(extent)?;
        }
        Ok(staged)
    }

    /// Sends overwrites of whole stripes to fresh ones, which needs no read and no log.
    fn move_whole_stripes(&self, blocks: &mut Blocks) -> Result<()> {
        let block_pages = self.pool.block_pages();
        let whole_address = |block: &BufferedBlock| match block.home {
            Home::Mapped(address) if block.pages_to_write() == block_pages => Some(address),
            _ => None,
        };
        let runs = blocks.chunk_by_mut(|(key, block), (next_key, next)| {
            let addresses = whole_address(block).zip(whole_address(next));
            key.file == next_key.file
                && key.first_page + block_pages == next_key.first_page
                && addresses.is_some_and(|(address, next)| address.0 + block_pages == next.0)
        });
        for mut rest in runs {
            while let Some(start) = rest.first().and_then(|(_, block)| whole_address(block))
                && let pages = rest.len() as u64 * block_pages
                && let Some(stripes) = self.pool.whole_stripes(Run { start, pages })
            {
                let skipped = ((stripes.start.0 - start.0) / block_pages) as usize;
                let moving;
                (moving, rest) = rest[skipped..].split_at_mut((stripes.pages / block_pages) as _);
                self.move_blocks(moving)?;
            }
        }
        Ok(())
    }

    /// Gives consecutive blocks of a file new room, unless room or metadata is short.
    fn move_blocks(&self, blocks: &mut Blocks) -> Result<()> {
        let (budget, block_pages) = (self.pool.budget(), self.pool.block_pages());
        let pages = blocks.len() as u64 * block_pages;
        // The last of the room is left to writers, who have no other way.
        if self.pool.space().free_bytes / PAGE_BYTES_U64 < pages + budget.dirty_pages
            || self.metadata_bytes() >= budget.metadata_bytes
        {
            return Ok(());
        }
        let rooms = blocks.iter().map(|_| self.pool.reserve(block_pages).ok());
        let Some(rooms) = rooms.collect::<Option<Vec<Room>>>() else {
            return Ok(());
        };
        let BlockKey { file, first_page } = blocks[0].0;
        extents::unmap(&self.pool, file, first_page..first_page + pages)?;
        for ((_, block), room) in blocks.iter_mut().zip(rooms) {
            block.home = Home::Reserved(room);
        }
        Ok(())
    }
}
