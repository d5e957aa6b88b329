//! Moving a block with no change to its contents: to pack it, to rescue it, or to defragment it.

use std::ops::Range;

use super::FileData;
use super::file_lock::FileLock;
use crate::fs::records::{END_PAGE, Extent, ExtentOwner, Extents};
use crate::fs::state::{Block, BlockKey, BlockState};
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::{PoolError, Purpose, Reservation};

impl FileData {
    /// Moves `block` to the space that `reserve` gives. False if it has been moved or freed
    /// meanwhile, or turns out to be unreadable or a part of a fragmented block.
    pub fn move_block(
        &self,
        owner: ExtentOwner,
        Extent { first_page, range }: Extent,
        reserve: impl FnOnce(u64) -> Result<Reservation>,
    ) -> Result<bool> {
        let (state, pages) = (BlockState::Mapped(range.start), range.pages);
        let is_wanted = |found| found == Block { state, pages };
        let outcome = match owner {
            ExtentOwner::File(file) => self.lock_file(file),
            ExtentOwner::Holder(holder) => Ok(self.file_locks.lock(holder.number())),
        }
        .and_then(|_lock| self.move_if(BlockKey { owner, first_page }, is_wanted, reserve));
        match outcome {
            Err(FsError::NotFound | FsError::Pool(PoolError::Unreadable(_))) => Ok(false),
            outcome => outcome,
        }
    }

    /// Moves the fragmented blocks of `file` that can be read, each to one range.
    pub fn defragment_readable(&self, file: InodeNumber) -> Result<()> {
        let mut pages = 0..END_PAGE;
        loop {
            match (self.lock_file(file)).and_then(|lock| self.defragment(&lock, &mut pages)) {
                Err(FsError::Pool(PoolError::Unreadable(_))) => {}
                Err(FsError::NotFound) => return Ok(()),
                outcome => return outcome,
            }
        }
    }

    /// Defragments whole `blocks`. After an error, they start past the one that failed.
    pub(super) fn defragment(&self, lock: &FileLock, blocks: &mut Range<u64>) -> Result<()> {
        let extents = Extents::of(&self.pool, lock.file);
        while let Some(first_page) = extents.first_fragmented(blocks.clone())? {
            blocks.start = first_page + self.pool.block_pages();
            self.check_room_to_keep(lock.file)?;
            self.move_if(
                BlockKey::new(lock.file, first_page),
                |found| found.state == BlockState::Fragmented,
                |pages| self.committer.reserve(pages, Purpose::NewData),
            )?;
        }
        Ok(())
    }

    /// Moves a block that `is_wanted`, unless a commit or a deletion changes it meanwhile. The caller
    /// holds its owner's lock.
    fn move_if(
        &self,
        key: BlockKey,
        is_wanted: impl FnOnce(Block) -> bool,
        reserve: impl FnOnce(u64) -> Result<Reservation>,
    ) -> Result<bool> {
        let block = self.state.lock()?.block(key)?;
        // A reshape may have changed the block size since the caller looked.
        if !key.first_page.is_multiple_of(self.pool.block_pages()) || !is_wanted(block) {
            return Ok(false);
        }
        let pages = key.first_page..key.first_page + block.pages;
        let contents = self.read_pages(key.owner, &Vec::from_iter(pages.clone()))?;
        let reservation = reserve(block.pages)?;
        let mut state = self.committer.admit(block.pages)?;
        if state.block(key)? != block || state.is_freeing(key.owner, &pages)? {
            return Ok(false);
        }
        state.move_block(key, contents, reservation)?;
        self.committer.note_change(&mut state);
        Ok(true)
    }
}
