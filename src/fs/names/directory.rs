//! Finding, adding and removing directory entries.

use crate::fs::records::{Entry, Inode, Location, Table, keys};
use crate::fs::state::State;
use crate::fs::{FileKind, FsError, InodeNumber, Result};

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
    let index = state.pool.index();
    keys::load(index, &location.key(index), "directory entry")
}

pub(in crate::fs) fn find_inode(
    state: &mut State,
    location: Location,
) -> Result<Option<InodeNumber>> {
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
    state
        .keeper()
        .set(&location.key(state.pool.index()), named.as_deref())?;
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
