//! Finding the files that have pages in given ranges of the pool, and their paths.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;

use super::DamagedFiles;
use crate::fs::records::{Extent, ExtentOwner, tags};
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::PageRange;

/// A name of an inode, and the directory that it is in.
type Names = BTreeMap<InodeNumber, (InodeNumber, OsString)>;

/// Files and holders, each with some ranges of its pages.
pub(super) type OwnedRanges = BTreeMap<ExtentOwner, Vec<Range<u64>>>;

impl DamagedFiles {
    pub fn damaged_files(&self) -> Result<Vec<PathBuf>> {
        let damaged = self.pool.damaged();
        if damaged.is_empty() {
            return Ok(Vec::new());
        }
        let owners = self.owners_in(&damaged)?;
        if self.pool.is_locked() {
            return self.numbers_of(&owners);
        }
        let files = self.names_of(owners.keys().filter_map(|owner| owner.file()).collect())?;
        let directories = self.names_of(self.ancestors_of(&files)?)?;
        let path = |(parent, name): &(InodeNumber, OsString)| {
            let above = |(parent, _): &&(InodeNumber, OsString)| directories.get(parent);
            let chain = std::iter::successors(directories.get(parent), above);
            let chain: Vec<_> = chain.take(directories.len()).collect();
            let names = chain.into_iter().rev().map(|(_, name)| name);
            names.chain([name]).collect()
        };
        let mut paths: Vec<PathBuf> = files.values().map(path).collect();
        paths.extend(self.damaged_in_snapshots(owners)?);
        paths.sort();
        Ok(paths)
    }

    /// Names each file by its inode number, whether the live tree or a snapshot has the damaged pages.
    fn numbers_of(&self, owners: &OwnedRanges) -> Result<Vec<PathBuf>> {
        let mut files = BTreeSet::from_iter(owners.keys().filter_map(|owner| owner.file()));
        let holders = BTreeSet::from_iter(owners.keys().filter_map(|owner| owner.holder()));
        tags::kept_by(self.pool.index(), &holders, |kept| {
            _ = files.insert(kept.file)
        })?;
        Ok(Vec::from_iter(
            files
                .iter()
                .map(|file| format!("<inode {}>", file.0).into()),
        ))
    }

    pub(super) fn owners_in(&self, damaged: &[PageRange]) -> Result<OwnedRanges> {
        let mut owners = OwnedRanges::new();
        tags::extents_in(self.pool.index(), damaged, |owner, extent| {
            (owners.entry(owner).or_default()).extend(pages_in(damaged, extent))
        })?;
        Ok(owners)
    }

    fn names_of(&self, wanted: BTreeSet<InodeNumber>) -> Result<Names> {
        let mut names = Names::new();
        tags::names_of(self.pool.index(), &wanted, |directory, entry| {
            names.entry(entry.inode).or_insert((directory, entry.name));
        })?;
        Ok(names)
    }

    fn ancestors_of(&self, files: &Names) -> Result<BTreeSet<InodeNumber>> {
        let mut ancestors = BTreeSet::new();
        for &(mut directory, _) in files.values() {
            while directory != InodeNumber::ROOT && ancestors.insert(directory) {
                // Damaged files must be listed even after the pool has failed.
                match self.state.lock_even_if_failed().inode(directory) {
                    Err(FsError::NotFound) => break,
                    found => directory = found?.directory_fields()?.parent,
                }
            }
        }
        Ok(ancestors)
    }
}

/// The pages of the file that `extent` maps into any of the sorted `ranges`.
fn pages_in(ranges: &[PageRange], extent: Extent) -> impl Iterator<Item = Range<u64>> {
    let (start, end) = (extent.range.start.0, extent.range.end());
    let first = ranges.partition_point(|range| range.end() <= start);
    let in_file = move |address: u64| extent.first_page + (address.clamp(start, end) - start);
    let within = (ranges[first..].iter()).take_while(move |range| range.start.0 < end);
    within.map(move |range| in_file(range.start.0)..in_file(range.end()))
}
