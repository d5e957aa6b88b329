//! The metadata as an ordered key-value store: recent changes in memory, over a copy on a local disk.
//!
//! The backends are authoritative, so losing or damaging the local copy costs only time:
//!
//! - A change stays in `Recent`, which hides whatever lies below, at least until it is committed.
//! - Below it is the `Replica`, which verifies all that its disk returns, and reads from the backends what
//!   that lacks. What it reads may be of any commit since the read began.
//! - That is safe because a read from the backends holds the replica's lock for writing until its result is
//!   in place, and a change leaves `Recent` only after it has been applied under that lock. So the
//!   change either was committed before the read began, or is applied after it.
//!
//! Each write-back ends with a *checkpoint* of the replica. The commits since then are the `Backlog`, which a
//! journal keeps on the local disk. A mount puts them back into `Recent`, after a crash as after an unmount.

mod backlog;
mod cache;
mod codec;
mod database;
mod gaps;
mod journal;
mod manifest;
mod node;
mod notes;
mod opening;
mod place;
mod recent;
mod replica;
mod rewrite;
mod saved;
mod sealed;
mod shared_bytes;
mod slots;
mod source;
mod status;
mod store;
mod tags;
mod tree;
mod tuning;
mod worker;
mod write_back;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};
use std::sync::OnceLock;
use std::time::Duration;

use mubfs_backends::{Change, Changes};
use parking_lot::{Mutex, MutexGuard};

use self::backlog::Backlog;
pub(crate) use self::backlog::Urgency;
pub(crate) use self::codec::Codec;
use self::gaps::Findings;
pub(crate) use self::gaps::after;
use self::notes::Author;
pub(crate) use self::opening::Opening;
use self::recent::{Recent, Tracked};
use self::replica::Replica;
use self::saved::SavedNotes;
pub(crate) use self::shared_bytes::SharedBytes;
pub(crate) use self::source::{Commit, Position, Source};
pub use self::status::IndexStatus;
pub(crate) use self::tags::{Search, Tag, Tagging};
use self::tree::FoundLeaf;
pub(crate) use self::tuning::Tuning;

/// What a change costs in a frame beside its key and value.
const CHANGE_OVERHEAD_BYTES: usize = 6;
/// A visit starts with a small batch, since its visitor may want only the first few entries.
const FIRST_BATCH_ENTRIES: usize = 16;
const LARGEST_BATCH_ENTRIES: usize = 1024;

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
    /// A record of an encrypted pool has passed the backend's checksums, and was not written with the pool's key.
    #[error("{0} has been altered by someone who does not have the pool's key")]
    Altered(String),
    /// A record of an encrypted pool cannot be read.
    #[error(transparent)]
    Key(mubfs_crypto::KeyError),
}

type Result<T> = std::result::Result<T, IndexError>;

/// Keys with their new values, or `None` for deletions.
pub(crate) type ChangeSet = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// What a change takes in a frame, and an entry on a backend.
pub(crate) fn change_bytes((key, value): Change<'_>) -> u64 {
    (key.len() + value.map_or(0, <[u8]>::len) + CHANGE_OVERHEAD_BYTES) as u64
}

/// The pool's metadata. Reads see the latest change, committed or not.
///
/// Keys whose first byte is below 0x10 are the pool's own. A key holds at most 512 bytes, and a
/// value 128 KiB.
pub(crate) struct Index {
    tuning: Tuning,
    tagging: OnceLock<&'static Tagging>,
    author: OnceLock<Author>,
    codec: OnceLock<Box<dyn Codec>>,
    /// The notes as they were read at the opening, until they are used or changed.
    saved_notes: Mutex<SavedNotes>,
    // Locks are taken in this order.
    /// Held by whoever moves changes from `recent` to `replica`, or adds to its derived tree.
    applier: Mutex<()>,
    recent: Mutex<Recent>,
    replica: Replica,
    backlog: Mutex<Backlog>,
}

impl Index {
    /// The value of `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        (self
            .get_stored(key)?
            .map(|stored| self.decoded(key, stored)))
        .transpose()
    }

    fn get_stored(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(value) = self.recent.lock().get(key) {
            return Ok(value.map(<[u8]>::to_vec));
        }
        let leaf = self.replica.around(key)?.entries;
        let found = leaf.iter().find(|(stored, _)| *stored == key);
        Ok(found.and_then(|(_, value)| value.map(<[u8]>::to_vec)))
    }

    /// Sets `key` as part of the next sealed transaction.
    pub fn put(&self, key: &[u8], value: &[u8]) {
        let stored =
            (self.codec()).map_or_else(|| value.to_vec(), |codec| codec.encode(key, value));
        self.recent.lock().change(key, Some(stored));
    }

    /// Deletes `key` as part of the next sealed transaction.
    pub fn delete(&self, key: &[u8]) {
        self.recent.lock().change(key, None);
    }

    /// The first `limit` entries with `from <= key < until`, as they were at one moment.
    pub fn scan(&self, from: &[u8], until: &[u8], limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut entries = self.scan_stored(from, until, limit)?;
        for (key, value) in &mut entries {
            *value = self.decoded(key, std::mem::take(value))?;
        }
        Ok(entries)
    }

    fn scan_stored(
        &self,
        from: &[u8],
        until: &[u8],
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut recent = self.recent.lock();
        let serial = recent.serial;
        // Others go on while this waits for the disk. If they change anything, it has only filled the cache.
        let mut found = walk(&mut recent, from..until, limit, |recent, key| {
            let read = || MutexGuard::unlocked(recent, || self.replica.around(key));
            self.replica.records.cached(key).map_or_else(read, Ok)
        })?;
        if recent.serial != serial {
            found = walk(&mut recent, from..until, limit, |_, key| {
                self.replica.around(key)
            })?;
        }
        recent.gaps.add(found.gaps);
        Ok(found.entries)
    }

    /// Visits the entries with `from <= key < until` in order, a batch in memory at a time.
    pub fn visit<E: From<IndexError>>(
        &self,
        from: Vec<u8>,
        until: &[u8],
        mut visitor: impl FnMut(&[u8], &[u8]) -> std::result::Result<ControlFlow<()>, E>,
    ) -> std::result::Result<(), E> {
        self.visit_stored(from, until, |key, stored| {
            visitor(key, &self.decoded(key, stored)?)
        })
    }

    fn visit_stored<E: From<IndexError>>(
        &self,
        from: Vec<u8>,
        until: &[u8],
        mut visitor: impl FnMut(&[u8], Vec<u8>) -> std::result::Result<ControlFlow<()>, E>,
    ) -> std::result::Result<(), E> {
        let (mut next, mut limit) = (Some(from), FIRST_BATCH_ENTRIES);
        while let Some(from) = next {
            let batch = self.scan_stored(&from, until, limit)?;
            next = batch.get(limit - 1).map(|(last, _)| after(last));
            for (key, stored) in batch {
                if visitor(&key, stored)?.is_break() {
                    return Ok(());
                }
            }
            limit = LARGEST_BATCH_ENTRIES.min(4 * limit);
        }
        Ok(())
    }

    /// What the entries with `from <= key < until` take on a backend. This is no scan: it reads only the
    /// leaves at the ends, and those with recent changes. `None` while another call waits for the backends.
    pub fn bytes_between(&self, from: &[u8], until: &[u8]) -> Option<u64> {
        let recent = self.recent.try_lock_for(Duration::from_secs(1))?;
        let changes = recent.between(from..until);
        let keys = Vec::from_iter(changes.clone().map(|(key, _)| key.to_vec()));
        let entries = changes.filter(|(_, value)| value.is_some());
        let recent_bytes: u64 = entries.map(change_bytes).sum();
        drop(recent);
        Some(recent_bytes + self.replica.records.bytes_between(from, until, &keys))
    }

    /// `None` if it is kept in memory only.
    pub(crate) fn status(&self) -> Option<IndexStatus> {
        self.replica.store.status()
    }

    /// False while the local copy has to be replaced or filled. It never waits.
    pub(crate) fn is_in_order(&self) -> bool {
        self.replica.store.is_in_order()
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
        self.recent.lock().unsealed_bytes
    }

    /// Ends a round: copies the changes since the last call into `changes`, for the next transaction.
    pub(crate) fn seal(&self, changes: &mut ChangeSet) {
        self.recent.lock().seal(changes);
    }

    /// Runs `publish`, which makes all transactions up to `position` committed. It calls `commit` if they
    /// change any metadata.
    pub(crate) fn advance(&self, position: Position, publish: impl FnOnce()) {
        self.backlog.lock().newest = position;
        publish();
        let mut backlog = self.backlog.lock();
        if backlog.last() != position {
            let changes = Changes::default();
            backlog.push(Commit { position, changes });
        }
    }

    /// Notes that all sealed changes are committed, and with them `own`: the pool's keys, which
    /// readers must not see any earlier. `changes` has both.
    pub(crate) fn commit(&self, own: ChangeSet, changes: Changes) {
        let mut recent = self.recent.lock();
        recent.commit(own);
        let mut backlog = self.backlog.lock();
        let position = backlog.newest;
        backlog.push(Commit { position, changes });
    }

    /// Has the commits so far written to the journal. Only a simulation waits for that.
    pub(crate) fn save_journal(&self, urgency: Urgency) {
        self.backlog.lock().save(&self.replica.store, urgency);
        if self.tuning.waits_for_journal {
            self.replica.store.await_journal();
        }
    }

    /// Has the background's work end soon, and starts none. The next mount does what is left.
    pub(crate) fn begin_closing(&self) {
        self.replica.begin_closing();
        self.save_journal(Urgency::Routine);
    }

    /// Completes the journal, and leaves the local copy for the next mount.
    pub(crate) fn close(&self) {
        self.replica.store.await_journal();
        self.save_journal(Urgency::Durable);
        self.replica.store.close();
        self.replica.store.release();
    }
}

/// The first `limit` entries among `keys`. `read` supplies the leaf that a key belongs in.
fn walk<'a, 'b>(
    recent: &mut MutexGuard<'b, Recent>,
    keys: Range<&'a [u8]>,
    limit: usize,
    read: impl Fn(&mut MutexGuard<'b, Recent>, &[u8]) -> Result<FoundLeaf>,
) -> Result<Findings<'a>> {
    let (mut rest, mut found) = (Cow::from(keys.start), Findings::new(keys.start, limit));
    while *rest < *keys.end && found.wants_more() {
        let gap = recent.gaps.first_between(&rest, keys.end).cloned();
        if let Some(gap) = gap.as_ref().filter(|gap| *gap.start <= *rest) {
            found.step();
            rest = gap.end.clone().into();
            continue;
        }
        let leaf = read(recent, &rest)?;
        let ends = [leaf.end.as_deref(), gap.as_ref().map(|gap| &gap.start[..])];
        let end = ends.into_iter().flatten().fold(keys.end, Ord::min);
        let stored = leaf.entries.iter().skip_while(|(key, _)| **key < *rest);
        let stored = stored.take_while(|(key, _)| *key < end);
        if !found.take_merged(stored, recent.between(&rest..end)) || end == keys.end {
            break;
        }
        rest = end.to_vec().into();
    }
    if found.wants_more() {
        found.end_gap(keys.end);
    }
    Ok(found)
}

#[cfg(test)]
mod tests;
