//! The changes between two states of the tree, as people want to read them.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::error::{BackupError, Result};
use crate::fs::{Attributes, Comparison, FileKind, Filesystem, Step, Subject};

/// What has happened to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<'a> {
    /// Only the new state has it.
    Added,
    /// Only the old state has it.
    Removed,
    /// Its mode, owner or extended attributes differ. For a file, so may its contents or modification time.
    Changed,
    /// It had this path before. What lies below a directory is not named again.
    RenamedFrom(&'a Path),
}

/// One line of a comparison.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Difference<'a> {
    /// What has happened.
    pub change: Change<'a>,
    /// Relative to the root. It is the old state's for what is removed, and else the new one's.
    pub path: &'a Path,
    /// What lies there.
    pub kind: FileKind,
}

/// Gives `visit` what differs between the snapshot `old` and the snapshot `new`, or else the live tree. It stops
/// with [`BackupError::CalledOff`] once that returns false.
pub fn diff(
    filesystem: &Filesystem,
    (old, new): (&OsStr, Option<&OsStr>),
    visit: &mut dyn FnMut(Difference) -> bool,
) -> Result<()> {
    let comparison = filesystem.compare(Subject {
        old: Some(old),
        new,
        directory: Path::new(""),
        excluded: None,
    })?;
    let mut old_paths = HashMap::<_, PathBuf>::new();
    comparison.walk(&comparison.plan(&BTreeSet::new())?, &mut |path, step| {
        let old_path;
        let (change, kind) = match step {
            Step::Park(inode) => {
                old_paths.insert(inode, path.to_owned());
                return Ok(());
            }
            Step::Displace(_) => (Change::Removed, FileKind::File),
            Step::Remove { kind, .. } => (Change::Removed, kind),
            Step::Unpark(inode, kind) => {
                old_path = old_paths.remove(&inode);
                (
                    old_path
                        .as_deref()
                        .map_or(Change::Added, Change::RenamedFrom),
                    kind,
                )
            }
            Step::Create(&Attributes { kind, .. }, _) | Step::Link(_, kind) => {
                (Change::Added, kind)
            }
            Step::Update { old, new }
            | Step::Leave {
                old: Some(old),
                new,
            } if is_changed(&comparison, old, new)? => (Change::Changed, new.kind),
            _ => return Ok(()),
        };
        match visit(Difference { change, path, kind }) {
            true => Ok(()),
            false => Err(BackupError::CalledOff),
        }
    })
}

fn is_changed(comparison: &Comparison, old: &Attributes, new: &Attributes) -> Result<bool> {
    let is_file = new.kind == FileKind::File;
    Ok(
        (old.permissions, old.owner, old.size_bytes)
            != (new.permissions, new.owner, new.size_bytes)
            || (new.kind != FileKind::Directory && old.modified != new.modified)
            || comparison.xattrs_differ(new.inode)?
            || (is_file && !comparison.changed_bytes(new.inode)?.is_empty()),
    )
}
