//! What differs between two states of the tree, found in time that follows the differences and not the tree.
//!
//! - `side` reads one of the two states.
//! - `plan` finds the inodes that have changed, from their versions, and the directories that lead to them.
//! - `walk` goes through those, and gives the steps that turn the old state into the new.
//! - `pages` says which pages of a file differ.
//! - `depth` finds a path that is too long for a walk.
//!
//! It has no lock of its own, and takes a view or the state lock for one look at a time.

mod depth;
mod pages;
mod plan;
mod side;
mod walk;

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use self::plan::ComparisonPlan;
pub(crate) use self::side::{MAX_DEPTH, SnapshotIdentity};
use self::side::{Scope, Side};
pub(crate) use self::walk::Step;
use crate::fs::records::{Table, Xattrs};
use crate::fs::state::StateLock;
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::Pool;

/// The two states to compare.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    /// `None` stands for an empty tree.
    pub old: Option<&'a OsStr>,
    /// `None` stands for the live tree. What changes in it meanwhile may or may not be seen.
    pub new: Option<&'a OsStr>,
    /// The directory to compare, relative to the root.
    pub directory: &'a Path,
    /// A name in that directory to leave out.
    pub excluded: Option<&'a OsStr>,
}

/// Inode numbers here are those of the live tree, for both states.
pub(crate) struct Comparison<'a> {
    pool: &'a Pool,
    old: Option<Scope<'a>>,
    new: Scope<'a>,
}

impl<'a> Comparison<'a> {
    pub(super) fn new(pool: &'a Pool, state: &'a StateLock, subject: Subject<'a>) -> Result<Self> {
        let scope = |name| Scope::new(Side::new(state, name)?, subject.directory, subject.excluded);
        Ok(Self {
            pool,
            old: subject.old.map(|name| scope(Some(name))).transpose()?,
            new: scope(subject.new)?,
        })
    }

    /// Fails if either snapshot has been deleted, in which case a search may have missed some of its records.
    fn check(&self) -> Result<()> {
        (self.old.iter().chain([&self.new])).try_for_each(|scope| scope.side.check())
    }

    /// Finds what has changed. The files in `again` count as changed too.
    pub fn plan(&self, again: &BTreeSet<InodeNumber>) -> Result<ComparisonPlan> {
        let plan = ComparisonPlan::new(self, again)?;
        self.check().map(|()| plan)
    }

    /// The number by which the filesystem reads an inode of the new state.
    pub fn shown(&self, inode: InodeNumber) -> InodeNumber {
        self.new.side.shown(inode)
    }

    /// The extended attributes that an inode has in the new state.
    pub fn xattrs(&self, inode: InodeNumber) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        match self.new.side.value(&Table::Xattrs.key(inode))? {
            None => Ok(Vec::new()),
            stored => Ok(Xattrs::decode(stored)?.into_pairs().collect()),
        }
    }

    pub fn xattrs_differ(&self, inode: InodeNumber) -> Result<bool> {
        let key = Table::Xattrs.key(inode);
        let old = self.old.as_ref().map(|old| old.side.value(&key));
        Ok(old.transpose()?.flatten() != self.new.side.value(&key)?)
    }

    pub fn link_target(&self, link: InodeNumber) -> Result<OsString> {
        let stored = self.new.side.value(&Table::LinkTarget.key(link))?;
        (stored.map(OsString::from_vec)).ok_or(FsError::Malformed("symbolic link"))
    }

    /// Whether both states have `directory` within what is compared, so that it can be moved and need not be
    /// made anew. The top cannot be moved.
    fn shares(&self, directory: InodeNumber) -> Result<bool> {
        let Some(old) = &self.old else {
            return Ok(false);
        };
        Ok((directory == old.top) == (directory == self.new.top)
            && old.contains(directory)?
            && self.new.contains(directory)?)
    }
}
