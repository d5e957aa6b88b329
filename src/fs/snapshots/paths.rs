//! The paths that files have in snapshots.
//!
//! No record maps an inode to its names. So a scan collects every name that the inodes have had,
//! and each name is then looked up in the snapshot.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::ops::ControlFlow;
use std::path::PathBuf;

use super::Snapshots;
use super::browse::Past;
use crate::fs::records::{Generation, Table, Version, decode_listed, keys};
use crate::fs::state::State;
use crate::fs::{FsError, InodeNumber, Result};

/// Files, each in one snapshot.
pub(in crate::fs) type FilesInSnapshots = BTreeSet<(InodeNumber, Generation)>;

/// By inode: its directories and its names in them.
type PastNames = BTreeMap<InodeNumber, BTreeSet<(InodeNumber, OsString)>>;

impl Snapshots {
    /// One path from the root for each. Those with no name, or whose snapshot has gone, are left out.
    pub fn paths_of(&self, files: &FilesInSnapshots) -> Result<Vec<PathBuf>> {
        // Damaged files must be listed even after the pool has failed.
        let state = || self.state.lock_even_if_failed();
        let mut names = self.names_of(files.iter().map(|(file, _)| *file).collect())?;
        let (mut chains, mut directories) = (Vec::new(), BTreeSet::new());
        for (file, generation) in files {
            if let Some(chain) =
                unless_gone(ancestry(&state(), Past::new(*generation, *file), &names))?
            {
                directories.extend(chain.iter().skip(1).map(|own| own.inode));
                chains.push(chain);
            }
        }
        names.extend(self.names_of(directories)?);
        let (mut paths, directory) = (Vec::new(), self.directory()?);
        for chain in chains {
            let state = state();
            let name = |past: &Past| Ok(name_of(&state, *past, &names)?.1);
            let below = unless_gone(chain.iter().rev().map(name).collect::<Result<PathBuf>>())?;
            let snapshot = chain
                .first()
                .and_then(|own| state.catalog.get(own.generation));
            let both = snapshot.zip(below);
            paths.extend(both.map(|(snapshot, below)| directory.join(&snapshot.name).join(below)));
        }
        Ok(paths)
    }

    fn names_of(&self, wanted: BTreeSet<InodeNumber>) -> Result<PastNames> {
        let (mut names, index) = (PastNames::new(), self.pool.index());
        if wanted.is_empty() {
            return Ok(names);
        }
        let mut note = |key: &[u8], value: Option<&[u8]>| {
            let entry = value.map(|value| decode_listed(key, value)).transpose()?;
            if let Some(entry) = entry.filter(|entry| wanted.contains(&entry.inode)) {
                (names.entry(entry.inode).or_default()).insert((keys::inode_of(key)?, entry.name));
            }
            Ok(ControlFlow::Continue(()))
        };
        // The live entries come first. A name that is removed during the scans becomes a version,
        // so one of the two finds it.
        Table::Listing.visit(index, |key, value| note(key, Some(value)))?;
        let [from, until] = [0, 1].map(|step| [Table::Version as u8, Table::Listing as u8 + step]);
        keys::visit(index, from.to_vec(), &until, |key, stored| {
            let version = Version::decode(key, stored)?;
            note(version.key, version.value()?)
        })?;
        Ok(names)
    }
}

fn unless_gone<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(FsError::NotFound | FsError::SnapshotDeleted) => Ok(None),
        other => other.map(Some),
    }
}

/// A directory of the snapshot that lists the inode, and its name there.
fn name_of<'a>(state: &State, past: Past, names: &'a PastNames) -> Result<(Past, &'a OsString)> {
    for (directory, name) in names.get(&past.inode).into_iter().flatten() {
        let directory = past.beside(*directory);
        if (directory.find(state, name)?).is_some_and(|found| found.inode == past.inode) {
            return Ok((directory, name));
        }
    }
    Err(FsError::NotFound)
}

/// The file, and then its directories up to the one below the root.
fn ancestry(state: &State, file: Past, names: &PastNames) -> Result<Vec<Past>> {
    let (mut chain, mut seen) = (vec![file], BTreeSet::from([InodeNumber::ROOT]));
    let mut directory = name_of(state, file, names)?.0;
    while seen.insert(directory.inode) {
        chain.push(directory);
        directory = directory.beside(directory.load(state)?.directory_fields()?.parent);
    }
    Ok(chain)
}
