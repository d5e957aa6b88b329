//! Telling members to add their deferred parity to the stored one.
//!
//! A backend keeps that within its budget by itself, but makes a fold wait for it. So it is asked
//! to work ahead between folds, and to sweep everything once the pool has been idle for a while.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use mubfs_backends::{Backend, Sweep, SweepStep};

use super::Members;
use super::link::Lane;
use super::member::Member;
use super::runner::Answer;
use super::sweeping::SweepState;
use crate::pool::error::Result;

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
        if is_free && !state.is_finished && self.may_retry(&state.retries) {
            own.must_yield.store(false, Ordering::Relaxed);
            let own = member.clone();
            state.ticket = Some(member.link.submit(Lane::Fold, move |b| own.sweep(b)));
            self.take_sweep(member, &mut state);
        }
    }

    /// Takes the answer to the steps under way, if it has come.
    fn take_sweep(&self, member: &Member, state: &mut SweepState) {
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
            Some(SweepStep::Stuck) => state.retries.fail(Instant::now()),
            Some(SweepStep::Advanced) => state.retries.reset(),
            _ => {}
        }
    }
}
