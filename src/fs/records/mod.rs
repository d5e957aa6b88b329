//! The records in which the tree is stored, and their keys in the index.
//!
//! Entries, extents and extended attributes go to the index as they change. Inodes change far more
//! often, so `InodeTable` caches them and writes them back once for each transaction. A record that
//! cannot be decoded gives `FsError::Malformed`. `docs/format-metadata.md` has the layouts.
//!
//! Snapshots are served by four more tables: the `catalog`, the `versions` of records, the `lives` of
//! the pages that files have, and the pages that are `kept` for snapshots alone.
//!
//! This folder has no lock. Whoever changes a record holds the state lock.

mod acl;
mod as_of;
mod catalog;
mod encrypted;
mod entries;
mod extents;
mod inodes;
mod kept;
pub(super) mod keys;
mod life;
mod lives;
pub(super) mod numbers;
mod owner;
mod preallocations;
pub(super) mod tags;
mod timestamp;
mod versions;
mod xattrs;

pub(super) use self::acl::is_acl;
pub(super) use self::as_of::AsOf;
pub(super) use self::catalog::{Catalog, SnapshotRecord};
pub(super) use self::encrypted::{EncryptedRecords, named_keys, named_keys_around};
pub(crate) use self::entries::check_entry_name;
pub(super) use self::entries::{Entry, Location, decode_listed};
pub(super) use self::extents::{END_PAGE, Extent, Extents};
pub(super) use self::inodes::{Inode, InodeTable, PERMISSION_BITS, SETGID};
pub(super) use self::kept::{KeptPages, chunk_end};
pub(super) use self::keys::Table;
pub(super) use self::life::{Generation, Life};
pub(super) use self::lives::{Lives, Span};
pub(super) use self::owner::{ExtentOwner, Holder};
pub(super) use self::preallocations::Preallocations;
pub(crate) use self::timestamp::Timestamp;
pub(super) use self::versions::{Keeper, VERSIONED, Version, value_at};
pub(super) use self::xattrs::Xattrs;
use crate::index::Index;
use crate::pool::Encryption;

/// Tells the index of an array how the tree's records are stored and tagged. This comes before any is used.
pub(super) fn prepare_index(index: &Index, encryption: &Encryption) {
    if encryption.is_on() {
        index.encode_with(Box::new(EncryptedRecords::new(encryption.master())));
    }
    index.tag_with(&tags::TAGGING);
}
