//! The metadata as an ordered key-value store: recent changes in memory, over a local copy in sled.
//!
//! The local copy is disposable. The backends hold the truth, and the copy is loaded from them
//! whenever it is missing, in doubt or failing. Only committed changes ever reach it.

mod hot;
mod leaves;
mod storage;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use mubfs_backends::{Change, Scan};
use parking_lot::{Mutex, RwLock};

use self::leaves::Leaves;
use self::storage::Place;

/// Committed changes beyond this are worth writing to sled.
const WRITE_BACK_BYTES: usize = 16 << 20;
/// What an entry costs in memory beside its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 112;
/// What a change costs in a frame beside its key and value.
const CHANGE_OVERHEAD_BYTES: usize = 6;

/// Why the index could not answer.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum IndexError {
    /// The local copy cannot be used.
    #[error("the index in {directory} failed: {cause}; free space there or use --index-dir")]
    Storage {
        /// Where it is kept.
        directory: String,
        /// What went wrong.
        cause: String,
    },
    /// No backend could supply the metadata.
    #[error("the metadata cannot be read: {0}")]
    Source(String),
}

type Result<T> = std::result::Result<T, IndexError>;

/// Supplies the committed metadata from a key on.
pub(crate) type Source = Box<dyn Fn(&[u8]) -> Result<Scan> + Send + Sync>;

/// Keys with their new values, or `None` for deletions.
pub(crate) type ChangeSet = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

struct Entry {
    value: Option<Vec<u8>>,
    /// Between which two seals it was last changed. Zero for the pool's own keys.
    round: u64,
}

#[derive(Default)]
struct Recent {
    entries: BTreeMap<Vec<u8>, Entry>,
    memory_bytes: usize,
    unsealed: BTreeSet<Vec<u8>>,
    unsealed_bytes: usize,
    round: u64,
    /// Entries of earlier rounds are committed.
    committed_round: u64,
}

fn size(key: &[u8], value: &Option<Vec<u8>>) -> usize {
    key.len() + value.as_ref().map_or(0, Vec::len)
}

impl Recent {
    fn set(&mut self, key: &[u8], value: Option<Vec<u8>>, round: u64) -> Option<Entry> {
        self.memory_bytes += size(key, &value) + ENTRY_OVERHEAD_BYTES;
        let old = self.entries.insert(key.to_vec(), Entry { value, round })?;
        self.memory_bytes -= size(key, &old.value) + ENTRY_OVERHEAD_BYTES;
        Some(old)
    }

    fn change(&mut self, key: &[u8], value: Option<Vec<u8>>) {
        self.unsealed_bytes += size(key, &value) + CHANGE_OVERHEAD_BYTES;
        match self.set(key, value, self.round) {
            Some(old) if old.round == self.round => {
                self.unsealed_bytes -= size(key, &old.value) + CHANGE_OVERHEAD_BYTES;
            }
            _ => drop(self.unsealed.insert(key.to_vec())),
        }
    }
}

/// The pool's metadata. Reads see the latest change, committed or not.
///
/// Keys whose first byte is below 0x10 are the pool's own. A key holds at most 512 bytes, and a
/// value 128 KiB.
pub(crate) struct Index {
    source: Source,
    is_closed: AtomicBool,
    /// Held by whoever changes `leaves`.
    applier: Mutex<()>,
    recent: Mutex<Recent>,
    leaves: RwLock<Leaves>,
}

impl Index {
    /// Opens the copy under `directory` (or one in memory) called `name`, and loads it anew
    /// unless it was closed with `stamp`.
    pub(crate) fn open(
        directory: Option<&Path>,
        name: &str,
        stamp: &str,
        source: Source,
    ) -> Result<Index> {
        let place = directory.map(|path| Place::claim(path, name)).transpose()?;
        let mut leaves = Leaves::new(place);
        if !leaves.reopen(stamp) {
            leaves.load(&source)?;
        }
        Ok(Index {
            source,
            is_closed: AtomicBool::new(false),
            applier: Mutex::default(),
            recent: Mutex::new(Recent {
                round: 1,
                committed_round: 1,
                ..Recent::default()
            }),
            leaves: RwLock::new(leaves),
        })
    }

    /// Runs `action`, and once more on a freshly loaded copy if the local one fails.
    fn with_reload<T>(&self, mut action: impl FnMut() -> Result<T>) -> Result<T> {
        action().or_else(|error| {
            if self.is_closed.load(Ordering::Relaxed) {
                return Err(error);
            }
            log::warn!("{error}; loading it again from the backends");
            let applier = self.applier.lock();
            self.leaves.write().load(&self.source)?;
            drop(applier);
            action()
        })
    }

    /// The value of `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(entry) = self.recent.lock().entries.get(key) {
            return Ok(entry.value.clone());
        }
        self.with_reload(|| self.leaves.read().get(key))
    }

    /// Sets `key` as part of the next sealed transaction.
    pub fn put(&self, key: &[u8], value: &[u8]) {
        self.recent.lock().change(key, Some(value.to_vec()));
    }

    /// Deletes `key` as part of the next sealed transaction.
    pub fn delete(&self, key: &[u8]) {
        self.recent.lock().change(key, None);
    }

    /// The first `limit` entries with `from <= key < until`.
    pub fn scan(&self, from: &[u8], until: &[u8], limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        if from >= until || limit == 0 {
            return Ok(Vec::new());
        }
        self.with_reload(|| {
            let recent = self.recent.lock();
            let range = (Bound::Included(from), Bound::Excluded(until));
            let mut newer = (recent.entries.range::<[u8], _>(range))
                .map(|(key, entry)| (key.as_slice(), entry.value.as_deref()))
                .peekable();
            let mut found = Vec::new();
            let mut take = |(key, value): Change<'_>| {
                let value = value.filter(|_| found.len() < limit);
                found.extend(value.map(|value| (key.to_vec(), value.to_vec())));
                found.len() < limit
            };
            self.leaves.read().visit(from, until, |stored| {
                while let Some(change) = newer.next_if(|(key, _)| *key < stored.0) {
                    if !take(change) {
                        return false;
                    }
                }
                take(newer.next_if(|(key, _)| *key == stored.0).unwrap_or(stored))
            })?;
            newer.all(take);
            Ok(found)
        })
    }

    /// The size that the unsealed changes will have in a frame.
    pub(crate) fn unsealed_bytes(&self) -> u64 {
        self.recent.lock().unsealed_bytes as u64
    }

    /// Moves the changes so far into `changes`.
    pub(crate) fn seal(&self, changes: &mut ChangeSet) {
        let mut recent = self.recent.lock();
        for key in std::mem::take(&mut recent.unsealed) {
            let value = recent.entries[&key].value.clone();
            changes.insert(key, value);
        }
        recent.unsealed_bytes = 0;
        recent.round += 1;
    }

    /// Notes that all sealed changes are committed, and with them `own`: the pool's keys, which
    /// readers must not see any earlier.
    pub(crate) fn commit(&self, own: ChangeSet) {
        let mut recent = self.recent.lock();
        recent.committed_round = recent.round;
        for (key, value) in own {
            recent.set(&key, value, 0);
        }
    }

    /// Moves the committed changes to sled if they take more than `factor` times their budget.
    pub(crate) fn write_back(&self, factor: usize) -> Result<()> {
        if self.recent.lock().memory_bytes <= factor * WRITE_BACK_BYTES {
            return Ok(());
        }
        let mut from = Vec::new();
        while let Some(last) = self.with_reload(|| self.write_back_some(&from))? {
            from = [&last[..], &[0]].concat();
        }
        Ok(())
    }

    /// Writes a bounded batch from `from` on, and returns its last key.
    fn write_back_some(&self, from: &[u8]) -> Result<Option<Vec<u8>>> {
        let _applier = self.applier.lock();
        let recent = self.recent.lock();
        let round = recent.committed_round;
        let batch: Vec<_> = (recent.entries.range(from.to_vec()..))
            .filter(|(_, entry)| entry.round < round)
            .take(1024)
            .map(|(key, entry)| (key.clone(), entry.value.clone()))
            .collect();
        drop(recent);
        let mut rest = &batch[..];
        while !rest.is_empty() {
            rest = self.leaves.write().apply_to_one_leaf(rest)?;
        }
        let mut recent = self.recent.lock();
        for (key, value) in &batch {
            let entry = &recent.entries[key];
            if entry.round < round && entry.value == *value {
                recent.entries.remove(key);
                recent.memory_bytes -= size(key, value) + ENTRY_OVERHEAD_BYTES;
            }
        }
        Ok(batch.last().map(|(key, _)| key.clone()))
    }

    /// Closes the local copy, so that it is trusted when next opened with `stamp`.
    pub(crate) fn close(&self, stamp: &str) -> Result<()> {
        self.write_back(0)?;
        self.is_closed.store(true, Ordering::Relaxed);
        // A committed value that a later, uncommitted one hid never reached the copy.
        let complete = self.recent.lock().entries.is_empty();
        self.leaves.write().close(complete.then_some(stamp))
    }
}

#[cfg(test)]
mod tests;
