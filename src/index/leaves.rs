//! The local copy, kept as leaves: sorted batches of entries, each stored under its lower bound.
//!
//! sled's costs are mostly per key. With a few dozen entries to a key, a million files load in
//! seconds, so there is no need to trust the copy after an unclean stop.

use mubfs_backends::{Change, Changes, ChangesBuilder};

use super::storage::{Place, Storage};
use super::{Result, Source};

const LEAF_BYTES: usize = 2048;

type OwnedChange = (Vec<u8>, Option<Vec<u8>>);

pub(super) struct Leaves {
    storage: Storage,
}

impl Leaves {
    pub fn new(place: Option<Place>) -> Leaves {
        Leaves {
            storage: Storage::new(place),
        }
    }

    /// Opens the stored copy if it was closed with `stamp` and has not changed since.
    pub fn reopen(&mut self, stamp: &str) -> bool {
        self.storage.reopen(stamp)
    }

    pub fn close(&mut self, stamp: Option<&str>) -> Result<()> {
        self.storage.close(stamp)
    }

    /// Replaces the copy. If that fails, it stays unusable rather than incomplete.
    pub fn load(&mut self, source: &Source) -> Result<()> {
        let loaded = self.storage.reset().and_then(|()| self.fill(source));
        loaded.or_else(|error| self.close(None).and(Err(error)))
    }

    fn fill(&mut self, source: &Source) -> Result<()> {
        let mut from = Some(Vec::new());
        while let Some(bound) = from {
            let scan = source(&bound)?;
            self.store(&bound, scan.entries.iter(), LEAF_BYTES)?;
            from = scan.next;
        }
        Ok(())
    }

    /// Stores `entries` from `bound` on, starting a new leaf after each `leaf_bytes`.
    fn store<'a>(
        &mut self,
        mut bound: &'a [u8],
        entries: impl Iterator<Item = Change<'a>>,
        leaf_bytes: usize,
    ) -> Result<()> {
        let mut leaf = ChangesBuilder::default();
        for entry in entries {
            if leaf.bytes() >= leaf_bytes {
                self.storage.insert(bound, leaf.take())?;
                bound = entry.0;
            }
            leaf.push(entry);
        }
        // The first leaf stays, so that every key has one.
        if leaf.bytes() == 0 && !bound.is_empty() {
            self.storage.remove(bound)
        } else {
            self.storage.insert(bound, leaf.take())
        }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (_, leaf) = self.storage.at_or_before(key)?;
        let found = leaf.iter().find(|(stored, _)| *stored == key);
        Ok(found.and_then(|(_, value)| value.map(<[u8]>::to_vec)))
    }

    /// Visits the entries with `from <= key < until`, until `visit` says false.
    pub fn visit(
        &self,
        from: &[u8],
        until: &[u8],
        mut visit: impl FnMut(Change<'_>) -> bool,
    ) -> Result<()> {
        let mut next = Some(self.storage.at_or_before(from)?);
        while let Some((bound, leaf)) = next {
            let mut entries = leaf.iter().skip_while(|(key, _)| *key < from);
            if !entries.all(|entry| entry.0 < until && visit(entry)) {
                break;
            }
            next = self.storage.after(&bound)?;
        }
        Ok(())
    }

    /// Applies those of the sorted `changes` that belong in the first one's leaf. Returns the rest.
    pub fn apply_to_one_leaf<'a>(
        &mut self,
        changes: &'a [OwnedChange],
    ) -> Result<&'a [OwnedChange]> {
        let (bound, leaf): (_, Changes) = self.storage.at_or_before(&changes[0].0)?;
        let end = self.storage.after(&bound)?.map(|(end, _)| end);
        let count = changes.partition_point(|(key, _)| end.as_ref().is_none_or(|end| key < end));
        let (own, rest) = changes.split_at(count);
        let mut entries: Vec<_> = (own.iter())
            .map(|(key, value)| (key.as_slice(), value.as_deref()))
            .chain(leaf.iter())
            .collect();
        entries.sort_by_key(|(key, _)| *key);
        entries.dedup_by_key(|(key, _)| *key);
        entries.retain(|(_, value)| value.is_some());
        let sizes = entries
            .iter()
            .map(|(key, value)| key.len() + value.map_or(0, <[u8]>::len));
        // Splitting only at twice the size keeps a leaf from shedding one entry at a time.
        let split = sizes.sum::<usize>() > 2 * LEAF_BYTES;
        let leaf_bytes = if split { LEAF_BYTES } else { usize::MAX };
        let stored = self.store(&bound, entries.into_iter(), leaf_bytes);
        // Half a split would hide entries from readers.
        stored.or_else(|error| self.close(None).and(Err(error)))?;
        Ok(rest)
    }
}
