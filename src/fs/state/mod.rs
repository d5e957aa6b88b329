//! What has changed since the last commit, and the one lock that guards it.
//!
//! `State` has the inode cache, the write buffer, the holds on inodes, the snapshots, the quotas and the
//! deletions under way.
//! An operation makes its whole change under the lock, and a commit seals its transaction under the
//! same lock, so no transaction has half an operation. If a change fails partway, the filesystem
//! stops and commits nothing more. Nothing here waits for a commit: callers ask whether the next
//! transaction's budget has space, and large frees go in steps that each fit it.
//!
//! Lock order: a view or an open transaction of the pool, the state lock, and then the pool's
//! allocator and index.

mod atime;
mod blocks;
mod buffer;
mod locate;
mod preallocated;
mod purge;
mod reclaim;
mod schedule;
mod sharing;
mod unmoved;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, MutexGuard};

pub(super) use self::blocks::{Block, BlockState};
use self::buffer::WriteBuffer;
pub(super) use self::buffer::{BlockKey, BufferedBlock, Destination, zero_page};
pub(super) use self::locate::{Source, load_pages};
use self::purge::Purge;
use self::schedule::Schedule;
pub(super) use self::schedule::{GroupCommit, LossesToReport, SLOW_COMMIT, Waiter};
use self::sharing::KeptForSnapshots;
pub(super) use self::unmoved::UnmovedBlock;
use crate::fs::quotas::{Ledger, Quotas};
use crate::fs::records::numbers::SnapshotSlot;
use crate::fs::records::{Catalog, ExtentOwner, Inode, InodeTable, Keeper, Timestamp};
use crate::fs::{AtimePolicy, Attributes, FileKind, FsError, InodeNumber, Options, Owner, Result};
use crate::pool::Pool;

const GIVE_WAY_PAUSES: u32 = 4;
const GIVE_WAY_PAUSE: Duration = Duration::from_millis(1);

/// The state, behind its lock.
pub(super) struct StateLock {
    pool: Arc<Pool>,
    state: Mutex<State>,
    /// How many operations wait for the lock.
    waiting: AtomicUsize,
}

impl StateLock {
    pub fn load(pool: Arc<Pool>, options: &Options) -> Result<Self> {
        let state = Mutex::new(State::load(pool.clone(), options)?);
        let waiting = AtomicUsize::new(0);
        Ok(Self {
            pool,
            state,
            waiting,
        })
    }

    /// Locks the state, unless the filesystem has failed, or the pool has and no longer waits.
    pub fn lock(&self) -> Result<MutexGuard<'_, State>> {
        self.pool.check_unless_waiting()?;
        let state = self.state.try_lock().unwrap_or_else(|| {
            self.waiting.fetch_add(1, Ordering::Relaxed);
            let state = self.state.lock();
            self.waiting.fetch_sub(1, Ordering::Relaxed);
            state
        });
        state.check()?;
        Ok(state)
    }

    /// Leaves the lock to the operations that wait for it, for a moment. Unlocking alone would not do: on a
    /// busy machine, a waiter may get no processor before the lock is taken again.
    pub fn give_way(&self, state: &mut MutexGuard<'_, State>) {
        let is_wanted = |_: &_| self.waiting.load(Ordering::Relaxed) > 0;
        for _ in (0..GIVE_WAY_PAUSES).take_while(is_wanted) {
            MutexGuard::unlocked_fair(state, || std::thread::sleep(GIVE_WAY_PAUSE));
        }
    }

    /// Gives up after a second. Status reports use this, since a change can hold the lock for long
    /// while it waits for metadata from the backends.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, State>> {
        self.state.try_lock_for(Duration::from_secs(1))
    }

    pub fn lock_even_if_failed(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}

pub(super) struct State {
    pub pool: Arc<Pool>,
    clock: fn() -> SystemTime,
    atime: AtimePolicy,
    pub inodes: InodeTable,
    pub ledger: Ledger,
    pub catalog: Catalog,
    pub sharing: KeptForSnapshots,
    purge: Purge,
    pub buffer: WriteBuffer,
    pub schedule: Schedule,
    /// How often each inode is held. A held inode outlives its last name.
    pub holds: HashMap<InodeNumber, u64>,
    /// Inodes with no name and no hold that are not yet wholly freed.
    pub deleting: BTreeSet<InodeNumber>,
    /// Inodes whose freeing waits for room to record what snapshots keep of them.
    pub postponed: BTreeSet<InodeNumber>,
    /// The postponed inodes that the next commits will try to free again.
    resumed: BTreeSet<InodeNumber>,
    /// Files that lost a write which no sync has reported yet.
    pub lost_writes: BTreeSet<InodeNumber>,
    /// Once set, every operation fails with it and nothing more is committed.
    pub failure: Option<FsError>,
}

impl State {
    fn load(pool: Arc<Pool>, options: &Options) -> Result<Self> {
        // Without the key nothing is known of the tree, and every operation fails from the start.
        let failure = pool.check_unlocked().err().map(FsError::from);
        let (ledger, inodes) = match failure {
            None => Ledger::load_with_inodes(pool.index())?,
            Some(_) => (Ledger::default(), InodeTable::load(pool.index())?),
        };
        let mut state = Self {
            inodes,
            ledger,
            catalog: match failure {
                None => Catalog::load(pool.index())?,
                Some(_) => Catalog::empty(),
            },
            sharing: KeptForSnapshots::default(),
            purge: Purge::default(),
            pool,
            clock: options.clock,
            atime: options.atime,
            buffer: WriteBuffer::default(),
            schedule: Schedule::default(),
            holds: HashMap::new(),
            deleting: BTreeSet::new(),
            postponed: BTreeSet::new(),
            resumed: BTreeSet::new(),
            lost_writes: BTreeSet::new(),
            failure,
        };
        if state.inodes.count() == 0 && state.failure.is_none() {
            state.make_root();
        }
        Ok(state)
    }

    fn make_root(&mut self) {
        let owner = Owner::this_process();
        let number = self.inodes.allocate_number();
        let mut root = Inode::new(FileKind::Directory, owner, number, self.now());
        root.permissions = 0o755;
        self.inodes.put(number, root);
    }

    pub fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Runs steps that cannot be undone. An error stops the whole filesystem, so that a half-made
    /// change is never committed.
    pub fn irrevocably<T>(&mut self, steps: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        steps(self).inspect_err(|error| self.fail(error))
    }

    pub fn fail(&mut self, error: &FsError) {
        if self.failure.is_none() {
            self.pool
                .fail(format!("a change could not be completed: {error}"));
            self.failure = Some(error.clone());
        }
    }

    pub fn now(&self) -> Timestamp {
        (self.clock)().into()
    }

    /// An inode of the live tree. Every change starts by asking for one, so those of snapshots are
    /// refused here.
    pub fn inode(&mut self, number: InodeNumber) -> Result<Inode> {
        match SnapshotSlot::split(number) {
            Some(_) => Err(FsError::ReadOnly),
            None => self.inodes.get(self.pool.index(), number),
        }
    }

    /// The pages of a file that count as a hole while they are being freed.
    pub fn freeing(&mut self, owner: impl Into<ExtentOwner>) -> Result<Option<Range<u64>>> {
        match owner.into() {
            ExtentOwner::File(file) => Ok(self.inode(file)?.freeing),
            ExtentOwner::Holder(_) => Ok(None),
        }
    }

    pub fn is_freeing(&mut self, owner: ExtentOwner, pages: &Range<u64>) -> Result<bool> {
        Ok((self.freeing(owner)?)
            .is_some_and(|hole| hole.start < pages.end && pages.start < hole.end))
    }

    /// The way to change any record of which snapshots keep versions.
    pub fn keeper(&self) -> Keeper<'_> {
        let (index, catalog) = (self.pool.index(), &self.catalog);
        Keeper { index, catalog }
    }

    pub fn quotas(&mut self) -> Quotas<'_> {
        Quotas {
            ledger: &mut self.ledger,
            inodes: &mut self.inodes,
            index: self.pool.index(),
            catalog: &self.catalog,
            holds: &self.holds,
            unfinished: [&self.deleting, &self.postponed],
        }
    }

    pub fn write_back_inodes(&mut self) -> Result<()> {
        self.quotas().settle()?;
        let (index, catalog) = (self.pool.index(), &self.catalog);
        self.ledger.write_back(index);
        self.inodes.write_back(Keeper { index, catalog })
    }

    pub fn remove_inode(&mut self, number: InodeNumber) -> Result<()> {
        self.quotas().discharge(number)?;
        let (index, catalog) = (self.pool.index(), &self.catalog);
        self.inodes.remove(Keeper { index, catalog }, number)
    }

    /// The inode of a regular file.
    pub fn file(&mut self, number: InodeNumber) -> Result<Inode> {
        self.inode(number)?.regular()
    }

    pub fn store(&mut self, number: InodeNumber, inode: Inode) -> Attributes {
        let attributes = inode.attributes(number);
        self.inodes.put(number, inode);
        attributes
    }

    /// An estimate of the metadata that the next transaction will carry.
    pub fn metadata_bytes(&self) -> u64 {
        // A changed inode may need a version too.
        let copies = if self.catalog.all().is_empty() { 1 } else { 2 };
        self.pool.pending_metadata_bytes()
            + self.inodes.pending_bytes() * copies
            + self.ledger.pending_bytes()
            + self.buffer.metadata_bytes()
    }

    /// Whether the next transaction can take one more operation that adds `pages` to it.
    pub fn fits_budget(&self, pages: u64) -> bool {
        let budget = self.pool.budget();
        let buffered = self.buffer.pages();
        (pages == 0 || buffered == 0 || buffered + pages <= budget.dirty_pages)
            && self.metadata_bytes() < budget.metadata_bytes
    }

    /// Like `fits_budget`, but also limits scattered overwrites, and heeds a pause. For changes that
    /// can wait or be left out.
    pub fn admits(&self, pages: u64) -> bool {
        let is_small = self.buffer.scattered_pages < self.pool.budget().scattered_pages
            || self.schedule.is_commit_slow();
        !self.schedule.is_paused && (pages == 0 || is_small) && self.fits_budget(pages)
    }

    /// Whether a commit should start now, so that writers can fill the other half meanwhile.
    pub fn is_half_full(&self) -> bool {
        let budget = self.pool.budget();
        self.buffer.pages() >= budget.dirty_pages / 2
            || self.buffer.scattered_pages >= budget.scattered_pages / 2
            || self.metadata_bytes() >= budget.metadata_bytes / 2
    }
}
