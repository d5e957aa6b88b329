//! The operations of a [`Filesystem`] on the record of what has happened to its pool.

use super::{Event, Filesystem};
use crate::pool::Status;

impl Filesystem {
    /// The pool's status, with each backend's errors and healed bytes counted since it joined the pool.
    /// Those of earlier mounts are known as far as they called [`Self::look_for_events`].
    pub fn status(&self) -> Status {
        self.monitor.status()
    }

    /// Notes what has happened since the last call, and has the next commit store it. Call this about
    /// twice a second. It never waits for a backend.
    pub fn look_for_events(&self) {
        self.monitor.look(false);
    }

    /// The same, holding nothing back. Call this after long work, and before closing.
    pub fn flush_events(&self) {
        self.monitor.look(true);
    }

    /// The last thousand events, oldest first.
    pub fn events(&self) -> Vec<Event> {
        self.monitor.events()
    }

    /// The events that have been noted since the last call.
    pub fn take_new_events(&self) -> Vec<Event> {
        self.monitor.take_new()
    }
}
