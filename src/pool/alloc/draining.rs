//! Finding partly used blocks, and gaps in others for what they hold.

use std::sync::Arc;

use mubfs_backends::GroupId;

use super::table::PageTable;
use super::{Allocator, Reservation};
use crate::pool::error::Result;
use crate::pool::layout::{BlockId, GroupRecord, PageAddress, PageMask};

/// Blocks that are being emptied. Their gaps are given to nobody until this is dropped.
pub(crate) struct Draining {
    allocator: Arc<Allocator>,
    blocks: Vec<BlockId>,
}

impl Allocator {
    /// The free pages in partly used blocks.
    pub fn gap_pages(&self) -> u64 {
        self.table.lock().free_space.totals.gap_pages
    }

    /// The partly used blocks from `first` on, each with its count of used pages, until those add up
    /// to about `most_pages`.
    pub fn partly_used(
        &self,
        first: PageAddress,
        most_pages: u64,
    ) -> Result<Vec<(PageAddress, u64)>> {
        let (mut found, mut total_pages) = (Vec::new(), 0);
        let mut next = self.addresses.block_of(first).0.group;
        while total_pages < most_pages {
            let Some(group) = self.table.lock().free_space.first_with_gap(next) else {
                break;
            };
            next = GroupId(group.0 + 1);
            let Some(record) = GroupRecord::get(&self.index, &self.geometry, group)? else {
                continue;
            };
            for index in 0..record.blocks() {
                let start = self.addresses.address(BlockId { group, index }, 0);
                let used = record.used(&self.geometry, index);
                if start >= first && !used.is_empty() && used != PageMask::all(&self.geometry) {
                    found.push((start, used.count() as u64));
                    total_pages += used.count() as u64;
                }
            }
        }
        Ok(found)
    }

    pub fn start_draining(self: &Arc<Self>) -> Draining {
        Draining {
            allocator: self.clone(),
            blocks: Vec::new(),
        }
    }
}

impl Draining {
    /// Reserves a gap elsewhere for each of `sizes`, which are all that the block at `start` holds.
    /// `None`, with nothing reserved, if the block holds more, if they do not fit, or if its own gaps are reserved.
    pub fn add(&mut self, start: PageAddress, sizes: &[u64]) -> Result<Option<Vec<Reservation>>> {
        let allocator = &*self.allocator;
        let (block, _) = allocator.addresses.block_of(start);
        let mut table = allocator.table.lock();
        let has_gap = |pages: &u64| table.free_space.with_gap(*pages as usize).is_some();
        if table.free_space.get(block.group).is_none() || !sizes.first().is_some_and(has_gap) {
            return Ok(None);
        }
        let group = table.open(&allocator.index, block.group)?;
        if block.index >= group.record.blocks()
            || !group.reserved[block.index].is_empty()
            || group.record.used(&allocator.geometry, block.index).count() as u64
                != sizes.iter().sum::<u64>()
        {
            return Ok(None);
        }
        table.set_draining(block, true);
        drop(table);
        let reserve = |pages: &u64| allocator.try_gap(*pages).transpose();
        let gaps: Option<Result<Vec<_>>> = sizes.iter().map(reserve).collect();
        let mut table = allocator.table.lock();
        assert!(
            table.open[&block.group].reserved[block.index].is_empty(),
            "a block would be packed into itself, round after round"
        );
        match gaps {
            Some(Ok(_)) => self.blocks.push(block),
            _ => table.set_draining(block, false),
        }
        drop(table);
        gaps.transpose()
    }
}

impl Drop for Draining {
    fn drop(&mut self) {
        let mut table = self.allocator.table.lock();
        (self.blocks.iter()).for_each(|block| table.set_draining(*block, false));
    }
}

impl PageTable {
    /// The block's group is open, and stays so while this is set.
    fn set_draining(&mut self, block: BlockId, is_draining: bool) {
        self.edit(block.group, |group, _| {
            group.draining[block.index] = is_draining
        });
    }
}
