//! The groups in which this backend is known to be damaged.
//!
//! Every superblock lists them, so that healing goes on after an unmount or a crash. The backend adds
//! the damage that it finds, and reports it at the next probe. Only the pool, which does the healing,
//! takes a group off the list, and only after it has received that report.

use std::ops::Range;

use rangemap::RangeSet;

use crate::GroupId;

/// Beyond this, neighbouring ranges are joined with what lies between them.
const MAX_RANGES: usize = 256;

#[derive(Default)]
pub struct Suspects {
    unreported: RangeSet<GroupId>,
    /// The groups that a probe has reported, and those in the pool's latest list.
    known: RangeSet<GroupId>,
    /// How many probes have reported suspects.
    reports: u64,
}

fn add(set: &mut RangeSet<GroupId>, ranges: impl IntoIterator<Item = Range<GroupId>>) {
    set.extend(ranges.into_iter().filter(|range| !range.is_empty()));
    if set.len() > MAX_RANGES {
        let ranges: Vec<_> = std::mem::take(set).into_iter().collect();
        let neighbours = ranges.chunks(ranges.len().div_ceil(MAX_RANGES));
        set.extend(neighbours.map(|some| some[0].start..some[some.len() - 1].end));
    }
}

impl Suspects {
    pub fn found(&mut self, ranges: impl IntoIterator<Item = Range<GroupId>>) {
        add(&mut self.unreported, ranges);
    }

    pub fn report(&mut self) -> Vec<Range<GroupId>> {
        let ranges: Vec<_> = std::mem::take(&mut self.unreported).into_iter().collect();
        self.reports += u64::from(!ranges.is_empty());
        add(&mut self.known, ranges.iter().cloned());
        ranges
    }

    /// Takes the pool's list. Groups are dropped only if the pool has received all our reports.
    pub fn replace(&mut self, ranges: &[Range<GroupId>], reports: u64) {
        if reports == self.reports {
            self.known.clear();
        }
        add(&mut self.known, ranges.iter().cloned());
    }

    /// Drops groups that hold nothing any more.
    pub fn forget(&mut self, range: Range<GroupId>) {
        self.unreported.remove(range.clone());
        self.known.remove(range);
    }

    pub fn all(&self) -> Vec<Range<GroupId>> {
        let mut all = self.known.clone();
        add(&mut all, self.unreported.iter().cloned());
        all.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(number: u64) -> Range<GroupId> {
        GroupId(number)..GroupId(number + 1)
    }

    #[test]
    fn a_pool_clears_only_what_it_has_heard_of() {
        let mut suspects = Suspects::default();
        suspects.found([group(1)]);
        assert_eq!(suspects.report(), [group(1)]);
        suspects.found([group(3)]);
        suspects.replace(&[group(5)], 0);
        assert_eq!(suspects.all(), [1, 3, 5].map(group));
        suspects.replace(&[], 1);
        assert_eq!(suspects.all(), [group(3)]);
    }

    #[test]
    fn a_long_list_is_coarsened_and_drops_nothing() {
        let mut suspects = Suspects::default();
        (0..5000).for_each(|number| suspects.found([group(3 * number)]));
        let all = suspects.all();
        assert!(all.len() <= MAX_RANGES);
        assert!((0..5000).all(|n| all.iter().any(|range| range.contains(&GroupId(3 * n)))));
    }
}
