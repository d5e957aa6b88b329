//! The operations of a [`Filesystem`] on its snapshots.

use std::ffi::OsStr;
use std::path::PathBuf;

use super::comparison::{Comparison, SnapshotIdentity, Subject};
use super::records::numbers::SnapshotSlot;
use super::snapshots::{LIST, is_top_name};
use super::{Filesystem, InodeNumber, Options, Result, Snapshot, SnapshotUsage, Surplus};
use crate::pool::Operation;

impl Filesystem {
    /// Durably takes a snapshot that has every change so far.
    pub fn create_snapshot(&self, name: &OsStr) -> Result<()> {
        let _under_way = self.begin(Operation::Snapshot)?;
        self.snapshots.create(name)
    }

    /// Durably deletes a snapshot. Its space comes back over the next commits.
    pub fn delete_snapshot(&self, name: &OsStr) -> Result<()> {
        let _under_way = self.begin(Operation::Delete)?;
        self.snapshots.delete(name)
    }

    /// Deletes all but the `keep` newest of the snapshots whose names start with `prefix`, and returns
    /// their names. It spares those that are held.
    pub fn prune_snapshots(&self, prefix: &OsStr, keep: usize) -> Result<Vec<String>> {
        let _under_way = self.begin(Operation::Delete)?;
        self.snapshots.prune(prefix, keep)
    }

    /// What [`Self::prune_snapshots`] would do now.
    pub fn surplus_snapshots(&self, prefix: &OsStr, keep: usize) -> Result<Surplus> {
        self.snapshots.surplus(prefix, keep)
    }

    /// Durably keeps a snapshot from being deleted, until it is released. Holding it again changes nothing.
    pub fn hold_snapshot(&self, name: &OsStr) -> Result<()> {
        let _under_way = self.begin(Operation::Snapshot)?;
        self.snapshots.set_held(name, true)
    }

    /// Durably ends a snapshot's hold, if it has one.
    pub fn release_snapshot(&self, name: &OsStr) -> Result<()> {
        let _under_way = self.begin(Operation::Delete)?;
        self.snapshots.set_held(name, false)
    }

    /// The snapshots, oldest first. This scans the records that only they have.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.snapshots.list()
    }

    /// Oldest first.
    pub(crate) fn snapshot_identities(&self) -> Result<Vec<SnapshotIdentity>> {
        Ok(Vec::from_iter(
            self.state
                .lock()?
                .catalog
                .all()
                .iter()
                .map(SnapshotIdentity::of),
        ))
    }

    pub(crate) fn compare<'a>(&'a self, subject: Subject<'a>) -> Result<Comparison<'a>> {
        if subject.new.is_none() {
            // A changed inode gets its version when it is committed.
            self.committer.flush()?;
        }
        Comparison::new(&self.pool, &self.state, subject)
    }

    /// What the snapshots take. `None` while a change waits for backends and keeps that from being read.
    pub fn snapshot_usage(&self) -> Option<SnapshotUsage> {
        self.snapshots.usage()
    }

    /// The directory that has an entry for each snapshot, relative to the root. The root does not list
    /// it. It is `.mubfs/snapshots`, unless the root has a real entry `.mubfs`.
    pub fn snapshot_directory(&self) -> Result<PathBuf> {
        self.snapshots.directory()
    }

    /// Takes a snapshot called `present`, and then makes the tree equal to the snapshot `target`. This
    /// closes the filesystem, whatever the outcome. Once the first is taken, the second happens for
    /// certain: after a crash, at the next writable `open`.
    pub fn roll_back(&self, target: &OsStr, present: &OsStr) -> Result<()> {
        self.close()?;
        let _under_way = self.begin(Operation::Rollback)?;
        let options = Options {
            background: false,
            ..self.options
        };
        let alone = Self::open(self.pool.clone(), options)?;
        let begun = alone.snapshots.begin_rollback(target, present);
        begun.and(alone.close_parts())?;
        Self::open(self.pool.clone(), options)?.close_parts()
    }
}

impl InodeNumber {
    /// Whether it is in a snapshot, or one of the directories that lead to them.
    pub(crate) fn is_in_snapshots(self) -> bool {
        SnapshotSlot::split(self).is_some()
    }

    /// Whether it is the directory whose entries come and go with the snapshots.
    pub(crate) fn lists_snapshots(self) -> bool {
        self == LIST
    }

    /// Whether `name` in this directory can come or go with no call that changes names.
    pub(crate) fn has_volatile(self, name: &OsStr) -> bool {
        self.lists_snapshots() || (self == Self::ROOT && is_top_name(name))
    }
}
