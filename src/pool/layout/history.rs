//! What changed when: the records that tell which parts of a stale backend are still good.
//!
//! `ChangedStripes` lists the stripes that a returning backend has to be sent. `UpdatedBlocks` is
//! finer: it lists the blocks that must not be read from that backend until then. It leaves out
//! fresh stripes. A backend that missed one cannot return old data for it, since its cells there
//! belong to another allocation and fail verification.

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{GroupId, TxnId};

use super::records;
use super::records::Kind;
use crate::index::{ChangeSet, Index};
use crate::pool::error::Result;

/// Every commit rewrites the steps of `UpdatedBlocks`, so few are kept. There are more than this
/// only while merging two would make the answer for an absent backend less exact.
const USUAL_STEPS: usize = 3;
const MAX_STEPS: usize = 8;

/// Which stripes of a group changed when.
#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
pub(in crate::pool) struct ChangedStripes {
    /// Stripes outside `stripes` have not changed after this.
    base: TxnId,
    /// No stripe has changed after this.
    last: TxnId,
    stripes: u64,
}

impl ChangedStripes {
    /// Notes that `txn` changes `stripes`. Every backend is known to hold all up to `horizon`.
    fn note(&mut self, txn: TxnId, stripes: u64, horizon: TxnId) {
        if self.last <= horizon {
            (self.base, self.stripes) = (self.last, 0);
        }
        self.last = txn;
        self.stripes |= stripes;
    }

    /// A mask that includes every stripe changed after `since`.
    pub fn after(self, since: TxnId) -> u64 {
        match since {
            since if self.last <= since => 0,
            since if self.base <= since => self.stripes,
            _ => u64::MAX,
        }
    }
}

/// A set of a group's blocks, a bit for each.
#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
struct Blocks(Vec<u8>);

impl Blocks {
    fn contains(&self, block: usize) -> bool {
        (self.0.get(block / 8)).is_some_and(|byte| byte >> (block % 8) & 1 == 1)
    }

    fn insert(&mut self, block: usize) {
        self.0.resize(self.0.len().max(block / 8 + 1), 0);
        self.0[block / 8] |= 1 << (block % 8);
    }

    fn add(&mut self, other: &Blocks) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        (self.0.iter_mut().zip(&other.0)).for_each(|(own, other)| *own |= other);
    }

    fn remove(&mut self, other: &Blocks) {
        (self.0.iter_mut().zip(&other.0)).for_each(|(own, other)| *own &= !other);
        while self.0.pop_if(|byte| *byte == 0).is_some() {}
    }
}

/// Which blocks of a group were updated in place when.
#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
struct UpdatedBlocks {
    /// `ChangedStripes::last` when this record was written. If the two differ, an older release has
    /// since written to the group without updating this record, which is then ignored.
    last: TxnId,
    /// The record knows of all updates after this.
    floor: TxnId,
    /// Oldest first. Each step is a transaction, and blocks whose last update was in it or before it.
    steps: Vec<(TxnId, Blocks)>,
}

impl UpdatedBlocks {
    fn note(&mut self, txn: TxnId, written: &Written, absent_since: &[TxnId]) {
        self.last = txn;
        self.steps.retain_mut(|(_, blocks)| {
            blocks.remove(&written.blocks);
            !blocks.0.is_empty()
        });
        if !written.updated.0.is_empty() {
            self.steps.push((txn, written.updated.clone()));
        }
        while let Some(place) = self.step_to_merge(absent_since) {
            let (_, blocks) = self.steps.remove(place);
            self.steps[place].1.add(&blocks);
        }
    }

    /// The step to merge into the next one, chosen to lose the least precision. The newest step is
    /// never merged, since a backend may be about to miss its transaction.
    fn step_to_merge(&self, absent_since: &[TxnId]) -> Option<usize> {
        let count = self.steps.len();
        if count <= USUAL_STEPS {
            return None;
        }
        let cost = |place: &usize| {
            let span = self.steps[*place].0..self.steps[place + 1].0;
            let matters = absent_since.iter().any(|since| span.contains(since));
            (matters, span.end.0.saturating_sub(span.start.0))
        };
        let cheapest = (0..count - 2).rev().min_by_key(cost)?;
        (count > MAX_STEPS || !cost(&cheapest).0).then_some(cheapest)
    }
}

/// What one transaction writes in one group.
#[derive(Default)]
pub(in crate::pool) struct Written {
    stripes: u64,
    blocks: Blocks,
    /// Those of the blocks that are updated in place.
    updated: Blocks,
}

impl Written {
    /// Adds a block of the stripe at `place`.
    pub fn add(&mut self, place: usize, block: usize, is_in_place: bool) {
        self.stripes |= 1 << place;
        self.blocks.insert(block);
        if is_in_place {
            self.updated.insert(block);
        }
    }
}

/// Both records of one group.
#[derive(Default)]
pub(in crate::pool) struct GroupHistory {
    changed: ChangedStripes,
    updated: UpdatedBlocks,
}

impl GroupHistory {
    pub fn get(index: &Index, group: GroupId) -> Result<GroupHistory> {
        let changed: ChangedStripes =
            records::get(index, Kind::ChangedStripes, group)?.unwrap_or_default();
        let stored: Option<UpdatedBlocks> = records::get(index, Kind::UpdatedBlocks, group)?;
        let updated = stored.filter(|record| record.last == changed.last);
        let updated = updated.unwrap_or(UpdatedBlocks {
            floor: changed.last,
            ..UpdatedBlocks::default()
        });
        Ok(GroupHistory { changed, updated })
    }

    /// Notes what `txn` writes. The backends that are away or behind hold all up to `absent_since`.
    pub fn note(&mut self, txn: TxnId, written: &Written, absent_since: &[TxnId]) {
        let horizon = absent_since.iter().copied().min().unwrap_or(txn);
        self.changed.note(txn, written.stripes, horizon);
        self.updated.note(txn, written, absent_since);
    }

    pub fn save(&self, group: GroupId, changes: &mut ChangeSet) {
        let key = |kind| records::key(kind, group);
        let (changed, updated) = (&self.changed, &self.updated);
        changes.insert(key(Kind::ChangedStripes), Some(records::encode(changed)));
        changes.insert(key(Kind::UpdatedBlocks), Some(records::encode(updated)));
    }

    pub fn delete(group: GroupId, changes: &mut ChangeSet) {
        for kind in [Kind::ChangedStripes, Kind::UpdatedBlocks] {
            changes.insert(records::key(kind, group), None);
        }
    }

    /// Whether the stripe at `place` may have been written after `since`, in any way.
    pub fn stripe_changed(&self, place: usize, since: TxnId) -> bool {
        self.changed.after(since) >> place & 1 == 1
    }

    /// Whether a block of the stripe at `place` may have been updated in place after `since`.
    pub fn block_updated(&self, place: usize, block: usize, since: TxnId) -> bool {
        let UpdatedBlocks { floor, steps, .. } = &self.updated;
        let lists_it = |(txn, blocks): &(TxnId, Blocks)| *txn > since && blocks.contains(block);
        self.stripe_changed(place, since) && (since < *floor || steps.iter().any(lists_it))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_update_is_ever_missed_and_absent_backends_get_exact_answers() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut history, mut updated) = (GroupHistory::default(), [0; 24]);
            let mut absent_since = Vec::new();
            for txn in 1..60 {
                let mut written = Written::default();
                for block in [(); 2].map(|()| rng.usize(..24)) {
                    written.add(block / 6, block, true);
                    updated[block] = txn;
                }
                history.note(TxnId(txn), &written, &absent_since);
                assert!(history.updated.steps.len() <= MAX_STEPS);
                // A backend's absence is noticed in the transaction that it misses.
                if absent_since.len() < 3 && rng.u8(..12) == 0 {
                    absent_since.push(TxnId(txn - 1));
                }
                for (since, block) in (0..=txn).flat_map(|t| (0..24).map(move |b| (t, b))) {
                    let said = history.block_updated(block / 6, block, TxnId(since));
                    let is_exact = absent_since.contains(&TxnId(since));
                    assert!(said == (updated[block] > since) || (said && !is_exact));
                }
            }
        }
    }
}
