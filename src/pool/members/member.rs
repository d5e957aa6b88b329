//! One backend that receives the pool's frames, and what is known of it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use mubfs_backends::{
    Backend, Behind, Column, GroupId, Health, Label, LabelId, LogState, Site, TxnId, Whereabouts,
};
use parking_lot::Mutex;

use super::flags::Flags;
use super::latency::Latency;
use super::link::{Lane, Link, Ticket};
use super::peers::Peering;
use super::runner::{Answer, Runner};
use super::sites::Opened;
use super::sweeping::Sweeping;
use crate::background::Backoff;

static JOINS: AtomicU64 = AtomicU64::new(1);

pub(in crate::pool) struct Member {
    pub label: LabelId,
    pub column: Column,
    /// Differs each time that the same backend becomes a member.
    pub join_number: u64,
    pub site: Arc<dyn Site>,
    /// Set from the start, if its site can tell.
    pub whereabouts: OnceLock<Whereabouts>,
    /// For the target of a rebuild: whether the lost backend keeps its seat until this one has everything.
    pub keeps_predecessor: AtomicBool,
    pub link: Arc<Link>,
    /// What it lacks. While it lacks anything, it supplies only what has not changed since.
    pub behind: Mutex<Option<Behind>>,
    /// How far it had caught up before it last left. In the groups below `next_group` it lacks
    /// only what changed after `since`.
    pub earlier_progress: Mutex<Behind>,
    /// From its last probe.
    pub health: Mutex<Health>,
    pub log: Mutex<LogState>,
    pub latency: Mutex<Latency>,
    /// Requests under way that no thread waits for. A background job collects their answers.
    pub probing: Mutex<Option<Ticket<Health>>>,
    pub folding: Mutex<Option<Ticket<LogState>>>,
    /// Where its last fold ended, and the pause while read errors keep it there.
    pub fold_retries: Mutex<(TxnId, Backoff)>,
    /// If its last fold found the disk full: the last transaction then, and its free space.
    pub full_since: Mutex<Option<(TxnId, u64)>>,
    pub sweeping: Sweeping,
    /// Whether another member may be on its filesystem.
    pub shares_disk: AtomicBool,
    pub import_retries: Mutex<Backoff>,
    /// How many of its probes have reported groups that may be damaged.
    pub reports: AtomicU64,
    /// The last of the pool's transactions that it holds, if it is stale and was opened only to be read.
    pub reads_until: OnceLock<TxnId>,
    /// The feature flags that it is known to have.
    pub flags: Mutex<Flags>,
    pub peering: Mutex<Peering>,
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
    live: AtomicBool,
}

impl Member {
    pub fn new(
        label: &Label,
        site: Arc<dyn Site>,
        backend: Arc<dyn Backend>,
        behind: Option<Behind>,
        runner: &Runner,
    ) -> Arc<Member> {
        Arc::new(Member {
            label: label.id,
            column: label.column,
            site,
            whereabouts: OnceLock::new(),
            keeps_predecessor: AtomicBool::new(false),
            link: Link::new(backend, runner.clone()),
            behind: Mutex::new(behind),
            earlier_progress: Mutex::default(),
            health: Mutex::default(),
            log: Mutex::default(),
            latency: Mutex::default(),
            probing: Mutex::default(),
            folding: Mutex::default(),
            fold_retries: Mutex::default(),
            full_since: Mutex::default(),
            sweeping: Sweeping::default(),
            shares_disk: AtomicBool::new(true),
            import_retries: Mutex::default(),
            reports: AtomicU64::new(0),
            reads_until: OnceLock::new(),
            flags: Mutex::default(),
            peering: Mutex::default(),
            join_number: JOINS.fetch_add(1, Ordering::Relaxed),
            read_bytes: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
            live: AtomicBool::new(true),
        })
    }

    /// A backend that holds every frame, and lacks only what it says it does.
    pub fn holding_all(opened: Opened, runner: &Runner) -> Arc<Member> {
        let behind = opened.summary.behind;
        Member::of(opened, behind, runner)
    }

    fn of(opened: Opened, behind: Option<Behind>, runner: &Runner) -> Arc<Member> {
        let label = opened.summary.label;
        let member = Member::new(&label, opened.site, opened.backend, behind, runner);
        member.note_whereabouts(opened.whereabouts);
        member
    }

    pub fn note_whereabouts(&self, whereabouts: Option<Whereabouts>) {
        _ = whereabouts.map(|known| self.whereabouts.set(known));
    }

    /// A backend that holds the pool's transactions up to `held`, and has missed the rest.
    pub fn stale(opened: Opened, held: TxnId, runner: &Runner) -> Arc<Member> {
        let earlier = opened.summary.behind;
        let behind = Behind {
            since: earlier.map_or(held, |behind| behind.since.min(held)),
            ..Behind::default()
        };
        let member = Member::of(opened, Some(behind), runner);
        *member.earlier_progress.lock() = Behind {
            since: held,
            ..earlier.unwrap_or_default()
        };
        member
    }

    /// Runs a read, and notes how long it took.
    pub fn timing<T>(&self, read: impl FnOnce() -> T) -> T {
        let started = self.link.runner().now();
        let answer = read();
        let now = self.link.runner().now();
        self.latency.lock().note(now - started, now);
        answer
    }

    pub fn count_read(&self, bytes: usize) {
        self.read_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    pub fn count_written(&self, bytes: usize) {
        self.written_bytes
            .fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// The bytes read from it, and those written.
    pub fn traffic(&self) -> (u64, u64) {
        [&self.read_bytes, &self.written_bytes]
            .map(|own| own.load(Ordering::Relaxed))
            .into()
    }

    pub fn is_live(&self) -> bool {
        self.live.load(Ordering::Acquire)
    }

    pub fn is_current(&self) -> bool {
        self.behind.lock().is_none()
    }

    /// The transaction after which it lacks the changes to `group`, if it may lack any.
    pub fn lacks_since(&self, group: GroupId) -> Option<TxnId> {
        let behind = (*self.behind.lock()).filter(|behind| group >= behind.next_group)?;
        let earlier = *self.earlier_progress.lock();
        Some(if group < earlier.next_group {
            earlier.since
        } else {
            behind.since
        })
    }

    /// The first of the groups that it holds nothing of yet, and is about to be given in full.
    pub fn blank_from(&self) -> GroupId {
        let behind = self.behind.lock().filter(|behind| behind.since == TxnId(0));
        let earlier = self.earlier_progress.lock().next_group;
        behind.map_or(GroupId(u64::MAX), |behind| behind.next_group.max(earlier))
    }

    /// Records the state that it has reported of its log.
    pub fn note_log(&self, state: LogState) {
        let before = std::mem::replace(&mut *self.log.lock(), state);
        if before.folded != state.folded {
            self.sweeping.note_fold();
        }
    }

    /// Ends its use.
    pub fn retire(&self) {
        self.mark_retired();
        self.link.close();
    }

    /// The first half of `retire`. False if that had already happened.
    pub(super) fn mark_retired(&self) -> bool {
        self.live.swap(false, Ordering::AcqRel)
    }

    pub fn call<T: Send + 'static>(
        &self,
        lane: Lane,
        call: impl FnOnce(&dyn Backend) -> Answer<T> + Send + 'static,
    ) -> Answer<T> {
        self.link.wait(self.link.submit(lane, call))
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.link.close();
    }
}

/// How many different columns `columns` names.
pub(in crate::pool) fn count_columns(columns: impl IntoIterator<Item = Column>) -> usize {
    let mask = (columns.into_iter()).fold(0u64, |mask, column| mask | 1 << column.0);
    mask.count_ones() as usize
}
