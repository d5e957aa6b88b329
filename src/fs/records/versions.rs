//! The former values of inodes, directory entries, extended attributes, link targets and birth times.
//!
//! The first change to a record after a snapshot keeps its value, or its absence, as a *version* under
//! the newest snapshot's generation. A snapshot sees a record's first version of its own generation or a
//! later one, and the live record if there is none.

use std::ops::Range;

use super::catalog::Catalog;
use super::keys;
use super::keys::Table;
use super::life::{Generation, Life};
use crate::fs::{FsError, Result};
use crate::index::{Index, after};

/// The tables whose records have versions.
pub(in crate::fs) const VERSIONED: [Table; 6] = [
    Table::Inode,
    Table::Name,
    Table::Listing,
    Table::Xattrs,
    Table::LinkTarget,
    Table::Birth,
];

/// The zero byte keeps the versions of a name before those of all longer names.
fn version_key(key: &[u8], generation: Generation) -> Vec<u8> {
    let table = [Table::Version as u8];
    [&table, key, &[0], &generation.0.to_be_bytes()].concat()
}

/// A former value of a record.
pub(in crate::fs) struct Version<'a> {
    pub key: &'a [u8],
    pub generation: Generation,
    stored: &'a [u8],
}

impl<'a> Version<'a> {
    pub fn decode(key: &'a [u8], stored: &'a [u8]) -> Result<Self> {
        let is_versioned = |table: u8| VERSIONED.iter().any(|own| *own as u8 == table);
        match key.split_last_chunk() {
            Some(([_, key @ .., 0], number)) if key.first().copied().is_some_and(is_versioned) => {
                Ok(Self {
                    key,
                    generation: Generation(u64::from_be_bytes(*number)),
                    stored,
                })
            }
            _ => Err(FsError::Malformed("key")),
        }
    }

    /// `None` if there was no such record.
    pub fn value(&self) -> Result<Option<&'a [u8]>> {
        match self.stored {
            [0] => Ok(None),
            [1, value @ ..] => Ok(Some(value)),
            _ => Err(FsError::Malformed("record of a snapshot")),
        }
    }

    /// The generations that see it, given the key and the generation of the version before it in the table.
    pub fn life(&self, previous: Option<&(Vec<u8>, Generation)>) -> Option<Life> {
        let first = match previous {
            Some((key, previous)) if key == self.key => Generation(previous.0.saturating_add(1)),
            _ => Generation::FIRST,
        };
        Life::since(first).until(self.generation)
    }

    pub fn exists(index: &Index, key: &[u8], generation: Generation) -> Result<bool> {
        Ok(index.get(&version_key(key, generation))?.is_some())
    }

    /// The reverse of `decode`, for the key.
    pub fn key_of(key: &[u8], generation: Generation) -> Vec<u8> {
        version_key(key, generation)
    }

    /// Where the versions of `key` lie.
    pub fn keys_of(key: &[u8]) -> Range<Vec<u8>> {
        version_key(key, Generation(0))..version_key(key, Generation::LAST)
    }

    /// The first `limit` versions of `key` from `first` on, to be decoded.
    fn scan(
        index: &Index,
        key: &[u8],
        first: Generation,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let until = version_key(key, Generation::LAST);
        Ok(index.scan(&version_key(key, first), &until, limit)?)
    }

    /// The first key between `after` and `until` that has a version. Both are whole keys.
    pub fn next_key(index: &Index, after: &[u8], until: &[u8]) -> Result<Option<Vec<u8>>> {
        let from = version_key(after, Generation::LAST);
        let until = [&[Table::Version as u8], until].concat();
        let found = index.scan(&from, &until, 1)?.pop();
        (found.map(|(key, stored)| Ok(Version::decode(&key, &stored)?.key.to_vec()))).transpose()
    }

    /// Like `next_key`, for keys that have a version or a live record.
    pub fn next_key_or_live(index: &Index, last: &[u8], until: &[u8]) -> Result<Option<Vec<u8>>> {
        let live = index
            .scan(&after(last), until, 1)?
            .pop()
            .map(|(key, _)| key);
        Ok(live
            .into_iter()
            .chain(Self::next_key(index, last, until)?)
            .min())
    }
}

/// Changes records, first saving as a version any old value that a snapshot sees.
#[derive(Clone, Copy)]
pub(in crate::fs) struct Keeper<'a> {
    pub index: &'a Index,
    pub catalog: &'a Catalog,
}

impl Keeper<'_> {
    /// Sets or deletes a record of a versioned table. Nothing has changed after an error.
    pub fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        if let Some(newest) = self.catalog.newest_with(keys::inode_of(key)?) {
            self.keep(key, value, newest)?;
        }
        match value {
            Some(value) => self.index.put(key, value),
            None => self.index.delete(key),
        }
        Ok(())
    }

    fn keep(&self, key: &[u8], new: Option<&[u8]>, newest: Generation) -> Result<()> {
        match &Version::scan(self.index, key, newest, 2)?[..] {
            [] => match self.index.get(key)? {
                old if old.as_deref() == new => {}
                Some(old) => {
                    (self.index).put(&version_key(key, newest), &[&[1], &old[..]].concat())
                }
                None => self.index.put(&version_key(key, newest), &[0]),
            },
            // The record returns to the value that the snapshot saw, so the version is not needed.
            // This way a temporary file leaves no version behind.
            [(only, stored)] if Version::decode(only, stored)?.value()? == new => {
                self.index.delete(only);
            }
            _ => {}
        }
        Ok(())
    }
}

/// The value that the snapshot of `generation` sees at `key`, whose inode is older than it.
pub(in crate::fs) fn value_at(
    index: &Index,
    key: &[u8],
    generation: Generation,
) -> Result<Option<Vec<u8>>> {
    match Version::scan(index, key, generation, 1)?.pop() {
        Some((key, stored)) => Ok(Version::decode(&key, &stored)?.value()?.map(<[u8]>::to_vec)),
        None => Ok(index.get(key)?),
    }
}
