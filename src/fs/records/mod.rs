//! The records in which the tree is stored, and their keys in the index.
//!
//! Entries, extents and extended attributes go to the index as they change. Inodes change far more
//! often, so `InodeTable` caches them and writes them back once for each transaction. A record that
//! cannot be decoded gives `FsError::Malformed`. `docs/format-metadata.md` has the layouts.
//!
//! This folder has no lock. Whoever changes a record holds the state lock.

mod acl;
mod entries;
pub(super) mod extents;
mod inodes;
pub(super) mod keys;
mod preallocations;
mod xattrs;

pub(super) use self::acl::is_acl;
pub(super) use self::entries::{Entry, Location, decode_listed};
pub(super) use self::extents::{END_PAGE, Extent, Extents};
pub(super) use self::inodes::{Inode, InodeTable, PERMISSION_BITS, SETGID, Timestamp};
pub(super) use self::keys::Table;
pub(super) use self::preallocations::Preallocations;
pub(super) use self::xattrs::Xattrs;
