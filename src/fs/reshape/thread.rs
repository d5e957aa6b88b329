//! The background thread, which lives while there is something to move.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Reshaper;
use crate::fs::{FsError, Result};

/// After a step has failed, the pause before the next doubles from the one to the other.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

impl Reshaper {
    pub(super) fn start_thread(self: &Arc<Self>) -> Result<()> {
        if !self.has_background || !self.pool.is_writable() {
            return Ok(());
        }
        let reshaper = Arc::clone(self);
        let thread = std::thread::Builder::new().name("reshape".into());
        let started = thread.spawn(move || reshaper.move_until_done());
        let started = started.map_err(|error| FsError::Thread(Arc::new(error)))?;
        // An earlier reshape's thread may still run. It then helps with this one, and ends with it.
        let mut threads = self.threads.lock();
        threads.retain(|thread| !thread.is_finished());
        threads.push(started);
        Ok(())
    }

    pub(super) fn stop_threads(&self) {
        let threads = std::mem::take(&mut *self.threads.lock());
        if !threads.is_empty() && !self.committer.has_changes() {
            self.pool.stop_waiting();
        }
        for thread in threads {
            thread.thread().unpark();
            if let Err(panic) = thread.join() {
                std::panic::resume_unwind(panic);
            }
        }
    }

    fn move_until_done(&self) {
        let mut pause = FIRST_PAUSE;
        loop {
            match self.step_in_turn(|| !self.is_closed.load(Ordering::Relaxed)) {
                None | Some(Ok(false) | Err(FsError::Closed)) => return,
                Some(Ok(true)) => {}
                Some(Err(_)) if self.pool.has_failed() => return,
                Some(Err(error)) => {
                    log::warn!("the reshape has stalled: {error}");
                    std::thread::park_timeout(pause);
                    pause = LONGEST_PAUSE.min(2 * pause);
                }
            }
        }
    }
}
