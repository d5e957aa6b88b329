//! The free space of all groups, arranged so that finding some takes no search.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use mubfs_backends::{Column, GroupId};

use super::group::FreeSpace;

/// Holds every group that has host space, whether or not anything is stored in it.
#[derive(Default)]
pub(super) struct FreeSpaceMap {
    groups: BTreeMap<GroupId, FreeSpace>,
    with_fresh_stripes: BTreeSet<GroupId>,
    /// Those whose stripes are all fresh.
    empty: BTreeSet<GroupId>,
    group_stripes: u32,
    with_blocks: BTreeSet<GroupId>,
    with_gaps: BTreeSet<(u8, GroupId)>,
    /// No group below this is vacant.
    lowest_vacant: GroupId,
    pub whole_blocks: u64,
    pub gap_pages: u64,
    /// For each column, the groups in which it bears data.
    bearing: [u64; 32],
}

impl FreeSpaceMap {
    pub fn new(group_stripes: u32) -> FreeSpaceMap {
        FreeSpaceMap {
            group_stripes,
            ..FreeSpaceMap::default()
        }
    }

    pub fn get(&self, group: GroupId) -> Option<FreeSpace> {
        self.groups.get(&group).copied()
    }

    pub fn set(&mut self, group: GroupId, free: FreeSpace) {
        self.unlist(group);
        if free.fresh_stripes > 0 {
            self.with_fresh_stripes.insert(group);
        }
        if u32::from(free.fresh_stripes) == self.group_stripes {
            self.empty.insert(group);
        }
        if free.blocks > 0 {
            self.with_blocks.insert(group);
        }
        if free.longest_gap > 0 {
            self.with_gaps.insert((free.longest_gap, group));
        }
        self.whole_blocks += free.whole_blocks();
        self.gap_pages += u64::from(free.gap_pages);
        (free.data_columns.columns()).for_each(|column| self.bearing[column.index()] += 1);
        self.groups.insert(group, free);
    }

    fn unlist(&mut self, group: GroupId) {
        let Some(old) = self.get(group) else { return };
        self.with_fresh_stripes.remove(&group);
        self.empty.remove(&group);
        self.with_blocks.remove(&group);
        self.with_gaps.remove(&(old.longest_gap, group));
        self.whole_blocks -= old.whole_blocks();
        self.gap_pages -= u64::from(old.gap_pages);
        (old.data_columns.columns()).for_each(|column| self.bearing[column.index()] -= 1);
    }

    pub fn remove(&mut self, group: GroupId) {
        self.unlist(group);
        self.groups.remove(&group);
        self.lowest_vacant = self.lowest_vacant.min(group);
    }

    pub fn with_fresh_stripes(&self) -> impl Iterator<Item = GroupId> {
        self.with_fresh_stripes.iter().copied()
    }

    /// The highest group below `end` that holds nothing.
    pub fn empty_below(&self, end: GroupId) -> Option<(GroupId, FreeSpace)> {
        let group = *self.empty.range(..end).next_back()?;
        Some((group, self.get(group)?))
    }

    pub fn with_block(&self) -> Option<GroupId> {
        self.with_blocks.first().copied()
    }

    /// The group whose longest gap fits `pages` most tightly.
    pub fn with_gap(&self, pages: usize) -> Option<GroupId> {
        let mut fitting = self.with_gaps.range((pages as u8, GroupId(0))..);
        fitting.next().map(|(_, group)| *group)
    }

    pub fn first_with_gap(&self, from: GroupId) -> Option<GroupId> {
        let mut groups = self.groups.range(from..);
        groups
            .find(|(_, free)| free.gap_pages > 0)
            .map(|(id, _)| *id)
    }

    /// The lowest `count` groups that have no host space.
    pub fn vacant(&mut self, count: usize) -> Vec<GroupId> {
        let candidates = (self.lowest_vacant.0..).map(GroupId);
        let vacant = candidates.filter(|group| !self.groups.contains_key(group));
        let vacant: Vec<_> = vacant.take(count).collect();
        self.lowest_vacant = vacant.first().copied().unwrap_or(self.lowest_vacant);
        vacant
    }

    /// The longest range of groups without host space around `group`, which is one of them.
    pub fn unused_around(&self, group: GroupId) -> Range<GroupId> {
        let before = self.groups.range(..group).next_back();
        let after = self.groups.range(group..).next();
        GroupId(before.map_or(0, |(id, _)| id.0 + 1))
            ..after.map_or(GroupId(u64::MAX), |(id, _)| *id)
    }

    /// All ranges of groups without host space.
    pub fn unused(&self) -> Vec<Range<GroupId>> {
        let starts = [0].into_iter().chain(self.groups.keys().map(|id| id.0 + 1));
        let ends = self.groups.keys().copied().chain([GroupId(u64::MAX)]);
        let ranges = starts.zip(ends).map(|(start, end)| GroupId(start)..end);
        ranges.filter(|range| !range.is_empty()).collect()
    }

    pub fn ids(&self, range: Range<GroupId>) -> impl Iterator<Item = GroupId> {
        let range = range.start..range.end.max(range.start);
        self.groups.range(range).map(|(id, _)| *id)
    }

    pub fn count(&self) -> u64 {
        self.groups.len() as u64
    }

    /// At least the number of groups from `first` on, found without counting.
    pub fn most_from(&self, first: GroupId) -> u64 {
        let end = self.groups.last_key_value().map_or(0, |(id, _)| id.0 + 1);
        end.saturating_sub(first.0).min(self.count())
    }

    pub fn bearing(&self, column: Column) -> u64 {
        self.bearing[column.index()]
    }

    /// Data-bearing columns, summed over the groups.
    pub fn total_width(&self) -> u64 {
        self.bearing.iter().sum()
    }
}
