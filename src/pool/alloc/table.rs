//! Which pages are in use: reserving, freeing, and turning the changes into records.
//!
//! Only the open transaction changes what is used.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use mubfs_backends::{Allocation, Column, Geometry, GroupId, PAGE_BYTES, StripeId};

use super::capacity::stripe_records_bytes;
use super::free_space::FreeSpaceMap;
use super::group::Group;
use super::preallocated::Preallocated;
use crate::index::{ChangeSet, Index};
use crate::pool::error::Result;
use crate::pool::layout::{
    Addresses, BlockId, DataColumns, GroupHistory, GroupRecord, Kind, PageAddress, PageMask,
    PageRange, Stripe, inconsistent, records,
};

/// What a `Reservation` holds.
#[derive(Clone, Copy)]
pub(super) enum Reserved {
    /// Any whole block, chosen when it is placed.
    Block,
    /// These pages of a partly used block.
    Pages(BlockId, PageMask),
}

/// The pages that a reshape has yet to move here, or a round of a rebalance.
#[derive(Default)]
pub(super) struct Unmoved {
    pub pages: u64,
    /// When they were last counted: how many there were, and how many they would take here.
    pub counted: (u64, u64),
}

impl Unmoved {
    pub fn needed_pages(&self) -> u64 {
        let (pages, needed_pages) = self.counted;
        let product = u128::from(self.pages) * u128::from(needed_pages);
        product.div_ceil(pages.max(1).into()) as u64
    }
}

/// What a rebalance holds.
#[derive(Default)]
pub(super) struct Rebalance {
    /// The groups that this round is emptying. They stay among the open ones.
    pub closed: BTreeSet<GroupId>,
    /// The groups that were made for their data.
    pub destinations: BTreeSet<GroupId>,
    pub unmoved: Unmoved,
    /// What other writers leave free, since the last round has put destinations in the room for metadata.
    pub borrowed_pages: u64,
    /// The bytes that have moved, and that will have. `None` if there is no rebalance.
    pub progress: Option<(u64, u64)>,
}

impl Rebalance {
    pub fn count_moved(&mut self, pages: u64) {
        self.unmoved.pages = self.unmoved.pages.saturating_sub(pages);
        if let Some((done_bytes, total_bytes)) = &mut self.progress {
            *done_bytes += pages * PAGE_BYTES as u64;
            *total_bytes = (*total_bytes).max(*done_bytes);
        }
    }
}

pub(super) struct PageTable {
    pub geometry: Arc<Geometry>,
    pub addresses: Addresses,
    pub free_space: FreeSpaceMap,
    /// The most groups that may have host space.
    pub max_groups: u64,
    /// The groups that differ from their committed records, or have pages held back.
    pub open: BTreeMap<GroupId, Group>,
    pub reserved_blocks: u64,
    /// The unused blocks of the fresh stripe that the open transaction is filling.
    pub fresh_blocks: VecDeque<BlockId>,
    pub preallocated: Preallocated,
    pub unmoved: Unmoved,
    pub rebalance: Rebalance,
    /// Frees that wait for the next seal, and the groups they lie in.
    frees: Vec<PageRange>,
    pub freeing: BTreeSet<GroupId>,
    /// The pages of those frees, and of the frees in the open transaction.
    unsealed_pages: u64,
    sealed_pages: u64,
}

impl PageTable {
    /// The first commit changes the records of the `dirty` groups.
    pub fn load(
        geometry: Arc<Geometry>,
        index: &Index,
        free_space: FreeSpaceMap,
        dirty: BTreeSet<GroupId>,
    ) -> Result<PageTable> {
        let mut open = BTreeMap::new();
        for id in dirty {
            let group = Group::new(GroupRecord::require(index, &geometry, id)?);
            open.insert(
                id,
                Group {
                    dirty: true,
                    ..group
                },
            );
        }
        Ok(PageTable {
            addresses: Addresses::new(&geometry),
            max_groups: geometry.shape().max_groups(),
            geometry,
            free_space,
            open,
            reserved_blocks: 0,
            fresh_blocks: VecDeque::new(),
            preallocated: Preallocated::load(index)?,
            unmoved: Unmoved::default(),
            rebalance: Rebalance::default(),
            frees: Vec::new(),
            freeing: BTreeSet::new(),
            unsealed_pages: 0,
            sealed_pages: 0,
        })
    }

    /// Makes a group with host space ready for `edit`.
    pub fn open(&mut self, index: &Index, id: GroupId) -> Result<&Group> {
        if !self.open.contains_key(&id) {
            let data_columns = self
                .free_space
                .get(id)
                .ok_or_else(|| inconsistent(id))?
                .data_columns;
            let record = GroupRecord::get(index, &self.geometry, id)?;
            let record = record.unwrap_or_else(|| GroupRecord::empty(&self.geometry, data_columns));
            self.open.insert(id, Group::new(record));
        }
        Ok(&self.open[&id])
    }

    pub fn edit<T>(&mut self, id: GroupId, change: impl FnOnce(&mut Group, &Geometry) -> T) -> T {
        let group = self.open.get_mut(&id).expect("the group was opened");
        let result = change(group, &self.geometry);
        self.free_space.set(id, group.free_space(&self.geometry));
        result
    }

    pub fn add_group(&mut self, id: GroupId, data_columns: DataColumns) {
        let group = Group::new(GroupRecord::empty(&self.geometry, data_columns));
        self.free_space.set(id, group.free_space(&self.geometry));
    }

    /// How many more groups may have host space.
    pub fn groups_left(&self) -> u64 {
        self.max_groups.saturating_sub(self.free_space.count())
    }

    /// Free blocks that nothing has reserved. Negative if a quarantine has taken blocks that were reserved.
    pub fn spare_blocks(&self) -> i64 {
        self.free_space.totals.whole_blocks as i64 - self.reserved_blocks as i64
    }

    /// The pages that count as used and have no place yet.
    pub fn promised_pages(&self) -> u64 {
        let rebalance_pages = self.rebalance.unmoved.needed_pages() + self.rebalance.borrowed_pages;
        (self.preallocated.total_pages())
            .saturating_add(self.unmoved.needed_pages() + rebalance_pages)
    }

    /// Whether a write of new data may reserve a block without the free space being worked out again.
    pub fn is_allowed(&self) -> bool {
        self.preallocated.allowance_blocks > 0 || self.promised_pages() == 0
    }

    /// The free blocks that no reservation, preallocation or reshape has claimed, counting the
    /// `unprovisioned_blocks` that new groups can hold. `None` if preallocating `more_pages` does not fit.
    pub fn blocks_left(&self, unprovisioned_blocks: u64, more_pages: u64) -> Option<u64> {
        let promised_pages = self.promised_pages().saturating_add(more_pages);
        let blocks = unprovisioned_blocks.saturating_add_signed(self.spare_blocks());
        blocks.checked_sub(promised_pages.div_ceil(self.geometry.block_pages() as u64))
    }

    /// Like `reserve_block`, for a write that must leave the preallocated pages their space.
    pub fn reserve_unpromised_block(&mut self) -> Option<Reserved> {
        let reserved = self.is_allowed().then(|| self.reserve_block())??;
        let allowance_blocks = &mut self.preallocated.allowance_blocks;
        *allowance_blocks = allowance_blocks.saturating_sub(1);
        Some(reserved)
    }

    pub fn reserve_block(&mut self) -> Option<Reserved> {
        (self.spare_blocks() > 0).then(|| {
            self.reserved_blocks += 1;
            Reserved::Block
        })
    }

    pub fn find_gap(&mut self, index: &Index, pages: usize) -> Result<Option<(BlockId, PageMask)>> {
        let Some(group) = self.free_space.with_gap(pages) else {
            return Ok(None);
        };
        let geometry = self.geometry.clone();
        let found = self.open(index, group)?.find_gap(&geometry, pages);
        let (index, mask) = found.ok_or_else(|| inconsistent(group))?;
        Ok(Some((BlockId { group, index }, mask)))
    }

    pub fn reserve_pages(&mut self, index: &Index, pages: usize) -> Result<Option<Reserved>> {
        Ok(self.find_gap(index, pages)?.map(|(block, mask)| {
            self.edit(block.group, |group, _| group.reserved[block.index] |= mask);
            Reserved::Pages(block, mask)
        }))
    }

    pub fn give_back(&mut self, reserved: Reserved) {
        match reserved {
            Reserved::Block => self.reserved_blocks -= 1,
            Reserved::Pages(block, mask) => self.edit(block.group, |group, geometry| {
                group.reserved[block.index] -= mask;
                group.dirty |= !group.empty_stripes(geometry).is_empty();
            }),
        }
    }

    pub fn free(&mut self, range: PageRange) -> Result<()> {
        let last = range.start.0.saturating_add(range.pages.saturating_sub(1));
        let [first, last] = [range.start, PageAddress(last)]
            .map(|address| self.addresses.block_of(address).0.group);
        for group in (first.0..=last.0).map(GroupId) {
            self.free_space
                .get(group)
                .ok_or_else(|| inconsistent(group))?;
            self.freeing.insert(group);
        }
        self.frees.push(range);
        self.unsealed_pages += range.pages;
        Ok(())
    }

    /// The pages that are freed, and can be used again once that has committed.
    pub fn freed_pages(&self) -> u64 {
        self.unsealed_pages + self.sealed_pages
    }

    /// The most that the unsealed frees add to a frame.
    pub fn unsealed_bytes(&self) -> u64 {
        self.freeing.len() as u64 * self.record_bytes()
    }

    pub fn record_bytes(&self) -> u64 {
        stripe_records_bytes(&self.geometry) + 64
    }

    /// Applies the frees so far to the open transaction, and returns them.
    pub fn seal(&mut self, index: &Index) -> Result<Vec<PageRange>> {
        let frees = std::mem::take(&mut self.frees);
        self.sealed_pages += std::mem::take(&mut self.unsealed_pages);
        for (block, pages) in frees
            .iter()
            .flat_map(|range| self.addresses.blocks(*range))
            .collect::<Vec<_>>()
        {
            self.open(index, block.group)?;
            let group = self.open.get_mut(&block.group).expect("it was just opened");
            let in_group = block.index < group.record.blocks();
            if !in_group || group.record.used(&self.geometry, block.index) & pages != pages {
                return Err(inconsistent(block.group));
            }
            group.record.toggle(&self.geometry, block.index, pages);
            group.freed[block.index] |= pages;
            group.dirty = true;
        }
        self.freeing.clear();
        self.preallocated.seal();
        Ok(frees)
    }

    /// Frees all pages of an open group in the open transaction, and returns them.
    pub fn empty_group(&mut self, id: GroupId) -> Vec<(BlockId, PageMask)> {
        self.edit(id, |group, geometry| {
            let group_blocks = group.record.blocks();
            let free = |index| {
                let used = group.record.used(geometry, index);
                group.record.toggle(geometry, index, used);
                group.freed[index] |= used;
                group.dirty |= !used.is_empty();
                (BlockId { group: id, index }, used)
            };
            (0..group_blocks).map(free).collect()
        })
    }

    /// Where a block lies in the open transaction, with its used pages.
    pub fn locate(&mut self, index: &Index, block: BlockId) -> Result<(Stripe, Column, PageMask)> {
        let geometry = self.geometry.clone();
        let record = &self.open(index, block.group)?.record;
        let found = record.locate(&geometry, block.group, block.index);
        let (stripe, column) = found.ok_or_else(|| inconsistent(block.group))?;
        Ok((stripe, column, record.used(&geometry, block.index)))
    }

    /// Places nothing more in the stripe that holds `block`, if that is live.
    pub fn quarantine(&mut self, index: &Index, block: BlockId) -> Result<()> {
        if self.free_space.get(block.group).is_some() {
            let geometry = self.geometry.clone();
            let record = &self.open(index, block.group)?.record;
            if let Some((stripe, _)) = record.locate(&geometry, block.group, block.index) {
                let (_, place) = geometry.group_of(stripe.reference.id);
                self.edit(block.group, |group, _| group.quarantined |= 1 << place);
            }
        }
        Ok(())
    }

    pub fn lift_quarantine(&mut self) {
        for id in Vec::from_iter(self.open.keys().copied()) {
            self.edit(id, |group, _| group.quarantined = 0);
        }
    }

    /// Adds the changed records to `changes`. Marks the stripes that are left empty as unused, and
    /// returns them.
    pub fn finish(&mut self, changes: &mut ChangeSet) -> Vec<StripeId> {
        self.preallocated.finish(changes);
        self.fresh_blocks.clear();
        let mut emptied = Vec::new();
        let dirty = self.open.iter().filter(|(_, group)| group.dirty);
        for id in dirty.map(|(id, _)| *id).collect::<Vec<_>>() {
            let record = self.edit(id, |group, geometry| {
                for place in group.empty_stripes(geometry) {
                    emptied.push(geometry.stripe(id, place));
                    group.record.allocations[place] = Allocation(0);
                    group.quarantined &= !(1 << place);
                    let blocks = group.blocks_of(place);
                    group.freed[blocks].fill(PageMask::all(geometry));
                }
                group.dirty = false;
                let any_live = group.record.allocations.iter().any(|a| *a != Allocation(0));
                any_live.then(|| records::encode(&group.record))
            });
            if record.is_none() {
                GroupHistory::delete(id, changes);
            }
            changes.insert(records::key(Kind::Group, id), record);
        }
        emptied
    }

    /// Counts what the transaction freed as free, now that the index holds its records.
    pub fn commit(&mut self) {
        self.sealed_pages = 0;
        let (free_space, geometry) = (&mut self.free_space, &self.geometry);
        self.open.retain(|id, group| {
            if group.freed.iter().any(|pages| !pages.is_empty()) {
                group.freed.fill(PageMask::NONE);
                free_space.set(*id, group.free_space(geometry));
            }
            !group.is_clean()
        });
    }

    /// Gives up the groups that hold nothing, keeping `spare_blocks` beyond what is reserved.
    pub fn take_empty_groups(&mut self, spare_blocks: u64) -> Vec<GroupId> {
        let (mut taken, mut end) = (Vec::new(), GroupId(u64::MAX));
        while let Some((id, free)) = self.free_space.empty_below(end) {
            end = id;
            let is_spare = self.spare_blocks() >= (free.whole_blocks() + spare_blocks) as i64;
            if is_spare && !self.open.contains_key(&id) {
                assert!(
                    free.blocks == 0 && free.gap_pages == 0,
                    "an empty group has a live stripe"
                );
                self.free_space.remove(id);
                taken.push(id);
            }
        }
        taken
    }
}
