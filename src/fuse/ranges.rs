//! A set of offsets in bounded memory. When it has too many ranges it merges some, so it may hold
//! offsets that were never added.

use std::ops::Range;

use rangemap::RangeSet;

/// Past this many ranges, the two that are nearest become one.
const MAX_RANGES: usize = 256;

#[derive(Default)]
pub(super) struct Ranges(RangeSet<u64>);

impl Ranges {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first range that ends after `offset`.
    pub(super) fn first_from(&self, offset: u64) -> Option<Range<u64>> {
        self.0.overlapping(offset..u64::MAX).next().cloned()
    }

    pub(super) fn insert(&mut self, new: Range<u64>) {
        if !new.is_empty() {
            self.0.insert(new);
            self.bound();
        }
    }

    pub(super) fn remove(&mut self, gone: Range<u64>) {
        if !gone.is_empty() {
            self.0.remove(gone);
            self.bound();
        }
    }

    fn bound(&mut self) {
        if self.0.len() > MAX_RANGES {
            let neighbours = self.0.iter().zip(self.0.iter().skip(1));
            let gaps = neighbours.map(|(left, right)| left.end..right.start);
            let smallest = gaps.min_by_key(|gap| gap.end - gap.start);
            self.0.extend(smallest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Which offsets below `limit` random changes should leave in the set, and which they do.
    fn after_random_changes(limit: u64) -> (Vec<bool>, Vec<bool>) {
        let mut rng = fastrand::Rng::with_seed(limit);
        let (mut ranges, mut expected) = (Ranges::default(), vec![false; limit as usize]);
        for _ in 0..3000 {
            let (start, inserts) = (rng.u64(..limit - 8), rng.bool());
            let range = start..start + rng.u64(..8);
            expected[range.start as usize..range.end as usize].fill(inserts);
            match inserts {
                true => ranges.insert(range),
                false => ranges.remove(range),
            }
            assert!(ranges.0.len() <= MAX_RANGES);
        }
        let has = |offset| (ranges.first_from(offset)).is_some_and(|range| range.start <= offset);
        (expected, (0..limit).map(has).collect())
    }

    #[test]
    fn a_small_set_is_exact() {
        let (expected, found) = after_random_changes(500);
        assert_eq!(expected, found);
    }

    #[test]
    fn a_large_set_loses_nothing() {
        let (expected, found) = after_random_changes(100_000);
        assert!(expected != found);
        assert!((expected.iter().zip(found)).all(|(expected, found)| found || !expected));
    }
}
