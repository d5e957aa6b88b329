//! The keys of the tree's records in the index, and the encoding of their values.
//!
//! `docs/format-metadata.md` gives the layouts. Each kind of record has a range of its own,
//! ordered by inode number, so that files made together lie together.

use std::ops::ControlFlow;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::fs::{FsError, InodeNumber, Result};
use crate::index::Index;

pub(super) const PREFIX_BYTES: usize = 9;

/// The first of the tree's keys.
pub(in crate::fs) const HEADER: &[u8] = &[0x10];

/// The first byte of a key, which an inode number follows.
#[derive(Clone, Copy)]
pub(in crate::fs) enum Table {
    Inode = 0x11,
    Name = 0x12,
    Listing = 0x13,
    Extent = 0x14,
    Xattrs = 0x15,
    LinkTarget = 0x16,
    Orphan = 0x17,
    Preallocation = 0x18,
    /// The extents that lie in the array which a reshape is emptying.
    Unmoved = 0x19,
    Snapshot = 0x1a,
    /// The former values of other records. Each key contains the key of its record.
    Version = 0x1b,
    Kept = 0x1c,
    Life = 0x1d,
    /// Its keys have a serial number in place of an inode number.
    Event = 0x1e,
    /// One record, with the errors of all backends.
    Errors = 0x1f,
    Birth = 0x20,
    /// The keys of this and the next have inode number 0, and then a user's id.
    UserLimit = 0x21,
    UserSum = 0x22,
    DirectoryQuota = 0x23,
    /// Which directory's quota an inode is charged to.
    Member = 0x24,
    /// The directories whose entries a new quota has yet to count.
    Unlisted = 0x25,
}

/// Past the first byte of all the tree's keys.
pub(in crate::fs) const END: u8 = Table::Unlisted as u8 + 1;

impl Table {
    pub fn key(self, inode: InodeNumber) -> [u8; PREFIX_BYTES] {
        let mut key = [self as u8; PREFIX_BYTES];
        key[1..].copy_from_slice(&inode.0.to_be_bytes());
        key
    }

    pub fn named_key(self, inode: InodeNumber, name: &[u8]) -> Vec<u8> {
        [&self.key(inode), name].concat()
    }

    pub fn numbered_key(self, inode: InodeNumber, number: u64) -> Vec<u8> {
        self.named_key(inode, &number.to_be_bytes())
    }

    /// Visits the table's records in order, a batch in memory at a time.
    pub fn visit(
        self,
        index: &Index,
        visitor: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.visit_through(self, index, visitor)
    }

    /// Like `visit`, for this table and all those up to `last`.
    pub fn visit_through(
        self,
        last: Table,
        index: &Index,
        visitor: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        index.visit(vec![self as u8], &last.end(), visitor)
    }

    /// Past all its keys.
    pub fn end(self) -> [u8; 1] {
        [self as u8 + 1]
    }
}

/// The inode that a key belongs to.
pub(in crate::fs) fn inode_of(key: &[u8]) -> Result<InodeNumber> {
    number_at(key, 1).map(InodeNumber)
}

/// The number in a key made by [`Table::numbered_key`].
pub(in crate::fs) fn number_of(key: &[u8]) -> Result<u64> {
    number_at(key, PREFIX_BYTES)
}

fn number_at(key: &[u8], offset: usize) -> Result<u64> {
    let bytes = key.get(offset..).and_then(<[u8]>::first_chunk);
    Ok(u64::from_be_bytes(*bytes.ok_or(FsError::Malformed("key"))?))
}

pub(in crate::fs) fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(128);
    value
        .serialize(&mut bytes)
        .expect("writing to a vector cannot fail");
    bytes
}

pub(in crate::fs) fn decode<T: BorshDeserialize>(bytes: &[u8], record: &'static str) -> Result<T> {
    borsh::from_slice(bytes).map_err(|_| FsError::Malformed(record))
}

/// Reads and decodes the value at `key`; `record` names it in an error.
pub(in crate::fs) fn load<T: BorshDeserialize>(
    index: &Index,
    key: &[u8],
    record: &'static str,
) -> Result<Option<T>> {
    let bytes = index.get(key)?;
    bytes.map(|bytes| decode(&bytes, record)).transpose()
}
