//! Finding, listing, adding and removing directory entries.

use std::ffi::OsStr;
use std::ops::Range;

use super::Namespace;
use crate::fs::records::{Entry, Inode, Location, Table, decode_listed, keys};
use crate::fs::state::State;
use crate::fs::{Attributes, DirectoryEntry, FileKind, FsError, InodeNumber, Result};

impl Namespace {
    pub fn lookup(&self, directory: InodeNumber, name: &OsStr) -> Result<Attributes> {
        let location = Location::new(directory, name)?;
        let mut state = self.state.lock()?;
        let number = find_entry(&mut state, location)?
            .ok_or(FsError::NotFound)?
            .inode;
        Ok(state.inode(number)?.attributes(number))
    }

    pub fn parent(&self, directory: InodeNumber) -> Result<InodeNumber> {
        Ok(self
            .state
            .lock()?
            .inode(directory)?
            .directory_fields()?
            .parent)
    }

    pub fn listing_end(&self, directory: InodeNumber) -> Result<u64> {
        let fields = self.state.lock()?.inode(directory)?.directory_fields()?;
        Ok(fields.next_position)
    }

    pub fn list(
        &self,
        directory: InodeNumber,
        positions: Range<u64>,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>> {
        let mut state = self.state.lock()?;
        let inode = state.inode(directory)?;
        let end = positions.end.min(inode.directory_fields()?.next_position);
        if self.directory_atime {
            self.committer.note_access(&mut state, directory, inode);
        }
        if positions.start >= end || limit == 0 {
            return Ok(Vec::new());
        }
        let key = |position| Table::Listing.numbered_key(directory, position);
        let index = self.pool.index();
        let records = index.scan(&key(positions.start), &key(end), limit)?;
        drop(state);
        let decode = |(key, value): &(Vec<u8>, Vec<u8>)| decode_listed(key, value);
        records.iter().map(decode).collect()
    }
}

/// The links that an entry's `..` adds to its directory.
fn subdirectories(kind: FileKind) -> u32 {
    u32::from(kind == FileKind::Directory)
}

/// The inode of a directory that has not been removed.
pub(super) fn live_directory(state: &mut State, number: InodeNumber) -> Result<Inode> {
    let inode = state.inode(number)?;
    inode.directory_fields()?;
    if inode.links == 0 {
        return Err(FsError::NotFound);
    }
    Ok(inode)
}

pub(super) fn find_entry(state: &mut State, location: Location) -> Result<Option<Entry>> {
    let directory = live_directory(state, location.directory)?;
    if directory.directory_fields()?.entries == 0 {
        return Ok(None);
    }
    keys::load(state.pool.index(), &location.key(), "directory entry")
}

pub(super) fn find_inode(state: &mut State, location: Location) -> Result<Option<InodeNumber>> {
    Ok(find_entry(state, location)?.map(|entry| entry.inode))
}

/// Points the name at `location` to an inode, or removes it. `old` is its current entry and type.
/// A name that is replaced keeps its position.
pub(super) fn set_entry(
    state: &mut State,
    location: Location,
    old: Option<(Entry, FileKind)>,
    new: Option<(InodeNumber, FileKind)>,
) -> Result<()> {
    let mut directory = state.inode(location.directory)?;
    let mut fields = directory.directory_fields()?;
    let position = old.map_or(fields.next_position, |(entry, _)| entry.position);
    let listing_key = Table::Listing.numbered_key(location.directory, position);
    let named = new.map(|(inode, _)| keys::encode(&Entry { inode, position }));
    let mut listed = new.map(|entry| keys::encode(&entry));
    (listed.iter_mut()).for_each(|listed| listed.extend_from_slice(location.name));
    state.keeper().set(&location.key(), named.as_deref())?;
    state.irrevocably(|state| state.keeper().set(&listing_key, listed.as_deref()))?;
    if let Some((_, kind)) = new {
        fields.entries += 1;
        fields.next_position = fields.next_position.max(position + 1);
        directory.links = directory.links.saturating_add(subdirectories(kind));
    }
    if let Some((_, kind)) = old {
        fields.entries = fields.entries.saturating_sub(1);
        directory.links = directory.links.saturating_sub(subdirectories(kind));
    }
    directory.directory = Some(fields);
    directory.mark_modified(state.now());
    state.inodes.put(location.directory, directory);
    Ok(())
}
