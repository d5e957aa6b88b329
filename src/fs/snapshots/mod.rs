//! Read-only snapshots of the whole tree.
//!
//! Taking one pauses all changes until they are committed, and then adds a record to the catalog. From
//! there on `state` and `data` keep what the live tree changes, and `state` purges what a deleted snapshot
//! leaves. This folder does the rest:
//!
//! - `browse` and `read` show the snapshots, as directories below the root.
//! - `rollback` makes the live tree equal to one of them.
//! - `space` counts what they hold.
//! - `paths` finds the names that they have for damaged files.
//!
//! It has no lock of its own. Lock order: a pause or a view, and then the state lock.

mod browse;
mod paths;
mod read;
mod rollback;
mod space;
#[cfg(test)]
mod tests;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

pub(super) use self::browse::{LIST, is_top_name};
pub(super) use self::paths::FilesInSnapshots;
use crate::fs::commit::Committer;
use crate::fs::data::FileData;
use crate::fs::records::{Generation, SnapshotRecord, numbers};
use crate::fs::room::Reclaimer;
use crate::fs::state::{State, StateLock};
use crate::fs::{FsError, InodeNumber, MAX_NAME_BYTES, PAGE_BYTES_U64, Result};
use crate::pool::Pool;
use crate::text::printable;

/// A read-only state of the whole tree.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its name.
    pub name: String,
    /// When it was taken.
    pub taken: SystemTime,
    /// Its root directory, which every operation that reads accepts.
    pub root: InodeNumber,
    /// The data that deleting only this snapshot would free.
    pub unique_bytes: u64,
    /// About how much more that would free, by dropping metadata.
    pub unique_metadata_bytes: u64,
    /// Whether it is kept from being deleted.
    pub is_held: bool,
}

/// The snapshots that are older than those which a prune keeps.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Surplus {
    /// Those that it deletes, oldest first.
    pub deleted: Vec<String>,
    /// Those that it spares, since they are held.
    pub held: Vec<String>,
}

/// What the snapshots take together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct SnapshotUsage {
    /// How many there are.
    pub count: usize,
    /// The data that the live tree no longer has.
    pub held_bytes: u64,
    /// Whether deleted ones may still hold some of that.
    pub is_deleting: bool,
    /// The free space that their metadata costs the pool.
    #[serde(default)]
    pub held_metadata_bytes: u64,
}

pub(super) struct Snapshots {
    pool: Arc<Pool>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    data: Arc<FileData>,
    reclaimer: Arc<Reclaimer>,
    /// Whether the root has a directory that leads to the snapshots. It does from the first one on.
    is_visible: AtomicBool,
    /// The target of an unfinished rollback, if the pool is read-only. It is shown in place of the
    /// live tree, which is only partly rolled back.
    stand_in: Option<Generation>,
}

impl Snapshots {
    pub fn new(
        pool: Arc<Pool>,
        state: Arc<StateLock>,
        committer: Arc<Committer>,
        data: Arc<FileData>,
        reclaimer: Arc<Reclaimer>,
    ) -> Result<Self> {
        let rollback = state.lock_even_if_failed().catalog.header().rollback;
        Ok(Self {
            is_visible: pool.has_had_snapshots()?.into(),
            stand_in: rollback.filter(|_| !pool.is_writable()),
            pool,
            state,
            committer,
            data,
            reclaimer,
        })
    }

    pub fn create(&self, name: &OsStr) -> Result<()> {
        self.take(name, |_| ())
    }

    /// Takes a snapshot, and commits it together with `more`.
    fn take(&self, name: &OsStr, more: impl FnOnce(&mut State)) -> Result<()> {
        let name = checked_name(name)?;
        self.pool.wait_until_writable()?;
        check_vacant(&*self.state.lock()?, name)?;
        self.committer.check_metadata_room()?;
        // Commit most changes now, so that the pause is short.
        self.committer.flush()?;
        let pause = self.committer.pause()?;
        self.pool.allow_snapshots()?;
        self.is_visible.store(true, Ordering::Relaxed);
        let mut state = self.state.lock()?;
        check_vacant(&state, name)?;
        assert_eq!(
            state.buffer.pages() + state.inodes.pending_bytes(),
            0,
            "a snapshot would lack some changes"
        );
        let (now, next_inode) = (state.now(), state.inodes.next_number());
        state.catalog.add(self.pool.index(), name, now, next_inode);
        more(&mut state);
        drop(state);
        drop(pause);
        self.committer.flush()
    }

    pub fn delete(&self, name: &OsStr) -> Result<()> {
        self.forget(name)?;
        self.committer.flush()
    }

    fn forget(&self, name: &OsStr) -> Result<()> {
        self.committer.change(|state| {
            let snapshot = find(state, name)?;
            if state.catalog.is_held(snapshot.generation) {
                return Err(FsError::SnapshotHeld(snapshot.name.clone()));
            }
            state.delete_snapshot(snapshot.generation);
            Ok(())
        })
    }

    pub fn set_held(&self, name: &OsStr, is_held: bool) -> Result<()> {
        self.pool.wait_until_writable()?;
        find(&*self.state.lock()?, name)?;
        let change = |state: &mut State| {
            let generation = find(state, name)?.generation;
            (state.catalog).set_held(self.pool.index(), generation, is_held);
            Ok(())
        };
        if is_held {
            self.committer.check_metadata_room()?;
            // This keeps a reshape from handing over between the flag and the record that needs it.
            let _pause = self.committer.pause()?;
            self.pool.allow_holds()?;
            change(&mut *self.state.lock()?)?;
        } else {
            self.committer.change(change)?;
        }
        self.committer.flush()
    }

    pub fn surplus(&self, prefix: &OsStr, keep: usize) -> Result<Surplus> {
        let (catalog, mut surplus) = (&self.state.lock()?.catalog, Surplus::default());
        let mut alike = Vec::from_iter(catalog.all());
        alike.retain(|own| own.name.as_bytes().starts_with(prefix.as_bytes()));
        for own in &alike[..alike.len().saturating_sub(keep)] {
            match catalog.is_held(own.generation) {
                true => surplus.held.push(own.name.clone()),
                false => surplus.deleted.push(own.name.clone()),
            }
        }
        Ok(surplus)
    }

    pub fn prune(&self, prefix: &OsStr, keep: usize) -> Result<Vec<String>> {
        self.pool.wait_until_writable()?;
        let mut deleted = Vec::new();
        for name in self.surplus(prefix, keep)?.deleted {
            match self.forget(name.as_ref()) {
                Ok(()) | Err(FsError::NoSnapshot(_)) => deleted.push(name),
                Err(FsError::SnapshotHeld(_)) => {}
                Err(error) => return Err(error),
            }
        }
        self.committer.flush().map(|()| deleted)
    }

    pub fn list(&self) -> Result<Vec<Snapshot>> {
        let catalog = self.state.lock()?.catalog.clone();
        let unique = space::unique(self.pool.index(), &catalog)?;
        let describe = |own: &SnapshotRecord| {
            let unique = unique.get(&own.generation).copied().unwrap_or_default();
            Snapshot {
                name: own.name.clone(),
                taken: own.taken.into(),
                root: browse::root_of(own),
                unique_bytes: unique.pages * PAGE_BYTES_U64,
                unique_metadata_bytes: self.pool.metadata_cost(unique.record_bytes),
                is_held: catalog.is_held(own.generation),
            }
        };
        Ok(catalog.all().iter().map(describe).collect())
    }

    pub fn usage(&self) -> Option<SnapshotUsage> {
        let state = self.state.try_lock().filter(|_| !self.pool.is_locked())?;
        let (header, count) = (*state.catalog.header(), state.catalog.all().len());
        drop(state);
        let record_bytes = match count > 0 || header.needs_purge {
            true => space::record_bytes(self.pool.index())?,
            false => 0,
        };
        Some(SnapshotUsage {
            count,
            held_bytes: header.kept_pages.saturating_mul(PAGE_BYTES_U64),
            is_deleting: header.needs_purge,
            held_metadata_bytes: self.pool.metadata_cost(record_bytes),
        })
    }
}

fn checked_name(name: &OsStr) -> Result<&str> {
    let is_sound = |text: &&str| {
        (1..=MAX_NAME_BYTES).contains(&text.len())
            && !matches!(*text, "." | "..")
            && !text.contains('/')
            && printable(text) == *text
    };
    (name.to_str().filter(is_sound)).ok_or(FsError::BadSnapshotName)
}

fn check_vacant(state: &State, name: &str) -> Result<()> {
    if state.catalog.named(name).is_some() {
        Err(FsError::SnapshotExists(name.to_owned()))
    } else if state.catalog.all().len() >= crate::fs::MAX_SNAPSHOTS {
        Err(FsError::TooManySnapshots)
    } else if state.inodes.next_number() > numbers::END_INODE {
        Err(FsError::Unsupported(
            "a snapshot after so many inodes have been made",
        ))
    } else {
        Ok(())
    }
}

fn find<'a>(state: &'a State, name: &OsStr) -> Result<&'a SnapshotRecord> {
    let name = checked_name(name)?;
    (state.catalog.named(name)).ok_or_else(|| FsError::NoSnapshot(name.to_owned()))
}

/// Fails if the snapshot has been deleted. Call this each time the lock is taken, since the purged
/// records of a deleted snapshot look like records that never existed.
fn existing(state: &State, generation: Generation) -> Result<&SnapshotRecord> {
    (state.catalog.get(generation)).ok_or(FsError::SnapshotDeleted)
}
