//! Telling members to fold their logs.

use std::sync::Arc;
use std::time::Duration;

use mubfs_backends::{Backend, BackendError, LogState, TxnId};

use super::Members;
use super::backoff::Backoff;
use super::link::{Answer, Lane, Ticket};
use super::member::Member;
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

    fn fold_fully(&self, members: &[Arc<Member>]) -> Result<()> {
        let committed = self.committed();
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
        // With its disk full the frames stay in the log, and the fold is tried again.
        if !matches!(answer, Err(BackendError::Full))
            && let Some(state) = self.accept(member, answer)
        {
            member.note_log(state);
            let (folded, retries) = &mut *member.fold_retries.lock();
            match std::mem::replace(folded, state.folded) == state.folded {
                true => retries.fail(),
                false => *retries = Backoff::default(),
            }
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
            let idle = idle && member.fold_retries.lock().1.is_over(&self.runner);
            if folding.is_none() && log.folded < committed && (idle || log.wants_fold()) {
                member.sweeping.yield_to_fold();
                *folding = Some(member.link.submit(Lane::Fold, move |b| b.fold(committed)));
                self.take_fold(&member, &mut folding);
            }
        }
        fill_percent
    }

    /// Has the members that are not folding sweep: what is due, or `all`.
    pub fn start_sweeps(&self, all: bool) {
        for member in self.live() {
            let folding = member.folding.lock();
            self.keep_sweeping(&member, all, folding.is_some());
        }
    }
}
