//! Moving each block that a rollback has left in several pieces to one range of the pool.

use std::collections::BTreeMap;
use std::ops::Range;

use super::FileData;
use super::edit::Fill;
use super::file_lock::FileLock;
use crate::fs::records::{END_PAGE, Extents};
use crate::fs::{FsError, InodeNumber, PAGE_BYTES_U64, Result};
use crate::pool::PoolError;

impl FileData {
    /// Defragments the blocks of `file` that can be read.
    pub fn defragment_readable(&self, file: InodeNumber) -> Result<()> {
        let (lock, mut page) = (self.lock_file(file)?, 0);
        while let Some(block) = Extents::of(&self.pool, file).first_fragmented(page..END_PAGE)? {
            match self.defragment_block(&lock, block) {
                Err(FsError::Pool(PoolError::Unreadable(_))) => {}
                outcome => outcome?,
            }
            page = block + self.pool.block_pages();
        }
        Ok(())
    }

    /// Defragments the blocks that `bytes` touches.
    pub(super) fn defragment(&self, lock: &FileLock, bytes: &Range<u64>) -> Result<()> {
        let (block_bytes, block_pages) = (self.block_bytes(), self.pool.block_pages());
        let mut pages =
            bytes.start / block_bytes * block_pages..bytes.end.div_ceil(block_bytes) * block_pages;
        while let Some(block) =
            Extents::of(&self.pool, lock.file).first_fragmented(pages.clone())?
        {
            self.defragment_block(lock, block)?;
            pages.start = block + block_pages;
        }
        Ok(())
    }

    /// Any edit of a fragmented block moves all of it.
    fn defragment_block(&self, lock: &FileLock, first_page: u64) -> Result<()> {
        let start = first_page * PAGE_BYTES_U64;
        self.fill(
            lock,
            &mut (start..start + 1),
            Fill::OnlyHoles,
            &BTreeMap::new(),
        )
    }
}
