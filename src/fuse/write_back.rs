//! Waiting for the pages that were changed through shared mappings.
//!
//! `syncfs` has the kernel send them, but does not wait until a FUSE daemon has taken them. Only
//! the daemon can tell that they have stopped coming.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::fs::Filesystem;

/// The kernel sends the next pages as soon as earlier ones are answered.
const QUIET: Duration = Duration::from_millis(200);
/// A program can keep them coming for ever.
const MAX_ROUNDS: u32 = 300;

#[derive(Default)]
pub(super) struct WriteBack {
    arrived: AtomicU64,
    answered: AtomicU64,
}

impl WriteBack {
    pub(super) fn note_arrival(&self) {
        self.arrived.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn note_answer(&self) {
        self.answered.fetch_add(1, Ordering::Relaxed);
    }

    /// Waits until no more pages arrive. False if they keep coming, or a commit fails.
    pub(super) fn drain(&self, filesystem: &Filesystem) -> bool {
        for _ in 0..MAX_ROUNDS {
            let answered = self.answered.load(Ordering::Relaxed);
            // Commit first, so that stalled disks, during which no page arrives either, are not taken
            // for the end.
            if filesystem.commit_now().is_err() {
                return false;
            }
            std::thread::sleep(QUIET);
            if self.arrived.load(Ordering::Relaxed) == answered {
                return true;
            }
        }
        false
    }
}
