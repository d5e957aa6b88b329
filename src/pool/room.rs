//! What a [`Pool`] says and does about room for its metadata.

use super::Pool;
use super::error::Result;

impl Pool {
    /// Fails with `Full` if more metadata would leave a backend unable to compact its copy.
    pub(crate) fn check_metadata_room(&self) -> Result<()> {
        self.check_room_for_metadata(0)
    }

    /// Like `check_metadata_room`, once the metadata has grown by `bytes`.
    pub(crate) fn check_room_for_metadata(&self, bytes: u64) -> Result<()> {
        self.current().allocator.check_metadata_room(bytes)
    }

    /// Whether `check_room_for_metadata` would succeed with no need to fold or to probe.
    pub(crate) fn fits_metadata(&self, bytes: u64) -> bool {
        self.current().allocator.fits_metadata(bytes)
    }

    /// The metadata that users must leave room for, so that root can still take snapshots and delete files.
    pub(crate) fn root_metadata_bytes(&self) -> u64 {
        self.current().allocator.root_metadata_bytes()
    }

    /// Fails with `Full` unless there is room to record pages that are freed while a snapshot has them. Any
    /// user can free such pages, and root has to in order to get space back. So this may use half of the room
    /// that is always kept for root.
    pub(crate) fn check_room_to_free(&self) -> Result<()> {
        let allocator = &self.current().allocator;
        allocator.check_metadata_room(allocator.least_root_metadata_bytes() / 2)
    }

    /// Like `check_room_to_free`, but goes by the last probes and waits for nothing.
    pub(crate) fn has_room_to_free(&self) -> bool {
        let allocator = &self.current().allocator;
        allocator.has_metadata_room(allocator.least_root_metadata_bytes() / 2)
    }

    /// Whether there is room for `bytes` of changes that can be left out, as of the last probes.
    pub(crate) fn has_metadata_room_to_spare(&self, bytes: u64) -> bool {
        self.current().allocator.has_metadata_room_to_spare(bytes)
    }

    /// Fails with `Full` while a log cannot be folded, and must keep its room for deletions.
    pub(crate) fn check_log_room(&self) -> Result<()> {
        self.current().allocator.check_log_room()
    }

    /// Folds the logs, since metadata gives its room back only then. False if there was nothing to fold.
    pub(crate) fn fold_for_room(&self) -> Result<bool> {
        self.current().members.fold_for_room()
    }

    /// Keeps other programs from taking the room for `bytes` of metadata, also after a crash.
    pub(crate) fn set_aside_for_metadata(&self, bytes: u64) -> Result<()> {
        self.current().allocator.set_aside(bytes)
    }

    /// Gives `bytes` of metadata the room that was set aside for them.
    pub(crate) fn draw_metadata_room(&self, bytes: u64) {
        self.current().allocator.draw_aside(bytes);
    }

    /// The free space that `bytes` of metadata cost. Each backend has them, and keeps room for a copy.
    pub(crate) fn metadata_cost(&self, bytes: u64) -> u64 {
        let shape = self.shape();
        bytes.saturating_mul(2 * u64::from(shape.columns - shape.parity))
    }
}
