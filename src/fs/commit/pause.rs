//! Bringing all changes and commits to a stop, while reads go on.

use parking_lot::MutexGuard;

use super::{Committer, CurrentCommit};
use crate::fs::Result;
use crate::pool::PoolError;

/// While this lives, everything is committed and no transaction is open.
pub(in crate::fs) struct Pause<'a> {
    committer: &'a Committer,
    committing: Option<MutexGuard<'a, CurrentCommit>>,
    _pausing: MutexGuard<'a, ()>,
}

impl Committer {
    pub fn pause(&self) -> Result<Pause<'_>> {
        let _pausing = self.pausing.lock();
        self.state.lock()?.schedule.is_paused = true;
        let mut pause = Pause {
            committer: self,
            committing: None,
            _pausing,
        };
        self.flush()?;
        let current = pause.committing.insert(self.committing.lock());
        // A later commit, which had nothing to take, may have met an outage.
        match current.parked {
            Some(_) => Err(PoolError::Failed("it waits for its backends".to_owned()).into()),
            None => Ok(pause),
        }
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.committer
            .state
            .lock_even_if_failed()
            .schedule
            .is_paused = false;
        self.committer.buffer_emptied.notify_all();
    }
}
