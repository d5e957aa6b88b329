//! Reading one of the two states that are compared.

use std::ffi::OsStr;
use std::path::Path;
use std::time::SystemTime;

use parking_lot::MutexGuard;

use crate::fs::records::numbers::SnapshotSlot;
use crate::fs::records::{
    AsOf, Generation, Inode, Location, SnapshotRecord, Table, Version, decode_listed, keys,
};
use crate::fs::state::{State, StateLock};
use crate::fs::{DirectoryEntry, FsError, InodeNumber, Result};
use crate::text::printable;

/// The most names in a path. Walks recurse, and a receiver holds a descriptor for each level.
pub(crate) const MAX_DEPTH: usize = 500;

/// What tells a snapshot from an earlier or later one of the same name.
pub(crate) struct SnapshotIdentity {
    pub name: String,
    pub generation: u64,
    pub taken: SystemTime,
}

impl SnapshotIdentity {
    pub(in crate::fs) fn of(record: &SnapshotRecord) -> Self {
        Self {
            name: record.name.clone(),
            generation: record.generation.0,
            taken: record.taken.into(),
        }
    }
}

/// A snapshot, or the live tree.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    state: &'a StateLock,
    records: AsOf,
}

impl<'a> Side<'a> {
    pub fn new(state: &'a StateLock, name: Option<&OsStr>) -> Result<Self> {
        let catalog = &state.lock()?.catalog;
        let snapshot = match name {
            Some(name) => {
                let found = name.to_str().and_then(|name| catalog.named(name));
                Some(found.ok_or_else(|| FsError::NoSnapshot(printable(name)))?)
            }
            // The target of an unfinished rollback stands in for the live tree.
            None => catalog.header().rollback.and_then(|own| catalog.get(own)),
        };
        let records = snapshot.map_or(AsOf::LIVE, AsOf::snapshot);
        Ok(Self { state, records })
    }

    pub fn generation(self) -> Generation {
        self.records.generation
    }

    pub fn is_live(self) -> bool {
        self.generation() == Generation::LAST
    }

    pub fn shown(self, inode: InodeNumber) -> InodeNumber {
        match self.is_live() {
            true => inode,
            false => SnapshotSlot::of(self.generation()).show(inode),
        }
    }

    fn lock(self) -> Result<MutexGuard<'a, State>> {
        let state = self.state.lock()?;
        match self.is_live() || state.catalog.get(self.generation()).is_some() {
            true => Ok(state),
            false => Err(FsError::SnapshotDeleted),
        }
    }

    pub fn check(self) -> Result<()> {
        self.lock().map(drop)
    }

    pub fn value(self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.records.value(self.lock()?.pool.index(), key)
    }

    /// `None` unless it has a name in this state.
    pub fn inode(self, number: InodeNumber) -> Result<Option<Inode>> {
        let stored = self.value(&Table::Inode.key(number))?;
        let inode = stored.as_deref().map(Inode::decode).transpose()?;
        Ok(inode.filter(|own| own.links > 0))
    }

    pub fn entry(self, directory: InodeNumber, position: u64) -> Result<Option<DirectoryEntry>> {
        let key = Table::Listing.numbered_key(directory, position);
        (self.value(&key)?.map(|value| decode_listed(&key, &value))).transpose()
    }

    /// The first position after `position` at which any snapshot has an entry that the live tree has not, or
    /// lacks one that it has.
    pub fn next_changed(self, directory: InodeNumber, position: u64) -> Result<Option<u64>> {
        let [last, until] =
            [position, u64::MAX].map(|at| Table::Listing.numbered_key(directory, at));
        let found = Version::next_key(self.lock()?.pool.index(), &last, &until)?;
        found.as_deref().map(keys::number_of).transpose()
    }

    fn next_entry(
        self,
        directory: InodeNumber,
        mut position: u64,
    ) -> Result<Option<DirectoryEntry>> {
        loop {
            let [last, until] =
                [position, u64::MAX].map(|at| Table::Listing.numbered_key(directory, at));
            let Some(key) = Version::next_key_or_live(self.lock()?.pool.index(), &last, &until)?
            else {
                return Ok(None);
            };
            position = keys::number_of(&key)?;
            if let Some(entry) = self.entry(directory, position)? {
                return Ok(Some(entry));
            }
        }
    }

    fn find(self, directory: InodeNumber, name: &OsStr) -> Result<Option<InodeNumber>> {
        let state = self.lock()?;
        let location = Location::new(directory, name)?;
        self.records.find(state.pool.index(), location)
    }
}

/// The part of a state that is compared.
pub(super) struct Scope<'a> {
    pub side: Side<'a>,
    pub top: InodeNumber,
    excluded_name: Option<&'a OsStr>,
    excluded: Option<InodeNumber>,
}

impl<'a> Scope<'a> {
    pub fn new(side: Side<'a>, directory: &Path, excluded_name: Option<&'a OsStr>) -> Result<Self> {
        let mut top = InodeNumber::ROOT;
        for name in directory {
            top = side.find(top, name)?.ok_or(FsError::NotFound)?;
            (side.inode(top)?.ok_or(FsError::NotFound)?).directory_fields()?;
        }
        let excluded = excluded_name.map(|name| side.find(top, name));
        Ok(Self {
            side,
            top,
            excluded_name,
            excluded: excluded.transpose()?.flatten(),
        })
    }

    pub fn has_entry(&self, directory: InodeNumber, entry: &DirectoryEntry) -> bool {
        directory != self.top || self.excluded_name != Some(&entry.name)
    }

    /// `None` unless `directory` is one, in this state.
    pub fn parent(&self, directory: InodeNumber) -> Result<Option<InodeNumber>> {
        let inode = self.side.inode(directory)?;
        Ok(inode.and_then(|own| own.directory).map(|own| own.parent))
    }

    pub fn contains(&self, directory: InodeNumber) -> Result<bool> {
        let mut own = directory;
        // Parents that form a circle must not keep this going for ever.
        for _ in 0..1 << 20 {
            match self.parent(own)?.filter(|_| Some(own) != self.excluded) {
                Some(_) if own == self.top => return Ok(true),
                Some(parent) if own != InodeNumber::ROOT => own = parent,
                _ => return Ok(false),
            }
        }
        Err(FsError::Malformed("directory"))
    }

    /// Visits the entries of a directory that lies `depth` levels below the top.
    pub fn visit_entries<E: From<FsError>>(
        &self,
        (directory, depth): (InodeNumber, usize),
        mut visit: impl FnMut(DirectoryEntry) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut position = 0;
        while let Some(entry) = self.side.next_entry(directory, position)? {
            check_depth(depth)?;
            position = entry.position;
            if self.has_entry(directory, &entry) {
                visit(entry)?;
            }
        }
        Ok(())
    }
}

/// Fails if a directory at `depth` lies too deep to have entries.
pub(super) fn check_depth(depth: usize) -> Result<()> {
    match depth < MAX_DEPTH {
        true => Ok(()),
        false => Err(FsError::Unsupported("a path of more than 500 names")),
    }
}
