//! Moving blocks of files to other places in the pool.
//!
//! A block is read, and put in the write buffer with a new reservation. The next commit writes it,
//! switches its extent and frees its old pages, all at once, so a crash leaves it whole in one place
//! or the other. Nothing that a user sees of the file changes.
//!
//! Lock order: `packing`, the file's lock, and then the state lock. Callers hold no file's lock.

mod packing;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Mutex, MutexGuard};

use self::packing::Packing;
use crate::fs::commit::Committer;
use crate::fs::data::FileData;
use crate::fs::records::{Extent, Extents};
use crate::fs::state::BlockKey;
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::{Pool, PoolError, Reservation};

pub(super) struct Mover {
    pool: Arc<Pool>,
    committer: Arc<Committer>,
    data: Arc<FileData>,
    packing: Mutex<Packing>,
    /// How many searches for blocks to pack have ended. It changes only under `packing`.
    searches: AtomicU64,
}

pub(super) struct NoPacking<'a> {
    _guard: MutexGuard<'a, Packing>,
}

impl Mover {
    pub fn new(pool: Arc<Pool>, committer: Arc<Committer>, data: Arc<FileData>) -> Self {
        Self {
            pool,
            committer,
            data,
            packing: Mutex::default(),
            searches: AtomicU64::new(0),
        }
    }

    /// Waits for a round of packing to end, and keeps out the next while the result lives.
    pub fn exclude_packing(&self) -> NoPacking<'_> {
        let mut packing = self.packing.lock();
        *packing = Packing::default();
        NoPacking { _guard: packing }
    }

    /// Moves `block` to the space that `reserve` gives. False if it has been moved or freed
    /// meanwhile, or turns out to be unreadable or a part of a fragmented block.
    pub fn move_block(
        &self,
        file: InodeNumber,
        block: Extent,
        reserve: impl FnOnce() -> Result<Reservation>,
    ) -> Result<bool> {
        match self.try_to_move(file, block, reserve) {
            Err(FsError::NotFound | FsError::Pool(PoolError::Unreadable(_))) => Ok(false),
            outcome => outcome,
        }
    }

    /// Moves the fragmented blocks of `file` that can be read, each to one range.
    pub fn defragment(&self, file: InodeNumber) -> Result<()> {
        match self.data.defragment_readable(file) {
            Err(FsError::NotFound) => Ok(()),
            outcome => outcome,
        }
    }

    fn try_to_move(
        &self,
        file: InodeNumber,
        block: Extent,
        reserve: impl FnOnce() -> Result<Reservation>,
    ) -> Result<bool> {
        let _file_lock = self.data.lock_file(file)?;
        let (first_page, pages) = (block.first_page, block.first_page..block.end_page());
        let contents = self.data.read_pages(file, &Vec::from_iter(pages))?;
        let reservation = reserve()?;
        let mut state = self.committer.admit(block.range.pages)?;
        let mapped = Extents::of(&self.pool, file).first_from(first_page)?;
        let whole = first_page..first_page + self.pool.block_pages();
        let mapped = mapped.and_then(|extent| extent.clip(whole.clone()));
        // A reshape may have changed the block size since the caller looked.
        if mapped.is_none_or(|now| now.range != block.range)
            || !first_page.is_multiple_of(self.pool.block_pages())
            || (state.freeing(file)?).is_some_and(|hole| hole.contains(&first_page))
            || Extents::of(&self.pool, file)
                .first_fragmented(whole)?
                .is_some()
        {
            return Ok(false);
        }
        state.move_block(BlockKey { file, first_page }, contents, reservation)?;
        self.committer.note_change(&mut state);
        Ok(true)
    }
}
