//! Stopping the pool: for good, or for an *outage*, which lasts while too few members are left.
//!
//! In an outage nothing is written. Reads go on only if k columns are still there, with some of them
//! behind. Callers wait for its end while the backends that would end it are merely silent, up to
//! the pool's `wait`. `repair` ends it, whether or not anybody still waits.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Members;
use super::member::{Member, count_columns};
use crate::pool::error::Result;
use crate::pool::{Access, PoolError};

#[derive(Default)]
pub(super) struct Stops {
    /// Why the pool has stopped for good.
    failure: OnceLock<String>,
    outage: Mutex<Option<Outage>>,
    /// Whether there is one, for the checks that every operation makes.
    has_outage: AtomicBool,
    /// How many outages have ended.
    resumptions: AtomicU64,
    /// Wakes those who wait for the end of an outage.
    changed: Condvar,
}

struct Outage {
    can_read: bool,
    /// Until when callers wait for it. `None` once they do not.
    deadline: Option<Instant>,
}

/// What `assess_quorum` leaves to do with no lock held, since logging or closing a backend may hang.
#[derive(Default)]
#[must_use]
pub(super) struct FollowUp {
    news: Option<PoolError>,
    to_close: Vec<Arc<Member>>,
}

impl FollowUp {
    pub fn finish(self) {
        self.news.inspect(|news| log::error!("{news}"));
        self.to_close.iter().for_each(|member| member.link.close());
    }
}

/// One operation's waiting, which ends after the pool's `wait` even if backends come and go.
pub(in crate::pool) struct Patience {
    resumptions: u64,
    deadline: Option<Instant>,
}

/// What an operation that has failed should do.
pub(in crate::pool) enum Advice {
    GiveUp,
    TryAgain,
    Wait,
}

impl Members {
    /// Whether `members` have k current columns.
    pub fn has_quorum(&self, members: &[Arc<Member>]) -> bool {
        let current = members.iter().filter(|member| member.is_current());
        count_columns(current.map(|member| member.column)) >= self.needed
    }

    /// Unless enough of `live` are left, begins an outage, or makes the present one stop reads or waiting. The
    /// caller holds the lock of `live`.
    pub(super) fn assess_quorum(&self, live: &[Arc<Member>]) -> FollowUp {
        if self.access == Access::Salvage || self.has_failed() {
            return FollowUp::default();
        }
        // Members that are behind can still be read from. A write, however, would leave its stripe
        // on fewer than k backends that are known to have it.
        let can_read = count_columns(live.iter().map(|member| member.column)) >= self.needed;
        if (can_read && !self.is_writable()) || self.has_quorum(live) {
            return FollowUp::default();
        }
        let current = live.iter().filter(|member| member.is_current());
        let columns = current.map(|member| member.column);
        let is_silence = count_columns(columns.chain(self.silent_columns())) >= self.needed;
        let mut outage = self.stops.outage.lock();
        let before = outage.as_ref().map(|o| (o.can_read, o.deadline.is_some()));
        let outage = outage.get_or_insert_with(|| Outage {
            can_read,
            deadline: Some(self.runner.now() + self.wait).filter(|_| !self.wait.is_zero()),
        });
        outage.can_read &= can_read;
        outage.deadline = outage.deadline.filter(|_| is_silence);
        self.stops.has_outage.store(true, Ordering::Release);
        self.stops.changed.notify_all();
        let is_news = before != Some((outage.can_read, outage.deadline.is_some()));
        FollowUp {
            news: is_news.then(|| self.describe(outage)),
            to_close: if outage.can_read { &[] } else { live }.to_vec(),
        }
    }

    fn describe(&self, outage: &Outage) -> PoolError {
        let needed = self.needed;
        PoolError::Failed(match (self.time_left(outage), outage.can_read) {
            (Some(left), _) => format!(
                "fewer than {needed} backends answer, and it waits for them for up to {:.0} s more",
                left.as_secs_f64()
            ),
            (None, true) => {
                format!("fewer than {needed} backends are up to date, so it only serves reads")
            }
            (None, false) => format!("fewer than {needed} backends are left"),
        })
    }

    fn time_left(&self, outage: &Outage) -> Option<Duration> {
        let left = outage
            .deadline?
            .saturating_duration_since(self.runner.now());
        (!left.is_zero()).then_some(left)
    }

    /// In an outage, stops reads too, and lets go of the members so that they can be opened anew.
    pub fn let_go(&self) {
        if let Some(outage) = &mut *self.stops.outage.lock() {
            outage.can_read = false;
        }
        self.live().iter().for_each(|member| member.link.close());
    }

    /// Ends the outage, with `returned` in place of all earlier members.
    pub fn resume_with(&self, mut returned: Vec<Arc<Member>>) {
        assert!(self.has_quorum(&returned), "too few members have returned");
        returned.sort_by_key(|member| member.column);
        let mut live = self.live.write();
        for member in live.iter() {
            member.retire();
        }
        for member in &returned {
            self.trouble(member.label, |trouble| trouble.clear());
        }
        *live = returned;
        let mut outage = self.stops.outage.lock();
        *outage = None;
        self.stops.resumptions.fetch_add(1, Ordering::Release);
        self.stops.has_outage.store(false, Ordering::Release);
        self.stops.changed.notify_all();
    }

    /// Stops the pool for good, and lets go of every request that has not begun.
    pub fn fail(&self, reason: String) {
        if self.stops.failure.set(reason.clone()).is_ok() {
            log::error!("{}", PoolError::Failed(reason));
            self.close();
        }
    }

    /// Lets go of all backends, as the last step of closing the pool.
    pub fn close(&self) {
        let _ = self.stops.failure.set("it was closed".to_owned());
        let stale = self.stale.read().clone();
        (self.live().iter().chain(&stale)).for_each(|member| member.link.close());
        self.stop_waiting();
    }

    /// Makes those who wait for the present outage give up.
    pub fn stop_waiting(&self) {
        if let Some(outage) = &mut *self.stops.outage.lock() {
            outage.deadline = None;
        }
        self.stops.changed.notify_all();
    }

    /// Whether the pool has stopped for good.
    pub fn has_failed(&self) -> bool {
        self.stops.failure.get().is_some()
    }

    /// Whether the pool has stopped, and may yet resume.
    pub fn has_outage(&self) -> bool {
        self.stops.has_outage.load(Ordering::Acquire) && !self.has_failed()
    }

    /// Whether callers wait for the end of an outage.
    pub fn is_waiting(&self) -> bool {
        self.waiting_time().is_some()
    }

    /// For how much longer they do.
    pub fn waiting_time(&self) -> Option<Duration> {
        let outage = self.has_outage().then(|| self.stops.outage.lock())?;
        self.time_left(outage.as_ref()?)
    }

    /// Fails once the pool has stopped for good.
    pub fn check_not_failed(&self) -> Result<()> {
        (self.stops.failure.get()).map_or(Ok(()), |reason| Err(PoolError::Failed(reason.clone())))
    }

    /// Fails if the pool has stopped for good, or for an outage for which `passes` is false.
    fn check_outage(&self, passes: impl Fn(&Outage) -> bool) -> Result<()> {
        self.check_not_failed()?;
        if !self.stops.has_outage.load(Ordering::Acquire) {
            return Ok(());
        }
        let outage = self.stops.outage.lock();
        let hindering = outage.as_ref().filter(|outage| !passes(outage));
        hindering.map_or(Ok(()), |outage| Err(self.describe(outage)))
    }

    /// Fails unless the pool serves reads.
    pub fn check(&self) -> Result<()> {
        self.check_outage(|outage| outage.can_read)
    }

    /// Like `check`, but passes while callers wait. For work that needs no backend.
    pub fn check_unless_waiting(&self) -> Result<()> {
        self.check_outage(|outage| outage.can_read || self.time_left(outage).is_some())
    }

    /// Like `check`, and also fails while the pool only serves reads.
    pub fn check_writes(&self) -> Result<()> {
        self.check_outage(|_| false)
    }

    /// Fails unless the pool takes writes.
    pub fn check_writable(&self) -> Result<()> {
        self.check_writes()?;
        self.is_writable().then_some(()).ok_or(PoolError::ReadOnly)
    }

    /// Take this before the first try of an operation.
    pub fn patience(&self) -> Patience {
        Patience {
            resumptions: self.resumptions(),
            deadline: None,
        }
    }

    /// How many outages have ended.
    pub fn resumptions(&self) -> u64 {
        self.stops.resumptions.load(Ordering::Acquire)
    }

    /// Whether an outage has ended since `patience` was taken, or was last asked about.
    pub(super) fn has_resumed(&self, patience: &mut Patience) -> bool {
        let resumptions = self.resumptions();
        std::mem::replace(&mut patience.resumptions, resumptions) != resumptions
    }

    /// Says what an operation that has failed should do. Before advising to wait, sleeps for up to `pause`.
    pub fn advise(&self, patience: &mut Patience, pause: Duration) -> Advice {
        let mut outage = self.stops.outage.lock();
        let now = self.runner.now();
        let is_in_time = now < *patience.deadline.get_or_insert(now + self.wait);
        if self.has_failed() || !is_in_time {
            return Advice::GiveUp;
        }
        if self.has_resumed(patience) {
            return Advice::TryAgain;
        }
        let Some(left) = outage.as_ref().and_then(|outage| self.time_left(outage)) else {
            return Advice::GiveUp;
        };
        if self.is_threaded() {
            self.stops.changed.wait_for(&mut outage, pause.min(left));
        }
        Advice::Wait
    }
}
