//! Chooses addresses for a transaction's new pages.
//!
//! A fresh stripe is written once, while a page in a live stripe costs an in-place update. So a
//! batch goes to fresh stripes, and only what would not fill one goes to gaps in live ones.

use std::collections::VecDeque;

use mubfs_backends::Allocation;

use super::PoolError;
use super::address::{BlockId, PageAddress, page_mask};
use super::allocator::{Allocator, Claim};
use super::error::Result;
use super::group::first_run;
use super::records::inconsistent;
use crate::index::Index;

/// How many partly filled blocks of the batch stay open for later small runs.
const OPEN_BLOCKS: usize = 32;

pub(super) struct Placement<'a> {
    allocator: &'a mut Allocator,
    index: &'a Index,
    allocation: Allocation,
    /// How many more pages may go to live stripes while there are fresh ones.
    live_quota: usize,
    /// The unused blocks of the fresh stripe being filled.
    fresh_blocks: VecDeque<BlockId>,
    open_blocks: VecDeque<BlockId>,
}

impl<'a> Placement<'a> {
    pub fn new(
        allocator: &'a mut Allocator,
        index: &'a Index,
        allocation: Allocation,
        total_pages: usize,
    ) -> Placement<'a> {
        let next_group = allocator.offers.with_fresh_stripes().next();
        let offer = next_group.and_then(|group| allocator.offers.get(group));
        let width = offer.map_or(1, |offer| offer.bearers.width());
        Placement {
            live_quota: total_pages % (width * allocator.geometry.block_pages()),
            allocator,
            index,
            allocation,
            fresh_blocks: VecDeque::new(),
            open_blocks: VecDeque::new(),
        }
    }

    /// Turns a claim into `pages` used pages.
    pub fn place(&mut self, claim: Claim, pages: usize) -> Result<PageAddress> {
        self.allocator.give_back(claim);
        let (block, mask) = match claim {
            Claim::Pages(block, mask) => (block, page_mask(mask.trailing_zeros() as usize, pages)),
            Claim::Block => self.choose(pages)?.ok_or(PoolError::Full)?,
        };
        self.allocator.edit(block.group, |group, geometry| {
            group.record.toggle(geometry, block.index, mask);
            group.dirty = true;
        });
        Ok((self.allocator.addresses).address(block, mask.trailing_zeros() as usize))
    }

    fn vacant(&self, block: BlockId) -> u64 {
        self.allocator.open[&block.group].vacant(&self.allocator.geometry, block.index)
    }

    fn choose(&mut self, pages: usize) -> Result<Option<(BlockId, u64)>> {
        let is_part = pages < self.allocator.geometry.block_pages();
        let mut open_blocks = self.open_blocks.iter().filter(|_| is_part);
        let packed = open_blocks.find_map(|b| Some((*b, first_run(self.vacant(*b), pages)?)));
        if packed.is_some() {
            return Ok(packed);
        }
        if self.fresh_blocks.is_empty()
            && pages <= self.live_quota
            && let Some(found) = self.in_live_stripe(pages)?
        {
            self.live_quota -= pages;
            return Ok(Some(found));
        }
        let Some(block) = self.fresh_block()? else {
            return self.in_live_stripe(pages);
        };
        if is_part {
            self.open_blocks.truncate(OPEN_BLOCKS - 1);
            self.open_blocks.push_front(block);
        }
        Ok(Some((block, page_mask(0, pages))))
    }

    fn in_live_stripe(&mut self, pages: usize) -> Result<Option<(BlockId, u64)>> {
        if let Some(found) = self.allocator.find_loose(self.index, pages)? {
            return Ok(Some(found));
        }
        let Some(group) = self.allocator.offers.with_block() else {
            return Ok(None);
        };
        let geometry = self.allocator.geometry.clone();
        let found = self
            .allocator
            .open(self.index, group)?
            .find_block(&geometry);
        let index = found.ok_or_else(|| inconsistent(group))?;
        Ok(Some((BlockId { group, index }, page_mask(0, pages))))
    }

    fn fresh_block(&mut self) -> Result<Option<BlockId>> {
        let next_group = self.allocator.offers.with_fresh_stripes().next();
        if let Some(id) = next_group.filter(|_| self.fresh_blocks.is_empty()) {
            let place = self.allocator.open(self.index, id)?.fresh_stripes().next();
            let (place, allocation) = (place.ok_or_else(|| inconsistent(id))?, self.allocation);
            let blocks = self.allocator.edit(id, |group, _| {
                group.record.allocations[place] = allocation;
                group.blocks_of(place)
            });
            self.fresh_blocks
                .extend(blocks.map(|index| BlockId { group: id, index }));
            // The last fresh stripe will have gaps of its own, so no more are worth filling.
            self.live_quota = 0;
        }
        Ok(self.fresh_blocks.pop_front())
    }
}
