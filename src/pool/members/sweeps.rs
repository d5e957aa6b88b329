//! Telling members to add their deferred parity to the stored one.
//!
//! A backend keeps that within its budget by itself, but makes a fold wait for it. So it is asked
//! to work ahead between folds, and to sweep everything once the pool has been idle for a while.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use mubfs_backends::{Backend, Sweep, SweepStep};
use parking_lot::Mutex;

use super::Members;
use super::backoff::Backoff;
use super::link::{Answer, Lane, Ticket};
use super::member::Member;
use crate::pool::error::Result;

/// One member's sweeping.
#[derive(Default)]
pub(in crate::pool) struct Sweeping {
    state: Mutex<State>,
    /// Whether the steps under way are to go on until nothing is left.
    takes_all: AtomicBool,
    /// Whether they are to end, since a fold waits behind them.
    must_yield: AtomicBool,
    pub(super) deferred_bytes: Arc<AtomicU64>,
}

#[derive(Default)]
struct State {
    ticket: Option<Ticket<Sweep>>,
    /// Whether the backend has said that it has nothing, and has not folded since.
    is_finished: bool,
    retries: Backoff,
}

impl Sweeping {
    /// As of its last step, or of a probe that asked.
    pub fn deferred_bytes(&self) -> u64 {
        self.deferred_bytes.load(Ordering::Relaxed)
    }

    /// Call this before giving the backend a fold.
    pub(super) fn yield_to_fold(&self) {
        self.must_yield.store(true, Ordering::Relaxed);
    }

    /// Call this after it has folded, whether or not it was asked to.
    pub(super) fn note_fold(&self) {
        self.yield_to_fold();
        self.state.lock().is_finished = false;
    }

    fn step(&self, backend: &dyn Backend, all: bool) -> Answer<Sweep> {
        let sweep = backend.sweep(all)?;
        (self.deferred_bytes).store(sweep.deferred_bytes, Ordering::Relaxed);
        Ok(sweep)
    }
}

impl Member {
    /// Sweeps for as long as that is due and in nobody's way.
    fn sweep(&self, backend: &dyn Backend) -> Answer<Sweep> {
        let own = &self.sweeping;
        loop {
            let sweep = own.step(backend, own.takes_all.load(Ordering::Relaxed))?;
            let must_end = own.must_yield.load(Ordering::Relaxed) || self.link.is_closed();
            if sweep.step != SweepStep::Advanced || must_end {
                return Ok(sweep);
            }
        }
    }
}

impl Members {
    /// Has the backend of `column` make one step, and says whether it got any further.
    pub fn sweep(&self, column: usize) -> Result<bool> {
        self.check_writable()?;
        let mut members = self.live();
        members.retain(|member| member.column.index() == column);
        let mut has_advanced = false;
        for member in members {
            let own = member.clone();
            let answer = member.call(Lane::Fold, move |b| own.sweeping.step(b, true));
            let sweep = self.accept(&member, answer);
            has_advanced |= sweep.is_some_and(|sweep| sweep.step == SweepStep::Advanced);
        }
        self.check().map(|()| has_advanced)
    }

    /// Sweeps everything on the filesystems that members share. A backend makes room only for its
    /// own needs, and its neighbours count on that space too.
    pub fn sweep_shared_disks(&self) {
        let mut members = self.live();
        members.retain(|member| member.shares_disk.load(Ordering::Relaxed));
        self.sweep_fully(&members);
    }

    pub fn sweep_fully(&self, members: &[Arc<Member>]) {
        self.require(members, Lane::Fold, |member| {
            member.sweeping.yield_to_fold();
            |backend| {
                while backend.sweep(true)?.step == SweepStep::Advanced {}
                Ok(())
            }
        });
    }

    /// Keeps `member` sweeping, unless it `is_folding`.
    pub(super) fn keep_sweeping(&self, member: &Arc<Member>, all: bool, is_folding: bool) {
        let own = &member.sweeping;
        own.takes_all.store(all, Ordering::Relaxed);
        let mut state = own.state.lock();
        self.take_sweep(member, &mut state);
        let is_free = state.ticket.is_none() && !is_folding;
        if is_free && !state.is_finished && state.retries.is_over(&self.runner) {
            own.must_yield.store(false, Ordering::Relaxed);
            let own = member.clone();
            state.ticket = Some(member.link.submit(Lane::Fold, move |b| own.sweep(b)));
            self.take_sweep(member, &mut state);
        }
    }

    /// Takes the answer to the steps under way, if it has come.
    fn take_sweep(&self, member: &Member, state: &mut State) {
        let poll = |ticket: &mut _| member.link.poll(ticket, Duration::ZERO);
        let Some(answer) = state.ticket.as_mut().and_then(poll) else {
            return;
        };
        state.ticket = None;
        match self.accept(member, answer).map(|sweep| sweep.step) {
            // A fold may have come after the answer.
            Some(SweepStep::Finished) => {
                state.is_finished = !member.sweeping.must_yield.load(Ordering::Relaxed)
            }
            Some(SweepStep::Stuck) => state.retries.fail(),
            Some(SweepStep::Advanced) => state.retries = Backoff::default(),
            _ => {}
        }
    }
}
