//! Waiting for the end of an outage, for the pool's user.
//!
//! The pool's own calls never wait: they fail, and so let go of the views and the transaction that
//! resuming needs. The user then waits here, holding none of those, and calls again.

use std::time::Duration;

use super::Pool;
use super::error::Result;
use super::members::Advice;

/// How often a simulation looks for its backends, and a thread at the time.
const PAUSE: Duration = Duration::from_millis(500);

impl Pool {
    /// Runs `attempt`, and again whenever it has failed in an outage that ends in time.
    pub(crate) fn patiently<T, E>(
        &self,
        mut attempt: impl FnMut() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let mut patience = self.members.patience();
        loop {
            let error = match attempt() {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            loop {
                match self.members.advise(&mut patience, PAUSE) {
                    Advice::GiveUp => return Err(error),
                    Advice::TryAgain => break,
                    Advice::Wait if self.members.is_threaded() => {}
                    Advice::Wait => {
                        self.members.runner.sleep(PAUSE);
                        let _ = self.repair.try_to_resume();
                    }
                }
            }
        }
    }

    /// Whether the pool has stopped because backends are silent, and operations wait for them.
    pub fn is_waiting(&self) -> bool {
        self.members.is_waiting()
    }

    /// Fails unless the pool takes writes, now or after waiting for its backends.
    pub(crate) fn wait_until_writable(&self) -> Result<()> {
        self.patiently(|| self.check_writable())
    }

    /// Like `check`, but passes while the pool waits for its backends. For work that needs none.
    pub(crate) fn check_unless_waiting(&self) -> Result<()> {
        self.members.check_unless_waiting()
    }

    /// Whether the pool has stopped for lack of backends, and goes on if they return.
    pub(crate) fn has_outage(&self) -> bool {
        self.members.has_outage()
    }

    /// Whether the pool has stopped for good.
    pub(crate) fn has_failed(&self) -> bool {
        self.members.has_failed()
    }

    /// Stops the pool for good, since its user cannot go on.
    pub(crate) fn fail(&self, reason: String) {
        self.members.fail(reason);
    }

    /// Makes all who wait for the present outage give up.
    pub(crate) fn stop_waiting(&self) {
        self.members.stop_waiting();
    }
}
