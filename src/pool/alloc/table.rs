//! Which pages are in use: reserving, freeing, and turning the changes into records.
//!
//! Only the open transaction changes what is used. Freed pages and stripes are offered again once
//! the free is committed and no reader can still want them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mubfs_backends::{Allocation, Column, Geometry, GroupId, StripeId};
use parking_lot::Mutex;

use super::address::{Addresses, Bearers, BlockId, Run, Stripe};
use super::error::Result;
use super::group::Group;
use super::history::History;
use super::offers::Offers;
use super::records::{self, GroupRecord, Kind, inconsistent};
use crate::index::{ChangeSet, Index};

/// What a `Room` holds.
#[derive(Clone, Copy)]
pub(super) enum Claim {
    /// Any whole block, chosen when the room is placed.
    Block,
    /// These pages of a partly used block.
    Pages(BlockId, u64),
}

/// Space set aside for up to one block. Dropping it gives the space back.
pub struct Room {
    pub(super) allocator: Arc<Mutex<Allocator>>,
    pub(super) claim: Option<Claim>,
    pub(super) pages: u64,
}

impl Room {
    /// How many pages it can hold.
    pub fn pages(&self) -> u64 {
        self.pages
    }
}

impl std::fmt::Debug for Room {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Room({} pages)", self.pages)
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        if let Some(claim) = self.claim {
            self.allocator.lock().give_back(claim);
        }
    }
}

pub(super) struct Allocator {
    pub geometry: Arc<Geometry>,
    pub addresses: Addresses,
    pub offers: Offers,
    /// The groups that differ from their committed records, or have pages held back.
    pub open: BTreeMap<GroupId, Group>,
    pub reserved_blocks: u64,
    /// Frees that wait for the next seal, and the groups they lie in.
    frees: Vec<Run>,
    freeing: BTreeSet<GroupId>,
}

impl Allocator {
    pub fn load(geometry: Arc<Geometry>, index: &Index) -> Result<Allocator> {
        let (mut offers, mut open) = (Offers::default(), BTreeMap::new());
        records::for_each(index, Kind::Group, |id, record: GroupRecord| {
            let mut group = Group::new(record.checked(&geometry, id)?);
            offers.set(id, group.offer(&geometry));
            // Only a reservation keeps an empty stripe live, and a crash has ended that.
            group.dirty = !group.empty_stripes(&geometry).is_empty();
            open.extend(group.dirty.then_some((id, group)));
            Ok(())
        })?;
        Ok(Allocator {
            addresses: Addresses::new(&geometry),
            geometry,
            offers,
            open,
            reserved_blocks: 0,
            frees: Vec::new(),
            freeing: BTreeSet::new(),
        })
    }

    /// Makes a group with host space ready for `edit`.
    pub fn open(&mut self, index: &Index, id: GroupId) -> Result<&Group> {
        if !self.open.contains_key(&id) {
            let bearers = self.offers.get(id).ok_or_else(|| inconsistent(id))?.bearers;
            let record = GroupRecord::get(index, &self.geometry, id)?;
            let record = record.unwrap_or_else(|| GroupRecord::empty(&self.geometry, bearers));
            self.open.insert(id, Group::new(record));
        }
        Ok(&self.open[&id])
    }

    pub fn edit<T>(&mut self, id: GroupId, change: impl FnOnce(&mut Group, &Geometry) -> T) -> T {
        let group = self.open.get_mut(&id).expect("the group was opened");
        let result = change(group, &self.geometry);
        self.offers.set(id, group.offer(&self.geometry));
        result
    }

    pub fn add_group(&mut self, id: GroupId, bearers: Bearers) {
        let group = Group::new(GroupRecord::empty(&self.geometry, bearers));
        self.offers.set(id, group.offer(&self.geometry));
    }

    /// Whole blocks that no room holds. Negative while reserved blocks are missing.
    pub fn spare_blocks(&self) -> i64 {
        self.offers.whole_blocks as i64 - self.reserved_blocks as i64
    }

    pub fn claim_block(&mut self) -> Option<Claim> {
        (self.spare_blocks() > 0).then(|| {
            self.reserved_blocks += 1;
            Claim::Block
        })
    }

    pub fn find_loose(&mut self, index: &Index, pages: usize) -> Result<Option<(BlockId, u64)>> {
        let Some(group) = self.offers.with_loose_run(pages) else {
            return Ok(None);
        };
        let geometry = self.geometry.clone();
        let found = self.open(index, group)?.find_loose(&geometry, pages);
        let (index, mask) = found.ok_or_else(|| inconsistent(group))?;
        Ok(Some((BlockId { group, index }, mask)))
    }

    pub fn claim_pages(&mut self, index: &Index, pages: usize) -> Result<Option<Claim>> {
        Ok(self.find_loose(index, pages)?.map(|(block, mask)| {
            self.edit(block.group, |group, _| group.reserved[block.index] |= mask);
            Claim::Pages(block, mask)
        }))
    }

    pub fn give_back(&mut self, claim: Claim) {
        match claim {
            Claim::Block => self.reserved_blocks -= 1,
            Claim::Pages(block, mask) => self.edit(block.group, |group, geometry| {
                group.reserved[block.index] &= !mask;
                group.dirty |= !group.empty_stripes(geometry).is_empty();
            }),
        }
    }

    pub fn free(&mut self, run: Run) -> Result<()> {
        let last = run.start.0.saturating_add(run.pages.saturating_sub(1));
        let [first, last] = [run.start, super::PageAddress(last)]
            .map(|address| self.addresses.block_of(address).0.group);
        for group in (first.0..=last.0).map(GroupId) {
            self.offers.get(group).ok_or_else(|| inconsistent(group))?;
            self.freeing.insert(group);
        }
        self.frees.push(run);
        Ok(())
    }

    /// The most that the unsealed frees add to a frame.
    pub fn unsealed_bytes(&self) -> u64 {
        let shape = self.geometry.shape();
        let stripe_pages = u64::from(shape.columns) * self.geometry.block_pages() as u64;
        let record_bytes = u64::from(shape.group_stripes) * (8 + stripe_pages.div_ceil(8)) + 64;
        self.freeing.len() as u64 * record_bytes
    }

    /// Applies the frees so far to the open transaction, and returns them.
    pub fn seal(&mut self, index: &Index) -> Result<Vec<Run>> {
        let frees = std::mem::take(&mut self.frees);
        for (block, pages) in frees
            .iter()
            .flat_map(|run| self.addresses.blocks(*run))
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
        Ok(frees)
    }

    /// Where a block lies in the open transaction, with the mask of its used pages.
    pub fn locate(&mut self, index: &Index, block: BlockId) -> Result<(Stripe, Column, u64)> {
        let geometry = self.geometry.clone();
        let record = &self.open(index, block.group)?.record;
        let found = record.locate(&geometry, block.group, block.index);
        let (stripe, column) = found.ok_or_else(|| inconsistent(block.group))?;
        Ok((stripe, column, record.used(&geometry, block.index)))
    }

    /// Stops offering the free pages of a stripe that the open transaction has located.
    pub fn shun(&mut self, stripe: StripeId) {
        let (id, place) = self.geometry.group_of(stripe);
        self.edit(id, |group, _| group.shunned |= 1 << place);
    }

    /// Stops offering the free pages of the stripe that holds `block`, if that is live.
    pub fn shun_around(&mut self, index: &Index, block: BlockId) -> Result<()> {
        if self.offers.get(block.group).is_some() {
            let geometry = self.geometry.clone();
            let record = &self.open(index, block.group)?.record;
            if let Some((stripe, _)) = record.locate(&geometry, block.group, block.index) {
                self.shun(stripe.reference.id);
            }
        }
        Ok(())
    }

    pub fn stop_shunning(&mut self) {
        for id in Vec::from_iter(self.open.keys().copied()) {
            self.edit(id, |group, _| group.shunned = 0);
        }
    }

    /// Adds the changed records to `changes`. Ends the lives of the stripes left empty, and
    /// returns them.
    pub fn finish(&mut self, changes: &mut ChangeSet) -> Vec<StripeId> {
        let mut emptied = Vec::new();
        let dirty = self.open.iter().filter(|(_, group)| group.dirty);
        for id in dirty.map(|(id, _)| *id).collect::<Vec<_>>() {
            let record = self.edit(id, |group, geometry| {
                for place in group.empty_stripes(geometry) {
                    emptied.push(geometry.stripe(id, place));
                    group.record.allocations[place] = Allocation(0);
                    group.shunned &= !(1 << place);
                    let blocks = group.blocks_of(place);
                    group.freed[blocks].fill(geometry.all_pages());
                }
                group.dirty = false;
                let any_live = group.record.allocations.iter().any(|a| *a != Allocation(0));
                any_live.then(|| records::encode(&group.record))
            });
            if record.is_none() {
                History::delete(id, changes);
            }
            changes.insert(records::key(Kind::Group, id), record);
        }
        emptied
    }

    /// Offers what the transaction freed, now that the index holds its records.
    pub fn commit(&mut self) {
        let (offers, geometry) = (&mut self.offers, &self.geometry);
        self.open.retain(|id, group| {
            if group.freed.iter().any(|pages| *pages != 0) {
                group.freed.fill(0);
                offers.set(*id, group.offer(geometry));
            }
            !group.is_settled()
        });
    }

    /// Gives up the groups that hold nothing, keeping `spare_blocks` beyond what is reserved.
    pub fn take_empty_groups(&mut self, spare_blocks: u64) -> Vec<GroupId> {
        let stripes = self.geometry.shape().group_stripes;
        let mut taken = Vec::new();
        for id in self.offers.with_fresh_stripes().rev().collect::<Vec<_>>() {
            let Some(offer) = self.offers.get(id) else {
                continue;
            };
            let empty = u32::from(offer.fresh_stripes) == stripes && !self.open.contains_key(&id);
            if empty && self.spare_blocks() >= (offer.whole_blocks() + spare_blocks) as i64 {
                self.offers.remove(id);
                taken.push(id);
            }
        }
        taken
    }
}
