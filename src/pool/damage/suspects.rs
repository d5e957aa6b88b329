//! The stripes in which each backend is known to be damaged, and those that are due for a check.
//!
//! A stripe stays on a backend's list until a check has found its column there intact or healed
//! it. Each backend stores its own list, so that a remount forgets nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Instant;

use mubfs_backends::{Geometry, GroupId, LabelId, StripeId};
use rangemap::RangeSet;

use crate::background::Backoff;

/// A set with more ranges than this becomes one range, from its first stripe to its last.
const MAX_RANGES: usize = 1 << 16;
/// How many unhealed stripes a retry checks, to see whether the cause has gone away.
const SAMPLE_STRIPES: usize = 4;

/// Stripe numbers.
type Stripes = RangeSet<u64>;

#[derive(Default)]
pub(in crate::pool) struct Suspects {
    damaged: BTreeMap<LabelId, Stripes>,
    /// The backends whose stored lists are out of date.
    unsaved: BTreeSet<LabelId>,
    due: Stripes,
    /// The stripes that their last check could not heal.
    unhealed: Stripes,
    pub retries: Backoff,
}

fn insert(set: &mut Stripes, range: Range<u64>) {
    set.insert(range);
    if let (Some(first), Some(last), true) = (set.first(), set.last(), set.len() > MAX_RANGES) {
        set.insert(first.start..last.end);
    }
}

pub(in crate::pool) fn single(stripe: StripeId) -> Range<u64> {
    stripe.0..stripe.0 + 1
}

pub(in crate::pool) fn stripes_of(geometry: &Geometry, group: GroupId) -> Range<u64> {
    geometry.stripe(group, 0).0..geometry.stripe(GroupId(group.0 + 1), 0).0
}

/// The groups that have some of `stripes`, which is not empty.
pub(super) fn groups_around(geometry: &Geometry, stripes: &Range<u64>) -> Range<GroupId> {
    let group = |stripe| geometry.group_of(StripeId(stripe)).0;
    group(stripes.start)..GroupId(group(stripes.end - 1).0 + 1)
}

impl Suspects {
    /// Notes damage on a backend, and asks for a check.
    pub fn add(&mut self, label: LabelId, stripes: Range<u64>) {
        self.list(label, stripes.clone());
        self.ask_for_check(stripes);
    }

    fn list(&mut self, label: LabelId, stripes: Range<u64>) {
        let own = self.damaged.entry(label).or_default();
        if own.gaps(&stripes).next().is_some() {
            insert(own, stripes);
            self.unsaved.insert(label);
        }
    }

    fn unlist(&mut self, label: LabelId, stripes: Range<u64>) {
        if let Some(own) = (self.damaged.get_mut(&label)).filter(|own| own.overlaps(&stripes)) {
            own.remove(stripes);
            self.unsaved.insert(label);
        }
    }

    pub fn ask_for_check(&mut self, stripes: Range<u64>) {
        insert(&mut self.due, stripes);
    }

    /// Asks for a check of all known damage, since more of it may be healable now.
    pub fn reconsider(&mut self) {
        for stripes in self.damaged.values().flat_map(Stripes::iter) {
            insert(&mut self.due, stripes.clone());
        }
    }

    /// Forgets stripes that are not live.
    pub fn forget(&mut self, stripes: Range<u64>) {
        if stripes.is_empty() {
            return;
        }
        for label in Vec::from_iter(self.damaged.keys().copied()) {
            self.unlist(label, stripes.clone());
        }
        self.due.remove(stripes.clone());
        self.unhealed.remove(stripes);
    }

    /// Forgets the backends that are no longer part of the pool.
    pub fn retain(&mut self, is_seated: impl Fn(LabelId) -> bool) {
        self.damaged.retain(|label, _| is_seated(*label));
    }

    pub fn first_due(&self) -> Option<Range<u64>> {
        self.due.first().cloned()
    }

    pub fn is_due(&self, stripe: StripeId) -> bool {
        self.due.contains(&stripe.0)
    }

    /// Call this before reading a stripe for a check.
    pub fn begin_check(&mut self, stripe: StripeId) {
        self.due.remove(single(stripe));
    }

    /// Takes the outcome of a check: for each backend that it covered, whether that is sound now.
    pub fn end_check(&mut self, stripe: StripeId, outcomes: &[(LabelId, bool)]) {
        // If the stripe is due again, damage was found during the check, which may not have seen it.
        let is_final = !self.is_due(stripe);
        for (label, is_sound) in outcomes {
            match is_sound {
                true if is_final => self.unlist(*label, single(stripe)),
                true => {}
                false => self.list(*label, single(stripe)),
            }
        }
        if outcomes.iter().all(|(_, is_sound)| *is_sound) {
            self.unhealed.remove(single(stripe));
        } else if !self.unhealed.contains(&stripe.0) {
            insert(&mut self.unhealed, single(stripe));
            self.retries.reset();
            self.retries.fail(Instant::now());
        }
    }

    pub fn is_empty(&self) -> bool {
        self.damaged.values().all(Stripes::is_empty)
    }

    pub fn is_damaged(&self, label: LabelId, stripe: StripeId) -> bool {
        (self.damaged.get(&label)).is_some_and(|own| own.contains(&stripe.0))
    }

    /// The suspect stripes, split into ranges within which the same backends are damaged.
    pub fn pieces(&self) -> Vec<Range<u64>> {
        let ranges = self.damaged.values().flat_map(Stripes::iter);
        let bounds = BTreeSet::from_iter(ranges.flat_map(|range| [range.start, range.end]));
        let pieces = bounds.iter().zip(bounds.iter().skip(1));
        let is_suspect = |piece: &Range<u64>| self.damaged.values().any(|own| own.overlaps(piece));
        (pieces.map(|(start, end)| *start..*end).filter(is_suspect)).collect()
    }

    pub fn is_unhealed(&self, stripe: StripeId) -> bool {
        self.unhealed.contains(&stripe.0)
    }

    /// A few of the stripes that could not be healed, in order.
    pub fn sample_unhealed(&self, rng: &mut fastrand::Rng) -> BTreeSet<StripeId> {
        let mut draw = |_| {
            let range = rng.choice(Vec::from_iter(self.unhealed.iter()))?;
            Some(StripeId(rng.u64(range.clone())))
        };
        (0..SAMPLE_STRIPES).map_while(&mut draw).collect()
    }

    /// How many of a backend's stripes await healing, and how many a check could not heal.
    pub fn count(&self, label: LabelId) -> (u64, u64) {
        let own = || self.damaged.get(&label).into_iter().flat_map(Stripes::iter);
        let length = |range: Range<u64>| range.end - range.start;
        let all: u64 = own().cloned().map(length).sum();
        let waiting = own()
            .flat_map(|range| self.unhealed.gaps(range))
            .map(length);
        let waiting = waiting.sum();
        (waiting, all - waiting)
    }

    pub fn mark_unsaved(&mut self, label: LabelId) {
        self.unsaved.insert(label);
    }

    /// The groups with suspects that a backend should store, or `None` if its stored list is up to date.
    pub fn take_unsaved(
        &mut self,
        label: LabelId,
        geometry: &Geometry,
    ) -> Option<Vec<Range<GroupId>>> {
        self.unsaved.take(&label)?;
        let own = self.damaged.get(&label).into_iter().flat_map(Stripes::iter);
        let groups = own.map(|stripes| groups_around(geometry, stripes));
        Some(RangeSet::from_iter(groups).into_iter().collect())
    }
}
