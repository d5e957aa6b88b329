//! The operations of a [`Filesystem`] on the record of what has happened to its pool.

use std::ffi::OsStr;

use super::{Event, EventKind, Filesystem, Result};
use crate::pool::Status;
use crate::text::printable;

impl Filesystem {
    /// The pool's status, with each backend's errors and healed bytes counted since it joined the pool.
    /// Those of earlier mounts are known as far as they looked for events.
    pub fn status(&self) -> Status {
        self.monitor.status()
    }

    /// Notes what has happened since the last call, and has the next commit store it. It never waits for
    /// a backend. Without [`Options::background`](super::Options::background), call this about twice a second.
    pub fn look_for_events(&self) {
        self.monitor.look(false);
    }

    /// The same, holding nothing back. With background threads, closing does this too.
    pub fn flush_events(&self) {
        self.monitor.look(true);
    }

    /// Notes that a backup to `target` has failed. An encrypted pool leaves out the `cause`, which may name a
    /// file, since events are stored in clear.
    pub fn note_failed_backup(&self, target: &OsStr, cause: &str) {
        let mut message = format!("the backup to {} has failed", printable(target));
        if !self.pool.is_encrypted() {
            message += &format!(": {}", printable(cause));
        }
        self.monitor.note(EventKind::BackupFailed, message);
        self.background.wake();
    }

    /// Sets the counts of errors and healed bytes of the backend at `name` to zero. If it has failed, it is
    /// tried again at once.
    pub fn clear_errors(&self, name: &OsStr) -> Result<()> {
        self.monitor.clear_errors(self.pool.forgive(name)?);
        match self.pool.is_locked() {
            true => Ok(()),
            false => self.commit_now(),
        }
    }

    /// The last thousand events, oldest first.
    pub fn events(&self) -> Vec<Event> {
        self.monitor.events()
    }

    /// The events that have been noted since the last call.
    pub fn take_new_events(&self) -> Vec<Event> {
        self.monitor.take_new()
    }

    /// Has the background thread pass each event to `listener`, in place of [`Self::take_new_events`].
    /// It must not block or call back into the filesystem. Closing gives it the last events and drops it.
    pub fn on_event(&self, listener: impl FnMut(Event) + Send + 'static) {
        *self.monitor.listener.lock() = Some(Box::new(listener));
    }
}
