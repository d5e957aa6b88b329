//! The groups of a pool by their data columns and fullness, for choosing the ones that are cheapest to empty.

use std::collections::BTreeMap;

use mubfs_backends::{Column, Geometry, GroupId};

use super::group::FreeSpace;
use super::shares::Shares;
use super::table::PageTable;
use crate::pool::layout::DataColumns;

/// Groups count as equally full within one part in this many.
const FULLNESS_STEPS: u64 = 16;

/// What the groups of a class have in common.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Likeness {
    data_columns: u32,
    fullness: u64,
}

impl Likeness {
    fn of(free: FreeSpace, geometry: &Geometry) -> Likeness {
        let all_pages = free.all_blocks(geometry) * geometry.block_pages() as u64;
        Likeness {
            data_columns: free.data_columns.0,
            fullness: (FULLNESS_STEPS * free.used_pages(geometry)).div_ceil(all_pages.max(1)),
        }
    }

    fn data_columns(self) -> DataColumns {
        DataColumns(self.data_columns)
    }
}

#[derive(Clone, Copy)]
struct Class {
    groups: u64,
    used_pages: u64,
    /// Those below it have been chosen.
    next: GroupId,
}

impl Class {
    fn take(&mut self, groups: u64) -> u64 {
        let pages =
            (u128::from(self.used_pages) * u128::from(groups) / u128::from(self.groups)) as u64;
        (self.groups, self.used_pages) = (self.groups - groups, self.used_pages - pages);
        pages
    }
}

/// It goes out of date as the pool is written. That may lead to choosing a group that costs more to empty, but
/// not to one whose emptying gains nothing.
#[derive(Clone, Default)]
pub(super) struct Census {
    classes: BTreeMap<Likeness, Class>,
}

impl Census {
    pub fn add(&mut self, geometry: &Geometry, free: FreeSpace, groups: u64) {
        let class = (self.classes.entry(Likeness::of(free, geometry))).or_insert(Class {
            groups: 0,
            used_pages: 0,
            next: GroupId(0),
        });
        class.groups += groups;
        class.used_pages += groups * free.used_pages(geometry);
    }

    /// The class that removes the most excess for each page moved. Those that bear data on `urgent` come first.
    fn best(&self, shares: &Shares, urgent: Option<Column>) -> Option<Likeness> {
        let rank = |(likeness, class): (&Likeness, &Class)| {
            let data_columns = likeness.data_columns();
            let uses = shares.excesses(data_columns).count() as u64;
            let is_late = urgent.is_some_and(|column| !data_columns.contains(column));
            // The factor keeps the quotients apart where groups are small.
            let cost = (class.used_pages.checked_div(class.groups)? << 16).checked_div(uses)?;
            Some((is_late, cost, *likeness))
        };
        Some(self.classes.iter().filter_map(rank).min()?.2)
    }

    /// About how many pages must move for all of the excess to go.
    pub fn pages_to_move(&self, mut shares: Shares) -> u64 {
        let (mut rest, mut pages) = (self.clone(), 0);
        while let Some(likeness) = rest.best(&shares, None)
            && let Some(class) = rest.classes.get_mut(&likeness)
        {
            let groups = (shares.excesses(likeness.data_columns())).fold(class.groups, u64::min);
            pages += class.take(groups);
            shares.remove(likeness.data_columns(), groups);
        }
        pages
    }

    /// The group to empty next. It stays the next until `pass` is called.
    pub fn next(
        &mut self,
        table: &PageTable,
        shares: &Shares,
        urgent: Option<Column>,
    ) -> Option<(GroupId, FreeSpace)> {
        loop {
            let likeness = self.best(shares, urgent)?;
            let is_like = |free| Likeness::of(free, &table.geometry) == likeness;
            let class = self.classes.get_mut(&likeness)?;
            match table.free_space.first_from(class.next, is_like) {
                // A closed group shows no free space, so it looks full whatever it holds.
                Some((id, _)) if table.rebalance.closed.contains(&id) => class.next.0 = id.0 + 1,
                None => _ = self.classes.remove(&likeness),
                found => return found,
            }
        }
    }

    /// Takes a group that `next` has returned off its class.
    pub fn pass(&mut self, geometry: &Geometry, group: GroupId, free: FreeSpace) {
        if let Some(class) = self.classes.get_mut(&Likeness::of(free, geometry)) {
            class.take(1);
            class.next = GroupId(group.0 + 1);
        }
    }
}
