//! The names and attributes in snapshots, and the two directories that lead to them.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use parking_lot::MutexGuard;

use super::{Snapshots, existing};
use crate::fs::records::numbers::SnapshotSlot;
use crate::fs::records::{
    AsOf, Generation, Inode, Location, SnapshotRecord, Table, Version, decode_listed, value_at,
};
use crate::fs::state::State;
use crate::fs::tree::{Sought, Tree};
use crate::fs::{Attributes, DirectoryEntry, FileKind, FsError, InodeNumber, Owner, Result};

/// The unlisted directory in the root.
const TOP: InodeNumber = SnapshotSlot::NONE.show(InodeNumber(1));
const TOP_NAME: &str = ".mubfs";
/// Its only entry, which has one for each snapshot.
pub(in crate::fs) const LIST: InodeNumber = SnapshotSlot::NONE.show(InodeNumber(2));
const LIST_NAME: &str = "snapshots";
/// Positions 1 and 2 of a listing belong to `.` and `..`.
const DOTS: u64 = 2;

/// Whether the unlisted directory could have this name.
pub(in crate::fs) fn is_top_name(name: &OsStr) -> bool {
    name.as_bytes().starts_with(TOP_NAME.as_bytes())
}

/// An inode in a snapshot.
#[derive(Clone, Copy)]
pub(super) struct Past {
    pub generation: Generation,
    pub inode: InodeNumber,
    /// `None` while the snapshot is shown in place of the live tree, during an unfinished rollback.
    slot: Option<SnapshotSlot>,
}

impl Past {
    pub fn new(generation: Generation, inode: InodeNumber) -> Self {
        let slot = Some(SnapshotSlot::of(generation));
        Self {
            generation,
            inode,
            slot,
        }
    }

    /// Another inode of the same snapshot.
    pub fn beside(self, inode: InodeNumber) -> Self {
        Self { inode, ..self }
    }

    fn number(self) -> InodeNumber {
        self.slot.map_or(self.inode, |slot| slot.show(self.inode))
    }

    fn records(self, state: &State) -> Result<AsOf> {
        existing(state, self.generation).map(AsOf::snapshot)
    }

    /// The value of one of its records.
    pub fn value(self, state: &State, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.records(state)?.value(state.pool.index(), key)
    }

    /// Its inode record, without the preallocated space, which snapshots do not keep.
    pub fn load(self, state: &State) -> Result<Inode> {
        let stored = self.value(state, &Table::Inode.key(self.inode))?;
        let mut inode = Inode::decode(&stored.ok_or(FsError::NotFound)?)?;
        inode.preallocated = None;
        Ok(inode)
    }

    /// Like `load`, with the number that callers know a directory's parent by.
    fn load_as_shown(self, state: &State) -> Result<Inode> {
        let mut inode = self.load(state)?;
        if let Some(fields) = &mut inode.directory {
            fields.parent = match self.inode == InodeNumber::ROOT && self.slot.is_some() {
                true => LIST,
                false => self.beside(fields.parent).number(),
            };
        }
        Ok(inode)
    }

    /// What `name` in this directory stands for.
    pub fn find(self, state: &State, name: &OsStr) -> Result<Option<Self>> {
        let location = Location::new(self.inode, name)?;
        let found = self.records(state)?.find(state.pool.index(), location)?;
        Ok(found.map(|inode| self.beside(inode)))
    }
}

pub(super) enum Node {
    Top,
    List,
    Past(Past),
}

impl Snapshots {
    /// Whether an inode is read from the snapshots, and not from the live tree.
    pub fn shows(&self, number: InodeNumber) -> bool {
        self.stand_in.is_some() || SnapshotSlot::split(number).is_some()
    }

    pub(super) fn node(&self, state: &State, number: InodeNumber) -> Result<Node> {
        let (generation, inode, slot) = match SnapshotSlot::split(number) {
            _ if number == TOP => return Ok(Node::Top),
            _ if number == LIST => return Ok(Node::List),
            Some((slot, inode)) => (state.catalog.in_slot(slot), inode, Some(slot)),
            None => (self.stand_in, number, None),
        };
        let generation = generation.ok_or(FsError::SnapshotDeleted)?;
        Ok(Node::Past(Past {
            generation,
            inode,
            slot,
        }))
    }

    /// The first of `.mubfs`, `.mubfs.1` and so on that the root has no entry of.
    fn top_name(&self) -> Result<OsString> {
        self.pool.check_unlocked()?;
        let (mut name, mut taken) = (OsString::from(TOP_NAME), 0);
        loop {
            let (state, index) = (self.state.lock_even_if_failed(), self.pool.index());
            let key = Location::new(InodeNumber::ROOT, &name)?.key(index);
            let entry = match self.stand_in {
                Some(generation) => value_at(index, &key, generation)?,
                None => index.get(&key)?,
            };
            drop(state);
            if entry.is_none() {
                return Ok(name);
            }
            taken += 1u64;
            name = format!("{TOP_NAME}.{taken}").into();
        }
    }

    /// Where the snapshots are, relative to the root.
    pub fn directory(&self) -> Result<PathBuf> {
        Ok(Path::new(&self.top_name()?).join(LIST_NAME))
    }

    /// Looks up a name that the root has no entry of.
    pub fn lookup_unlisted(&self, name: &OsStr) -> Result<Attributes> {
        let may_be_top = is_top_name(name) && self.is_visible.load(Ordering::Relaxed);
        match may_be_top && self.top_name()? == name {
            true => self.attributes(TOP),
            false => Err(FsError::NotFound),
        }
    }

    /// Lists a directory of a snapshot. This may have to skip many entries of other snapshots, so
    /// it takes the lock for one entry at a time.
    pub(super) fn list_past(
        &self,
        past: Past,
        positions: Range<u64>,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>> {
        let key = |position| Table::Listing.numbered_key(past.inode, position);
        let (mut last, until) = (key(positions.start.saturating_sub(1)), key(positions.end));
        let (index, mut entries) = (self.pool.index(), Vec::new());
        while entries.len() < limit {
            let state = self.state.lock()?;
            existing(&state, past.generation)?;
            let Some(next) = Version::next_key_or_live(index, &last, &until)? else {
                break;
            };
            if let Some(value) = past.value(&state, &next)? {
                let entry = decode_listed(&next, &value)?;
                let inode = past.beside(entry.inode).number();
                entries.push(DirectoryEntry { inode, ..entry });
            }
            last = next;
        }
        Ok(entries)
    }
}

impl Tree for Snapshots {
    fn lock(&self) -> Result<MutexGuard<'_, State>> {
        self.state.lock()
    }

    fn inode(&self, state: &mut State, number: InodeNumber) -> Result<Inode> {
        let (parent, end_position, newest) = match self.node(state, number)? {
            Node::Past(past) => return past.load_as_shown(state),
            Node::Top => (InodeNumber::ROOT, DOTS + 2, None),
            Node::List => {
                let present = state.catalog.header().present;
                (TOP, DOTS + present.0, state.catalog.all().last())
            }
        };
        let time = newest.map_or_else(|| state.now(), |newest| newest.taken);
        let mut inode = Inode::new(FileKind::Directory, Owner::this_process(), parent, time);
        // One link tells `find` that the count of subdirectories is unknown.
        (inode.permissions, inode.links) = (0o555, 1);
        (inode.directory.iter_mut()).for_each(|fields| fields.next_position = end_position);
        Ok(inode)
    }

    fn record(&self, state: &State, table: Table, number: InodeNumber) -> Result<Option<Vec<u8>>> {
        match self.node(state, number)? {
            Node::Past(past) => past.value(state, &table.key(past.inode)),
            _ => Ok(None),
        }
    }

    fn find(
        &self,
        state: &mut State,
        directory: InodeNumber,
        name: &OsStr,
    ) -> Result<Option<InodeNumber>> {
        Ok(match self.node(state, directory)? {
            Node::Top => (name == LIST_NAME).then_some(LIST),
            Node::List => (name.to_str().and_then(|name| state.catalog.named(name))).map(root_of),
            Node::Past(past) => {
                past.load(state)?.directory_fields()?;
                past.find(state, name)?.map(Past::number)
            }
        })
    }

    fn list(
        &self,
        directory: InodeNumber,
        positions: Range<u64>,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>> {
        let mut state = self.lock()?;
        let fields = self.inode(&mut state, directory)?.directory_fields()?;
        let positions = positions.start..positions.end.min(fields.next_position);
        let entry = |name: &str, inode, position| DirectoryEntry {
            name: name.into(),
            inode,
            kind: FileKind::Directory,
            position,
        };
        let wanted = |entries: &mut dyn Iterator<Item = DirectoryEntry>| {
            let within = entries.filter(|entry| positions.contains(&entry.position));
            Ok(within.take(limit).collect())
        };
        match self.node(&state, directory)? {
            Node::Top => wanted(&mut [entry(LIST_NAME, LIST, DOTS + 1)].into_iter()),
            Node::List => {
                let listed =
                    |own: &SnapshotRecord| entry(&own.name, root_of(own), DOTS + own.generation.0);
                let first = Generation(positions.start.saturating_sub(DOTS));
                wanted(&mut state.catalog.since(first).iter().map(listed))
            }
            Node::Past(past) => {
                drop(state);
                self.list_past(past, positions, limit)
            }
        }
    }

    fn read(&self, file: InodeNumber, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.read_past(&self.past_file(file)?, offset, length)
    }

    fn first_page(
        &self,
        file: InodeNumber,
        pages: Range<u64>,
        sought: Sought,
    ) -> Result<Option<u64>> {
        self.first_past_page(&self.past_file(file)?, pages, sought)
    }

    fn time_taken(&self, number: InodeNumber) -> Result<Option<SystemTime>> {
        let catalog = &self.lock()?.catalog;
        let generation = SnapshotSlot::split(number).and_then(|(slot, _)| catalog.in_slot(slot));
        let snapshot = generation.and_then(|own| catalog.get(own));
        Ok(snapshot.map(|own| own.taken.into()))
    }
}

pub(super) fn root_of(snapshot: &SnapshotRecord) -> InodeNumber {
    Past::new(snapshot.generation, InodeNumber::ROOT).number()
}
