//! The free space of all groups, arranged so that finding some takes no search of the pool.
//!
//! Groups are kept by *region*. For each kind of free space, a set lists the regions that offer it, so a
//! search looks through the groups of one region only.

mod offered;
mod region;
mod saved;
#[cfg(test)]
mod tests;

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::ops::Range;

use mubfs_backends::{Column, GroupId, bits};
use rangemap::RangeSet;

use self::offered::Offered;
use self::region::REGION_GROUPS;
pub(super) use self::region::Region;
use self::saved::PackedRegion;
pub(super) use self::saved::SavedRegion;
use super::group::FreeSpace;

const ALL_GROUPS: Range<u64> = 0..u64::MAX;

/// A kind of free space that a group may have.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Offer {
    FreshStripe,
    /// All of its stripes are fresh.
    WholeGroup,
    Block,
    AnyGap,
    /// Its longest gap has this many pages, which is less than a block's.
    LongestGap(u8),
}

/// A set of offers.
#[derive(Clone, Copy, Default, PartialEq, Eq, borsh::BorshSerialize, borsh::BorshDeserialize)]
struct Offers {
    /// A bit for each of `KINDS`.
    kinds: u64,
    /// A bit for each length.
    longest_gaps: u64,
}

impl Offers {
    const KINDS: [Offer; 4] = [
        Offer::FreshStripe,
        Offer::WholeGroup,
        Offer::Block,
        Offer::AnyGap,
    ];

    fn of(region: &Region, group_stripes: u32) -> Offers {
        let mut offers = Offers::default();
        for free in region.states() {
            for (bit, kind) in Offers::KINDS.into_iter().enumerate() {
                offers.kinds |= u64::from(kind.is_in(free, group_stripes)) << bit;
            }
            offers.longest_gaps |= u64::from(free.longest_gap > 0) << free.longest_gap;
        }
        offers
    }

    fn with(self, other: Offers) -> Offers {
        Offers {
            kinds: self.kinds | other.kinds,
            longest_gaps: self.longest_gaps | other.longest_gaps,
        }
    }

    fn has(self, offer: Offer) -> bool {
        match offer {
            Offer::LongestGap(pages) => self.longest_gaps >> pages & 1 == 1,
            _ => bits(self.kinds).any(|bit| Offers::KINDS[bit] == offer),
        }
    }

    fn without(self, other: Offers) -> impl Iterator<Item = Offer> {
        let kinds = bits(self.kinds & !other.kinds).map(|bit| Offers::KINDS[bit]);
        let lengths = bits(self.longest_gaps & !other.longest_gaps);
        kinds.chain(lengths.map(|pages| Offer::LongestGap(pages as u8)))
    }
}

impl Offer {
    fn is_in(self, free: FreeSpace, group_stripes: u32) -> bool {
        match self {
            Offer::FreshStripe => free.fresh_stripes > 0,
            Offer::WholeGroup => u32::from(free.fresh_stripes) == group_stripes,
            Offer::Block => free.blocks > 0,
            Offer::AnyGap => free.gap_pages > 0,
            Offer::LongestGap(pages) => free.longest_gap == pages,
        }
    }
}

/// The number of a group's region, and its place there.
pub(super) fn region_of(group: GroupId) -> (u64, usize) {
    let size = REGION_GROUPS as u64;
    (group.0 / size, (group.0 % size) as usize)
}

/// The groups of the region `number` that lie in `range`, each with its free space if it has host space.
fn groups_within(
    (number, region): (u64, &Region),
    range: Range<GroupId>,
) -> impl DoubleEndedIterator<Item = (GroupId, FreeSpace)> {
    let own = Region::groups(number);
    let groups = (range.start.max(own.start).0..range.end.min(own.end).0).map(GroupId);
    groups.filter_map(|group| Some((group, region.get(region_of(group).1)?)))
}

#[derive(Default)]
struct HeldRegion {
    offers: Offers,
    /// What `region` is made from at its first use.
    packed: PackedRegion,
    region: OnceCell<Box<Region>>,
}

impl HeldRegion {
    fn region(&self) -> &Region {
        self.region.get_or_init(|| self.packed.unpack())
    }

    fn region_mut(&mut self) -> &mut Region {
        self.region();
        self.packed = PackedRegion::default();
        self.region.get_mut().expect("it was just unpacked")
    }
}

/// Sums over the groups that have host space.
#[derive(Default, PartialEq, Eq)]
pub(super) struct Totals {
    count: u64,
    pub whole_blocks: u64,
    pub gap_pages: u64,
    /// For each column, the groups in which it bears data.
    bearing: [u64; 32],
}

impl Totals {
    /// Applies `change` to each total, with a group's part in it.
    fn tally(&mut self, free: FreeSpace, change: impl Fn(&mut u64, u64)) {
        change(&mut self.count, 1);
        change(&mut self.whole_blocks, free.whole_blocks());
        change(&mut self.gap_pages, free.gap_pages.into());
        (free.data_columns.columns()).for_each(|own| change(&mut self.bearing[own.index()], 1));
    }
}

/// Holds every group that has host space, whether or not anything is stored in it.
pub(super) struct FreeSpaceMap {
    regions: BTreeMap<u64, HeldRegion>,
    offered: Offered,
    /// The groups that have no host space.
    vacant: RangeSet<u64>,
    group_stripes: u32,
    pub totals: Totals,
}

impl FreeSpaceMap {
    pub fn new(group_stripes: u32) -> FreeSpaceMap {
        FreeSpaceMap {
            regions: BTreeMap::new(),
            offered: Offered::default(),
            vacant: RangeSet::from([ALL_GROUPS]),
            group_stripes,
            totals: Totals::default(),
        }
    }

    pub fn get(&self, group: GroupId) -> Option<FreeSpace> {
        let (number, place) = region_of(group);
        self.regions.get(&number)?.region().get(place)
    }

    pub fn set(&mut self, group: GroupId, free: FreeSpace) {
        if self.replace(group, Some(free)).is_none() {
            self.vacant.remove(group.0..group.0 + 1);
        }
    }

    pub fn remove(&mut self, group: GroupId) {
        self.replace(group, None);
        self.vacant.insert(group.0..group.0 + 1);
    }

    pub fn region_numbers(&self) -> impl Iterator<Item = u64> {
        self.regions.keys().copied()
    }

    /// A copy of a region, in which the groups that hold nothing have no host space.
    pub fn in_use(&self, number: u64) -> Region {
        let mut region =
            (self.regions.get(&number)).map_or_else(Region::default, |own| own.region().clone());
        let all = Region::groups(number);
        for empty in self.offering(Offer::WholeGroup, all.start.0..all.end.0) {
            region.set(region_of(empty).1, None);
        }
        region
    }

    /// Whether both have the same groups in the same states.
    pub fn agrees_with(&self, other: &FreeSpaceMap) -> bool {
        let mut groups = self.ids(GroupId(ALL_GROUPS.start)..GroupId(ALL_GROUPS.end));
        (&self.totals, &self.offered, &self.vacant)
            == (&other.totals, &other.offered, &other.vacant)
            && groups.all(|group| self.get(group) == other.get(group))
    }

    /// Returns the group's state before.
    fn replace(&mut self, group: GroupId, new: Option<FreeSpace>) -> Option<FreeSpace> {
        let (number, place) = region_of(group);
        let held = self.regions.entry(number).or_default();
        let region = held.region_mut();
        let old = region.get(place);
        region.set(place, new);
        let (offers, is_used) = (
            Offers::of(region, self.group_stripes),
            region.states().next().is_some(),
        );
        let before = std::mem::replace(&mut held.offers, offers);
        for offer in before.without(offers) {
            self.offered.remove(offer, number);
        }
        (offers.without(before)).for_each(|offer| self.offered.insert(offer, number));
        if !is_used {
            self.regions.remove(&number);
        }
        old.inspect(|old| self.totals.tally(*old, |total, part| *total -= part));
        new.inspect(|new| self.totals.tally(*new, |total, part| *total += part));
        old
    }

    /// The groups in `range` that have `offer`, in order.
    fn offering(
        &self,
        offer: Offer,
        range: Range<u64>,
    ) -> impl DoubleEndedIterator<Item = GroupId> {
        let [first, last] = [range.start, range.end].map(|own| region_of(GroupId(own)).0);
        self.offered
            .regions(offer, first..=last)
            .flat_map(move |number| {
                let range = GroupId(range.start)..GroupId(range.end);
                groups_within((number, self.regions[&number].region()), range)
            })
            .filter_map(move |(group, free)| offer.is_in(free, self.group_stripes).then_some(group))
    }

    pub fn with_fresh_stripes(&self) -> impl Iterator<Item = GroupId> {
        self.offering(Offer::FreshStripe, ALL_GROUPS)
    }

    /// The highest group below `end` that holds nothing.
    pub fn empty_below(&self, end: GroupId) -> Option<(GroupId, FreeSpace)> {
        let group = self.offering(Offer::WholeGroup, 0..end.0).next_back()?;
        Some((group, self.get(group)?))
    }

    pub fn with_block(&self) -> Option<GroupId> {
        self.offering(Offer::Block, ALL_GROUPS).next()
    }

    /// The group whose longest gap fits `pages` most tightly.
    pub fn with_gap(&self, pages: usize) -> Option<GroupId> {
        let fitting = self.offered.first_from(Offer::LongestGap(pages as u8))?;
        self.offering(fitting, ALL_GROUPS).next()
    }

    pub fn first_with_gap(&self, from: GroupId) -> Option<GroupId> {
        self.offering(Offer::AnyGap, from.0..u64::MAX).next()
    }

    /// The first group from `first` on whose free space `is_wanted`.
    pub fn first_from(
        &self,
        first: GroupId,
        is_wanted: impl Fn(FreeSpace) -> bool,
    ) -> Option<(GroupId, FreeSpace)> {
        let regions = self.regions.range(region_of(first).0..);
        (regions.map(|(number, held)| (*number, held.region())))
            .filter(|(_, region)| region.states().any(&is_wanted))
            .flat_map(|own| groups_within(own, first..GroupId(u64::MAX)))
            .find(|(_, free)| is_wanted(*free))
    }

    /// Visits the distinct states of `count` regions from the number `first` on, each with the groups that have
    /// it. Returns the number of the next region, if there is one.
    pub fn count_states(
        &self,
        first: u64,
        count: usize,
        mut visit: impl FnMut(FreeSpace, u64),
    ) -> Option<u64> {
        let mut regions = self.regions.range(first..);
        for (_, held) in regions.by_ref().take(count) {
            (held.region().counted_states()).for_each(|(free, groups)| visit(free, groups));
        }
        regions.next().map(|(number, _)| *number)
    }

    /// The lowest `count` groups that have no host space.
    pub fn vacant(&self, count: usize) -> Vec<GroupId> {
        let groups = self.vacant.iter().cloned().flatten();
        groups.take(count).map(GroupId).collect()
    }

    /// The longest range of groups without host space around `group`, which is one of them.
    pub fn unused_around(&self, group: GroupId) -> Range<GroupId> {
        let around = self.vacant.get(&group.0);
        around.map_or(group..group, |own| GroupId(own.start)..GroupId(own.end))
    }

    /// All ranges of groups without host space.
    pub fn unused(&self) -> Vec<Range<GroupId>> {
        let ranges = self.vacant.iter();
        Vec::from_iter(ranges.map(|own| GroupId(own.start)..GroupId(own.end)))
    }

    /// The groups in `range` that have host space.
    pub fn ids<'a>(&'a self, range: Range<GroupId>) -> impl Iterator<Item = GroupId> + 'a {
        let (first, last) = (region_of(range.start).0, region_of(range.end).0);
        let regions = self.regions.range(first..=last.max(first));
        let within = move |(number, held): (&u64, &'a HeldRegion)| {
            groups_within((*number, held.region()), range.clone())
        };
        regions.flat_map(within).map(|(group, _)| group)
    }

    pub fn count(&self) -> u64 {
        self.totals.count
    }

    /// At least the number of groups from `first` on, found without counting.
    pub fn most_from(&self, first: GroupId) -> u64 {
        let end = self.vacant.last().map_or(u64::MAX, |last| last.start);
        end.saturating_sub(first.0).min(self.totals.count)
    }

    pub fn bearing(&self, column: Column) -> u64 {
        self.totals.bearing[column.index()]
    }

    /// Data-bearing columns, summed over the groups.
    pub fn total_width(&self) -> u64 {
        self.totals.bearing.iter().sum()
    }
}
