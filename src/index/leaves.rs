//! The committed metadata, as a directory of leaves.
//!
//! The directory is in memory, and alone says which leaves there are, in what order, and what
//! digest each has. A leaf is looked for in the cache, then in sled under its exact bound, and then
//! on the backends. So a leaf that sled lost, changed or rolled back is a miss, never an answer.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use mubfs_backends::{Change, Changes};

use super::cache::Cache;
use super::leaf::{self, Digest, Leaf, OwnedChange};
use super::manifest::Listing;
use super::status::IndexStatus;
use super::store::{Generation, Store};
use super::{Result, Scanner, change_bytes};

/// A fetch starts up to this many missing leaves early, so that a backward walk does not fetch for each
/// leaf.
const LOOK_BEHIND_LEAVES: usize = 256;

#[derive(Clone, Copy, Default)]
struct LeafInfo {
    /// `None` where only the backends know what the leaf holds.
    digest: Option<Digest>,
    /// The sled database that was given the leaf.
    stored_in: Option<Generation>,
    /// The size of its entries, as last known.
    bytes: u32,
}

impl LeafInfo {
    /// A leaf whose digest is known has been given to the current database.
    fn new(digest: Option<Digest>, bytes: u32, store: &Store) -> LeafInfo {
        LeafInfo {
            digest,
            stored_in: digest.and(store.generation()),
            bytes,
        }
    }
}

pub(super) struct Leaves {
    /// By lower bound. The empty bound is always there, so every key has a leaf.
    directory: BTreeMap<Box<[u8]>, LeafInfo>,
    cache: Cache,
    store: Store,
    source: Scanner,
    /// The progress of `refill`: that database has all leaves below the key, or every leaf if there is
    /// no key.
    refilled: Option<(Generation, Option<Vec<u8>>)>,
}

impl Leaves {
    /// Reuses the local copy if it was closed with `stamp`, and loads the leaves that it lacks.
    pub fn open(mut store: Store, stamp: &str, cache: Cache, source: Scanner) -> Result<Leaves> {
        let mut directory = BTreeMap::<Box<[u8]>, _>::new();
        for (bound, digest, bytes) in store.open(stamp).unwrap_or_default() {
            directory.insert(bound.into(), LeafInfo::new(digest, bytes, &store));
        }
        directory.entry(Box::default()).or_default();
        let mut leaves = Leaves {
            directory,
            cache,
            store,
            source,
            refilled: None,
        };
        while leaves.refill()? {}
        Ok(leaves)
    }

    /// Holds everything in memory, whatever its size.
    pub fn in_memory(source: Scanner) -> Result<Leaves> {
        let mut leaves = Leaves::open(Store::absent(), "", Cache::new(usize::MAX), source)?;
        let mut from = Some(Vec::new());
        while let Some(bound) = from {
            from = leaves.load(&bound)?.1;
        }
        Ok(leaves)
    }

    /// Ends all use. With a stamp, saves the directory for the next `open`.
    pub fn close(&mut self, stamp: Option<&str>) {
        let saved = stamp.map(|stamp| (stamp, self.listing()));
        self.store.close(saved);
    }

    /// Ends all use, and removes the copy.
    pub fn discard(&mut self) {
        self.store.discard();
        self.directory = [Default::default()].into();
        self.cache.shrink(0);
        self.cache = Cache::new(0);
    }

    pub fn report(&self) -> Option<impl FnOnce() -> IndexStatus + use<>> {
        self.store.report()
    }

    pub fn shrink_cache(&mut self, budget_bytes: usize) {
        self.cache.shrink(budget_bytes);
    }

    /// The entries of the leaf that `key` belongs in.
    pub fn around(&mut self, key: &[u8]) -> Result<Changes> {
        self.store.check_open()?;
        self.held(key).map_or_else(|| self.fetch(key), Ok)
    }

    /// Visits the entries with `from <= key < until`, until `visit` says false.
    pub fn visit(
        &mut self,
        from: &[u8],
        until: &[u8],
        mut visit: impl FnMut(Change<'_>) -> bool,
    ) -> Result<()> {
        let mut next = Some(from.to_vec());
        while let Some(from) = next {
            let leaf = self.around(&from)?;
            let mut entries = leaf.iter().skip_while(|(key, _)| **key < *from);
            if !entries.all(|entry| entry.0 < until && visit(entry)) {
                break;
            }
            let end = self.end_of(&from).filter(|end| *end < until);
            next = end.map(<[u8]>::to_vec);
        }
        Ok(())
    }

    /// The size of the entries with `from <= key < until`, without the sorted keys in `except`. It
    /// never reads from the backends, so a leaf that is not held locally counts in full.
    pub fn bytes_between(&mut self, from: &[u8], until: &[u8], except: &[Vec<u8>]) -> u64 {
        let first = slot_of(&self.directory, from).0;
        let slots = (self.directory).range::<[u8], _>((Included(first), Excluded(until)));
        let mut bytes: u64 = slots.map(|(_, slot)| u64::from(slot.bytes)).sum();
        let last = (self.directory)
            .range::<[u8], _>((Unbounded, Excluded(until)))
            .next_back();
        let keys = [from].into_iter().chain(except.iter().map(Vec::as_slice));
        let keys = keys.chain(last.map(|(bound, _)| &**bound));
        let mut partial = Vec::from_iter(keys.map(|key| slot_of(&self.directory, key).0));
        partial.dedup();
        let is_counted = |key: &[u8]| {
            (from..until).contains(&key) && except.binary_search_by(|own| own[..].cmp(key)).is_err()
        };
        for bound in Vec::from_iter(partial.into_iter().map(<[u8]>::to_vec)) {
            let leaf = self.held(&bound).unwrap_or_default();
            let others = leaf.iter().filter(|(key, _)| !is_counted(key));
            bytes = bytes.saturating_sub(others.map(change_bytes).sum());
        }
        bytes
    }

    /// Applies those of the sorted, committed `changes` that belong in the first one's leaf.
    /// Returns the rest.
    pub fn apply_to_one_leaf<'a>(&mut self, changes: &'a [OwnedChange]) -> &'a [OwnedChange] {
        let first = &changes[0].0;
        let end = self.end_of(first);
        let count = changes.partition_point(|(key, _)| end.is_none_or(|end| **key < *end));
        let (bound, LeafInfo { bytes, .. }) = slot_of(&self.directory, first);
        let bound = bound.to_vec();
        let old = self.held(first);
        self.remove(&bound);
        match old.map(|old| leaf::apply(&bound, &old, &changes[..count])) {
            // The backends have the changes already, so a later fetch brings them along.
            None => {
                _ = (self.directory).insert(bound.into(), LeafInfo::new(None, bytes, &self.store))
            }
            // The leaf before takes over the range of one that is empty.
            Some(new) if new[0].entries.is_empty() && !bound.is_empty() => {}
            Some(new) => new.iter().for_each(|leaf| self.insert(leaf)),
        }
        &changes[count..]
    }

    /// Loads the next few MiB of leaves that sled lacks. False if there are none, or sled is not running.
    pub fn refill(&mut self) -> Result<bool> {
        self.store.tend();
        let Some(generation) = self.store.generation() else {
            return Ok(false);
        };
        let from = match &self.refilled {
            Some((own, None)) if *own == generation => return Ok(false),
            Some((own, Some(from))) if *own == generation => from.as_slice(),
            _ => &[],
        };
        let mut rest = (self.directory).range::<[u8], _>((Included(from), Unbounded));
        let gap = rest.find(|(_, slot)| !self.is_stored(slot));
        let gap = gap.map(|(bound, _)| bound.to_vec());
        match &gap {
            Some(bound) => drop(self.load(bound)?),
            None => self.store.note_complete(),
        }
        let found = gap.is_some();
        self.refilled = Some((generation, gap));
        Ok(found)
    }

    fn listing(&self) -> Listing {
        let stored = |slot: &LeafInfo| slot.digest.filter(|_| self.is_stored(slot));
        let slots = self.directory.iter();
        slots
            .map(|(bound, slot)| (bound.to_vec(), stored(slot), slot.bytes))
            .collect()
    }

    fn is_stored(&self, slot: &LeafInfo) -> bool {
        slot.stored_in.is_some() && slot.stored_in == self.store.generation()
    }

    /// The bound of the leaf after the one that `key` belongs in.
    fn end_of(&self, key: &[u8]) -> Option<&[u8]> {
        let mut later = self.directory.range::<[u8], _>((Excluded(key), Unbounded));
        later.next().map(|(bound, _)| &**bound)
    }

    /// The leaf that `key` belongs in, if the cache or sled has it.
    fn held(&mut self, key: &[u8]) -> Option<Changes> {
        let (bound, slot) = slot_of(&self.directory, key);
        let digest = slot.digest?;
        if let Some(entries) = self.cache.get(&digest) {
            return Some(entries);
        }
        if !self.is_stored(&slot) {
            return None;
        }
        let entries = self.store.read(bound, digest)?;
        self.cache.insert(digest, entries.clone());
        Some(entries)
    }

    /// Reads the leaf that `key` belongs in from the backends, with its neighbours.
    fn fetch(&mut self, key: &[u8]) -> Result<Changes> {
        self.store.tend();
        let earlier = self.directory.range::<[u8], _>((Unbounded, Included(key)));
        let missing = earlier.rev().take_while(|(_, slot)| !self.is_stored(slot));
        let first = missing.take(LOOK_BEHIND_LEAVES).last();
        let mut from = first.map_or_else(Vec::new, |(bound, _)| bound.to_vec());
        loop {
            match self.load(&from)? {
                (_, Some(end)) if *end <= *key => from = end,
                (mut leaves, _) => {
                    let after = leaves.partition_point(|leaf| *leaf.bound <= *key);
                    return Ok(leaves.swap_remove(after - 1).entries);
                }
            }
        }
    }

    /// Replaces the leaves from the bound `from` on with one scan of the backends. Returns the new
    /// ones, and the bound at which they end. If the scan fails, nothing has changed.
    fn load(&mut self, from: &[u8]) -> Result<(Vec<Leaf>, Option<Vec<u8>>)> {
        let scan = (self.source)(from)?;
        let end = scan.next.map(|next| self.cut_at(from, next));
        let is_inside = |key: &[u8]| from <= key && end.as_deref().is_none_or(|end| key < end);
        let entries =
            (scan.entries.iter()).filter(|(key, value)| value.is_some() && is_inside(key));
        let leaves = leaf::split(from, entries);
        let later = self.directory.range::<[u8], _>((Included(from), Unbounded));
        let replaced = later.map(|(bound, _)| bound.clone());
        for bound in Vec::from_iter(replaced.take_while(|bound| is_inside(bound))) {
            self.remove(&bound);
        }
        leaves.iter().for_each(|leaf| self.insert(leaf));
        Ok((leaves, end))
    }

    /// Picks the bound at which a scan of `from..next` ends. That is an existing one where there is
    /// any, since cutting a leaf in two would leave its second part unknown.
    fn cut_at(&mut self, from: &[u8], next: Vec<u8>) -> Vec<u8> {
        let (bound, slot) = slot_of(&self.directory, &next);
        if bound > from && slot.digest.is_some() {
            return bound.to_vec();
        }
        self.directory.entry(next.as_slice().into()).or_default();
        next
    }

    fn insert(&mut self, Leaf { bound, entries }: &Leaf) {
        let digest = leaf::digest(bound, entries.as_bytes());
        self.cache.insert(digest, entries.clone());
        self.store.write(bound, Some(entries.clone()));
        let slot = LeafInfo::new(Some(digest), entries.as_bytes().len() as u32, &self.store);
        self.directory.insert(bound.as_slice().into(), slot);
    }

    fn remove(&mut self, bound: &[u8]) {
        let slot = self.directory.remove(bound).unwrap_or_default();
        if let Some(digest) = &slot.digest {
            self.cache.remove(digest);
        }
        if self.is_stored(&slot) {
            self.store.write(bound, None);
        }
    }
}

/// The bound and the slot of the leaf that `key` belongs in.
fn slot_of<'a>(directory: &'a BTreeMap<Box<[u8]>, LeafInfo>, key: &[u8]) -> (&'a [u8], LeafInfo) {
    let mut earlier = directory.range::<[u8], _>((Unbounded, Included(key)));
    (earlier.next_back()).map_or((&[], LeafInfo::default()), |(bound, slot)| (bound, *slot))
}

#[cfg(test)]
impl Leaves {
    pub fn store(&mut self) -> &mut Store {
        &mut self.store
    }

    pub fn cached_bytes(&self) -> usize {
        self.cache.bytes()
    }

    pub fn is_all_stored(&self) -> bool {
        self.directory.values().all(|slot| self.is_stored(slot))
    }
}
