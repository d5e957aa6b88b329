//! What can happen to a pool.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// The kind of an [`Event`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum EventKind {
    /// A backend is no longer in use, or the pool was opened without it.
    BackendLost,
    /// It is back, and up to date.
    BackendBack,
    /// Reads go around it.
    BackendSlow,
    /// Damage on it has been healed.
    DamageHealed,
    /// Pages are damaged beyond repair.
    DataLost,
    /// The pool takes no more changes.
    PoolStopped,
    /// It does again.
    PoolResumed,
    /// It is nearly full.
    SpaceLow,
    /// A new backend is complete.
    RebuildDone,
    /// A scrub has finished.
    ScrubDone,
    /// A reshape has finished.
    ReshapeDone,
    /// A backup has failed, or has skipped files.
    BackupFailed,
    /// A spare has begun to take a lost backend's place.
    SpareUsed,
}

const NAMES: [(EventKind, &str); 13] = [
    (EventKind::BackendLost, "backend-lost"),
    (EventKind::BackendBack, "backend-back"),
    (EventKind::BackendSlow, "backend-slow"),
    (EventKind::DamageHealed, "damage-healed"),
    (EventKind::DataLost, "data-lost"),
    (EventKind::PoolStopped, "pool-stopped"),
    (EventKind::PoolResumed, "pool-resumed"),
    (EventKind::SpaceLow, "space-low"),
    (EventKind::RebuildDone, "rebuild-done"),
    (EventKind::ScrubDone, "scrub-done"),
    (EventKind::ReshapeDone, "reshape-done"),
    (EventKind::BackupFailed, "backup-failed"),
    (EventKind::SpareUsed, "spare-used"),
];

impl EventKind {
    /// The word by which it is stored and shown, such as `backend-lost`.
    pub fn name(self) -> &'static str {
        NAMES
            .iter()
            .find(|(kind, _)| *kind == self)
            .map_or("", |(_, name)| name)
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        NAMES
            .iter()
            .find(|(_, own)| *own == name)
            .map(|(kind, _)| *kind)
    }
}

/// Something that the pool's administrator may want to know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// When it was noticed.
    pub time: SystemTime,
    /// What it is.
    pub kind: EventKind,
    /// The path or URL of the backend that it is about, if it is about one.
    pub backend: Option<Vec<u8>>,
    /// One line that says it all, safe to show on a terminal.
    pub message: String,
}

/// An event with no time yet.
pub(super) struct News {
    pub kind: EventKind,
    pub backend: Option<Vec<u8>>,
    pub message: String,
}
