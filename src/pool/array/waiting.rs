//! Waiting for the end of an outage, for the pool's user.
//!
//! The pool's own calls never wait: they fail, and so let go of the views and the transaction that
//! resuming needs. The user then waits here, holding none of those, and calls again.

use std::time::Duration;

use super::Array;
use crate::pool::members::Advice;

/// How often a waiting thread checks its deadline, and a simulation looks for its backends.
const PAUSE: Duration = Duration::from_millis(500);

impl Array {
    /// Runs `attempt`, and again whenever it has failed in an outage that ends in time.
    pub fn patiently<T, E>(&self, mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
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
}
