//! Waiting out an outage, and stopping the pool, for the filesystem above it.

use super::Pool;
use super::error::Result;

impl Pool {
    /// Runs `attempt`. If it fails during an outage, waits for the outage to end and runs it again.
    pub(crate) fn patiently<T, E>(
        &self,
        attempt: impl FnMut() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.arrays.patiently(attempt)
    }

    /// Whether the pool has stopped because backends are silent, and operations wait for them.
    pub fn is_waiting(&self) -> bool {
        self.arrays.in_use().any(|array| array.members.is_waiting())
    }

    /// Fails unless the pool takes writes, now or after waiting for its backends.
    pub(crate) fn wait_until_writable(&self) -> Result<()> {
        self.current().patiently(|| self.check_writable())
    }

    /// Like `check`, but passes while the pool waits for its backends. For work that needs none.
    pub(crate) fn check_unless_waiting(&self) -> Result<()> {
        self.current().members.check_unless_waiting()
    }

    /// Whether transactions have stopped for lack of backends, and go on if those return.
    pub(crate) fn has_outage(&self) -> bool {
        self.current().members.has_outage()
    }

    /// Whether the pool has stopped for good.
    pub(crate) fn has_failed(&self) -> bool {
        self.current().members.has_failed()
    }

    /// Stops the pool for good. The filesystem calls this when it cannot go on.
    pub(crate) fn fail(&self, reason: String) {
        (self.arrays.in_use()).for_each(|array| array.members.fail(reason.clone()));
    }

    /// Makes every call that waits for the present outage fail.
    pub(crate) fn stop_waiting(&self) {
        (self.arrays.in_use()).for_each(|array| array.members.stop_waiting());
    }
}
