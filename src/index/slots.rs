//! Where new nodes go.
//!
//! A node is never overwritten. One that has been replaced is *retired*, and keeps its place until a
//! checkpoint that does not refer to it is on the disk. So a crash always leaves the last checkpoint whole.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use rangemap::RangeSet;

use super::node::{BranchRef, LeafRef};

/// A leaf takes whole slots, so that writing one never makes the host read another.
pub(super) const SLOT_BYTES: u64 = 4096;
/// A leaf of several slots goes to the end if none of this many free ranges is long enough.
const SEARCHED_RANGES: usize = 64;

#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
pub(super) struct Retired {
    pub slots: Vec<Range<u64>>,
    pub branches: Vec<u64>,
}

/// The state of `Slots` once a checkpoint is on the disk.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct SavedSlots {
    free: Vec<Range<u64>>,
    end: u64,
    next_branch: u64,
    /// The branches that sled may still have, and no longer needs.
    pub retired_branches: Vec<u64>,
}

#[derive(Default)]
pub(super) struct Slots {
    free: RangeSet<u64>,
    /// The first slot that has never been used.
    end: u64,
    next_branch: u64,
    retired: RangeSet<u64>,
    retired_branches: Vec<u64>,
}

fn slot_count(bytes: usize) -> u64 {
    (bytes as u64).div_ceil(SLOT_BYTES)
}

impl Slots {
    pub fn restore(saved: SavedSlots) -> Slots {
        Slots {
            free: saved.free.into_iter().collect(),
            end: saved.end,
            next_branch: saved.next_branch,
            ..Slots::default()
        }
    }

    /// The first slot for a leaf of `bytes`.
    pub fn take(&mut self, bytes: usize) -> u64 {
        let count = slot_count(bytes);
        let mut ranges = self.free.iter().take(SEARCHED_RANGES);
        let fitting = ranges.find(|range| range.end - range.start >= count);
        let first = fitting.map_or(self.end, |range| range.start);
        self.free.remove(first..first + count);
        self.end = self.end.max(first + count);
        first
    }

    pub fn take_branch_number(&mut self) -> u64 {
        self.next_branch += 1;
        self.next_branch
    }

    pub fn retire_leaf(&mut self, leaf: &LeafRef) {
        (self.retired).insert(leaf.slot..leaf.slot + slot_count(leaf.bytes as usize));
    }

    pub fn retire_branch(&mut self, branch: BranchRef) {
        self.retired_branches.push(branch.number);
    }

    /// Frees what is retired. The caller takes no slot before the checkpoint with the first result is on
    /// the disk. The second is what to remove from the disk then.
    pub fn save(&mut self) -> (SavedSlots, Retired) {
        let mut slots = Vec::from_iter(std::mem::take(&mut self.retired));
        self.free.extend(slots.iter().cloned());
        let free = Vec::from_iter(self.free.iter().cloned());
        // A few free slots will soon be used again, and are not worth giving back to the host.
        if 4 * free.iter().map(|own| own.end - own.start).sum::<u64>() < self.end {
            slots.clear();
        }
        let branches = std::mem::take(&mut self.retired_branches);
        let saved = SavedSlots {
            free,
            end: self.end,
            next_branch: self.next_branch,
            retired_branches: branches.clone(),
        };
        (saved, Retired { slots, branches })
    }
}
