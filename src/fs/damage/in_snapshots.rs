//! Finding the snapshots that see pages in given ranges of the pool.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;

use super::DamagedFiles;
use crate::fs::records::{Extent, ExtentOwner, Life, Lives, tags};
use crate::fs::snapshots::FilesInSnapshots;
use crate::fs::{InodeNumber, Result};
use crate::pool::PageRange;

/// Past this many paths, each further file is named in only one snapshot.
const MAX_PATHS: usize = 10_000;

impl DamagedFiles {
    pub(super) fn damaged_in_snapshots(&self, damaged: &[PageRange]) -> Result<Vec<PathBuf>> {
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
        let mut live = BTreeMap::<_, Vec<_>>::new();
        tags::extents_in(index, damaged, |owner, extent| match owner {
            ExtentOwner::Holder(holder) => drop(holders.insert(holder)),
            ExtentOwner::File(file) => {
                (live.entry(file).or_default()).extend(pages_in(damaged, extent))
            }
        })?;
        for (file, ranges) in live {
            for pages in ranges {
                (Lives::of(index, file).spans(pages)?.iter())
                    .for_each(|span| note(file, &span.life));
            }
        }
        tags::kept_by(index, &holders, |kept| note(kept.file, &kept.span.life))?;
        self.snapshots.paths_of(&found)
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
