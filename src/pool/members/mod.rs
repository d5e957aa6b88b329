//! The backends in use, why the others are not, and the point at which the pool gives up.
//!
//! A *site* is a directory or URL that may hold a backend. A *seat* is the epoch's record of one
//! backend, in use or not.
//!
//! A *member* is a backend that receives the pool's frames. It is *current* if it lacks nothing,
//! and *behind* while it catches up. Calls to it go through the queues of its `Link`, which has the
//! timeout; only `View::read_unqueued` skips them. A member that answers with an error is faulted:
//! it is taken out of use at once, and the next commit first starts an epoch without it. With fewer than
//! k current members the pool has an *outage*: it stops, keeps all that it has accepted, and goes on
//! once they are back.
//!
//! Damage that a probe reports is not acted on here. It waits in a queue for `damage`.
//!
//! Lock order: a member's `probing` or `folding`, its sweeping, `epoch`, `live`, the outage, and
//! any one other. Only a member's own are held while a backend is called.

mod clock;
mod cores;
mod faults;
mod flags;
mod folds;
mod introductions;
mod latency;
mod link;
mod member;
mod metadata;
mod offline;
mod peers;
mod probes;
mod runner;
mod sharing;
mod sites;
mod stops;
mod sweeping;
mod sweeps;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam::queue::SegQueue;
use mubfs_backends::{Backend, BackendError, Column, Epoch, LabelId, Seat, Site, TxnId};
use parking_lot::{Mutex, RwLock};

pub use self::clock::SimulatedClock;
pub(super) use self::faults::Absence;
use self::faults::Trouble;
pub(super) use self::flags::Feature;
use self::flags::Flags;
pub(super) use self::folds::fold_through;
pub(super) use self::link::{Lane, Ticket};
pub(super) use self::member::{Member, count_columns};
pub(super) use self::peers::forwarder;
pub(super) use self::probes::{DamageReport, divide_disks};
pub(super) use self::runner::{Answer, Runner, runtime};
pub(super) use self::sharing::Leftovers;
use self::sharing::Sharing;
pub(super) use self::sites::{
    Opened, agreement, check_apart, disk_has_gone, inspect_all, is_vacant, locate_all, occupied,
    open_site, parts_for, remembered_path,
};
pub(super) use self::stops::Advice;
use self::stops::Stops;
use crate::background::Backoff;
use crate::pool::{Access, OpenOptions};

pub(super) struct Members {
    pub runner: Runner,
    pub access: Access,
    /// Whether members that can are to send each other intermediates and repair shares.
    forwards: bool,
    needed: usize,
    /// The last epoch started.
    pub epoch: RwLock<Epoch>,
    /// The last transaction that readers may see.
    committed: AtomicU64,
    live: RwLock<Vec<Arc<Member>>>,
    /// Stale backends that a pool which is not writable reads from.
    stale: RwLock<Vec<Arc<Member>>>,
    /// Backends that are about to end an outage. `None` until the pool is open.
    returning: Mutex<Option<Vec<Arc<Member>>>>,
    before_folds: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// Where backends may be looked for.
    sites: Mutex<Vec<Arc<dyn Site>>>,
    /// The sites that are not in use and have a call under way.
    visited: Arc<Mutex<BTreeSet<OsString>>>,
    troubles: Mutex<BTreeMap<LabelId, Trouble>>,
    /// How long callers wait for silent backends.
    wait: Duration,
    stops: Stops,
    pub rng: Mutex<fastrand::Rng>,
    /// Metadata committed since the members' space was last measured.
    unprobed_bytes: AtomicU64,
    reports: SegQueue<DamageReport>,
    /// The feature flags that every member needs.
    flags: Mutex<Flags>,
    sharing: Sharing,
}

impl Members {
    pub fn new(
        (runner, rng): (Runner, fastrand::Rng),
        options: &OpenOptions,
        needed: usize,
        (epoch, committed): (Epoch, TxnId),
        sites: &[Arc<dyn Site>],
    ) -> Members {
        Members {
            wait: match runner.has_clock() {
                true => options.wait.min(runner::LONGEST),
                false => Duration::ZERO,
            },
            runner,
            access: options.access,
            forwards: options.forward && options.access == Access::ReadWrite,
            needed,
            epoch: RwLock::new(epoch),
            committed: AtomicU64::new(committed.0),
            live: RwLock::default(),
            stale: RwLock::default(),
            returning: Mutex::default(),
            before_folds: OnceLock::new(),
            sites: Mutex::new(sites.to_vec()),
            visited: Arc::default(),
            troubles: Mutex::default(),
            stops: Stops::default(),
            rng: Mutex::new(rng),
            unprobed_bytes: AtomicU64::new(0),
            reports: SegQueue::new(),
            flags: Mutex::default(),
            sharing: Sharing::default(),
        }
    }

    /// k, the columns that together hold everything.
    pub fn needed(&self) -> usize {
        self.needed
    }

    pub fn committed(&self) -> TxnId {
        TxnId(self.committed.load(Ordering::Acquire))
    }

    pub fn set_committed(&self, txn: TxnId) {
        self.committed.store(txn.0, Ordering::Release);
    }

    /// A random number that is not zero.
    pub fn draw(&self) -> u64 {
        self.rng.lock().u64(1..)
    }

    pub fn live(&self) -> Vec<Arc<Member>> {
        self.live.read().clone()
    }

    pub fn find(&self, label: LabelId) -> Option<Arc<Member>> {
        let live = self.live.read();
        live.iter().find(|member| member.label == label).cloned()
    }

    /// The members that lack nothing.
    pub fn current(&self) -> Vec<Arc<Member>> {
        let live = self.live.read();
        live.iter().filter(|m| m.is_current()).cloned().collect()
    }

    /// All that can be read from, the current ones first, and the slow ones last among those.
    pub fn sources(&self) -> Vec<Arc<Member>> {
        let (mut sources, behind): (Vec<_>, Vec<_>) =
            self.live().into_iter().partition(|m| m.is_current());
        sources.sort_by_cached_key(|member| self.is_slow(member));
        sources.extend(behind);
        sources.extend(self.stale.read().iter().filter(|m| m.is_live()).cloned());
        sources
    }

    pub fn add_stale(&self, member: Arc<Member>) {
        self.stale.write().push(member);
    }

    /// The member that reads of `column` go to.
    pub fn supplier(&self, column: Column) -> Option<Arc<Member>> {
        let live = self.live.read();
        let mut holders = live.iter().filter(|member| member.column == column);
        holders.find(|member| member.is_current()).cloned()
    }

    /// Whether decoding from the others is likely to be quicker than reading from `member`.
    pub fn is_slow(&self, member: &Member) -> bool {
        let Some(limit) = member.latency.lock().much_quicker(self.runner.now()) else {
            return false;
        };
        let is_quick = |other: &Arc<Member>| other.latency.lock().average() <= Some(limit);
        let quick = self.current().into_iter().filter(is_quick);
        self.runner.has_clock() && count_columns(quick.map(|other| other.column)) >= self.needed
    }

    /// Like `supplier`, unless it is better to decode the column.
    pub fn quick_supplier(&self, column: Column) -> Option<Arc<Member>> {
        self.supplier(column).filter(|member| !self.is_slow(member))
    }

    pub fn add(&self, member: Arc<Member>) {
        self.trouble(member.label, Trouble::clear);
        self.note_site(member.label, &*member.site);
        let mut live = self.live.write();
        let place = live.partition_point(|other| other.column <= member.column);
        live.insert(place, member);
    }

    /// Makes `site` one of the places where backends are looked for.
    pub fn add_site(&self, site: Arc<dyn Site>) {
        let mut sites = self.sites.lock();
        sites.retain(|other| other.name() != site.name());
        sites.push(site);
    }

    /// The places where backends may be looked for.
    pub fn sites(&self) -> Vec<Arc<dyn Site>> {
        self.sites.lock().clone()
    }

    /// Stops using a backend that is no longer part of the pool, and stops looking for it.
    pub fn remove(&self, member: &Member) {
        (self.live.write()).retain(|other| !std::ptr::eq(&**other, member));
        member.retire();
        (self.sites.lock()).retain(|site| site.name() != member.site.name());
    }

    /// For each backend that is away or behind, a transaction that it is known to hold in full.
    pub fn absent_since(&self) -> Vec<TxnId> {
        let held = |seat: &Seat| match self.find(seat.label) {
            Some(member) => member.behind.lock().map(|behind| behind.since),
            None => Some(seat.last_seen),
        };
        self.epoch.read().seats().iter().filter_map(held).collect()
    }

    /// Whether the pool was opened for writing.
    pub fn is_writable(&self) -> bool {
        self.access == Access::ReadWrite
    }

    /// Whether the pool has threads, as it does outside simulations.
    pub fn is_threaded(&self) -> bool {
        self.runner.is_threaded()
    }

    /// Whether work that has failed may be tried again. A simulation decides that for itself.
    pub fn may_retry(&self, backoff: &Backoff) -> bool {
        !self.is_threaded() || backoff.is_over(Instant::now())
    }

    pub fn wait<T>(&self, member: &Member, ticket: Ticket<T>) -> Option<T> {
        self.accept(member, member.link.wait(ticket))
    }

    /// Sends each of `members` its own request, and returns the answers in their order.
    pub fn ask<T, F>(
        &self,
        members: &[Arc<Member>],
        lane: Lane,
        mut request: impl FnMut(&Member) -> F,
    ) -> Vec<Answer<T>>
    where
        T: Send + 'static,
        F: FnOnce(&dyn Backend) -> Answer<T> + Send + 'static,
    {
        let mut order: Vec<_> = (0..members.len()).collect();
        if !self.is_threaded() {
            // Real backends finish in any order, and a simulated crash should see that.
            self.rng.lock().shuffle(&mut order);
        }
        let mut tickets: Vec<_> = (order.into_iter())
            .map(|index| {
                (
                    index,
                    members[index].link.submit(lane, request(&members[index])),
                )
            })
            .collect();
        tickets.sort_by_key(|(index, _)| *index);
        let wait = |(index, ticket): (usize, _)| members[index].link.wait(ticket);
        tickets.into_iter().map(wait).collect()
    }

    /// Like `ask`, but faults those that fail, and returns the others with their answers.
    pub fn require<T, F>(
        &self,
        members: &[Arc<Member>],
        lane: Lane,
        request: impl FnMut(&Member) -> F,
    ) -> Vec<(Arc<Member>, T)>
    where
        T: Send + 'static,
        F: FnOnce(&dyn Backend) -> Answer<T> + Send + 'static,
    {
        let answers = members.iter().zip(self.ask(members, lane, request));
        answers
            .filter_map(|(member, answer)| Some((member.clone(), self.accept(member, answer)?)))
            .collect()
    }

    /// Calls sites that are not in use, all at once. One that still hangs in an earlier call fails
    /// at once, so that it costs one thread and one timeout however often it is tried.
    pub fn visit<T: Send + 'static>(
        &self,
        sites: &[Arc<dyn Site>],
        call: fn(Arc<dyn Site>) -> Answer<T>,
    ) -> Vec<Answer<T>> {
        let visited = self.visited.clone();
        self.runner.run_on_sites(sites, move |site| {
            let name = site.name().to_owned();
            if !visited.lock().insert(name.clone()) {
                return Err(BackendError::Unreachable("it still hangs".to_owned()));
            }
            let answer = call(site);
            visited.lock().remove(&name);
            answer
        })
    }
}
