//! The operations of a [`Filesystem`] on its quotas.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::records::tags;
use super::{Filesystem, FsError, InodeNumber, Quota, QuotaSubject, Result, Usage};
use crate::pool::{Control, Operation, UnderWay};

impl Filesystem {
    /// Durably sets or changes a quota, or ends it if `limit_bytes` is `None`. It may be below what is in use.
    ///
    /// A new quota has yet to count the inodes that are there. The background does that, and so does
    /// [`Self::finish_counting`].
    pub fn set_quota(&self, subject: QuotaSubject, limit_bytes: Option<u64>) -> Result<()> {
        let _under_way = self.keep_open()?;
        self.pool.wait_until_writable()?;
        if let QuotaSubject::Directory(directory) = subject {
            self.state.lock()?.inode(directory)?.directory_fields()?;
        }
        if limit_bytes.is_some() {
            self.committer.check_metadata_room()?;
            // Commit most changes now, so that the pause is short.
            self.committer.flush()?;
            // This keeps a reshape from handing over between the flag and the record that needs it.
            let _pause = self.committer.pause()?;
            self.pool.allow_quotas()?;
            self.state.lock()?.quotas().set(subject, limit_bytes)?;
        } else {
            (self.committer).change(|state| state.quotas().set(subject, None))?;
        }
        self.committer.flush()
    }

    /// Returns once every quota has counted its inodes, and that is durable. Other changes go on meanwhile.
    pub fn finish_counting(&self, control: &Control) -> Result<()> {
        self.state.lock()?.quotas().settle()?;
        while self.step_counting()? {
            control.check()?;
        }
        self.committer.flush()
    }

    /// Holds off the last commit of an unmount. It begins a `Delete`, since a change of quotas conflicts with the
    /// same operations as deleting a snapshot does.
    fn keep_open(&self) -> Result<UnderWay> {
        self.begin(Operation::Delete)
    }

    /// Takes one step of [`Self::finish_counting`], if one is left.
    #[doc(hidden)]
    pub fn step_counting(&self) -> Result<bool> {
        let _under_way = self.keep_open()?;
        self.committer.count_for_quotas()
    }

    /// The quotas of users by id, and then those of directories by inode.
    pub fn quotas(&self) -> Result<Vec<Quota>> {
        let mut quotas = self.state.lock()?.quotas().list()?;
        let directories = quotas.iter().filter_map(|quota| match quota.subject {
            QuotaSubject::Directory(directory) => Some(directory),
            QuotaSubject::User(_) => None,
        });
        let mut paths = self.paths_of(directories.collect())?;
        // A directory that has been removed meanwhile has no path.
        quotas.retain_mut(|quota| match quota.subject {
            QuotaSubject::Directory(directory) => {
                quota.path = paths.remove(&directory);
                quota.path.is_some()
            }
            QuotaSubject::User(_) => true,
        });
        Ok(quotas)
    }

    fn paths_of(&self, directories: Vec<InodeNumber>) -> Result<BTreeMap<InodeNumber, PathBuf>> {
        let (mut names, mut wanted) = (BTreeMap::new(), BTreeSet::from_iter(directories.clone()));
        while !wanted.is_empty() {
            let mut above = BTreeSet::new();
            tags::names_of(self.pool.index(), &wanted, |parent, entry| {
                names.insert(entry.inode, (parent, entry.name));
                above.insert(parent);
            })?;
            above.retain(|own| *own != InodeNumber::ROOT && !names.contains_key(own));
            wanted = above;
        }
        let path = |directory: InodeNumber| {
            let chain = std::iter::successors(names.get(&directory), |own| names.get(&own.0));
            let chain = Vec::from_iter(chain.take(names.len()));
            let is_whole = chain.last().map_or(directory, |own| own.0) == InodeNumber::ROOT;
            is_whole.then(|| (directory, chain.iter().rev().map(|own| &own.1).collect()))
        };
        Ok(directories.into_iter().filter_map(path).collect())
    }

    /// Like [`Self::usage`], but for the innermost directory's quota that covers `inode`, if there is one.
    pub fn usage_at(&self, inode: InodeNumber) -> Result<Usage> {
        let usage = self.usage()?;
        self.state.lock()?.quotas().narrow(usage, inode)
    }

    /// Counts the directories' quotas anew after a rollback. If there is no room, the background tries later.
    pub(super) fn count_after_rollback(&self) -> Result<()> {
        loop {
            match self.committer.count_for_quotas() {
                Ok(true) => {}
                Ok(false) | Err(FsError::Full) => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }
}
