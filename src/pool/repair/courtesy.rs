//! Letting a rebuild or a scrub give way to the pool's users.
//!
//! While nobody reads or writes, such work takes all of the disks' time. Otherwise it pauses after each
//! batch for as long as the batch took, and so takes half.

use std::time::{Duration, Instant};

use super::Parts;

/// A batch that took longer has waited for something, and was not keeping the disks busy.
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// One batch, or series of batches, that may be in the users' way.
pub(super) struct Courtesy<'a> {
    parts: &'a Parts,
    began: Instant,
    users_bytes: u64,
}

impl Courtesy<'_> {
    pub fn begin(parts: &Parts) -> Courtesy<'_> {
        Courtesy {
            parts,
            began: Instant::now(),
            users_bytes: users_bytes(parts),
        }
    }

    /// Whether anything was read or written since the work began.
    pub fn is_pool_busy(&self) -> bool {
        users_bytes(self.parts) != self.users_bytes
    }

    /// Call this after the work, holding no view.
    pub fn give_way(self) {
        if self.parts.members.is_threaded() && self.is_pool_busy() {
            std::thread::sleep(self.began.elapsed().min(LONGEST_PAUSE));
        }
    }
}

/// A counter that moves with every read and write of a page.
fn users_bytes(parts: &Parts) -> u64 {
    (parts.reader.read_bytes()).wrapping_add(parts.reader.staged_bytes())
}
