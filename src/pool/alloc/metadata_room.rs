//! Whether the metadata may grow.
//!
//! A merge writes a new copy of a backend's metadata before it removes the old one, so each backend keeps
//! room for that copy. Beyond it lies the *headroom*, of which each use must leave a share:
//!
//! | What takes space | Leaves free |
//! |---|---|
//! | New groups | All of it |
//! | Access times, users' new records, and their changes to what a snapshot has | Half |
//! | Freeing pages that a snapshot has | Three eighths |
//! | Root's new records, and its changes to what a snapshot has | A quarter |
//! | The extents of data in groups that the pool has already | None |
//!
//! Users leave more where the metadata is out of proportion to the data.

use super::{Allocator, capacity};
use crate::pool::PoolError;
use crate::pool::error::Result;

impl Allocator {
    /// Fails with `Full` if more metadata would leave a backend unable to compact its copy, or
    /// take the space of preallocated pages.
    pub fn check_metadata_room(&self, more_bytes: u64) -> Result<()> {
        self.members.check_writable()?;
        let has_room = || self.fits_metadata(more_bytes);
        if !has_room() {
            self.release_spare(true);
            self.members.fold_all()?;
            self.members.probe_all();
            self.members.check()?;
        }
        has_room().then_some(()).ok_or(PoolError::Full)
    }

    /// Whether `check_metadata_room` would succeed with no need to free anything.
    pub fn fits_metadata(&self, more_bytes: u64) -> bool {
        let unprobed = self.unprobed_metadata_bytes() + more_bytes;
        self.leaves(self.headroom_bytes() / 4, unprobed)
            && self.leaves_preallocated(2 * unprobed)
            && self.leaves_extents_of_preallocated(2 * more_bytes)
    }

    /// A quick form of `check_metadata_room`, which waits for nothing and frees nothing.
    pub fn has_metadata_room(&self, more_bytes: u64) -> bool {
        let unprobed = self.unprobed_metadata_bytes() + more_bytes;
        self.leaves(self.headroom_bytes() / 4, unprobed)
    }

    /// The metadata that root can always add once users can add none.
    pub fn least_root_metadata_bytes(&self) -> u64 {
        // It takes twice its size, with its copy.
        self.headroom_bytes() / 8
    }

    /// `least_root_metadata_bytes`, plus room to delete a flood of empty files once a snapshot has them. That
    /// turns their records into versions, which are up to a third larger. A file with even one page has less
    /// metadata than an eighth of its data, so only metadata beyond that share counts as such a flood.
    pub fn root_metadata_bytes(&self) -> u64 {
        let members = self.members.live().into_iter();
        let metadata_bytes = members.map(|own| own.health.lock().metadata_bytes).max();
        let shape = self.geometry.shape();
        let blocks = self.table.lock().free_space.total_width() * u64::from(shape.group_stripes);
        let data_bytes = blocks * u64::from(shape.block_bytes);
        let flood_bytes = metadata_bytes.unwrap_or(0).saturating_sub(data_bytes / 8);
        self.least_root_metadata_bytes() + flood_bytes / 3
    }

    /// Whether `bytes` can go without taking the room for the extents of preallocated pages. That is the
    /// only limit where those pages fit in the groups that the pool has already.
    fn leaves_extents_of_preallocated(&self, bytes: u64) -> bool {
        let pages = self.preallocated_pages();
        let least_bytes = capacity::preallocation_metadata(&self.geometry, pages)
            .saturating_add(self.headroom_bytes() / 2 + bytes);
        pages == 0 || (self.free_by_column(0).iter()).all(|free| *free >= least_bytes)
    }

    /// Like `has_metadata_room`, for `more_bytes` of changes that can be left out.
    pub fn has_metadata_room_to_spare(&self, more_bytes: u64) -> bool {
        let kept_bytes = self.kept_bytes() - self.headroom_bytes() / 2;
        self.leaves(kept_bytes, self.unprobed_metadata_bytes() + more_bytes)
    }

    /// Whether every member has room to merge its metadata. Without that, no new data is taken.
    pub(super) fn has_merge_room(&self) -> bool {
        // This runs for every block, and so ignores that backends may share a disk.
        let has_room = self.members.live().iter().all(|member| {
            let health = member.health.lock();
            health.space.free_bytes >= health.metadata_bytes
        });
        // A reshape counts on the space that it has yet to free.
        has_room || self.is_taking_over()
    }

    /// Fails with `Full` while a log cannot be folded, and must keep its room for deletions.
    pub fn check_log_room(&self) -> Result<()> {
        (self.members).check_log_room(self.headroom_bytes() / 8)
    }

    fn unprobed_metadata_bytes(&self) -> u64 {
        self.members.unprobed_bytes() + self.index.unsealed_bytes()
    }

    /// Whether every member has `kept_bytes` beside a copy of its metadata, once that has grown by `bytes`.
    fn leaves(&self, kept_bytes: u64, bytes: u64) -> bool {
        self.spare_host_bytes() >= kept_bytes.saturating_add(2 * bytes)
    }

    /// The least free space that a backend, in use or not, has beyond room for one more copy of its metadata.
    pub(super) fn spare_host_bytes(&self) -> u64 {
        let spaces = self.members.spaces().into_iter();
        let spare = spaces.map(|(member, space)| {
            (space.free_bytes).saturating_sub(member.health.lock().metadata_bytes)
        });
        let absent = self.spare_of_absent().into_iter().map(|(_, bytes)| bytes);
        spare.chain(absent).min().unwrap_or(u64::MAX)
    }
}
