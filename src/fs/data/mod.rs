//! The contents of files: reading, writing, truncating and `fallocate`.
//!
//! A read takes a view of the pool, finds its pages under the state lock, and reads them without
//! it. A change takes the file's lock and is cut into *edits*, each of which is atomic and fits the
//! write buffer. An edit has its reservations and any old pages that it needs before it changes
//! anything, so a write that was accepted cannot run out of space. That goes for the copies of
//! the pages that snapshots see, too.
//!
//! Lock order: one file's lock, and then those of `commit`, or a view and the state lock. A file's
//! lock may be held while waiting for a commit, since commits never take one.

mod apply;
mod edit;
mod fallocate;
mod file_lock;
mod freeing;
mod keep;
mod moving;
mod plan;
mod preallocate;
mod read;
mod write;
mod zero_fill;

use std::ops::Range;
use std::sync::Arc;

pub(super) use self::file_lock::AllFiles;
use self::file_lock::{FileLock, FileLocks};
pub(super) use self::read::{Portion, gather};
use crate::fs::commit::Committer;
use crate::fs::state::StateLock;
use crate::fs::{InodeNumber, Options, PAGE_BYTES_U64, Result};
use crate::pool::Pool;

pub(super) struct FileData {
    pool: Arc<Pool>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    file_locks: FileLocks,
    /// Whether writers sleep when the backends fall behind with in-place updates.
    paces_writers: bool,
}

impl FileData {
    pub fn new(
        pool: Arc<Pool>,
        state: Arc<StateLock>,
        committer: Arc<Committer>,
        options: &Options,
    ) -> Self {
        Self {
            pool,
            state,
            committer,
            file_locks: FileLocks::default(),
            paces_writers: options.background,
        }
    }

    pub fn block_bytes(&self) -> u64 {
        self.pool.block_pages() * PAGE_BYTES_U64
    }

    /// The pages of the whole blocks that `bytes` touches.
    fn blocks_around(&self, bytes: &Range<u64>) -> Range<u64> {
        let (block_bytes, block_pages) = (self.block_bytes(), self.pool.block_pages());
        bytes.start / block_bytes * block_pages..bytes.end.div_ceil(block_bytes) * block_pages
    }

    /// Keeps others from changing the contents of `file`.
    /// First finishes a truncation or hole punch that a crash or an outage cut short.
    pub fn lock_file(&self, file: InodeNumber) -> Result<FileLock<'_>> {
        let lock = self.file_locks.lock(file);
        self.finish_freeing(&lock).map(|()| lock)
    }
}
