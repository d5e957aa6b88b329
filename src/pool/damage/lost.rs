//! The pages known to be lost.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use mubfs_backends::{Geometry, GroupId, StripeId};

use crate::index::{ChangeSet, Index};
use crate::pool::error::Result;
use crate::pool::layout::{
    Addresses, BlockId, Kind, PageMask, PageRange, Stripe, inconsistent, records,
};

/// Further lost blocks still read as errors, but go unlisted.
const MAX_LOST_BLOCKS: usize = 1 << 20;
const SAVED_GROUPS_PER_COMMIT: usize = 4;

#[derive(Default)]
pub(in crate::pool) struct LostPages {
    /// Each block's lost pages.
    lost: BTreeMap<BlockId, PageMask>,
    unsaved: BTreeSet<GroupId>,
    /// Stripes that cannot be decoded, so that nothing protects the pages still intact in them.
    broken: BTreeMap<StripeId, Stripe>,
}

fn blocks_of(group: GroupId) -> RangeInclusive<BlockId> {
    let [first, last] = [0, usize::MAX].map(|index| BlockId { group, index });
    first..=last
}

impl LostPages {
    pub fn load(index: &Index, geometry: &Geometry) -> Result<LostPages> {
        let mut list = LostPages::default();
        let add_group = |group, blocks: Vec<(u16, PageMask)>| {
            if !geometry.groups().contains(&group) {
                return Err(inconsistent(group));
            }
            for (index, pages) in blocks {
                let index = index.into();
                list.add(BlockId { group, index }, pages);
            }
            Ok(())
        };
        records::for_each(index, Kind::Damaged, add_group)?;
        list.unsaved.clear();
        Ok(list)
    }

    pub fn add(&mut self, block: BlockId, pages: PageMask) {
        self.set(block, self.get(block) | pages);
    }

    pub fn remove(&mut self, block: BlockId, pages: PageMask) {
        self.set(block, self.get(block) - pages);
    }

    pub fn get(&self, block: BlockId) -> PageMask {
        self.lost.get(&block).copied().unwrap_or_default()
    }

    pub fn set(&mut self, block: BlockId, pages: PageMask) {
        if self.get(block) != pages {
            self.lost.remove(&block);
            if !pages.is_empty() && self.lost.len() < MAX_LOST_BLOCKS {
                self.lost.insert(block, pages);
            }
            self.unsaved.insert(block.group);
        }
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> {
        self.lost.keys().copied()
    }

    pub fn note_broken(&mut self, stripe: Stripe) {
        if self.broken.len() < MAX_LOST_BLOCKS {
            self.broken.insert(stripe.id(), stripe);
        }
    }

    pub fn note_whole(&mut self, stripe: Stripe) {
        self.broken.remove(&stripe.id());
    }

    pub fn has_broken(&self) -> bool {
        !self.broken.is_empty()
    }

    pub fn has_any_in(&self, group: GroupId) -> bool {
        self.lost.range(blocks_of(group)).next().is_some()
    }

    pub fn take_broken(&mut self) -> impl Iterator<Item = Stripe> + use<> {
        std::mem::take(&mut self.broken).into_values()
    }

    pub fn is_empty(&self) -> bool {
        self.lost.is_empty()
    }

    pub fn is_saved(&self) -> bool {
        self.unsaved.is_empty()
    }

    /// Adds some of the unsaved records to `changes`.
    pub fn save(&mut self, changes: &mut ChangeSet) {
        for group in std::iter::from_fn(|| self.unsaved.pop_first()).take(SAVED_GROUPS_PER_COMMIT) {
            let blocks: Vec<_> = (self.lost.range(blocks_of(group)))
                .map(|(block, pages)| (block.index as u16, *pages))
                .collect();
            let value = (!blocks.is_empty()).then(|| records::encode(&blocks));
            changes.insert(records::key(Kind::Damaged, group), value);
        }
    }

    pub fn ranges(&self, addresses: Addresses) -> Vec<PageRange> {
        let mut ranges: Vec<PageRange> = Vec::new();
        for (block, pages) in &self.lost {
            for start in pages.iter().map(|page| addresses.address(*block, page)) {
                match ranges.last_mut() {
                    Some(range) if range.end() == start.0 => range.pages += 1,
                    _ => ranges.push(PageRange { start, pages: 1 }),
                }
            }
        }
        ranges
    }
}
