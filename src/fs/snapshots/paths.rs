//! The paths that files have in snapshots.
//!
//! A search collects every name that the inodes have had, and each name is then looked up in the snapshot.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::PathBuf;

use super::Snapshots;
use super::browse::Past;
use crate::fs::records::{Generation, tags};
use crate::fs::state::State;
use crate::fs::{DirectoryEntry, FsError, InodeNumber, Result};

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
        let mut note = |directory, entry: DirectoryEntry| {
            (names.entry(entry.inode).or_default()).insert((directory, entry.name));
        };
        // The live entries come first. A name that is removed meanwhile becomes a version, so one of
        // the two searches finds it.
        tags::names_of(index, &wanted, &mut note)?;
        tags::former_names_of(index, &wanted, note)?;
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
