//! Limits on the space of users and of directories.
//!
//! An inode is *charged* to its owner, and to the quotas of the directories above it. Every change to an inode
//! goes through `InodeTable`, which notes what the inode was before, and `charges` books the difference in the
//! `Ledger`. So no operation keeps count by itself, and the sums commit together with the inodes.
//!
//! An inode in a directory with a quota is a *member* of the innermost one, and a record says so. It stays one,
//! since `edges` lets no name move in or out. The inodes that were there before a quota are found by `counting`,
//! in steps between which other changes go on. Those can have names on both sides, and `homes` finds them a new quota.
//!
//! With no quota there is no record, and each call here returns at once.
//!
//! This folder has no lock. Whoever uses it holds the state lock. Each change reads all that it needs before it
//! writes, so an error leaves the sums right.

mod charges;
mod counting;
mod edges;
mod homes;
mod ledger;
mod limits;
mod settings;

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

pub(super) use self::ledger::Ledger;
pub(super) use self::limits::BYTES_PER_INODE;
use crate::fs::InodeNumber;
use crate::fs::records::{Catalog, InodeTable};
use crate::index::Index;

/// What a quota limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum QuotaSubject {
    /// All that this user owns.
    User(u32),
    /// All that lies below this directory.
    Directory(InodeNumber),
}

/// A quota, and how much of it is used.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quota {
    /// What it limits.
    pub subject: QuotaSubject,
    /// A directory's path, relative to the root.
    pub path: Option<PathBuf>,
    /// The most space.
    pub limit_bytes: u64,
    /// The sum of [`allocated_bytes`](super::Attributes::allocated_bytes) over its inodes.
    pub used_bytes: u64,
    /// The most inodes, which follows from `limit_bytes`.
    pub limit_inodes: u64,
    /// How many inodes it has.
    pub inodes: u64,
    /// Whether it is still finding the inodes that are older than it. The sums are too low until then.
    pub is_counting: bool,
}

/// The ledger, with the other parts of the state that it works on.
pub(super) struct Quotas<'a> {
    pub ledger: &'a mut Ledger,
    pub inodes: &'a mut InodeTable,
    pub index: &'a Index,
    pub catalog: &'a Catalog,
    pub holds: &'a HashMap<InodeNumber, u64>,
    /// Together with the orphans, these include every inode whose deletion has begun.
    pub unfinished: [&'a BTreeSet<InodeNumber>; 2],
}
