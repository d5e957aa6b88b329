//! Keeping enough of the disks free that all preallocated pages can still be written.
//!
//! They take no host space until then. Instead, everything else stops early, and each at its own
//! share of the headroom that a backend keeps for its metadata:
//!
//! | What takes space | Leaves free, beside the preallocated pages and their metadata |
//! |---|---|
//! | Other data, and further preallocations | All of the headroom |
//! | Other metadata | Half of it |
//! | The preallocated pages themselves | A quarter, as on any pool that is full of metadata |

use super::reservation::Claim;
use super::{Allocator, capacity};
use crate::pool::PoolError;
use crate::pool::error::Result;
use crate::pool::members::Feature;

/// The most blocks that other writes may reserve before the free space is worked out again.
const MAX_ALLOWANCE_BLOCKS: u64 = 256;

impl Allocator {
    /// Holds space for `pages`, in whole blocks, and readies the backends for records of that.
    pub fn claim(&self, pages: u64) -> Result<Claim> {
        self.members.check_writable()?;
        self.check_not_exhausted()?;
        let claim = self.with_fresh_probes(|| {
            let unprovisioned = self.unprovisioned_blocks(pages, self.headroom_bytes())?;
            let mut table = self.table.lock();
            table.blocks_left(unprovisioned, pages)?;
            Some(Claim::new(&self.table, &mut table.preallocated, pages))
        });
        self.members.check_writes()?;
        let claim = claim.ok_or(PoolError::Full)?;
        self.members.enable(Feature::Preallocation);
        self.members.check_writes().map(|()| claim)
    }

    /// Counts `pages` as preallocated again, whose `Reservation`s are about to be dropped.
    pub fn restore_preallocated(&self, pages: u64) {
        self.table.lock().preallocated.add(pages);
    }

    /// Stops counting `pages` as preallocated, as part of the next sealed transaction.
    pub fn release_preallocated(&self, pages: u64) {
        self.table.lock().preallocated.remove(pages);
    }

    /// Whether a write of new data may reserve a block. If need be, this works out the free space again.
    pub(super) fn renew_allowance(&self) -> bool {
        let renew = || {
            let unprovisioned = self.unprovisioned_blocks(0, self.headroom_bytes())?;
            let beside_move = self.blocks_beside_move();
            let mut table = self.table.lock();
            let left = table.blocks_left(unprovisioned, 0)?.min(beside_move);
            table.preallocated.allowance_blocks = left.min(MAX_ALLOWANCE_BLOCKS);
            (left > 0).then_some(())
        };
        let is_allowed = self.table.lock().is_allowed();
        is_allowed || self.with_fresh_probes(renew).is_some()
    }

    /// Whether the preallocated pages still fit once the metadata has grown by `bytes`.
    pub(super) fn leaves_preallocated(&self, bytes: u64) -> bool {
        if self.preallocated_pages() == 0 {
            return true;
        }
        let _provisioning = self.provisioning.lock();
        let unprovisioned = self.unprovisioned_blocks(0, self.headroom_bytes() / 2 + bytes);
        unprovisioned.is_some_and(|blocks| self.table.lock().blocks_left(blocks, 0).is_some())
    }

    pub fn preallocated_pages(&self) -> u64 {
        self.table.lock().preallocated.total_pages()
    }

    pub(super) fn headroom_bytes(&self) -> u64 {
        capacity::headroom_bytes(self.geometry.shape())
    }

    /// The host space that new groups must leave free on each backend.
    pub(super) fn kept_bytes(&self) -> u64 {
        let margin_bytes =
            capacity::preallocation_margin(&self.geometry, self.preallocated_pages());
        margin_bytes.saturating_add(self.headroom_bytes())
    }

    /// The blocks that new groups can hold, if `more_pages` are preallocated too and
    /// `headroom_bytes` stay free. `None` if not even the metadata of all those pages fits.
    fn unprovisioned_blocks(&self, more_pages: u64, headroom_bytes: u64) -> Option<u64> {
        let (geometry, pages) = (
            &self.geometry,
            self.preallocated_pages().saturating_add(more_pages),
        );
        let free_bytes = self.free_by_column(0);
        let least_bytes = capacity::preallocation_metadata(geometry, pages)
            .saturating_add(self.headroom_bytes() / 2);
        if free_bytes.iter().any(|free| *free < least_bytes) {
            return None;
        }
        let kept = capacity::preallocation_margin(geometry, pages).saturating_add(headroom_bytes);
        let rest = Vec::from_iter(free_bytes.iter().map(|free| free.saturating_sub(kept)));
        Some(capacity::data_bytes(geometry, &rest) / u64::from(geometry.shape().block_bytes))
    }

    /// Runs `attempt` while no host space is being taken or returned. If it fails, the disks' free space is
    /// measured anew and it runs once more.
    pub(super) fn with_fresh_probes<T>(&self, attempt: impl Fn() -> Option<T>) -> Option<T> {
        let _provisioning = self.provisioning.lock();
        attempt().or_else(|| {
            self.members.probe_all();
            attempt()
        })
    }
}
