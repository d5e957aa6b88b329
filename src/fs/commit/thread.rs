//! The background thread, which commits whenever the schedule says so.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::Committer;
use crate::fs::state::{GroupCommit, State};
use crate::fs::{FsError, Result};

/// The longest that a sync waits for others to share its commit.
const LONGEST_GATHERING: Duration = Duration::from_millis(1);

impl Committer {
    pub fn start_thread(self: &Arc<Self>) -> Result<()> {
        let mut state = self.state.lock_even_if_failed();
        let committer = Arc::clone(self);
        let thread = std::thread::Builder::new()
            .name("committer".into())
            .spawn(move || committer.commit_until_stopped())
            .map_err(|error| FsError::Thread(Arc::new(error)))?;
        state.schedule.has_thread = true;
        *self.thread.lock() = Some(thread);
        Ok(())
    }

    pub(super) fn stop_thread(&self) {
        let Some(thread) = self.thread.lock().take() else {
            return;
        };
        self.state.lock_even_if_failed().schedule.stopping = true;
        self.work_arrived.notify_one();
        if let Err(panic) = thread.join() {
            std::panic::resume_unwind(panic);
        }
    }

    fn commit_until_stopped(&self) {
        let mut gathering = GroupCommit::none();
        while self.wait_until_due(&gathering) {
            let started = Instant::now();
            let waiters = self.commit();
            let until = Instant::now() + (started.elapsed() / 2).min(LONGEST_GATHERING);
            gathering = GroupCommit { waiters, until };
        }
        // Answers whoever asked before `has_thread` was cleared.
        self.commit();
    }

    /// Sleeps until a commit is due, or returns false when the thread is to stop.
    fn wait_until_due(&self, gathering: &GroupCommit) -> bool {
        let mut state = self.state.lock_even_if_failed();
        self.sleep_until_due(&mut state, gathering);
        state.schedule.has_thread = !state.schedule.stopping;
        state.schedule.has_thread
    }

    /// Sleeps until a commit is due, or the thread is to stop.
    pub(super) fn sleep_until_due(&self, state: &mut MutexGuard<State>, gathering: &GroupCommit) {
        while !state.schedule.stopping {
            let now = Instant::now();
            match state.schedule.due(now, gathering) {
                Some(due) if due <= now => return,
                Some(due) => _ = self.work_arrived.wait_until(state, due),
                None => self.work_arrived.wait(state),
            }
        }
    }
}
