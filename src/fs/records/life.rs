//! Sets of generations, which say which snapshots see some pages.

use std::ops::RangeInclusive;

use borsh::{BorshDeserialize, BorshSerialize};

/// The number of a snapshot. A later snapshot has a higher one.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub(in crate::fs) struct Generation(pub u64);

impl Generation {
    pub const FIRST: Self = Self(1);
    pub const LAST: Self = Self(u64::MAX);
}

/// Inclusive ranges of generations, in ascending order. There is more than one only after a rollback.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(in crate::fs) struct Life(Vec<(Generation, Generation)>);

impl Life {
    /// `first` and all after it.
    pub fn since(first: Generation) -> Self {
        Self(vec![(first, Generation::LAST)])
    }

    /// `None` if there are no `ranges`.
    pub fn of(ranges: impl Iterator<Item = RangeInclusive<Generation>>) -> Option<Self> {
        let ranges = Vec::from_iter(ranges.map(RangeInclusive::into_inner));
        (!ranges.is_empty()).then_some(Self(ranges))
    }

    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<Generation>> {
        self.0.iter().map(|(first, last)| *first..=*last)
    }

    pub fn contains(&self, generation: Generation) -> bool {
        self.ranges().any(|range| range.contains(&generation))
    }

    pub fn last(&self) -> Generation {
        self.0.last().map_or(Generation::FIRST, |(_, last)| *last)
    }

    /// The part up to `last`, if there is one.
    pub fn until(&self, last: Generation) -> Option<Self> {
        let clipped = (self.ranges()).map(|range| *range.start()..=last.min(*range.end()));
        Self::of(clipped.filter(|range| !range.is_empty()))
    }

    /// This, with `first` and all after it.
    pub fn and_since(mut self, first: Generation) -> Self {
        self.0.push((first, Generation::LAST));
        self
    }
}
