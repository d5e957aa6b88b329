//! Which pages are free, and the host space behind them.
//!
//! A write is answered only once it has a `Reservation`, so a commit never runs out of space. When
//! no free block is left to reserve, more groups are *provisioned*: every member sets host space
//! aside for them. The commit then *places* each reservation at an address. Pages that a
//! transaction frees are held back until it has committed, since readers may still want them.
//! Groups that hold nothing are *released* to the host.
//!
//! Pages can also be *preallocated*. That is only a stored count, which other writes leave free and
//! which later reservations draw on.
//!
//! During a reshape, the pages that have yet to move are counted in the same way, and the host space that the
//! former array holds is counted as free. The pages that a rebalance has yet to move in its present round are
//! counted like preallocated ones too.
//!
//! Lock order: `provisioning`, `held_total_bytes`, `table` or the former array's, and then the index.
//! Only `provisioning` is held while backends are asked for space. Nothing is locked under `former`.

mod aside;
pub(super) mod capacity;
mod census;
mod closing;
mod draining;
mod free_space;
mod group;
mod host_space;
mod leftovers;
mod metadata_room;
mod placement;
mod preallocated;
mod preallocation;
mod purpose;
mod rebalancing;
mod recent;
mod reservation;
mod shares;
mod summary;
mod table;
mod takeover;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use mubfs_backends::{Allocation, Column, Geometry, GroupId, StripeId};
use parking_lot::{Mutex, RwLock};

pub(crate) use self::draining::Draining;
use self::host_space::Provisioning;
pub use self::host_space::Space;
use self::placement::Placement;
pub(crate) use self::purpose::Purpose;
pub use self::rebalancing::RebalancePlan;
pub(crate) use self::rebalancing::{Reach, Rebalancing};
pub(crate) use self::reservation::Claim;
pub use self::reservation::Reservation;
use self::summary::{GroupSummary, keep_notes};
use self::table::PageTable;
use crate::index::{ChangeSet, Index};
use crate::pool::PoolError;
use crate::pool::error::Result;
use crate::pool::layout::{
    Addresses, BlockId, GroupRecord, PageAddress, PageMask, PageRange, Stripe,
};
use crate::pool::members::{Feature, Members};

pub(super) struct Allocator {
    geometry: Arc<Geometry>,
    addresses: Addresses,
    index: Arc<Index>,
    members: Arc<Members>,
    provisioning: Mutex<Provisioning>,
    /// The size that `space` reports while host space is being taken or returned.
    held_total_bytes: Mutex<Option<u64>>,
    table: Arc<Mutex<PageTable>>,
    /// The allocator of the array that a reshape is emptying into this one.
    former: RwLock<Option<Arc<Allocator>>>,
    /// Whether this is the array that is being emptied.
    is_former: AtomicBool,
    /// Whether the space that the last mount has left taken is yet to be returned.
    has_leftovers: AtomicBool,
}

impl Allocator {
    pub fn load(
        geometry: Arc<Geometry>,
        index: Arc<Index>,
        members: Arc<Members>,
    ) -> Result<Allocator> {
        let summary = match GroupSummary::from_notes(&index, &geometry)? {
            Some(noted) if members.is_threaded() => noted,
            // A simulation checks the notes.
            noted => {
                let read = GroupSummary::from_records(&index, &geometry)?;
                let agrees = |own: GroupSummary| {
                    own.free_space.agrees_with(&read.free_space) && own.dirty == read.dirty
                };
                assert!(
                    noted.is_none_or(agrees),
                    "the notes differ from the groups' records"
                );
                read
            }
        };
        let table = PageTable::load(geometry.clone(), &index, summary.free_space, summary.dirty)?;
        if table.preallocated.was_stored {
            members.note_feature(Feature::Preallocation);
        }
        let table = Arc::new(Mutex::new(table));
        keep_notes(&index, &table);
        Ok(Allocator {
            addresses: Addresses::new(&geometry),
            geometry,
            index,
            members,
            provisioning: Mutex::default(),
            held_total_bytes: Mutex::default(),
            table,
            former: RwLock::default(),
            is_former: AtomicBool::default(),
            has_leftovers: AtomicBool::default(),
        })
    }

    /// Reserves pages of a block that is partly used.
    fn try_gap(&self, pages: u64) -> Result<Option<Reservation>> {
        let reserved = (self.table.lock()).reserve_pages(&self.index, pages as usize)?;
        Ok(reserved.map(|reserved| Reservation::new(&self.table, reserved, pages)))
    }

    /// Gives each reservation an address for that many pages. Stripes that this puts to use are
    /// marked with `allocation`, which tells their contents from those of an earlier use.
    pub fn place(
        &self,
        allocation: Allocation,
        wanted: Vec<(Reservation, u64)>,
    ) -> Result<Vec<PageAddress>> {
        assert!(
            (wanted.iter()).all(|(reservation, pages)| (1..=reservation.pages()).contains(pages)),
            "pages were not reserved"
        );
        // Reservations may have counted on the free blocks of a stripe that is now in quarantine, or closed.
        // An outage is treated as a full disk here, since the commit will report it.
        while self.table.lock().spare_blocks() < 0 && self.provision(0).unwrap_or(false) {}
        let total_pages = wanted.iter().map(|(_, pages)| *pages as usize).sum();
        // Dropping a reservation takes the lock, so those left by an error must outlive it.
        let mut wanted = wanted.into_iter();
        let mut table = self.table.lock();
        if table.spare_blocks() < 0 {
            // The reservations came first, so the rebalance has to try again.
            table.open_closed_groups();
        }
        if table.spare_blocks() < 0 {
            // Failing here would stop the pool, while a damaged stripe may yet take the write.
            table.lift_quarantine();
        }
        let mut placement = Placement::new(&mut table, &self.index, allocation, total_pages);
        let place = |(reservation, pages): (Reservation, u64)| {
            placement.place(reservation.redeem(), pages as usize)
        };
        wanted.by_ref().map(place).collect()
    }

    /// Frees allocated pages, as part of the next sealed transaction.
    pub fn free(&self, range: PageRange) -> Result<()> {
        // This needs no backend, so an outage does not cut a change short here.
        self.members.check_not_failed()?;
        if !self.members.is_writable() {
            return Err(PoolError::ReadOnly);
        }
        self.table.lock().free(range)
    }

    /// The most that the unsealed frees add to a frame.
    pub fn unsealed_bytes(&self) -> u64 {
        self.table.lock().unsealed_bytes()
    }

    /// Brings the records of the groups with unsealed frees into the index's cache, with no lock held.
    pub fn read_freed_groups(&self) {
        let groups = Vec::from_iter(self.table.lock().freeing.iter().copied());
        // The seal meets any error again, and reports it.
        let read = |id| GroupRecord::get(&self.index, &self.geometry, id).map(drop);
        let _ = groups.into_iter().try_for_each(read);
    }

    /// Applies the frees so far to the open transaction, and returns them.
    pub fn seal(&self) -> Result<Vec<PageRange>> {
        self.table.lock().seal(&self.index)
    }

    /// Where a block lies in the open transaction, and which of its pages are in use.
    pub fn locate(&self, block: BlockId) -> Result<(Stripe, Column, PageMask)> {
        self.table.lock().locate(&self.index, block)
    }

    /// Changes the allocation number of the stripes that the open transaction has put to use in a group.
    pub fn renumber(&self, group: GroupId, old: Allocation, new: Allocation) {
        self.table.lock().edit(group, |group, _| {
            let numbers = group.record.allocations.iter_mut();
            numbers
                .filter(|own| **own == old)
                .for_each(|own| *own = new);
        });
    }

    /// The most that a change to one group adds to a frame.
    pub fn record_bytes(&self) -> u64 {
        self.table.lock().record_bytes()
    }

    /// Adds the open transaction's records to `changes`. Returns the stripes that it leaves empty, ascending.
    pub fn finish(&self, changes: &mut ChangeSet) -> Vec<StripeId> {
        self.table.lock().finish(changes)
    }

    /// Lets the pages that the transaction freed be used again, now that it has committed.
    pub fn commit(&self) {
        self.table.lock().commit();
    }

    /// Places nothing more in the damaged stripe that holds `block`.
    pub fn quarantine(&self, block: BlockId) -> Result<()> {
        self.table.lock().quarantine(&self.index, block)
    }

    /// Like `quarantine`, unless reservations need the `blocks` that the stripe may have free.
    pub fn quarantine_if_spare(&self, block: BlockId, blocks: usize) -> Result<bool> {
        let mut table = self.table.lock();
        if table.spare_blocks() < blocks as i64 {
            return Ok(false);
        }
        table.quarantine(&self.index, block).map(|()| true)
    }

    /// The first part of `range` that is whole stripes. Placing an overwrite of it anew is cheaper
    /// than updating it.
    pub fn whole_stripes(&self, range: PageRange) -> Option<PageRange> {
        let (table, end) = (self.table.lock(), range.end());
        let block_pages = self.geometry.block_pages() as u64;
        // How many pages the address's stripe has, and how far into that stripe the address is.
        let stripe_at = |address| {
            let (block, page) = self.addresses.block_of(PageAddress(address));
            let width = table.free_space.get(block.group)?.data_columns.width();
            let offset = (block.index % width) as u64 * block_pages + page as u64;
            Some((width as u64 * block_pages, offset))
        };
        let (stripe_pages, offset) = stripe_at(range.start.0)?;
        let start = range.start.0 + (stripe_pages - offset) % stripe_pages;
        let mut next = start;
        while let Some((pages, _)) = stripe_at(next).filter(|(pages, _)| next + pages <= end) {
            next += pages;
        }
        (next > start).then_some(PageRange {
            start: PageAddress(start),
            pages: next - start,
        })
    }

    /// How many of the groups below `end` have host space.
    pub fn count_groups_below(&self, end: GroupId) -> u64 {
        self.table.lock().free_space.ids(GroupId(0)..end).count() as u64
    }

    /// How many groups have host space.
    pub fn count_groups(&self) -> u64 {
        self.table.lock().free_space.count()
    }

    /// The groups in `range` that have host space.
    pub fn groups_in(&self, range: Range<GroupId>) -> Vec<GroupId> {
        self.table.lock().free_space.ids(range).collect()
    }
}
