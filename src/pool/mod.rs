//! Pages and metadata, kept on n backends so that any k of them hold everything.
//!
//! The pool knows nothing of files. Its user reserves space, writes pages and index changes in
//! transactions, and reads pages through views.
//!
//! Each folder has a type that owns its state and locks, and `Pool` only composes them. A folder
//! calls only those listed after it here, so locks are taken in this order too: `reshape`, `array`,
//! `open`, `repair`, `write`, `read`, `damage`, `alloc`, `members`, `layout`. The user's own lock comes
//! after a view. `docs/architecture.md` follows a write, a rebuild and a reshape through them.

mod alloc;
mod array;
mod balance;
mod damage;
mod error;
mod keys;
mod layout;
mod members;
mod open;
mod options;
mod overlap;
mod read;
mod repair;
mod reshape;
mod room;
mod settings;
mod spares;
mod status;
mod stops;
#[cfg(test)]
pub(crate) mod tests;
mod write;

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use mubfs_backends::{Extension, PoolId, Shape, Site};

pub(crate) use self::alloc::{Claim, Purpose, Reach, Rebalancing};
pub use self::alloc::{RebalancePlan, Reservation, Space};
use self::array::Array;
pub(crate) use self::array::{Encryption, Impatience};
pub use self::error::PoolError;
use self::error::Result;
pub use self::layout::{Page, PageAddress, PageRange, Settings};
pub use self::members::SimulatedClock;
use self::open::create;
pub use self::open::{Plan, plan};
pub use self::options::{
    Access, Control, CreateOptions, OpenOptions, RebuildOptions, RebuildTarget, ReshapeOptions,
    Resolver, Review, Unlock, Unlocker,
};
use self::overlap::Overlaps;
pub(crate) use self::overlap::{Operation, Refusal, UnderWay};
pub use self::read::View;
pub use self::reshape::ReshapePlan;
pub(crate) use self::reshape::{Arrays, Demand, Proposal, Successor};
#[doc(hidden)]
pub use self::settings::peek_at_settings;
use self::spares::Spares;
pub use self::status::{
    BackendState, BackendStatus, BrokenLink, Forwarding, NonForwarder, Progress, RepairTraffic,
    ReshapeStatus, ScrubReport, State, Stats, Status, Task, UpdateTraffic,
};
pub(crate) use self::write::Parked;
pub use self::write::Transaction;
use crate::background::Rest;
#[doc(hidden)]
pub use crate::compat::{Room, Run};
use crate::index::Index;
pub use crate::index::{IndexError, IndexStatus};
pub use mubfs_backends::PAGE_BYTES;

/// The most that one transaction may hold, so that its frames fit in the logs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    /// Pages given to `Transaction::write`, out of one write buffer.
    pub dirty_pages: u64,
    /// A transaction that holds this many pages takes no further buffer. It bounds memory, and what one backend
    /// has to sync within its timeout.
    pub stream_pages: u64,
    /// Those of the dirty pages that are known to be in-place updates. Each is copied several times, so fewer
    /// stay in the processor's cache and leave less for an fsync to wait for.
    pub scattered_pages: u64,
    /// `Pool::pending_metadata_bytes`, before the operation that passes it.
    pub metadata_bytes: u64,
}

impl Budget {
    fn of(shape: &Shape) -> Budget {
        let log_bytes = shape.log_bytes;
        let dirty_pages = (log_bytes / 4).min(32 << 20) / PAGE_BYTES as u64;
        Budget {
            dirty_pages,
            stream_pages: dirty_pages * 2 * u64::from(shape.columns - shape.parity).min(4),
            scattered_pages: (8 << 20) / PAGE_BYTES as u64,
            metadata_bytes: (log_bytes / 16).min(4 << 20),
        }
    }
}

/// An open pool. Dropping it without `close` is like a crash.
pub struct Pool {
    arrays: Arrays,
    overlaps: Arc<Overlaps>,
    spares: OnceLock<Spares>,
}

impl Pool {
    /// Makes a pool on empty or missing directories. Returns warnings for the user.
    pub fn create(sites: &[Arc<dyn Site>], options: &CreateOptions) -> Result<Vec<String>> {
        create(sites, options)
    }

    /// Opens the pool that `sites` belong to, in any order and with up to r of them lost.
    pub fn open(sites: &[Arc<dyn Site>], options: &OpenOptions) -> Result<Arc<Pool>> {
        let arrays = Arrays::open(sites, options)?;
        let (overlaps, spares) = Default::default();
        Ok(Arc::new(Pool {
            arrays,
            overlaps,
            spares,
        }))
    }

    /// For the steps of a reshape.
    pub(crate) fn arrays(&self) -> &Arrays {
        &self.arrays
    }

    /// What lets background jobs sleep while the pool is idle. `None` while a reshape moves data.
    pub(crate) fn rest(&self) -> Option<Arc<Rest>> {
        (!self.arrays.is_moving()).then(|| self.arrays.current().rest.clone())
    }

    /// Returns once a long operation may run, which it does until the result is dropped.
    pub(crate) fn begin_operation(
        &self,
        operation: Operation,
        control: &Control,
    ) -> Result<UnderWay, Refusal> {
        let under_way = self.queue_operation(operation, control)?;
        under_way.wait().map(|()| under_way)
    }

    /// Like `begin_operation`, but leaves the waiting to the caller.
    pub(crate) fn queue_operation(
        &self,
        operation: Operation,
        control: &Control,
    ) -> Result<UnderWay, Refusal> {
        (self.overlaps).enter(operation, control, || self.arrays.is_moving())
    }

    /// Fails if `begin_operation` would.
    pub(crate) fn check_operation(&self, operation: Operation) -> Result<(), Refusal> {
        self.overlaps.check(operation, || self.arrays.is_moving())
    }

    fn current(&self) -> &Array {
        self.arrays.current()
    }

    /// The pool's identity.
    pub fn id(&self) -> PoolId {
        self.current().id
    }

    /// Its settings: those it was created with, or those that the last reshape leads to.
    pub fn shape(&self) -> &Shape {
        self.current().geometry.shape()
    }

    /// What the user should hear about named sites that are no part of the pool.
    pub fn warnings(&self) -> &[String] {
        self.arrays.warnings()
    }

    /// The time, which in a simulation is that of its clock.
    pub(crate) fn now(&self) -> Instant {
        self.current().members.runner.now()
    }

    /// The metadata.
    pub(crate) fn index(&self) -> &Index {
        &self.current().index
    }

    /// The state of the metadata's local copy. `None` if there is none, or it is too busy to say.
    pub fn index_status(&self) -> Option<IndexStatus> {
        self.index().status()
    }

    /// Pages in a block: 1 to 64.
    pub fn block_pages(&self) -> u64 {
        self.current().geometry.block_pages() as u64
    }

    /// Whether it was opened for writing.
    pub fn is_writable(&self) -> bool {
        self.current().members.is_writable()
    }

    /// Fails while the pool has stopped. One that only lacks backends goes on when they are back.
    pub fn check(&self) -> Result<()> {
        self.arrays.try_each(|array| array.members.check())
    }

    /// Fails unless the pool takes writes.
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.current().members.check_writable()
    }

    /// Take this before looking up addresses, and hold it until they are read. Never take two,
    /// and never hold one while waiting for a commit.
    pub fn view(&self) -> View<'_> {
        self.arrays.view()
    }

    /// The pool's size as of the last probes, which are at most two seconds old.
    pub fn space(&self) -> Space {
        self.current().allocator.space()
    }

    /// Sets space aside for 1 to `block_pages` pages. After `Full`, a commit may bring some back.
    pub fn reserve(&self, pages: u64) -> Result<Reservation> {
        self.reserve_for(pages, Purpose::NewData)
    }

    /// Like `reserve`, for any purpose.
    pub(crate) fn reserve_for(&self, pages: u64, purpose: Purpose) -> Result<Reservation> {
        self.current().allocator.reserve(pages, purpose)
    }

    /// Whether every backend in use can record preallocated space.
    pub(crate) fn supports_preallocation(&self) -> Result<bool> {
        self.current().members.supports_preallocation()
    }

    /// Whether `allow_snapshots` has ever succeeded.
    pub(crate) fn has_had_snapshots(&self) -> Result<bool> {
        self.current().has_had_snapshots()
    }

    /// Makes earlier releases refuse the pool. Call it with no transaction open.
    pub(crate) fn allow_snapshots(&self) -> Result<()> {
        self.current().allow_snapshots()
    }

    /// Like `allow_snapshots`, before the first of them is held.
    pub(crate) fn allow_holds(&self) -> Result<()> {
        self.current().allow(Extension::Holds)
    }

    /// Like `allow_snapshots`, before the first quota is recorded.
    pub(crate) fn allow_quotas(&self) -> Result<()> {
        self.current().allow(Extension::Quotas)
    }

    /// Holds free space for `pages`, in whole blocks, until they are recorded as preallocated.
    pub(crate) fn claim(&self, pages: u64) -> Result<Claim> {
        self.current().allocator.claim(pages)
    }

    /// Stops counting `pages` as preallocated, as part of the next sealed transaction.
    pub(crate) fn release_preallocated(&self, pages: u64) {
        self.current().allocator.release_preallocated(pages);
    }

    /// Counts `pages` as preallocated again, whose reservations are about to be dropped.
    pub(crate) fn restore_preallocated(&self, pages: u64) {
        self.current().allocator.restore_preallocated(pages);
    }

    /// All the pages that are preallocated and unwritten.
    pub(crate) fn preallocated_pages(&self) -> u64 {
        self.current().allocator.preallocated_pages()
    }

    /// The free pages in blocks that are partly used.
    pub(crate) fn gap_pages(&self) -> u64 {
        self.current().allocator.gap_pages()
    }

    /// The next partly used blocks from `first` on, as committed, each with its count of used pages.
    pub(crate) fn partly_used(
        &self,
        first: PageAddress,
        most_pages: u64,
    ) -> Result<Vec<(PageAddress, u64)>> {
        self.current().allocator.partly_used(first, most_pages)
    }

    /// Starts a set of blocks that are to be emptied into the gaps of others.
    pub(crate) fn start_draining(&self) -> alloc::Draining {
        self.current().allocator.start_draining()
    }

    /// Frees allocated pages, as part of the next sealed transaction.
    pub fn free(&self, range: PageRange) -> Result<()> {
        self.current().allocator.free(range)
    }

    /// The first part of `range` that is whole stripes. Placing an overwrite of it anew is cheaper
    /// than updating it.
    pub(crate) fn whole_stripes(&self, range: PageRange) -> Option<PageRange> {
        self.current().allocator.whole_stripes(range)
    }

    /// The most that one transaction may hold.
    pub(crate) fn budget(&self) -> Budget {
        Budget::of(self.shape())
    }

    /// What the unsealed index changes and frees will add to a frame.
    pub(crate) fn pending_metadata_bytes(&self) -> u64 {
        self.current().index.unsealed_bytes() + self.current().allocator.unsealed_bytes()
    }

    /// Opens a transaction, after waiting for the one before.
    pub fn begin(&self) -> Result<Transaction<'_>> {
        self.current().writer.begin()
    }

    /// Commits the changes to the index, and nothing else.
    pub(crate) fn commit_metadata(&self) -> Result<()> {
        self.current().writer.commit_metadata()
    }

    /// Takes up the transaction that an outage interrupted. Until it has committed, no other opens.
    pub(crate) fn unpark(&self, parked: &mut Option<Parked>) -> Result<Transaction<'_>> {
        self.current().writer.unpark(parked)
    }

    /// Up to `count` pages that earlier writes are done with. Overwrite each whole.
    pub(crate) fn spare_pages(&self, count: usize) -> Vec<Page> {
        self.current().writer.spare_pages.take(count)
    }

    /// Whether an in-place update fetches some old pages over a network.
    pub(crate) fn fetches_remotely(&self) -> bool {
        let members = self.current().members.live();
        (members.iter()).any(|own| own.site.is_remote() && !members.iter().any(|m| own.reaches(m)))
    }

    /// Call this, holding no lock that others need, after accepting `pages` for in-place updates.
    pub(crate) fn pace(&self, pages: u64) {
        self.current().writer.pace(pages);
    }

    /// Makes the backend of `column` fold its log now.
    pub fn fold(&self, column: usize) -> Result<()> {
        self.arrays.try_each(|array| array.members.fold(column))
    }

    /// Makes the backend of `column` add a few MiB of its deferred parity to the stored one now.
    /// False once there is none, or while read errors keep it from that.
    pub fn sweep(&self, column: usize) -> Result<bool> {
        let mut has_advanced = false;
        let sweep = |array: &Array| array.members.sweep(column).map(|own| has_advanced |= own);
        self.arrays.try_each(sweep).map(|()| has_advanced)
    }

    /// Restores every lost backend for which there is a target, and waits until all members have
    /// caught up. Refuses if backends are lost and none can be restored.
    pub fn rebuild(&self, options: &RebuildOptions) -> Result<RepairTraffic> {
        let operation = match options.replace.is_empty() {
            true => Operation::Rebuild,
            false => Operation::Replace,
        };
        let _under_way = self.begin_operation(operation, &options.control)?;
        self.arrays.rebuild(options)
    }

    /// Verifies all metadata, pages and parity on the backends in use, and heals what it can.
    /// What it cannot heal is then in `damaged`. It goes on where one was interrupted. If that began
    /// over 30 days ago, a whole new one follows.
    pub fn scrub(&self, control: &Control) -> Result<ScrubReport> {
        let _under_way = self.begin_operation(Operation::Scrub, control)?;
        self.arrays.scrub(control)
    }

    /// Whether a scrub has begun and not ended.
    pub fn has_unfinished_scrub(&self) -> Result<bool> {
        let mut arrays = self.arrays.in_use();
        arrays.try_fold(false, |has, array| {
            Ok(has || array.repair.has_unfinished_scrub()?)
        })
    }

    /// Makes the next scrub start from the beginning.
    pub fn forget_scrub_position(&self) -> Result<()> {
        self.check_operation(Operation::Scrub)?;
        self.arrays
            .try_each(|array| array.repair.forget_scrub_position())
    }

    /// The pages found to be beyond repair, in address order.
    pub fn damaged(&self) -> Vec<PageRange> {
        self.arrays.damaged()
    }

    /// The addresses of the stripes found undecodable since the last call, in order. Nothing more
    /// is placed in them, and what can still be read there should be moved.
    pub(crate) fn take_broken_stripes(&self) -> Result<Vec<PageRange>> {
        self.current().repair.take_broken_stripes()
    }

    /// Whether `take_broken_stripes` has stripes to return, and no scrub, rebuild or healing is about to find
    /// more.
    pub(crate) fn has_settled_broken_stripes(&self) -> bool {
        self.current().repair.has_settled_broken_stripes()
    }

    /// Whether `damaged` would list anything in the current array.
    pub(crate) fn has_lost_pages(&self) -> bool {
        !self.current().damage.lost().is_empty()
    }

    /// The state of the pool and its backends. Never waits for a backend.
    pub fn status(&self) -> Status {
        self.arrays.status()
    }

    /// The counters since the pool was opened.
    pub fn stats(&self) -> Stats {
        self.arrays.stats()
    }

    /// For a pool opened with a seed: takes one step of each background job, and says whether more
    /// is waiting. Logs are folded only when nearly full; see `fold`.
    pub fn tend(&self) -> Result<bool> {
        let mut has_more = false;
        let outcome = (self.arrays).try_each(|array| array.tend().map(|more| has_more |= more));
        outcome.map(|()| has_more)
    }

    /// Folds every log, returns unused space, stamps the index and releases the backends.
    pub fn close(&self) -> Result<()> {
        self.arrays.try_each(Array::close)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // A background job may keep an array alive until its step ends, so this cannot be left to
        // the array's own drop.
        self.arrays.release_backends();
    }
}
