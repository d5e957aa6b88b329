//! Committing transactions.
//!
//! One transaction is open at a time. Its commit goes in this order:
//!
//! 1. The old contents of the pages to update in place are read and verified. With forwarding, their backends
//!    do that, and hand each other the intermediates.
//! 2. Fresh stripes are written whole to every member, unless they were written ahead, and all are synced.
//! 3. Every member appends and syncs its frame: the metadata changes and its part of the updates.
//! 4. The transaction is published to readers, and the pages that it freed can be used again.
//!
//! If a member fails on the way, an epoch without it is started before anything is acknowledged. If
//! too many fail, the transaction is *parked*, and repeats steps 2 to 4 once the pool has resumed.
//!
//! Lock order: `tail`, then the reader's and those below it. Nothing is locked under `pace`,
//! `activity`, `expected` or the spare pages.

mod chain;
mod envelope;
mod expected;
mod forward;
mod fresh;
mod pace;
mod parking;
mod seats;
mod spare;
mod transaction;
mod updates;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mubfs_backends::{Geometry, Seat, TxnId};
use parking_lot::Mutex;

use self::chain::{ChainLock, Tail};
use self::expected::Expected;
pub(super) use self::fresh::{column_head, empty_batch};
use self::pace::{SHORTEST_SLEEP, Throttle};
use self::spare::SparePages;
pub(crate) use self::transaction::Parked;
pub use self::transaction::Transaction;
use crate::index::{ChangeSet, Index};
use crate::pool::alloc::Allocator;
use crate::pool::damage::KnownDamage;
use crate::pool::error::Result;
use crate::pool::layout::{Addresses, Page, PageAddress, Stripe};
use crate::pool::members::{Member, Members};
use crate::pool::read::{PageRequest, Reader, StagedPages};
use crate::pool::{Budget, Stats, UpdateTraffic};

/// After this long without a commit the logs are folded, and the disks can then rest.
const IDLE: Duration = Duration::from_secs(2);
/// After this long all deferred parity is swept. Sweeping sooner would cut short the wait for more
/// updates to the same cells.
const LONG_IDLE: Duration = Duration::from_secs(60);
/// A pool does not count as idle if this much is read between two checks, which are half a second apart.
const BULK_BYTES: u64 = 16 << 20;

#[derive(Default)]
struct Activity {
    stats: Stats,
    last_commit: Option<Instant>,
    /// What had been read from the members at the last look.
    read_bytes: u64,
}

impl Activity {
    fn has_rested(&self, span: Duration) -> bool {
        self.last_commit.is_none_or(|when| when.elapsed() >= span)
    }
}

pub(super) struct Writer {
    geometry: Arc<Geometry>,
    addresses: Addresses,
    index: Arc<Index>,
    members: Arc<Members>,
    allocator: Arc<Allocator>,
    damage: Arc<KnownDamage>,
    reader: Arc<Reader>,
    tail: Mutex<Tail>,
    /// Whether an outage has kept some of the pool's own records from being committed.
    has_records_left: AtomicBool,
    pub spare_pages: SparePages,
    expected: Mutex<Option<Expected>>,
    pace: Mutex<Throttle>,
    activity: Mutex<Activity>,
    opened: Instant,
}

impl Writer {
    /// Continues the chain that recovery left. `mark` is the last transaction that recovery knew to
    /// be committed.
    pub fn new(
        geometry: Arc<Geometry>,
        index: Arc<Index>,
        members: Arc<Members>,
        allocator: Arc<Allocator>,
        damage: Arc<KnownDamage>,
        reader: Arc<Reader>,
        mark: TxnId,
    ) -> Writer {
        Writer {
            addresses: Addresses::new(&geometry),
            tail: Mutex::new(Tail::new(&members, mark)),
            geometry,
            index,
            members,
            allocator,
            damage,
            reader,
            has_records_left: AtomicBool::new(false),
            spare_pages: SparePages::default(),
            expected: Mutex::default(),
            pace: Mutex::default(),
            activity: Mutex::default(),
            opened: Instant::now(),
        }
    }

    /// Waits for the open transaction, and keeps others out while the result lives.
    pub fn lock_chain(&self) -> ChainLock<'_> {
        ChainLock::new(self)
    }

    /// Removes each replaced backend whose replacement is complete, and each replacement that has
    /// been lost.
    pub fn end_replacements(&self) -> Result<()> {
        let epoch = self.members.epoch.read().clone();
        match seats::leftover_seats(&self.members, &self.damage, epoch.seats()).is_empty() {
            true => Ok(()),
            false => self.lock_chain().change_epoch(),
        }
    }

    /// The backends that are being replaced.
    pub fn being_replaced(&self) -> Vec<Seat> {
        let epoch = self.members.epoch.read();
        seats::replacements(epoch.seats())
            .map(|(old, _)| old.clone())
            .collect()
    }

    /// Stores all that is known of damage, so that it outlives the mount.
    pub fn save_damage(&self) -> Result<()> {
        self.members.check_writable()?;
        self.damage.save_suspects();
        while !self.damage.lost().is_saved() || self.has_records_left.load(Ordering::Relaxed) {
            if self.has_parked() {
                // The parked transaction has to commit first. The next call saves the rest.
                break;
            }
            self.commit_records(ChangeSet::new())?;
        }
        Ok(())
    }

    /// Stops the pool if members in `relied_on` have failed, and one of the `updated` stripes
    /// cannot be decoded without them. Committing would put their parity out of date and lose the
    /// stripe, and it is too late to write the pages elsewhere. At the next mount either those
    /// members are back, or writes avoid the stripe from the start.
    fn check_losses(
        &self,
        relied_on: &[Arc<Member>],
        updated: impl Iterator<Item = Stripe>,
    ) -> Result<()> {
        let is_there = |member: &Arc<Member>| {
            (self.members.find(member.label)).is_some_and(|now| now.is_current())
        };
        if relied_on.iter().all(is_there) || self.reader.fragile_stripes(updated)?.is_empty() {
            return Ok(());
        }
        // During an outage any stripe can look fragile, so report the outage instead.
        self.members.check_writes()?;
        let reason = "a backend failed during a write to damaged data, which needs it";
        self.members.fail(reason.to_owned());
        self.members.check_writes()
    }

    /// Sleeps as long as a writer of `pages` in-place updates should, for the folds to keep up.
    pub fn pace(&self, pages: u64) {
        let delay = self.pace.lock().delay(pages, Instant::now());
        if pages > 0 && delay >= SHORTEST_SLEEP {
            std::thread::sleep(delay);
        }
    }

    /// Starts folding the logs that are nearly full, or all of them if the pool is idle.
    pub fn start_folds(&self) {
        // On hard disks, one commit can take longer than `IDLE`.
        let is_idle = !self.tail.is_locked() && self.activity.lock().has_rested(IDLE);
        if is_idle {
            self.spare_pages.free();
        }
        if is_idle && self.members.is_threaded() {
            drop(self.expected.lock().take());
        }
        let folds_all = is_idle && self.members.is_threaded() && !self.is_read_in_bulk();
        let fill_percent = self.members.start_folds(folds_all);
        self.pace.lock().fill_percent = fill_percent;
    }

    /// Whether a stream or a rebuild is reading the disks, and a fold can wait for its end. Each of the
    /// fold's syncs would stop it.
    fn is_read_in_bulk(&self) -> bool {
        let read = |member: &Arc<Member>| member.traffic().0;
        let read_bytes = self.members.live().iter().map(read).sum();
        let before = std::mem::replace(&mut self.activity.lock().read_bytes, read_bytes);
        read_bytes.saturating_sub(before) >= BULK_BYTES && !self.is_long_idle()
    }

    fn is_long_idle(&self) -> bool {
        let last_commit = self.activity.lock().last_commit;
        last_commit.unwrap_or(self.opened).elapsed() >= LONG_IDLE
    }

    /// Has deferred parity swept: where it is near its budget, or all of it if the pool is idle.
    pub fn start_sweeps(&self) {
        (self.members).start_sweeps(self.is_long_idle() && self.members.is_threaded());
    }

    fn addresses_of(&self, request: &PageRequest) -> impl Iterator<Item = PageAddress> + use<> {
        let (addresses, block) = (self.addresses, request.block);
        (request.pages.iter()).map(move |page| addresses.address(block, page))
    }

    /// Gives a page of `request` the form in which it is stored. It is copied if that changes it and it is shared.
    fn encode_page(&self, request: &PageRequest, address: PageAddress, mut page: Page) -> Page {
        if !self.reader.coding.is_plain() {
            (self.reader.coding).encode(
                &request.stripe,
                address,
                &mut Arc::make_mut(&mut page)[..],
            );
        }
        page
    }

    /// What the open transaction has written to the pages of `request`, as it is to be stored.
    fn new_pages(&self, request: &PageRequest) -> Vec<Page> {
        let staged = self.reader.staged();
        self.addresses_of(request)
            .map(|address| self.encode_page(request, address, staged[&address].clone()))
            .collect()
    }

    /// Keeps a committed transaction's pages. Those of a stream become empty buffers for the next transaction.
    /// Otherwise the `written` pages are cached, in case they are overwritten again.
    fn recycle<'a>(
        &self,
        mut pages: StagedPages,
        written: impl Iterator<Item = &'a PageRequest>,
        was_stream: bool,
    ) {
        let most = Budget::of(self.geometry.shape()).stream_pages as usize;
        if was_stream {
            return self.spare_pages.keep(pages.into_values(), most);
        }
        self.spare_pages.free();
        if self.reader.coding.is_plain() {
            return self.reader.recent.keep(pages);
        }
        for request in written {
            let stored = |address| {
                Some((
                    address,
                    self.encode_page(request, address, pages.remove(&address)?),
                ))
            };
            (self.reader.recent).keep(self.addresses_of(request).filter_map(stored));
        }
    }

    /// The counters of commits. Those of repairs are zero.
    pub fn stats(&self) -> Stats {
        self.activity.lock().stats
    }

    fn after_commit(&self, update: &UpdateTraffic, fresh_bytes: u64) {
        let mut activity = self.activity.lock();
        activity.last_commit = Some(Instant::now());
        let stats = &mut activity.stats;
        stats.update.add(update);
        stats.fresh_bytes += fresh_bytes;
        stats.commits += 1;
        drop(activity);
        self.start_folds();
        // A background thread normally writes the index back before this. If it cannot keep up,
        // writers wait here.
        self.index.write_back(3);
    }
}
