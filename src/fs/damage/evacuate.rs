//! Moving intact blocks out of stripes that are beyond repair.
//!
//! Such a block still reads, but no parity stands behind it. Its stripe cannot be encoded anew in
//! place, since a crash or an absent backend would leave old parity that passes its checksums.

use super::buffer::BlockKey;
use super::damage::overlaps;
use super::extents::{Extent, Extents};
use super::{Filesystem, FsError, InodeNumber, Result};
use crate::pool::{PoolError, Run};

impl Filesystem {
    /// Gives redundancy back to the blocks that share a stripe with pages beyond repair, as far as
    /// there is room. Call it after a scrub or rebuild, which find such stripes.
    pub fn evacuate(&self) -> Result<()> {
        let broken = self.pool.take_broken_stripes()?;
        if broken.is_empty() {
            return Ok(());
        }
        let lost = self.pool.damaged();
        for file in self.files_in(&broken)? {
            match self.evacuate_file(file, &broken, &lost) {
                Ok(()) | Err(FsError::NotFound) => {}
                Err(FsError::Full) => {
                    log::warn!("there is no room to move data out of damaged stripes");
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        self.flush()
    }

    fn evacuate_file(&self, file: InodeNumber, broken: &[Run], lost: &[Run]) -> Result<()> {
        let (extents, block_pages) = (Extents::of(&self.pool, file), self.pool.block_pages());
        let mut page = 0;
        while let Some(extent) = extents.first_from(page)? {
            let blocks = (page.max(extent.first_page)..extent.end_page()).step_by(block_pages as _);
            for block in blocks.filter_map(|first| extent.clip(first..first + block_pages)) {
                if overlaps(broken, block.run) && !overlaps(lost, block.run) {
                    self.evacuate_block(file, block)?;
                }
            }
            page = extent.end_page().next_multiple_of(block_pages);
        }
        Ok(())
    }

    /// Sends a block to a new place, unless it has left `block.run` or turns out to be lost.
    fn evacuate_block(&self, file: InodeNumber, block: Extent) -> Result<()> {
        let _contents_stay = self.file_locks.lock(file);
        let (first_page, pages) = (block.first_page, block.first_page..block.end_page());
        let contents = match self.read_pages(file, &Vec::from_iter(pages)) {
            Err(FsError::Pool(PoolError::Unreadable(_))) => return Ok(()),
            other => other?,
        };
        let room = self.retry_when_full(|| Ok(self.pool.reserve(block.run.pages)?))?;
        let mut state = self.admit(block.run.pages)?;
        let mapped = Extents::of(&self.pool, file).first_from(first_page)?;
        let mapped = mapped.and_then(|e| e.clip(first_page..first_page + self.pool.block_pages()));
        if mapped.is_none_or(|now| now.run != block.run) || state.file(file)?.is_freeing(first_page)
        {
            return Ok(());
        }
        state.move_block(BlockKey { file, first_page }, contents, room)?;
        self.note_change(&mut state);
        Ok(())
    }
}
