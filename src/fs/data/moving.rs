//! Moving a block with no change to its contents: to pack it, to rescue it, to defragment it, or to rebalance.

use std::ops::Range;

use super::FileData;
use super::file_lock::FileLock;
use crate::fs::records::{END_PAGE, Extent, ExtentOwner, Extents};
use crate::fs::state::{Block, BlockKey, BlockState};
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::{Page, PoolError, Purpose, Reservation};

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
        let outcome = (self.lock_owner(owner))
            .and_then(|_lock| self.move_if(BlockKey { owner, first_page }, is_wanted, reserve));
        match outcome {
            Err(FsError::NotFound | FsError::Pool(PoolError::Unreadable(_))) => Ok(false),
            outcome => outcome,
        }
    }

    /// Like `move_block` for several `blocks` of one owner, which it reads together. A fragmented block, of which
    /// a part is given, moves too. Adds the pages that move to `moved_pages`.
    pub fn move_blocks(
        &self,
        owner: ExtentOwner,
        blocks: &[Extent],
        mut reserve: impl FnMut(u64) -> Result<Reservation>,
        moved_pages: &mut u64,
    ) -> Result<()> {
        let mut attempt = |blocks: &[Extent]| {
            let _lock = self.lock_owner(owner)?;
            let (found, mut pages) = (self.still_in_place(owner, blocks)?, Vec::new());
            for (key, block) in &found {
                pages.extend(key.first_page..key.first_page + block.pages);
                if let (BlockState::Fragmented, Some(file)) = (block.state, owner.file()) {
                    self.check_room_to_keep(file)?;
                }
            }
            let mut contents = self.read_pages(owner, &pages)?.into_iter();
            for (key, block) in found {
                let own = contents.by_ref().take(block.pages as usize).collect();
                if self.install(key, block, own, reserve(block.pages)?)? {
                    *moved_pages += block.pages;
                }
            }
            Ok(())
        };
        // One block that cannot be read must not keep the others.
        let mut batches = vec![blocks];
        while let Some(batch) = batches.pop() {
            match attempt(batch) {
                Err(FsError::Pool(PoolError::Unreadable(_))) if batch.len() > 1 => {
                    batches.extend(batch.chunks(1).rev())
                }
                Err(FsError::NotFound | FsError::Pool(PoolError::Unreadable(_))) => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Those of `blocks` that have not been moved or freed since their extents were read.
    fn still_in_place(
        &self,
        owner: ExtentOwner,
        blocks: &[Extent],
    ) -> Result<Vec<(BlockKey, Block)>> {
        let (state, mut found) = (self.state.lock()?, Vec::new());
        for Extent { first_page, range } in blocks {
            let key = BlockKey::new(owner, first_page - first_page % self.pool.block_pages());
            let block = state.block(key)?;
            let is_same =
                (block.state, block.pages) == (BlockState::Mapped(range.start), range.pages);
            found
                .extend((is_same || block.state == BlockState::Fragmented).then_some((key, block)));
        }
        Ok(found)
    }

    fn lock_owner(&self, owner: ExtentOwner) -> Result<FileLock<'_>> {
        match owner {
            ExtentOwner::File(file) => self.lock_file(file),
            ExtentOwner::Holder(holder) => Ok(self.file_locks.lock(holder.number())),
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
        self.install(key, block, contents, reserve(block.pages)?)
    }

    /// Puts the `contents` that were read of a `block` in the write buffer, if it is still as it was then.
    fn install(
        &self,
        key: BlockKey,
        block: Block,
        contents: Vec<Page>,
        reservation: Reservation,
    ) -> Result<bool> {
        let pages = key.first_page..key.first_page + block.pages;
        let mut state = self.committer.admit(block.pages)?;
        if state.block(key)? != block || state.is_freeing(key.owner, &pages)? {
            return Ok(false);
        }
        state.move_block(key, contents, reservation)?;
        self.committer.note_change(&mut state);
        Ok(true)
    }
}
