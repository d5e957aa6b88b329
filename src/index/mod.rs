//! The metadata as an ordered key-value store: recent changes in memory, over a local copy in sled.
//!
//! The backends are authoritative, so losing or damaging the local copy costs only time:
//!
//! - A change stays in `Recent`, which hides whatever lies below, at least until it is committed.
//! - Below it are `Leaves`, which verify all that sled returns, and read from the backends what
//!   sled lacks. What they read may be of any commit since the read began.
//! - That is safe because a read from the backends holds the lock on the leaves until its result is
//!   in place, and a change leaves `Recent` only after it has been applied under that lock. So the
//!   change either was committed before the read began, or is applied after it.

mod cache;
mod database;
mod gaps;
mod leaf;
mod leaves;
mod manifest;
mod place;
mod status;
mod store;
mod worker;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};
use std::path::Path;

use mubfs_backends::{Change, Scan};
use parking_lot::Mutex;

use self::cache::Cache;
use self::gaps::{Findings, Gaps};
use self::leaves::Leaves;
pub use self::status::IndexStatus;
use self::store::{REPORT_PATIENCE, Store};

/// The most that the leaves in memory take, with sled or without it.
const CACHE_BYTES: usize = 48 << 20;
/// The same for the old array's index during a reshape. It holds two scans of the backends.
const SMALL_CACHE_BYTES: usize = 16 << 20;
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
    #[error("the index in {directory} cannot be used: {cause}")]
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
pub(crate) type Scanner = Box<dyn Fn(&[u8]) -> Result<Scan> + Send + Sync>;

/// Keys with their new values, or `None` for deletions.
pub(crate) type ChangeSet = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

struct RecentEntry {
    value: Option<Vec<u8>>,
    /// The value of `Recent::round` when it was last changed. Zero for the pool's own keys.
    round: u64,
    /// Tells this change from a later one to the same value.
    serial: u64,
}

#[derive(Default)]
struct Recent {
    entries: BTreeMap<Vec<u8>, RecentEntry>,
    memory_bytes: usize,
    gaps: Gaps,
    unsealed: BTreeSet<Vec<u8>>,
    unsealed_bytes: usize,
    round: u64,
    /// Entries of earlier rounds are committed.
    committed_round: u64,
    last_serial: u64,
    /// While a reshape copies the metadata, the keys that have changed since the last `take_tracked`.
    tracked: Option<Tracked>,
}

#[derive(Default)]
struct Tracked {
    keys: BTreeSet<Vec<u8>>,
    memory_bytes: usize,
}

fn size(key: &[u8], value: &Option<Vec<u8>>) -> usize {
    key.len() + value.as_ref().map_or(0, Vec::len)
}

/// What a change takes in a frame, and an entry on a backend.
pub(crate) fn change_bytes((key, value): Change<'_>) -> u64 {
    (key.len() + value.map_or(0, <[u8]>::len) + CHANGE_OVERHEAD_BYTES) as u64
}

impl Recent {
    fn set(&mut self, key: &[u8], value: Option<Vec<u8>>, round: u64) -> Option<RecentEntry> {
        self.memory_bytes += size(key, &value) + ENTRY_OVERHEAD_BYTES;
        if value.is_some() {
            self.gaps.fill(key);
        }
        self.last_serial += 1;
        let serial = self.last_serial;
        let entry = RecentEntry {
            value,
            round,
            serial,
        };
        let old = self.entries.insert(key.to_vec(), entry)?;
        self.memory_bytes -= size(key, &old.value) + ENTRY_OVERHEAD_BYTES;
        Some(old)
    }

    fn change(&mut self, key: &[u8], value: Option<Vec<u8>>) {
        if let Some(tracked) = &mut self.tracked
            && tracked.keys.insert(key.to_vec())
        {
            tracked.memory_bytes += key.len() + ENTRY_OVERHEAD_BYTES;
        }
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
    // Locks are taken in this order.
    /// Held by whoever moves changes from `recent` to `leaves`.
    applier: Mutex<()>,
    recent: Mutex<Recent>,
    leaves: Mutex<Leaves>,
}

impl Index {
    /// Opens the copy under `directory` (or one in memory) called `name`, and reloads it
    /// unless it was closed with `stamp`. Only `source` can make this fail.
    pub(crate) fn open(
        directory: Option<&Path>,
        name: &str,
        stamp: &str,
        source: Scanner,
    ) -> Result<Index> {
        let leaves = match directory.map(|directory| Store::new(directory, name)) {
            Some(store) => Leaves::open(store, stamp, Cache::new(CACHE_BYTES), source),
            None => Leaves::in_memory(source),
        };
        leaves.map(Index::over)
    }

    fn over(leaves: Leaves) -> Index {
        Index {
            applier: Mutex::default(),
            recent: Mutex::new(Recent {
                round: 1,
                committed_round: 1,
                ..Recent::default()
            }),
            leaves: Mutex::new(leaves),
        }
    }

    /// The value of `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(entry) = self.recent.lock().entries.get(key) {
            return Ok(entry.value.clone());
        }
        let leaf = self.leaves.lock().around(key)?;
        let found = leaf.iter().find(|(stored, _)| *stored == key);
        Ok(found.and_then(|(_, value)| value.map(<[u8]>::to_vec)))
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
        let (mut recent, mut found) = (self.recent.lock(), Findings::new(from, limit));
        let mut rest = from;
        while rest < until && found.wants_more() {
            let gap = recent.gaps.first_between(rest, until);
            let end = gap.map_or(until, |gap| &gap.start);
            if rest < end {
                self.walk(&recent, rest..end, &mut found)?;
            }
            rest = gap.map_or(until, |gap| &gap.end);
            gap.inspect(|_| found.step());
        }
        if found.wants_more() {
            found.end_gap(until);
        }
        recent.gaps.add(found.gaps);
        Ok(found.entries)
    }

    /// Gives `found` the latest change to each of `keys`, until it wants no more.
    fn walk(&self, recent: &Recent, keys: Range<&[u8]>, found: &mut Findings) -> Result<()> {
        let range = (Bound::Included(keys.start), Bound::Excluded(keys.end));
        let mut newer = (recent.entries.range::<[u8], _>(range))
            .map(|(key, entry)| (key.as_slice(), entry.value.as_deref()))
            .peekable();
        self.leaves.lock().visit(keys.start, keys.end, |stored| {
            while let Some(change) = newer.next_if(|(key, _)| *key < stored.0) {
                if !found.take(change) {
                    return false;
                }
            }
            found.take(newer.next_if(|(key, _)| *key == stored.0).unwrap_or(stored))
        })?;
        newer.all(|change| found.take(change));
        Ok(())
    }

    /// What the entries with `from <= key < until` take on a backend. This is no scan: it reads only the
    /// leaves at the ends, and those with recent changes. `None` while another call waits for the backends.
    pub fn bytes_between(&self, from: &[u8], until: &[u8]) -> Option<u64> {
        let timeout = std::time::Duration::from_secs(1);
        let recent = self.recent.try_lock_for(timeout)?;
        let changes =
            (recent.entries).range::<[u8], _>((Bound::Included(from), Bound::Excluded(until)));
        let keys = Vec::from_iter(changes.clone().map(|(key, _)| key.clone()));
        let values =
            changes.filter_map(|(key, entry)| Some((&key[..], Some(entry.value.as_deref()?))));
        let recent_bytes: u64 = values.map(change_bytes).sum();
        let mut leaves = self.leaves.try_lock_for(timeout)?;
        drop(recent);
        Some(recent_bytes + leaves.bytes_between(from, until, &keys))
    }

    /// `None` if it is kept in memory only, or while another call waits for the backends.
    pub(crate) fn status(&self) -> Option<IndexStatus> {
        let finish = self.leaves.try_lock_for(REPORT_PATIENCE)?.report()?;
        Some(finish())
    }

    /// Starts or stops noting which keys `put` and `delete` change.
    pub(crate) fn set_tracking(&self, is_on: bool) {
        self.recent.lock().tracked = is_on.then(Tracked::default);
    }

    /// The memory that the tracked keys take.
    pub(crate) fn tracked_bytes(&self) -> usize {
        let recent = self.recent.lock();
        (recent.tracked.as_ref()).map_or(0, |tracked| tracked.memory_bytes)
    }

    /// The keys changed since the last call, or since tracking began.
    pub(crate) fn take_tracked(&self) -> BTreeSet<Vec<u8>> {
        let mut recent = self.recent.lock();
        (recent.tracked.as_mut()).map_or_else(BTreeSet::new, |own| std::mem::take(own).keys)
    }

    /// The size that the unsealed changes will have in a frame.
    pub(crate) fn unsealed_bytes(&self) -> u64 {
        self.recent.lock().unsealed_bytes as u64
    }

    /// Ends a round: copies the changes since the last call into `changes`, for the next transaction.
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
    /// A factor of one marks the background's regular call, which also rebuilds a lost copy.
    pub(crate) fn write_back(&self, factor: usize) -> Result<()> {
        if self.recent.lock().memory_bytes > factor * WRITE_BACK_BYTES {
            self.write_back_all();
        }
        // Nothing depends on the refill, so its failure must not hold up the caller's other work.
        if factor == 1
            && let Err(error) = self.leaves.lock().refill()
        {
            log::debug!("{error}");
        }
        Ok(())
    }

    fn write_back_all(&self) {
        let mut from = Vec::new();
        while let Some(last) = self.write_back_some(&from) {
            from = [&last[..], &[0]].concat();
        }
        self.recent.lock().gaps = Gaps::default();
    }

    /// Writes a bounded batch from `from` on, and returns its last key.
    fn write_back_some(&self, from: &[u8]) -> Option<Vec<u8>> {
        let _applier = self.applier.lock();
        let recent = self.recent.lock();
        let newest = recent.last_serial;
        let mut batch: Vec<_> = (recent.entries.range(from.to_vec()..))
            .filter(|(_, entry)| entry.round < recent.committed_round)
            .take(1024)
            .map(|(key, entry)| (key.clone(), entry.value.clone()))
            .collect();
        drop(recent);
        let mut rest = &batch[..];
        while !rest.is_empty() {
            rest = self.leaves.lock().apply_to_one_leaf(rest);
        }
        let mut recent = self.recent.lock();
        for (key, value) in &batch {
            if recent.entries[key].serial <= newest {
                recent.entries.remove(key);
                recent.memory_bytes -= size(key, value) + ENTRY_OVERHEAD_BYTES;
            }
        }
        batch.pop().map(|(key, _)| key)
    }

    /// Gives back most of the memory, for good. Another index is taking over from this one.
    pub(crate) fn shrink(&self) {
        self.write_back_all();
        self.leaves.lock().shrink_cache(SMALL_CACHE_BYTES);
    }

    /// Ends all use, and gives back the memory and the disk space of the local copy.
    pub(crate) fn discard(&self) {
        let _applier = self.applier.lock();
        *self.recent.lock() = Recent::default();
        self.leaves.lock().discard();
    }

    /// Closes the local copy, so that it is used again when next opened with `stamp`.
    pub(crate) fn close(&self, stamp: &str) -> Result<()> {
        self.write_back(0)?;
        // Remaining entries are uncommitted, and may have replaced committed values that never reached
        // the copy.
        let complete = self.recent.lock().entries.is_empty();
        self.leaves.lock().close(complete.then_some(stamp));
        Ok(())
    }
}

#[cfg(test)]
mod tests;
