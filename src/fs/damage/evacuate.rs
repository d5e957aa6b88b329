//! Moving intact blocks out of stripes that are beyond repair.
//!
//! Such a block still reads, but no parity protects it. Its stripe cannot be encoded anew in
//! place, since a crash or an absent backend would leave old parity that passes its checksums.

use super::{DamagedFiles, overlaps};
use crate::fs::records::{Extent, Extents};
use crate::fs::state::BlockKey;
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::{PageRange, PoolError};

impl DamagedFiles {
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
                    log::warn!("there is no space to move data out of damaged stripes");
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        self.committer.flush()
    }

    fn evacuate_file(
        &self,
        file: InodeNumber,
        broken: &[PageRange],
        lost: &[PageRange],
    ) -> Result<()> {
        let (extents, block_pages) = (Extents::of(&self.pool, file), self.pool.block_pages());
        let mut page = 0;
        while let Some(extent) = extents.first_from(page)? {
            let blocks = (page.max(extent.first_page)..extent.end_page()).step_by(block_pages as _);
            for block in blocks.filter_map(|first| extent.clip(first..first + block_pages)) {
                if overlaps(broken, block.range) && !overlaps(lost, block.range) {
                    self.evacuate_block(file, block)?;
                }
            }
            page = extent.end_page().next_multiple_of(block_pages);
        }
        Ok(())
    }

    /// Moves a block, unless it has been moved or freed meanwhile or turns out to be unreadable.
    fn evacuate_block(&self, file: InodeNumber, block: Extent) -> Result<()> {
        let _file_lock = self.data.lock_file(file)?;
        let (first_page, pages) = (block.first_page, block.first_page..block.end_page());
        let contents = match self.data.read_pages(file, &Vec::from_iter(pages)) {
            Err(FsError::Pool(PoolError::Unreadable(_))) => return Ok(()),
            other => other?,
        };
        let reservation = self
            .committer
            .retry_when_full(|| Ok(self.pool.reserve(block.range.pages)?))?;
        let mut state = self.committer.admit(block.range.pages)?;
        let mapped = Extents::of(&self.pool, file).first_from(first_page)?;
        let mapped = mapped.and_then(|e| e.clip(first_page..first_page + self.pool.block_pages()));
        if mapped.is_none_or(|now| now.range != block.range)
            || state.file(file)?.is_freeing(first_page)
        {
            return Ok(());
        }
        state.move_block(BlockKey { file, first_page }, contents, reservation)?;
        self.committer.note_change(&mut state);
        Ok(())
    }
}
