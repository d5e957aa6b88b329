//! Moving intact blocks out of stripes that are beyond repair.
//!
//! Such a block still reads, but no parity protects it. Its stripe cannot be encoded anew in
//! place, since a crash or an absent backend would leave old parity that passes its checksums.

use super::{DamagedFiles, overlaps};
use crate::fs::records::Extents;
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::PageRange;

impl DamagedFiles {
    pub fn evacuate(&self) -> Result<()> {
        let broken = self.pool.take_broken_stripes()?;
        if broken.is_empty() {
            return Ok(());
        }
        let lost = self.pool.damaged();
        for file in self.files_in(&broken)? {
            match self.evacuate_file(file, &broken, &lost) {
                Ok(()) => {}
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
        self.mover.defragment(file)?;
        let mut page = 0;
        while let Some(extent) = extents.first_from(page)? {
            let start = page.max(extent.first_page).next_multiple_of(block_pages);
            let blocks = (start..extent.end_page()).step_by(block_pages as _);
            for block in blocks.filter_map(|first| extent.clip(first..first + block_pages)) {
                if overlaps(broken, block.range) && !overlaps(lost, block.range) {
                    let reserve = || Ok(self.pool.reserve(block.range.pages)?);
                    (self.mover)
                        .move_block(file, block, || self.committer.retry_when_full(reserve))?;
                }
            }
            page = extent.end_page().next_multiple_of(block_pages);
        }
        Ok(())
    }
}
