//! Chooses addresses for a transaction's new pages.
//!
//! A *fresh* stripe holds nothing, and is written whole. A new page in a *live* stripe costs an in-place update.
//! So a batch goes to fresh stripes, and only what would not fill one goes to gaps in live ones.

use std::collections::VecDeque;

use mubfs_backends::Allocation;

use super::table::{PageTable, Reserved};
use crate::index::Index;
use crate::pool::PoolError;
use crate::pool::error::Result;
use crate::pool::layout::{BlockId, PageAddress, PageMask, inconsistent};

/// How many partly filled blocks of the batch stay open for later small files and tails.
const OPEN_BLOCKS: usize = 32;
/// A batch of this many stripes fills no gaps. That would save little space, and make the disks seek amid a
/// stream, now and whenever it is read.
const STREAM_STRIPES: usize = 32;

pub(super) struct Placement<'a> {
    table: &'a mut PageTable,
    index: &'a Index,
    allocation: Allocation,
    /// How many more pages may go to live stripes while there are fresh ones.
    live_quota: usize,
    open_blocks: VecDeque<BlockId>,
}

impl<'a> Placement<'a> {
    pub fn new(
        table: &'a mut PageTable,
        index: &'a Index,
        allocation: Allocation,
        total_pages: usize,
    ) -> Placement<'a> {
        let next_group = table.group_with_fresh_stripe();
        let free = next_group.and_then(|group| table.free_space.get(group));
        let width = free.map_or(1, |free| free.data_columns.width());
        let stripe_pages = width * table.geometry.block_pages();
        let is_stream = total_pages >= STREAM_STRIPES * stripe_pages;
        Placement {
            live_quota: if is_stream {
                0
            } else {
                total_pages % stripe_pages
            },
            table,
            index,
            allocation,
            open_blocks: VecDeque::new(),
        }
    }

    /// Turns reserved space into `pages` used pages.
    pub fn place(&mut self, reserved: Reserved, pages: usize) -> Result<PageAddress> {
        self.table.give_back(reserved);
        let (block, mask) = match reserved {
            Reserved::Pages(block, mask) => (block, PageMask::range(mask.first(), pages)),
            Reserved::Block => self.choose(pages)?.ok_or(PoolError::Full)?,
        };
        self.table.edit(block.group, |group, geometry| {
            assert!(
                (mask - group.vacant(geometry, block.index)).is_empty(),
                "a page is placed where another is, or may still be read"
            );
            group.record.toggle(geometry, block.index, mask);
            group.dirty = true;
        });
        Ok((self.table.addresses).address(block, mask.first()))
    }

    fn vacant(&self, block: BlockId) -> PageMask {
        self.table.open[&block.group].vacant(&self.table.geometry, block.index)
    }

    fn choose(&mut self, pages: usize) -> Result<Option<(BlockId, PageMask)>> {
        let is_part = pages < self.table.geometry.block_pages();
        let mut open_blocks = self.open_blocks.iter().filter(|_| is_part);
        let packed = open_blocks.find_map(|b| Some((*b, self.vacant(*b).first_in_a_row(pages)?)));
        if packed.is_some() {
            return Ok(packed);
        }
        if self.table.fresh_blocks.is_empty()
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
        Ok(Some((block, PageMask::range(0, pages))))
    }

    fn in_live_stripe(&mut self, pages: usize) -> Result<Option<(BlockId, PageMask)>> {
        if let Some(found) = self.table.find_gap(self.index, pages)? {
            return Ok(Some(found));
        }
        let Some(group) = self.table.group_with_block() else {
            return Ok(None);
        };
        let geometry = self.table.geometry.clone();
        let found = self.table.open(self.index, group)?.find_block(&geometry);
        let index = found.ok_or_else(|| inconsistent(group))?;
        Ok(Some((BlockId { group, index }, PageMask::range(0, pages))))
    }

    fn fresh_block(&mut self) -> Result<Option<BlockId>> {
        let next_group = self.table.group_with_fresh_stripe();
        if let Some(id) = next_group.filter(|_| self.table.fresh_blocks.is_empty()) {
            let place = self.table.open(self.index, id)?.fresh_stripes().next();
            let (place, allocation) = (place.ok_or_else(|| inconsistent(id))?, self.allocation);
            let blocks = self.table.edit(id, |group, _| {
                group.record.allocations[place] = allocation;
                group.blocks_of(place)
            });
            self.table
                .fresh_blocks
                .extend(blocks.map(|index| BlockId { group: id, index }));
            // The last fresh stripe will have gaps of its own, so no more are worth filling.
            self.live_quota = 0;
        }
        Ok(self.table.fresh_blocks.pop_front())
    }
}
