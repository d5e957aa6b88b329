//! Directory entries: finding, listing, adding and removing them.
//!
//! An entry has two records, one under its name and one under its position, a number that grows
//! with each entry added. Listing by position gives cookies that never move, and visits files in
//! the order they were made, which is the order of their inodes and of their data.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use borsh::{BorshDeserialize, BorshSerialize};

use super::inodes::Inode;
use super::keys::{self, Table};
use super::state::State;
use super::{
    Attributes, DirectoryEntry, FileKind, Filesystem, FsError, InodeNumber, MAX_NAME_BYTES, Result,
};

/// The record under an entry's name.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(super) struct Entry {
    pub(super) inode: InodeNumber,
    pub(super) position: u64,
}

/// A name in a directory, which may or may not be taken.
#[derive(Clone, Copy)]
pub(super) struct Slot<'a> {
    pub(super) directory: InodeNumber,
    name: &'a [u8],
}

impl<'a> Slot<'a> {
    pub(super) fn new(directory: InodeNumber, name: &'a OsStr) -> Result<Self> {
        let name = name.as_bytes();
        if name.len() > MAX_NAME_BYTES {
            return Err(FsError::NameTooLong);
        }
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
            return Err(FsError::Invalid(
                "a name cannot be empty, `.` or `..`, or hold a slash or a NUL",
            ));
        }
        Ok(Self { directory, name })
    }

    fn key(self) -> Vec<u8> {
        Table::Name.named_key(self.directory, self.name)
    }
}

impl Filesystem {
    /// The inode that `name` in `directory` stands for.
    pub fn lookup(&self, directory: InodeNumber, name: &OsStr) -> Result<Attributes> {
        let slot = Slot::new(directory, name)?;
        let mut state = self.lock()?;
        let number = state.find(slot)?.ok_or(FsError::NotFound)?.inode;
        Ok(state.inode(number)?.attributes(number))
    }

    /// The directory that holds `directory`. The root is its own parent.
    pub fn parent(&self, directory: InodeNumber) -> Result<InodeNumber> {
        Ok(self.lock()?.inode(directory)?.directory_fields()?.parent)
    }

    /// A position past every entry now in `directory`, and before all that will be added. A
    /// listing that stops there ends however fast names are made.
    pub fn listing_end(&self, directory: InodeNumber) -> Result<u64> {
        let fields = self.lock()?.inode(directory)?.directory_fields()?;
        Ok(fields.next_position)
    }

    /// Up to `limit` entries of `directory` that lie at `positions`, in order, without `.` and
    /// `..`. Fewer than `limit` means that there are no more.
    pub fn list(
        &self,
        directory: InodeNumber,
        positions: Range<u64>,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>> {
        let mut state = self.lock()?;
        let inode = state.inode(directory)?;
        let end = positions.end.min(inode.directory_fields()?.next_position);
        if self.options.directory_atime {
            self.note_access(&mut state, directory, inode);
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

/// Decodes the record under an entry's position.
pub(super) fn decode_listed(key: &[u8], mut value: &[u8]) -> Result<DirectoryEntry> {
    let malformed = || FsError::Malformed("directory entry");
    let (inode, kind) = BorshDeserialize::deserialize(&mut value).map_err(|_| malformed())?;
    let name = OsString::from_vec(value.to_vec());
    Slot::new(inode, &name).map_err(|_| malformed())?;
    Ok(DirectoryEntry {
        name,
        inode,
        kind,
        position: keys::number_of(key)?,
    })
}

impl State {
    /// The inode of a directory that has not been removed.
    pub(super) fn live_directory(&mut self, number: InodeNumber) -> Result<Inode> {
        let inode = self.inode(number)?;
        inode.directory_fields()?;
        if inode.links == 0 {
            return Err(FsError::NotFound);
        }
        Ok(inode)
    }

    pub(super) fn find(&mut self, slot: Slot) -> Result<Option<Entry>> {
        let directory = self.live_directory(slot.directory)?;
        if directory.directory_fields()?.entries == 0 {
            return Ok(None);
        }
        keys::load(self.pool.index(), &slot.key(), "directory entry")
    }

    /// Points `slot` at an inode, or empties it. `old` is its current entry with that entry's
    /// type; a name that stays keeps its position.
    pub(super) fn set_entry(
        &mut self,
        slot: Slot,
        old: Option<(Entry, FileKind)>,
        new: Option<(InodeNumber, FileKind)>,
    ) -> Result<()> {
        let mut directory = self.inode(slot.directory)?;
        let mut fields = directory.directory_fields()?;
        let position = old.map_or(fields.next_position, |(entry, _)| entry.position);
        let listing_key = Table::Listing.numbered_key(slot.directory, position);
        let index = self.pool.index();
        if let Some((inode, kind)) = new {
            index.put(&slot.key(), &keys::encode(&Entry { inode, position }));
            let mut listed = keys::encode(&(inode, kind));
            listed.extend_from_slice(slot.name);
            index.put(&listing_key, &listed);
            fields.entries += 1;
            fields.next_position = fields.next_position.max(position + 1);
            directory.links = directory.links.saturating_add(subdirectories(kind));
        } else {
            index.delete(&slot.key());
            index.delete(&listing_key);
        }
        if let Some((_, kind)) = old {
            fields.entries = fields.entries.saturating_sub(1);
            directory.links = directory.links.saturating_sub(subdirectories(kind));
        }
        directory.directory = Some(fields);
        directory.mark_modified(self.now());
        self.inodes.put(slot.directory, directory);
        Ok(())
    }
}

/// The links that an entry's `..` adds to its directory.
fn subdirectories(kind: FileKind) -> u32 {
    u32::from(kind == FileKind::Directory)
}
