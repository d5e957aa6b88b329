//! Telling whether anything has happened that could give a background job work.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::Array;
use crate::background::{ArrayJob, Rest};
use crate::pool::{BackendState, State};

impl Array {
    /// `None` while `job` has to keep looking, though the others may sleep.
    pub(super) fn rest_of(&self, job: ArrayJob) -> Option<Arc<Rest>> {
        // A background call times out only if this job keeps polling it.
        let is_waiting = job == ArrayJob::Watch && self.members.has_calls_under_way();
        (!is_waiting).then(|| self.rest.clone())
    }

    /// A digest of the counters that any use or fault changes. `None` while something is amiss, since the
    /// jobs then keep trying. It waits for no disk.
    pub(super) fn activity_digest(&self) -> Option<u64> {
        let status = self.status();
        let is_in_order = status.state == State::Healthy
            && (status.backends.iter()).all(|own| own.state == BackendState::Online)
            && status.progress.is_none()
            // Only asking shows that a link between two backends has failed.
            && status.forwarding.is_none()
            && self.damage.suspects().is_empty()
            && self.index.is_in_order();
        let (mut digest, space) = (DefaultHasher::new(), self.allocator.space());
        // Other programs on the same disks change the free space all the time.
        let free_percent = space.free_bytes.checked_div(space.total_bytes / 100);
        (self.members.committed().0, free_percent).hash(&mut digest);
        for own in &status.backends {
            let counters = [own.read_bytes, own.written_bytes, own.checksum_errors];
            (own.id, own.join_number, counters).hash(&mut digest);
        }
        is_in_order.then(|| digest.finish())
    }
}
