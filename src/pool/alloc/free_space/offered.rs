//! Which regions have each kind of free space.
//!
//! In an aged pool most regions have several kinds. So one entry stands for 64 regions, with a bit for each.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::{Offer, Offers};

const WORD_REGIONS: u64 = u64::BITS as u64;

/// The number of a region's word, and its bit there.
fn place_of(region: u64) -> (u64, u64) {
    (region / WORD_REGIONS, 1 << (region % WORD_REGIONS))
}

/// No word is zero.
#[derive(Default, PartialEq, Eq)]
pub(super) struct Offered(BTreeMap<(Offer, u64), u64>);

impl Offered {
    /// `regions` are in the order of their numbers.
    pub fn of(regions: &[(u64, Offers)]) -> Offered {
        let mut offered = Offered::default();
        for row in regions.chunk_by(|left, right| place_of(left.0).0 == place_of(right.0).0) {
            let any = (row.iter()).fold(Offers::default(), |any, (_, own)| any.with(*own));
            for offer in any.without(Offers::default()) {
                let having = row.iter().filter(|(_, own)| own.has(offer));
                let word = having.fold(0, |word, (region, _)| word | place_of(*region).1);
                offered.0.insert((offer, place_of(row[0].0).0), word);
            }
        }
        offered
    }

    pub fn insert(&mut self, offer: Offer, region: u64) {
        let (number, bit) = place_of(region);
        *self.0.entry((offer, number)).or_default() |= bit;
    }

    pub fn remove(&mut self, offer: Offer, region: u64) {
        let (number, bit) = place_of(region);
        match self.0.get_mut(&(offer, number)) {
            Some(word) if *word != bit => *word &= !bit,
            _ => _ = self.0.remove(&(offer, number)),
        }
    }

    /// The regions in `range` that have `offer`, in order.
    pub fn regions(
        &self,
        offer: Offer,
        range: RangeInclusive<u64>,
    ) -> impl DoubleEndedIterator<Item = u64> {
        let [first, last] = [range.start(), range.end()].map(|own| (offer, place_of(*own).0));
        let set = |(&(_, number), &word): (&(Offer, u64), &u64)| {
            let places = word.trailing_zeros()..u64::BITS - word.leading_zeros();
            (places.filter(move |place| word >> place & 1 == 1))
                .map(move |place| number * WORD_REGIONS + u64::from(place))
        };
        (self.0.range(first..=last).flat_map(set)).filter(move |own| range.contains(own))
    }

    /// The least offer from `least` on that any region has.
    pub fn first_from(&self, least: Offer) -> Option<Offer> {
        Some(self.0.range((least, 0)..).next()?.0.0)
    }

    #[cfg(test)]
    pub fn entries(&self) -> usize {
        self.0.len()
    }
}
