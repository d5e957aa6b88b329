//! Pages and metadata, kept on n backends so that any k of them hold everything.
//!
//! The pool knows nothing of files. Its user reserves space, writes pages and index changes in
//! transactions, and reads pages through views.
//!
//! Each folder has a type that owns its state and locks, and `Pool` only composes them. A folder
//! calls only those listed after it here, so locks are taken in this order too: `open`, `repair`,
//! `write`, `read`, `damage`, `alloc`, `members`, `layout`. The user's own lock comes after a view.
//! `docs/architecture.md` follows one write and one rebuild through them.

mod alloc;
mod damage;
mod error;
mod layout;
mod members;
mod open;
mod options;
mod read;
mod repair;
mod report;
mod status;
mod upkeep;
mod waiting;
mod write;

use std::sync::Arc;

use mubfs_backends::{Geometry, PoolId, Shape, Site};
use parking_lot::Mutex;

use self::alloc::Allocator;
pub(crate) use self::alloc::Claim;
pub use self::alloc::{Reservation, Space};
use self::damage::KnownDamage;
pub use self::error::PoolError;
use self::error::Result;
use self::layout::Addresses;
pub use self::layout::{Page, PageAddress, PageRange};
use self::members::Members;
pub use self::members::SimulatedClock;
pub use self::open::{Plan, plan};
use self::open::{Recovered, create, read_from_stale, recover};
pub use self::options::{Access, Control, CreateOptions, OpenOptions, RebuildOptions, Resolver};
use self::read::Reader;
pub use self::read::View;
use self::repair::{Parts, Repair};
pub use self::status::{
    BackendState, BackendStatus, Progress, RepairTraffic, ScrubReport, State, Stats, Status, Task,
    UpdateTraffic,
};
use self::upkeep::Upkeep;
pub(crate) use self::write::Parked;
pub use self::write::Transaction;
use self::write::Writer;
use crate::index::Index;
pub use crate::index::IndexError;
pub use mubfs_backends::PAGE_BYTES;

// The names that release 0.1 has for these.
pub use self::{alloc::Reservation as Room, layout::PageRange as Run};

/// The most that one transaction may hold, so that its frames fit in the logs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    /// Pages given to `Transaction::write`.
    pub dirty_pages: u64,
    /// Those of them that are known to be in-place updates. Each is copied several times, so fewer
    /// stay in the processor's cache and leave less for an fsync to wait for.
    pub scattered_pages: u64,
    /// `Pool::pending_metadata_bytes`, before the operation that passes it.
    pub metadata_bytes: u64,
}

/// An open pool. Dropping it without `close` is like a crash.
pub struct Pool {
    id: PoolId,
    geometry: Arc<Geometry>,
    warnings: Vec<String>,
    index: Arc<Index>,
    members: Arc<Members>,
    allocator: Arc<Allocator>,
    damage: Arc<KnownDamage>,
    reader: Arc<Reader>,
    writer: Arc<Writer>,
    repair: Repair,
    upkeep: Mutex<Upkeep>,
}

/// Names the state that a local index is a copy of.
fn index_stamp(members: &Members) -> String {
    let (epoch, txn) = (members.epoch.read().id(), members.committed());
    format!("mubfs index 1, epoch {epoch}, transaction {txn};")
}

impl Pool {
    /// Makes a pool on empty or missing directories. Returns warnings for the user.
    pub fn create(sites: &[Arc<dyn Site>], options: &CreateOptions) -> Result<Vec<String>> {
        create(sites, options)
    }

    /// Opens the pool that `sites` belong to, in any order and with up to r of them lost.
    pub fn open(sites: &[Arc<dyn Site>], options: &OpenOptions) -> Result<Arc<Pool>> {
        let mut recovered = recover(sites, options)?;
        let stale = std::mem::take(&mut recovered.stale);
        let pool = Arc::new(Pool::compose(recovered, options)?);
        pool.members.probe_all();
        if pool.is_writable() {
            pool.writer.lock_chain().change_epoch()?;
            pool.allocator.release_unused(&pool.members.live());
            pool.repair.start(stale)?;
        } else {
            read_from_stale(&pool.members, stale);
        }
        pool.start_upkeep().map(|()| pool)
    }

    fn compose(recovered: Recovered, options: &OpenOptions) -> Result<Pool> {
        let Recovered {
            id,
            geometry,
            members,
            mark,
            warnings,
            ..
        } = recovered;
        let source = members.clone();
        let index = Arc::new(Index::open(
            options.index_directory.as_deref(),
            &id.to_string(),
            &index_stamp(&members),
            Box::new(move |from| source.scan_metadata(from)),
        )?);
        let allocator = Arc::new(Allocator::load(
            geometry.clone(),
            index.clone(),
            members.clone(),
        )?);
        let damage = Arc::new(KnownDamage::load(
            geometry.clone(),
            &index,
            members.clone(),
            allocator.clone(),
        )?);
        let reader = Arc::new(Reader::new(
            geometry.clone(),
            index.clone(),
            members.clone(),
            damage.clone(),
        ));
        let writer = Arc::new(Writer::new(
            geometry.clone(),
            index.clone(),
            members.clone(),
            allocator.clone(),
            damage.clone(),
            reader.clone(),
            mark,
        ));
        let parts = Parts {
            geometry: geometry.clone(),
            index: index.clone(),
            members: members.clone(),
            allocator: allocator.clone(),
            damage: damage.clone(),
            reader: reader.clone(),
            writer: writer.clone(),
        };
        Ok(Pool {
            id,
            geometry,
            warnings,
            index,
            members,
            allocator,
            damage,
            reader,
            writer,
            repair: Repair::new(id, parts),
            upkeep: Mutex::default(),
        })
    }

    /// The pool's identity.
    pub fn id(&self) -> PoolId {
        self.id
    }

    /// The settings it was created with.
    pub fn shape(&self) -> &Shape {
        self.geometry.shape()
    }

    /// What the user should hear about named sites that are no part of the pool.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The metadata.
    pub(crate) fn index(&self) -> &Index {
        &self.index
    }

    /// Pages in a block: 1 to 64.
    pub fn block_pages(&self) -> u64 {
        self.geometry.block_pages() as u64
    }

    /// Whether it was opened for writing.
    pub fn is_writable(&self) -> bool {
        self.members.is_writable()
    }

    /// Fails while the pool has stopped. One that only lacks backends goes on when they are back.
    pub fn check(&self) -> Result<()> {
        self.members.check()
    }

    /// Fails unless the pool takes writes.
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.members.check_writable()
    }

    /// Take this before looking up addresses, and hold it until they are read. Never take two,
    /// and never hold one while waiting for a commit.
    pub fn view(&self) -> View<'_> {
        self.reader.view()
    }

    /// The pool's size as of the last probes, which are at most a second old.
    pub fn space(&self) -> Space {
        self.allocator.space()
    }

    /// Sets space aside for 1 to `block_pages` pages. After `Full`, a commit may bring some back.
    pub fn reserve(&self, pages: u64) -> Result<Reservation> {
        self.allocator.reserve(pages)
    }

    /// Like `reserve`, but may take the space of preallocated pages. For saving an accepted write.
    pub(crate) fn reserve_urgently(&self, pages: u64) -> Result<Reservation> {
        self.allocator.reserve_urgently(pages)
    }

    /// Whether every backend in use can record preallocated space.
    pub(crate) fn supports_preallocation(&self) -> Result<bool> {
        self.members.supports_preallocation()
    }

    /// Holds free space for `pages`, in whole blocks, until they are recorded as preallocated.
    pub(crate) fn claim(&self, pages: u64) -> Result<Claim> {
        self.allocator.claim(pages)
    }

    /// Reserves a block that is preallocated. It stays counted as that until it is released.
    pub(crate) fn reserve_preallocated(&self) -> Result<Reservation> {
        self.allocator.reserve_preallocated()
    }

    /// Stops counting `pages` as preallocated, as part of the next sealed transaction.
    pub(crate) fn release_preallocated(&self, pages: u64) {
        self.allocator.release_preallocated(pages);
    }

    /// Counts `pages` as preallocated again, whose reservations are about to be dropped.
    pub(crate) fn restore_preallocated(&self, pages: u64) {
        self.allocator.restore_preallocated(pages);
    }

    /// The free pages in blocks that are partly used.
    pub(crate) fn gap_pages(&self) -> u64 {
        self.allocator.gap_pages()
    }

    /// The next such blocks from `first` on, as committed, each with its count of used pages.
    pub(crate) fn partly_used(
        &self,
        first: PageAddress,
        most_pages: u64,
    ) -> Result<Vec<(PageAddress, u64)>> {
        self.allocator.partly_used(first, most_pages)
    }

    /// Starts a set of blocks that are to be emptied into the gaps of others.
    pub(crate) fn start_draining(&self) -> alloc::Draining {
        self.allocator.start_draining()
    }

    /// Frees allocated pages, as part of the next sealed transaction.
    pub fn free(&self, range: PageRange) -> Result<()> {
        self.allocator.free(range)
    }

    /// The first part of `range` that is whole stripes. Placing an overwrite of it anew is cheaper
    /// than updating it.
    pub(crate) fn whole_stripes(&self, range: PageRange) -> Option<PageRange> {
        self.allocator.whole_stripes(range)
    }

    /// Fails with `Full` if more metadata would leave a backend unable to compact its copy.
    pub(crate) fn check_metadata_room(&self) -> Result<()> {
        self.allocator.check_metadata_room()
    }

    /// The most that one transaction may hold.
    pub(crate) fn budget(&self) -> Budget {
        let log_bytes = self.shape().log_bytes;
        Budget {
            dirty_pages: (log_bytes / 4).min(32 << 20) / PAGE_BYTES as u64,
            scattered_pages: (8 << 20) / PAGE_BYTES as u64,
            metadata_bytes: (log_bytes / 16).min(4 << 20),
        }
    }

    /// What the unsealed index changes and frees will add to a frame.
    pub(crate) fn pending_metadata_bytes(&self) -> u64 {
        self.index.unsealed_bytes() + self.allocator.unsealed_bytes()
    }

    /// Opens a transaction, after waiting for the one before.
    pub fn begin(&self) -> Result<Transaction<'_>> {
        self.writer.begin()
    }

    /// Takes up the transaction that an outage interrupted. Until it has committed, no other opens.
    pub(crate) fn unpark(&self, parked: &mut Option<Parked>) -> Result<Transaction<'_>> {
        self.writer.unpark(parked)
    }

    /// Call this, holding no lock that others need, after accepting `pages` for in-place updates.
    pub(crate) fn pace(&self, pages: u64) {
        self.writer.pace(pages);
    }

    /// Makes the backend of `column` fold its log now.
    pub fn fold(&self, column: usize) -> Result<()> {
        self.members.fold(column)
    }

    /// Makes the backend of `column` add a few MiB of its deferred parity to the stored one now.
    /// False once there is none, or while read errors keep it from that.
    pub fn sweep(&self, column: usize) -> Result<bool> {
        self.members.sweep(column)
    }

    /// Restores every lost backend for which there is a target, and waits until all members have
    /// caught up. Refuses if backends are lost and none can be restored.
    pub fn rebuild(&self, options: &RebuildOptions) -> Result<RepairTraffic> {
        self.repair.rebuild(options)
    }

    /// Verifies all metadata, pages and parity on the backends in use, and heals what it can.
    /// What it cannot heal is then in `damaged`.
    pub fn scrub(&self, control: &Control) -> Result<ScrubReport> {
        self.repair.scrub(control)
    }

    /// The pages found to be beyond repair, in address order.
    pub fn damaged(&self) -> Vec<PageRange> {
        self.damage.lost().ranges(Addresses::new(&self.geometry))
    }

    /// The addresses of the stripes found undecodable since the last call, in order. Nothing more
    /// is placed in them, and what can still be read there should be moved.
    pub(crate) fn take_broken_stripes(&self) -> Result<Vec<PageRange>> {
        self.repair.take_broken_stripes()
    }

    /// Folds every log, returns unused space, stamps the index and releases the backends.
    pub fn close(&self) -> Result<()> {
        self.stop_upkeep();
        let saved = if self.is_writable() {
            self.writer.save_damage()
        } else {
            Ok(())
        };
        if self.members.has_outage() {
            // A late try to resume may hold the chain while it waits on a disk.
            let stopped = self.members.check_writes();
            self.members.close();
            return stopped;
        }
        let _no_commits = self.writer.lock_chain();
        let folded = saved.and_then(|()| self.flush_backends());
        if folded.is_ok() {
            let stamp = index_stamp(&self.members);
            // The index is disposable, so this costs only time at the next mount.
            if let Err(error) = self.index.close(&stamp) {
                log::warn!("{error}");
            }
        }
        self.members.close();
        folded
    }

    fn flush_backends(&self) -> Result<()> {
        if self.is_writable() {
            self.check_writable()?;
            self.allocator.release_spare(true);
            self.members.fold_all()?;
            self.repair.save_progress();
        }
        self.check()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.members.close();
    }
}
