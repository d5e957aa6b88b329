//! A set of offsets in bounded memory. When it has too many ranges it merges some, so it may hold
//! offsets that were never added.

use std::ops::Range;

/// Past this many ranges, the two that are nearest become one.
const MAX_RANGES: usize = 256;

/// Its ranges are in order, and neither empty nor touching.
#[derive(Default)]
pub(super) struct Ranges(Vec<Range<u64>>);

impl Ranges {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first range that ends after `offset`.
    pub(super) fn first_from(&self, offset: u64) -> Option<Range<u64>> {
        let place = self.0.partition_point(|range| range.end <= offset);
        self.0.get(place).cloned()
    }

    pub(super) fn insert(&mut self, new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        let first = self.0.partition_point(|range| range.end < new.start);
        let end = self.0.partition_point(|range| range.start <= new.end);
        let joined = self.0[first..end].iter().fold(new, |joined, range| {
            joined.start.min(range.start)..joined.end.max(range.end)
        });
        self.0.splice(first..end, [joined]);
        self.bound();
    }

    pub(super) fn remove(&mut self, gone: Range<u64>) {
        if gone.is_empty() {
            return;
        }
        let sides = |range: &Range<u64>| {
            let before = range.start..range.end.min(gone.start);
            [before, range.start.max(gone.end)..range.end]
        };
        let left = self.0.iter().flat_map(sides);
        self.0 = left.filter(|range| !range.is_empty()).collect();
        self.bound();
    }

    fn bound(&mut self) {
        let gap_before = |place: &usize| self.0[*place].start - self.0[place - 1].end;
        if self.0.len() > MAX_RANGES
            && let Some(place) = (1..self.0.len()).min_by_key(gap_before)
        {
            self.0[place - 1].end = self.0.remove(place).end;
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
