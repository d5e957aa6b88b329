//! Finding a path that has too many names, before anything has been sent.
//!
//! The old state has none, if it was sent itself. So only new directories are looked into, and those that now lie
//! deeper than they did.

use std::path::{Path, PathBuf};

use super::plan::ComparisonPlan;
use super::side::Scope;
use super::{Comparison, MAX_DEPTH};
use crate::fs::{DirectoryEntry, FileKind, FsError, InodeNumber, Result};

enum Stop {
    TooDeep(PathBuf),
    Failed(FsError),
}

impl From<FsError> for Stop {
    fn from(error: FsError) -> Stop {
        Stop::Failed(error)
    }
}

/// How far a directory in `scope` lies below its top, up to the limit.
fn depth_in(scope: &Scope, directory: InodeNumber) -> Result<usize> {
    let (mut own, mut depth) = (directory, 0);
    while own != scope.top && depth < MAX_DEPTH {
        own = scope.parent(own)?.ok_or(FsError::Malformed("directory"))?;
        depth += 1;
    }
    Ok(depth)
}

impl Comparison<'_> {
    /// A directory of the new state that has entries, and whose own path has `MAX_DEPTH` names.
    pub fn find_too_deep(&self, plan: &ComparisonPlan) -> Result<Option<PathBuf>> {
        match self.descend(plan, (self.new.top, Path::new("")), 0) {
            Ok(()) => Ok(None),
            Err(Stop::TooDeep(path)) => Ok(Some(path)),
            Err(Stop::Failed(error)) => Err(error),
        }
    }

    fn descend(
        &self,
        plan: &ComparisonPlan,
        (directory, path): (InodeNumber, &Path),
        depth: usize,
    ) -> Result<(), Stop> {
        let inode = self
            .new
            .side
            .inode(directory)?
            .ok_or(FsError::Malformed("directory entry"))?;
        if depth == MAX_DEPTH && inode.directory_fields()?.entries > 0 {
            return Err(Stop::TooDeep(path.to_owned()));
        }
        // Each subdirectory adds a link.
        if inode.links == 2 {
            return Ok(());
        }
        let is_deeper = match &self.old {
            Some(old) if self.shares(directory)? => depth > depth_in(old, directory)?,
            _ => true,
        };
        let visit = |entry: &DirectoryEntry| match entry.kind {
            FileKind::Directory => {
                self.descend(plan, (entry.inode, &path.join(&entry.name)), depth + 1)
            }
            _ => Ok(()),
        };
        match is_deeper {
            true => (self.new).visit_entries((directory, depth), |entry| visit(&entry)),
            false => (plan.new.range((directory, 0)..=(directory, u64::MAX)))
                .try_for_each(|(_, own)| visit(&own.entry)),
        }
    }
}
