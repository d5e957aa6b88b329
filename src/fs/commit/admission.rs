//! Letting a change into the next transaction, once its budget has space.

use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::{Committer, Requester};
use crate::fs::records::Inode;
use crate::fs::state::{SLOW_COMMIT, State};
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::{Purpose, Reservation};

/// How often a change that waits for a pause to end checks for an outage. It then waits for the pool instead,
/// since that wait ends if the caller is killed.
const OUTAGE_LOOK: Duration = Duration::from_millis(500);

impl Committer {
    /// Runs one atomic change of metadata. `operation` does all that can fail before it writes.
    pub fn change<T>(&self, operation: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = self.admit(0)?;
        let value = operation(&mut state)?;
        self.note_change(&mut state);
        Ok(value)
    }

    /// Like [`Self::change`], for a change that makes the metadata larger.
    pub fn grow<T>(&self, operation: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.check_log_room()?;
        self.check_metadata_room()?;
        self.change(operation)
    }

    /// Fails with `Full` unless the metadata can grow. The last of its room is only for root.
    pub fn check_metadata_room(&self) -> Result<()> {
        self.pool.wait_until_writable()?;
        let root_bytes = self.pool.root_metadata_bytes();
        // Finding out who asks can be slow, and seldom matters.
        if (self.pool).fits_metadata(root_bytes + self.pool.budget().metadata_bytes) {
            return Ok(());
        }
        let is_root = Requester::is_root();
        self.retry_when_full(|| {
            let kept_bytes = match is_root {
                true => 0,
                false => {
                    self.pool.root_metadata_bytes() + self.state.lock()?.inodes.pending_bytes()
                }
            };
            Ok(self.pool.check_room_for_metadata(kept_bytes)?)
        })
    }

    /// Like [`Self::change`], for a change to the inode that `target` finds. It makes the metadata
    /// larger if a snapshot has that inode.
    pub fn alter<T>(
        &self,
        target: impl FnOnce(&mut State) -> Result<Option<InodeNumber>>,
        operation: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        self.check_log_room()?;
        self.delete(target, operation)
    }

    /// Like [`Self::alter`], for a deletion, which may take the last room in the logs.
    pub fn delete<T>(
        &self,
        target: impl FnOnce(&mut State) -> Result<Option<InodeNumber>>,
        operation: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.admit(0)?;
        if !state.catalog.all().is_empty()
            && target(&mut state)?.is_some_and(|inode| state.is_shared(inode))
        {
            drop(state);
            self.check_metadata_room()?;
            return self.change(operation);
        }
        operation(&mut state).inspect(|_| self.note_change(&mut state))
    }

    /// Fails with `Full` while the logs have room only for deletions.
    pub fn check_log_room(&self) -> Result<()> {
        self.retry_when_full(|| Ok(self.pool.check_log_room()?))
    }

    /// Sets space aside for up to a block.
    pub fn reserve(&self, pages: u64, purpose: Purpose) -> Result<Reservation> {
        self.retry_when_full(|| Ok(self.pool.reserve_for(pages, purpose)?))
    }

    /// Runs `attempt`. If the pool is full, runs it again once the pending deletions have given their
    /// space back. An outage is waited for.
    pub fn retry_after_deletions<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        match self.pool.patiently(&attempt) {
            Err(FsError::Full) => self.finish_deletions()?,
            outcome => return outcome,
        }
        self.pool.patiently(&attempt)
    }

    /// The same, with one more attempt after the logs are folded. Until then, each logged change takes its full
    /// length out of the room for metadata.
    pub fn retry_when_full<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        match self.retry_after_deletions(&attempt) {
            Err(FsError::Full) if self.pool.patiently(|| self.pool.fold_for_room())? => {
                self.pool.patiently(&attempt)
            }
            outcome => outcome,
        }
    }

    /// Locks the state once the next transaction has space for an operation that adds `pages`.
    pub fn admit(&self, pages: u64) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock_even_if_failed();
        loop {
            if self.pool.check_writable().is_err() {
                MutexGuard::unlocked(&mut state, || self.pool.wait_until_writable())?;
            }
            state.check()?;
            if state.admits(pages) && state.schedule.retry.is_none() {
                return Ok(state);
            }
            if state.schedule.is_paused {
                self.buffer_emptied.wait_for(&mut state, OUTAGE_LOOK);
            } else if state.schedule.has_thread {
                state.schedule.urgent = true;
                self.work_arrived.notify_one();
                // Nothing wakes this when the commit under way comes to count as slow.
                self.buffer_emptied.wait_for(&mut state, SLOW_COMMIT);
            } else {
                MutexGuard::unlocked(&mut state, || self.commit());
            }
        }
    }

    /// Starts or moves the commit timers after a change.
    pub fn note_change(&self, state: &mut State) {
        if !state.schedule.has_thread || state.schedule.urgent {
            return;
        }
        let now = Instant::now();
        let oldest = state.schedule.changes.map(|(oldest, _)| oldest);
        state.schedule.changes = Some((oldest.unwrap_or(now), now));
        state.schedule.urgent = state.is_half_full() || state.is_reclaiming();
        if oldest.is_none() || state.schedule.urgent {
            self.work_arrived.notify_one();
        }
    }

    /// Updates the access time after a read, if that is due.
    pub fn note_access(&self, state: &mut State, number: InodeNumber, inode: Inode) {
        if state.update_atime(number, inode) {
            self.note_change(state);
        }
    }
}
