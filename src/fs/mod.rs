//! Files and directories on a pool, usable without a mount.
//!
//! Changes collect in memory behind one briefly held lock and commit together, so each operation
//! is atomic unless it says otherwise. Pool reads and commits run outside that lock. Permissions
//! are stored here and checked by the caller, which on a mount is the kernel.
//!
//! Each folder has a type that owns its state and locks, and `Filesystem` only composes them. A
//! folder calls only those listed after it here, so locks are taken in this order too: `damage`,
//! `snapshots`, `room`, `rebalance`, `reshape`, `packing`, `tree`, `attributes`, `monitor`, `names`, `data`, `commit`,
//! `comparison`, `state`, `quotas`, `records`.

mod attributes;
mod commit;
mod comparison;
mod contents;
mod damage;
mod data;
mod error;
mod events;
mod history;
mod jobs;
mod limits;
mod metadata;
mod monitor;
mod names;
mod namespace;
mod packing;
mod quotas;
mod rebalance;
mod records;
mod repairs;
mod reshape;
mod room;
mod shape;
mod snapshots;
mod state;
mod tree;
mod types;

use std::sync::Arc;

use parking_lot::Mutex;

use self::attributes::InodeAttributes;
use self::commit::Committer;
pub(crate) use self::commit::Requester;
pub(crate) use self::comparison::{Comparison, MAX_DEPTH, Step, Subject};
use self::damage::DamagedFiles;
use self::data::FileData;
pub use self::error::FsError;
use self::jobs::Jobs;
use self::monitor::Monitor;
pub use self::monitor::{Event, EventKind};
use self::names::Namespace;
use self::packing::Packer;
use self::quotas::BYTES_PER_INODE;
pub use self::quotas::{Quota, QuotaSubject};
#[doc(hidden)]
pub use self::rebalance::Rebalance;
use self::rebalance::Rebalancer;
pub(crate) use self::records::{Timestamp, check_entry_name};
use self::reshape::Reshaper;
use self::room::Reclaimer;
use self::snapshots::Snapshots;
pub use self::snapshots::{Snapshot, SnapshotUsage, Surplus};
use self::state::StateLock;
use self::tree::{LiveTree, Tree};
pub use self::types::{
    AtimePolicy, AttributeChanges, Attributes, DirectoryEntry, FileKind, InodeNumber, NewNode,
    Options, Owner, RenameMode, SpaceChange, TimeChange, Usage, XattrMode,
};
use crate::background::{Background, FilesystemJob};
use crate::pool::{Control, Operation, PAGE_BYTES, Pool, UnderWay};

/// The longest name of a directory entry or an extended attribute.
pub const MAX_NAME_BYTES: usize = 255;
/// The largest size of a file.
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// The most snapshots that a pool can have at one time.
pub const MAX_SNAPSHOTS: usize = 10_000;
/// The most users that can have a quota, and the most directories.
pub const MAX_QUOTAS: usize = 10_000;

/// [`PAGE_BYTES`] for arithmetic on file offsets.
const PAGE_BYTES_U64: u64 = PAGE_BYTES as u64;

type Result<T, E = FsError> = std::result::Result<T, E>;

/// A directory tree stored in a pool.
///
/// End with [`Filesystem::close`]. Dropping one without a background thread instead loses what
/// was not synced, as a crash would; one with a background thread lives until it is closed.
pub struct Filesystem {
    pool: Arc<Pool>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    data: Arc<FileData>,
    live: LiveTree,
    names: Namespace,
    attributes: InodeAttributes,
    reclaimer: Arc<Reclaimer>,
    snapshots: Arc<Snapshots>,
    damage: Arc<DamagedFiles>,
    monitor: Arc<Monitor>,
    reshaper: Arc<Reshaper>,
    jobs: Arc<Jobs>,
    background: Background<FilesystemJob>,
    options: Options,
}

impl Filesystem {
    /// Opens the tree in `pool`, making its root if the pool is new, and finishes the deletions
    /// and the rollback that a crash cut short.
    ///
    /// On a [locked](Pool::is_locked) pool it starts nothing in the background. It then has only the status, the
    /// events, the damaged files, scrubs and rebuilds.
    pub fn open(pool: Arc<Pool>, options: Options) -> Result<Arc<Self>> {
        let filesystem = Arc::new(Self::compose(pool, &options)?);
        if filesystem.pool.is_locked() {
            return filesystem.reshaper.resume().map(|()| filesystem);
        }
        let has_rolled_back = filesystem.snapshots.finish_rollback()?;
        if filesystem.pool.is_writable() {
            filesystem.data.recover_orphans()?;
            if has_rolled_back {
                filesystem.committer.finish_deletions()?;
                filesystem.snapshots.defragment_blocks()?;
                filesystem.count_after_rollback()?;
            }
            if options.background {
                filesystem.committer.flush()?;
                filesystem.committer.start_thread()?;
            } else {
                filesystem.committer.finish_deletions()?;
            }
        }
        (filesystem.reshaper.resume())
            .and_then(|()| filesystem.start_jobs())
            .inspect_err(|_| drop(filesystem.close_parts()))?;
        Ok(filesystem)
    }

    fn compose(pool: Arc<Pool>, options: &Options) -> Result<Self> {
        records::prepare_index(pool.index(), pool.encryption());
        let state = Arc::new(StateLock::load(pool.clone(), options)?);
        let committer = Arc::new(Committer::new(pool.clone(), state.clone()));
        let data = Arc::new(FileData::new(
            pool.clone(),
            state.clone(),
            committer.clone(),
            options,
        ));
        let packer = Arc::new(Packer::new(pool.clone(), committer.clone(), data.clone()));
        let reshaper = Arc::new(Reshaper::new(
            pool.clone(),
            state.clone(),
            committer.clone(),
            data.clone(),
            packer.clone(),
            options,
        ));
        let reclaimer = Arc::new(Reclaimer {
            pool: pool.clone(),
            reshaper: reshaper.clone(),
            rebalancer: Arc::new(Rebalancer::new(
                pool.clone(),
                committer.clone(),
                data.clone(),
            )),
            packer,
        });
        let snapshots = Snapshots::new(
            pool.clone(),
            state.clone(),
            committer.clone(),
            data.clone(),
            reclaimer.clone(),
        );
        let snapshots = Arc::new(snapshots?);
        let damage = Arc::new(DamagedFiles::new(
            pool.clone(),
            state.clone(),
            committer.clone(),
            data.clone(),
            reclaimer.clone(),
            snapshots.clone(),
        ));
        let monitor = Monitor::load(pool.clone(), state.clone(), committer.clone(), options)?;
        let monitor = Arc::new(monitor);
        let jobs = Arc::new(Jobs {
            pool: pool.clone(),
            committer: committer.clone(),
            monitor: monitor.clone(),
            reshaper: reshaper.clone(),
            damage: damage.clone(),
            clock: options.clock,
            scrub_waiting: Mutex::default(),
            scrub_control: Control::default(),
        });
        Ok(Self {
            reshaper,
            names: Namespace {
                state: state.clone(),
                committer: committer.clone(),
            },
            attributes: InodeAttributes {
                state: state.clone(),
                committer: committer.clone(),
                data: data.clone(),
            },
            live: LiveTree {
                state: state.clone(),
                committer: committer.clone(),
                data: data.clone(),
                directory_atime: options.directory_atime,
            },
            damage,
            monitor,
            jobs,
            background: Background::new(),
            options: *options,
            snapshots,
            reclaimer,
            pool,
            state,
            committer,
            data,
        })
    }

    /// Interrupts any scrub, rebuild or reshape, commits everything and stops the background threads.
    /// The caller then closes the pool.
    pub fn close(&self) -> Result<()> {
        self.leave_scrub();
        if self.background.stop(|job| job == FilesystemJob::Events) || self.pool.is_locked() {
            self.monitor.look(true);
        }
        self.monitor.announce();
        *self.monitor.listener.lock() = None;
        let unmount = self
            .pool
            .queue_operation(Operation::Unmount, &Control::default())?;
        if !self.committer.has_changes() {
            self.pool.stop_waiting();
        }
        // A reshape that awaits its next step cannot end by itself.
        self.reshaper.close();
        unmount.wait()?;
        self.close_parts()
    }

    fn close_parts(&self) -> Result<()> {
        self.reshaper.close();
        self.background.stop(|_| true);
        match self.pool.is_locked() {
            true => Ok(()),
            false => self.committer.close(),
        }
    }

    /// Returns once `operation` may run beside those that are under way.
    fn begin(&self, operation: Operation) -> Result<UnderWay> {
        Ok(self.pool.begin_operation(operation, &Control::default())?)
    }

    /// The tree that an inode belongs to.
    fn tree(&self, inode: InodeNumber) -> &dyn Tree {
        match self.snapshots.shows(inode) {
            true => &*self.snapshots,
            false => &self.live,
        }
    }

    /// The pool that holds the tree.
    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// The size of a block, which is the cheapest unit to overwrite.
    pub fn block_bytes(&self) -> u64 {
        self.data.block_bytes()
    }

    /// Space and inodes, as `statfs` reports them.
    pub fn usage(&self) -> Result<Usage> {
        let mut state = self.state.lock()?;
        let deleted_bytes = state.deleted_pages().saturating_mul(PAGE_BYTES_U64);
        // Under the lock, so that no page counts both as deleted and as freed.
        let space = self.pool.space();
        let free_bytes = (space.free_bytes.saturating_add(deleted_bytes)).min(space.total_bytes);
        Ok(Usage {
            total_bytes: space.total_bytes,
            free_bytes,
            available_bytes: free_bytes,
            inodes: state.inodes.count(),
            free_inodes: free_bytes / BYTES_PER_INODE,
        })
    }

    /// For a filesystem without background threads: does what the committer's thread does when a stream has
    /// filled the write buffer. New data goes to the backends with no sync, in a transaction that may stay open
    /// for more. Sync before asking anything of the pool that commits, such as a scrub.
    pub fn write_ahead(&self) -> Result<()> {
        self.committer.write_ahead()
    }

    /// For a filesystem without background threads: hands the changes so far to a transaction that takes no more.
    /// The next sync commits it, and then the later changes. The same caution applies as for `write_ahead`.
    #[doc(hidden)]
    pub fn begin_commit(&self) -> Result<()> {
        self.committer.begin_commit()
    }

    /// Makes every change so far durable.
    pub fn sync(&self) -> Result<()> {
        self.committer.sync()
    }

    /// Like [`Self::sync`], but reports only the writes that `inode` lost to damage.
    pub fn sync_inode(&self, inode: InodeNumber) -> Result<()> {
        self.committer.sync_inode(inode)
    }

    /// Like [`Self::sync_inode`], but leaves the waiting to the background thread, which calls
    /// `answer`. That must not call back into the filesystem.
    pub fn sync_inode_then(
        &self,
        inode: InodeNumber,
        answer: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        self.committer.sync_inode_then(inode, answer)
    }

    /// Makes every change so far durable, and fails only if the whole filesystem has. A write
    /// that was lost to damage is left for a sync to report.
    pub(crate) fn commit_now(&self) -> Result<()> {
        self.committer.flush()
    }
}
