//! Keeping a transaction open while a stream of new data goes on.
//!
//! A commit leaves a hard disk idle for several seeks. So while buffer after buffer fills and no sync
//! waits, one transaction takes them all, and writes their stripes ahead. It commits when its budget is
//! used, a sync asks for that, the writer pauses, or its first change has waited as long as any may.

use std::time::Instant;

use parking_lot::MutexGuard;

use super::relocate::transferred;
use super::staging::stage;
use super::{Committer, CurrentCommit, Intake};
use crate::fs::Result;
use crate::fs::state::{GroupCommit, State, Waiter};
use crate::pool::Transaction;

/// The most steps of freeing that one commit waits for.
const RECLAIM_STEPS: usize = 50;

impl Committer {
    /// For a filesystem with no background thread: does what that thread does with a buffer of a stream.
    pub fn write_ahead(&self) -> Result<()> {
        match self.take_buffer_aside(|_| true)? {
            true => self.flush(),
            false => Ok(()),
        }
    }

    /// For a filesystem with no background thread: closes a transaction on the write buffer. It commits
    /// before the next one, as if the changes in between had come while it was under way.
    pub fn begin_commit(&self) -> Result<()> {
        self.take_buffer_aside(|_| false).map(drop)
    }

    /// Stages the write buffer, and releases the transaction. True if that has been closed.
    fn take_buffer_aside(&self, goes_on: fn(&State) -> bool) -> Result<bool> {
        let mut current = self.committing.lock();
        if self.state.lock()?.schedule.has_thread || current.intake == Intake::Closed {
            return Ok(false);
        }
        let mut transaction = (self.pool).patiently(|| self.pool.unpark(&mut current.parked))?;
        self.take_buffer(&mut transaction, &mut current, &mut Vec::new(), goes_on)?;
        current.parked = Some(transaction.set_aside());
        Ok(current.intake == Intake::Closed)
    }

    /// Stages the write buffer, and the later ones for as long as they continue a stream.
    pub(super) fn take_buffers(
        &self,
        transaction: &mut Transaction,
        current: &mut CurrentCommit,
        waiters: &mut Vec<Waiter>,
    ) -> Result<()> {
        while current.intake != Intake::Closed {
            self.take_buffer(transaction, current, waiters, State::is_streaming)?;
            if current.intake == Intake::Open {
                let mut state = self.state.lock_even_if_failed();
                self.sleep_until_due(&mut state, &GroupCommit::none());
            }
        }
        Ok(())
    }

    /// Stages the write buffer. If it `goes_on`, writes it ahead and leaves the transaction open if possible.
    fn take_buffer(
        &self,
        transaction: &mut Transaction,
        current: &mut CurrentCommit,
        waiters: &mut Vec<Waiter>,
        goes_on: fn(&State) -> bool,
    ) -> Result<()> {
        let is_first = std::mem::replace(&mut current.intake, Intake::Closed) == Intake::Empty;
        if !is_first && self.pool.has_outage() {
            return Ok(());
        }
        transaction.read_ahead_of_seal();
        let mut state = self.state.lock_even_if_failed();
        state.check()?;
        let (goes_on, changes) = (goes_on(&state), state.schedule.unsent_changes());
        self.stage_buffer(&mut state, transaction, current, waiters)?;
        self.reclaim(&mut state)?;
        if !goes_on || !waiters.is_empty() || state.schedule.urgent {
            return Ok(());
        }
        // After an error the transaction is closed, and its commit meets the cause again.
        if MutexGuard::unlocked(&mut state, || transaction.write_ahead()).unwrap_or(false) {
            current.intake = Intake::Open;
            state.schedule.stream = changes.map(|(oldest, _)| (oldest, Instant::now()));
        }
        Ok(())
    }

    fn stage_buffer(
        &self,
        state: &mut State,
        transaction: &mut Transaction,
        current: &mut CurrentCommit,
        waiters: &mut Vec<Waiter>,
    ) -> Result<()> {
        state.schedule.has_staged |= state.buffer.pages() > 0 || state.metadata_bytes() > 0;
        let scattered_pages = state.buffer.scattered_pages;
        // Over a network, commits stay alike in size, so that fetching for one hides behind sending the last.
        if !self.pool.fetches_remotely() {
            state.schedule.time_commit(scattered_pages);
        }
        current.writers_wait = scattered_pages >= self.pool.budget().scattered_pages / 2
            && state.schedule.waiters.is_empty();
        let staged = state.irrevocably(|state| stage(state, transaction))?;
        // Only a block that was staged before can have gone to a holder with a page that will be refused.
        match current.staged.is_empty() {
            true => state.sharing.transferred.clear(),
            false => current.staged.extend(transferred(state)),
        }
        current.staged.extend(staged);
        state.schedule.retry = None;
        self.start_next_buffer(state, waiters);
        state.schedule.urgent = state.is_reclaiming();
        Ok(())
    }

    /// Goes on with the pending deletions, as a part of the next transaction.
    fn reclaim(&self, state: &mut MutexGuard<State>) -> Result<()> {
        let mut limit = state.is_reclaiming().then(|| state.step_limit());
        for _ in 0..RECLAIM_STEPS {
            let Some(own) = limit else { break };
            state.reclaim(own)?;
            let was_cut = own.is_out_of_time();
            self.state.give_way(state);
            state.check()?;
            limit = own.renewed(state).filter(|_| was_cut);
        }
        Ok(())
    }
}
