//! Reading the versioned records as one snapshot sees them.

use super::catalog::SnapshotRecord;
use super::entries::{Entry, Location};
use super::keys;
use super::life::Generation;
use super::versions::value_at;
use crate::fs::{InodeNumber, Result};
use crate::index::Index;

/// The records as of a snapshot. The caller holds the state lock, and has checked that the snapshot still exists.
#[derive(Clone, Copy)]
pub(in crate::fs) struct AsOf {
    pub generation: Generation,
    /// Inodes from this number on were made after the snapshot.
    next_inode: InodeNumber,
}

impl AsOf {
    /// The live tree, which sees the records as a snapshot of the last generation would.
    pub const LIVE: Self = Self {
        generation: Generation::LAST,
        next_inode: InodeNumber(u64::MAX),
    };

    pub fn snapshot(record: &SnapshotRecord) -> Self {
        Self {
            generation: record.generation,
            next_inode: record.next_inode,
        }
    }

    pub fn value(self, index: &Index, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match keys::inode_of(key)? < self.next_inode {
            true => value_at(index, key, self.generation),
            false => Ok(None),
        }
    }

    /// The inode that the name at `location` stands for.
    pub fn find(self, index: &Index, location: Location) -> Result<Option<InodeNumber>> {
        let stored = self.value(index, &location.key(index))?;
        let entry = stored.map(|bytes| keys::decode::<Entry>(&bytes, "directory entry"));
        Ok(entry.transpose()?.map(|entry| entry.inode))
    }
}
