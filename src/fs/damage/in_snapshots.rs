//! Finding the snapshots that see pages in given ranges of the pool.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::DamagedFiles;
use super::paths::OwnedRanges;
use crate::fs::records::{ExtentOwner, Life, Lives, tags};
use crate::fs::snapshots::FilesInSnapshots;
use crate::fs::{InodeNumber, Result};

/// Past this many paths, each further file is named in only one snapshot.
const MAX_PATHS: usize = 10_000;

impl DamagedFiles {
    pub(super) fn damaged_in_snapshots(&self, damaged: OwnedRanges) -> Result<Vec<PathBuf>> {
        let catalog = self.state.lock_even_if_failed().catalog.clone();
        if catalog.all().is_empty() {
            return Ok(Vec::new());
        }
        let (index, mut found) = (self.pool.index(), FilesInSnapshots::new());
        let (mut holders, mut named) = (BTreeSet::new(), BTreeSet::new());
        let mut note = |file: InodeNumber, life: &Life| {
            for snapshot in catalog.seeing(file, life) {
                if !named.insert(file) && found.len() >= MAX_PATHS {
                    break;
                }
                found.insert((file, snapshot.generation));
            }
        };
        for (owner, ranges) in damaged {
            let file = match owner {
                ExtentOwner::File(file) => file,
                ExtentOwner::Holder(holder) => {
                    holders.insert(holder);
                    continue;
                }
            };
            for pages in ranges {
                (Lives::of(index, file).spans(pages)?.iter())
                    .for_each(|span| note(file, &span.life));
            }
        }
        tags::kept_by(index, &holders, |kept| note(kept.file, &kept.span.life))?;
        self.snapshots.paths_of(&found)
    }
}
