//! Files and directories on a pool, usable without a mount.
//!
//! Changes collect in memory behind one briefly held lock and commit together, so each operation
//! is atomic unless it says otherwise. Pool reads and commits run outside that lock. Permissions
//! are stored here and checked by the caller, which on a mount is the kernel.

#[path = "records/acl.rs"]
mod acl;
mod attributes;
#[path = "state/buffer.rs"]
mod buffer;
mod commit;
mod damage;
#[path = "names/directory.rs"]
mod directory;
#[path = "data/edit.rs"]
mod edit;
mod error;
#[path = "damage/evacuate.rs"]
mod evacuate;
#[path = "records/extents.rs"]
mod extents;
#[path = "data/fallocate.rs"]
mod fallocate;
#[path = "data/file_lock.rs"]
mod file_lock;
#[path = "records/inodes.rs"]
mod inodes;
#[path = "records/keys.rs"]
mod keys;
#[path = "names/links.rs"]
mod namespace;
#[path = "data/read.rs"]
mod read;
#[path = "state/reclaim.rs"]
mod reclaim;
#[path = "names/rename.rs"]
mod rename;
#[path = "commit/staging.rs"]
mod staging;
mod state;
mod types;
#[path = "data/write.rs"]
mod write;
#[path = "records/xattrs.rs"]
mod xattrs;

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};

pub use error::FsError;
pub use types::{
    AtimePolicy, AttributeChanges, Attributes, DirectoryEntry, FileKind, InodeNumber, NewNode,
    Options, Owner, RenameMode, SpaceChange, TimeChange, Usage, XattrMode,
};

use crate::pool::{PAGE_BYTES, Pool};
use file_lock::FileLocks;
use state::State;

/// The longest name of a directory entry or an extended attribute.
pub const MAX_NAME_BYTES: usize = 255;
/// The largest size of a file.
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;

/// [`PAGE_BYTES`] for arithmetic on file offsets.
const PAGE_BYTES_U64: u64 = PAGE_BYTES as u64;

type Result<T, E = FsError> = std::result::Result<T, E>;

/// A directory tree stored in a pool.
///
/// End with [`Filesystem::close`]. Dropping one without a background thread instead loses what
/// was not synced, as a crash would; one with a background thread lives until it is closed.
pub struct Filesystem {
    pool: Arc<Pool>,
    options: Options,
    state: Mutex<State>,
    file_locks: FileLocks,
    /// Wakes the committer thread.
    work_arrived: Condvar,
    /// Wakes operations that wait for room in the write buffer.
    buffer_emptied: Condvar,
    /// Held through a commit, so that a sync never returns ahead of an earlier one.
    committing: Mutex<()>,
    committer: Mutex<Option<JoinHandle<()>>>,
}

impl Filesystem {
    /// Opens the tree in `pool`, making its root if the pool is new, and finishes the deletions
    /// that a crash cut short.
    pub fn open(pool: Arc<Pool>, options: Options) -> Result<Arc<Self>> {
        let state = State::load(Arc::clone(&pool), options.clock)?;
        let filesystem = Arc::new(Self {
            pool,
            options,
            state: Mutex::new(state),
            file_locks: FileLocks::default(),
            work_arrived: Condvar::new(),
            buffer_emptied: Condvar::new(),
            committing: Mutex::new(()),
            committer: Mutex::new(None),
        });
        if filesystem.pool.is_writable() {
            filesystem.adopt_orphans()?;
            if filesystem.options.background {
                filesystem.flush()?;
                filesystem.start_committer()?;
            } else {
                filesystem.settle()?;
            }
        }
        Ok(filesystem)
    }

    /// Commits everything and stops the background thread. The caller then closes the pool.
    pub fn close(&self) -> Result<()> {
        self.stop_committer();
        if matches!(self.state.lock().failure, Some(FsError::Closed)) {
            return Ok(());
        }
        self.state.lock().release_all();
        let outcome = self.settle().and_then(|()| self.sync());
        self.state.lock().failure.get_or_insert(FsError::Closed);
        outcome
    }

    /// The pool that holds the tree.
    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// The size of a block, which is the cheapest unit to overwrite.
    pub fn block_bytes(&self) -> u64 {
        self.pool.block_pages() * PAGE_BYTES_U64
    }

    /// Space and inodes, as `statfs` reports them.
    pub fn usage(&self) -> Result<Usage> {
        let inodes = self.lock()?.inodes.count();
        let space = self.pool.space();
        Ok(Usage {
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            inodes,
        })
    }

    /// Makes every change so far durable, and fails only if the whole filesystem has. A write
    /// that was lost to damage is left for a sync to report.
    pub(crate) fn commit_now(&self) -> Result<()> {
        self.flush()
    }

    /// Locks the state, unless the filesystem has failed.
    fn lock(&self) -> Result<MutexGuard<'_, State>> {
        self.pool.check()?;
        let state = self.state.lock();
        state.check()?;
        Ok(state)
    }

    /// Runs one atomic change of metadata. `operation` does all that can fail before it writes.
    fn change<T>(&self, operation: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = self.admit(0)?;
        let value = operation(&mut state)?;
        self.note_change(&mut state);
        Ok(value)
    }

    /// Like [`Self::change`], for a change that makes the metadata larger.
    fn grow<T>(&self, operation: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.check_writable()?;
        self.retry_when_full(|| Ok(self.pool.check_metadata_room()?))?;
        self.change(operation)
    }

    /// Tries again after the pending deletions have given their space back.
    fn retry_when_full<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(FsError::Full) => self.settle().and_then(|()| attempt()),
            outcome => outcome,
        }
    }

    fn check_writable(&self) -> Result<()> {
        Ok(self.pool.check_writable()?)
    }
}
