//! The records of directory entries.
//!
//! An entry has two records, one under its name and one under its position, a number that grows
//! with each entry added. Listing by position gives cookies that never move, and visits files in
//! the order they were made, which is the order of their inodes and of their data.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use borsh::{BorshDeserialize, BorshSerialize};

use super::keys;
use super::keys::Table;
use crate::fs::{DirectoryEntry, FsError, InodeNumber, MAX_NAME_BYTES, Result};
use crate::index::Index;

/// The record under an entry's name.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(in crate::fs) struct Entry {
    pub inode: InodeNumber,
    pub position: u64,
}

/// A name in a directory, which may or may not be taken.
#[derive(Clone, Copy)]
pub(in crate::fs) struct Location<'a> {
    pub directory: InodeNumber,
    pub name: &'a [u8],
}

impl<'a> Location<'a> {
    pub fn new(directory: InodeNumber, name: &'a OsStr) -> Result<Self> {
        let name = name.as_bytes();
        check_entry_name(name)?;
        Ok(Self { directory, name })
    }

    /// Its key in `index`. Hold the state lock, since a reshape may change that key.
    pub fn key(self, index: &Index) -> Vec<u8> {
        let key = Table::Name.named_key(self.directory, self.name);
        match index.codec() {
            Some(codec) => codec.hide(key),
            None => key,
        }
    }
}

/// Fails unless a directory entry may have this name.
pub(crate) fn check_entry_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        return Err(FsError::NameTooLong);
    }
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return Err(FsError::Invalid(
            "a name cannot be empty, `.` or `..`, or hold a slash or a NUL",
        ));
    }
    Ok(())
}

/// Decodes the record under an entry's position.
pub(in crate::fs) fn decode_listed(key: &[u8], mut value: &[u8]) -> Result<DirectoryEntry> {
    let malformed = || FsError::Malformed("directory entry");
    let (inode, kind) = BorshDeserialize::deserialize(&mut value).map_err(|_| malformed())?;
    let name = OsString::from_vec(value.to_vec());
    Location::new(inode, &name).map_err(|_| malformed())?;
    Ok(DirectoryEntry {
        name,
        inode,
        kind,
        position: keys::number_of(key)?,
    })
}
