//! Telling members to fold their logs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mubfs_backends::{Backend, BackendError, LogState, TxnId};

use super::Members;
use super::link::{Lane, Ticket};
use super::member::Member;
use super::runner::Answer;
use crate::background::Backoff;
use crate::pool::PoolError;
use crate::pool::error::{Result, at};

/// Folds all frames up to `committed`.
pub(in crate::pool) fn fold_through(backend: &dyn Backend, committed: TxnId) -> Answer<LogState> {
    let mut state = backend.fold(committed)?;
    while state.folded < committed {
        let before = std::mem::replace(&mut state, backend.fold(committed)?);
        if state.folded == before.folded {
            break;
        }
    }
    Ok(state)
}

impl Members {
    /// Makes the backend of `column` fold its log now.
    pub fn fold(&self, column: usize) -> Result<()> {
        self.check_writable()?;
        let mut members = self.live();
        members.retain(|member| member.column.index() == column);
        self.fold_fully(&members)
    }

    /// Folds every log. A backend whose disk is too full for that keeps its log.
    pub fn fold_all(&self) -> Result<()> {
        match self.fold_fully(&self.live()) {
            Err(error @ PoolError::Backend { .. }) => log::warn!("a log was not folded: {error}"),
            other => other?,
        }
        Ok(())
    }

    /// Like `fold_all`, and measures the space anew. False if there is nothing to fold.
    pub fn fold_for_room(&self) -> Result<bool> {
        let committed = self.committed();
        let has_frames = (self.live().iter()).any(|member| member.log.lock().folded < committed);
        if has_frames {
            self.fold_all()?;
            self.probe_all();
            self.check()?;
        }
        Ok(has_frames)
    }

    /// From now on, calls `hook` whenever members are about to be told to fold.
    pub fn before_folds(&self, hook: impl Fn() + Send + Sync + 'static) {
        self.before_folds.get_or_init(|| Box::new(hook));
    }

    fn announce_fold(&self) {
        self.before_folds.get().inspect(|hook| hook());
    }

    fn fold_fully(&self, members: &[Arc<Member>]) -> Result<()> {
        let committed = self.committed();
        self.announce_fold();
        let answers = self.ask(members, Lane::Fold, |member| {
            member.sweeping.yield_to_fold();
            move |backend| fold_through(backend, committed)
        });
        let mut outcome = Ok(());
        for (member, answer) in members.iter().zip(answers) {
            if matches!(answer, Err(BackendError::Full)) {
                outcome = Err(at(&*member.site)(BackendError::Full));
            }
            self.note_fold(member, answer);
        }
        self.check().and(outcome)
    }

    fn note_fold(&self, member: &Member, answer: Answer<LogState>) {
        let is_full = matches!(answer, Err(BackendError::Full));
        let free_bytes = member.health.lock().space.free_bytes;
        *member.full_since.lock() = is_full.then(|| (self.committed(), free_bytes));
        if is_full {
            // The frames stay in the log.
            self.pause_folds(&mut member.fold_retries.lock().1);
        } else if let Some(state) = self.accept(member, answer) {
            member.note_log(state);
            let (folded, retries) = &mut *member.fold_retries.lock();
            let has_stalled = std::mem::replace(folded, state.folded) == state.folded;
            match has_stalled && state.folded < self.committed() {
                true => self.pause_folds(retries),
                false => retries.reset(),
            }
        }
    }

    /// Writers that find the pool full ask for folds during the pause too, which must not lengthen the pause.
    fn pause_folds(&self, retries: &mut Backoff) {
        if self.may_retry(retries) {
            retries.fail(Instant::now());
        }
    }

    /// Takes the answer to the fold under way, if it has come.
    fn take_fold(&self, member: &Member, folding: &mut Option<Ticket<LogState>>) {
        let poll = |ticket: &mut _| member.link.poll(ticket, Duration::ZERO);
        if let Some(answer) = folding.as_mut().and_then(poll) {
            *folding = None;
            self.note_fold(member, answer);
        }
    }

    /// Starts a fold on each member that has none running and needs one. Returns how full the
    /// fullest log is, in percent.
    pub fn start_folds(&self, idle: bool) -> u8 {
        let (committed, mut fill_percent) = (self.committed(), 0);
        for member in self.live() {
            let mut folding = member.folding.lock();
            self.take_fold(&member, &mut folding);
            let log = *member.log.lock();
            fill_percent = fill_percent.max(log.fill_percent);
            if folding.is_none() && log.folded < committed && self.should_fold(&member, idle) {
                self.announce_fold();
                member.sweeping.yield_to_fold();
                *folding = Some(member.link.submit(Lane::Fold, move |b| b.fold(committed)));
                self.take_fold(&member, &mut folding);
            }
        }
        fill_percent
    }

    fn should_fold(&self, member: &Member, idle: bool) -> bool {
        let is_pause_over = self.may_retry(&member.fold_retries.lock().1);
        let wants_fold = member.log.lock().wants_fold();
        let Some((txn, free_bytes)) = *member.full_since.lock() else {
            return wants_fold || (idle && is_pause_over);
        };
        // A fold that fails on a full disk writes a lot, so it is repeated only if it may now succeed.
        let has_more_room = member.health.lock().space.free_bytes > free_bytes;
        (idle || wants_fold) && (txn != self.committed() || (has_more_room && is_pause_over))
    }

    /// Fails with `Full` while a log is filling up and its disk has no room to fold it. The rest of that
    /// log is needed for the deletions that make room.
    pub fn check_log_room(&self, low_bytes: u64) -> Result<()> {
        let is_at_risk = |member: &Arc<Member>| {
            let wants_fold = member.log.lock().wants_fold();
            let is_low = || member.health.lock().space.free_bytes < low_bytes;
            wants_fold && (is_low() || member.full_since.lock().is_some())
        };
        let at_risk = Vec::from_iter(self.live().into_iter().filter(is_at_risk));
        if at_risk.is_empty() {
            return Ok(());
        }
        match self.fold_fully(&at_risk) {
            Err(PoolError::Backend { .. }) => Err(PoolError::Full),
            outcome => outcome,
        }
    }

    /// Has the members that are not folding sweep: what is due, or `all`.
    pub fn start_sweeps(&self, all: bool) {
        for member in self.live() {
            let folding = member.folding.lock();
            self.keep_sweeping(&member, all, folding.is_some());
        }
    }
}
