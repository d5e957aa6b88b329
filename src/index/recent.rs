//! The changes that lie in memory above the trees, committed or not.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included};
use std::ops::Range;

use mubfs_backends::Change;

use super::gaps::Gaps;
use super::{ChangeSet, change_bytes};

/// What an entry costs in memory beside its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 112;

struct RecentEntry {
    value: Option<Vec<u8>>,
    /// The value of `Recent::round` when it was last changed. Zero if it came committed.
    round: u64,
    /// Tells this change from a later one to the same value.
    serial: u64,
}

/// Tells the changes that were committed at one moment from all others.
#[derive(Clone, Copy)]
pub(super) struct Watermark {
    round: u64,
    serial: u64,
}

#[derive(Default)]
pub(super) struct Tracked {
    pub keys: BTreeSet<Vec<u8>>,
    pub memory_bytes: usize,
}

pub(super) struct Recent {
    entries: BTreeMap<Vec<u8>, RecentEntry>,
    pub memory_bytes: usize,
    pub gaps: Gaps,
    unsealed: BTreeSet<Vec<u8>>,
    pub unsealed_bytes: u64,
    round: u64,
    /// Entries of earlier rounds are committed.
    committed_round: u64,
    /// Grows whenever an entry comes, changes or goes.
    pub serial: u64,
    /// While a reshape copies the metadata, the keys that have changed since the last `take_tracked`.
    pub tracked: Option<Tracked>,
}

fn memory_bytes(key: &[u8], value: &Option<Vec<u8>>) -> usize {
    key.len() + value.as_ref().map_or(0, Vec::len) + ENTRY_OVERHEAD_BYTES
}

impl Recent {
    pub fn new() -> Recent {
        Recent {
            entries: BTreeMap::new(),
            memory_bytes: 0,
            gaps: Gaps::default(),
            unsealed: BTreeSet::new(),
            unsealed_bytes: 0,
            round: 1,
            committed_round: 1,
            serial: 0,
            tracked: None,
        }
    }

    /// The latest change to `key`, if there is one.
    pub fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.entries.get(key).map(|entry| entry.value.as_deref())
    }

    pub fn between(
        &self,
        keys: Range<&[u8]>,
    ) -> impl Iterator<Item = Change<'_>> + Clone + use<'_> {
        let keys = (Included(keys.start), Excluded(keys.end.max(keys.start)));
        (self.entries.range::<[u8], _>(keys)).map(|(key, entry)| (&key[..], entry.value.as_deref()))
    }

    fn set(&mut self, key: &[u8], value: Option<Vec<u8>>, round: u64) -> Option<RecentEntry> {
        self.memory_bytes += memory_bytes(key, &value);
        if value.is_some() {
            self.gaps.fill(key);
        }
        self.serial += 1;
        let serial = self.serial;
        let entry = RecentEntry {
            value,
            round,
            serial,
        };
        let old = self.entries.insert(key.to_vec(), entry)?;
        self.memory_bytes -= memory_bytes(key, &old.value);
        Some(old)
    }

    /// Makes a change for the next sealed transaction.
    pub fn change(&mut self, key: &[u8], value: Option<Vec<u8>>) {
        if let Some(tracked) = &mut self.tracked
            && tracked.keys.insert(key.to_vec())
        {
            tracked.memory_bytes += memory_bytes(key, &None);
        }
        self.unsealed_bytes += change_bytes((key, value.as_deref()));
        match self.set(key, value, self.round) {
            Some(old) if old.round == self.round => {
                self.unsealed_bytes -= change_bytes((key, old.value.as_deref()));
            }
            _ => drop(self.unsealed.insert(key.to_vec())),
        }
    }

    pub fn seal(&mut self, changes: &mut ChangeSet) {
        for key in std::mem::take(&mut self.unsealed) {
            let value = self.entries[&key].value.clone();
            changes.insert(key, value);
        }
        self.unsealed_bytes = 0;
        self.round += 1;
    }

    /// Notes that all sealed changes are committed, and with them `others`.
    pub fn commit(
        &mut self,
        others: impl IntoIterator<Item = (impl AsRef<[u8]>, Option<Vec<u8>>)>,
    ) {
        self.committed_round = self.round;
        for (key, value) in others {
            self.set(key.as_ref(), value, 0);
        }
    }

    pub fn watermark(&self) -> Watermark {
        Watermark {
            round: self.committed_round,
            serial: self.serial,
        }
    }

    /// Takes out the entries of `changes`, which the trees now have, unless they have changed since `watermark`.
    /// The caller frees the result once it has let go of the lock.
    pub fn take_written(
        &mut self,
        changes: &[Change<'_>],
        watermark: Watermark,
    ) -> impl Sized + use<> {
        let is_written =
            |own: &RecentEntry| own.round < watermark.round && own.serial <= watermark.serial;
        let mut taken = Vec::with_capacity(changes.len());
        self.serial += 1;
        for (key, _) in changes {
            if self.entries.get(*key).is_some_and(is_written)
                && let Some((key, entry)) = self.entries.remove_entry(*key)
            {
                self.memory_bytes -= memory_bytes(&key, &entry.value);
                taken.push((key, entry));
            }
        }
        taken
    }
}
