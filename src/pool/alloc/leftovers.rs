//! Returning the host space that the last mount has left taken.
//!
//! That makes each backend list its directory. A mount of a large pool leaves it to the background.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Allocator;
use crate::pool::members::{Lane, Member};

/// With fewer segments on each backend, it takes no time worth saving.
const MANY_SEGMENTS: u64 = 1024;
/// With less than this free, the space may be needed at once.
const AMPLE_BYTES: u64 = 1 << 30;

impl Allocator {
    /// For a pool that is being opened. If it `may_wait`, a later call of `finish_opening` does the work.
    pub fn release_at_opening(&self, may_wait: bool) {
        let segment_groups = u64::from(self.geometry.shape().segment_groups);
        let is_large = self.count_groups() >= MANY_SEGMENTS * segment_groups;
        let mut free_bytes = self.free_by_column(self.kept_bytes()).into_iter();
        match may_wait && is_large && free_bytes.all(|own| own >= AMPLE_BYTES) {
            true => self.has_leftovers.store(true, Ordering::Relaxed),
            false => self.release_unused(&self.members.live()),
        }
    }

    /// Does what `release_at_opening` has left.
    pub fn finish_opening(&self) {
        if self.has_leftovers.load(Ordering::Relaxed) {
            let _provisioning = self.provisioning.lock();
            self.release_leftovers(&self.members.live());
        }
    }

    /// This has to come before any group is added or set aside. The caller holds `provisioning`.
    pub(super) fn release_leftovers(&self, members: &[Arc<Member>]) {
        if self.has_leftovers.swap(false, Ordering::Relaxed) {
            let ranges = self.table.lock().free_space.unused();
            // Nothing has been written to these groups, so commits need not queue behind this.
            self.release_in(Lane::Read, members, ranges);
        }
    }
}
