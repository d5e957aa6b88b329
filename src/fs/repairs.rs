//! Scrubbing and rebuilding the pool of a [`Filesystem`], with what has to follow either.

use super::{Filesystem, FsError, Result};
use crate::pool::{Control, PoolError, RebuildOptions, RepairTraffic, ScrubReport};

impl Filesystem {
    /// Runs [`Pool::scrub`](crate::pool::Pool::scrub), stores its events, and calls [`Self::evacuate`].
    pub fn scrub(&self, control: &Control) -> Result<ScrubReport> {
        self.after_repair(self.pool.scrub(control))
    }

    /// The same for [`Pool::rebuild`](crate::pool::Pool::rebuild).
    pub fn rebuild(&self, options: &RebuildOptions) -> Result<RepairTraffic> {
        self.after_repair(self.pool.rebuild(options))
    }

    fn after_repair<T>(&self, outcome: Result<T, PoolError>) -> Result<T> {
        self.flush_events();
        let report = outcome.map_err(FsError::Pool)?;
        match self.pool.is_locked() {
            // Moving a block changes its file's records, which takes the key.
            true => Ok(report),
            false => self.evacuate().map(|()| report),
        }
    }
}
