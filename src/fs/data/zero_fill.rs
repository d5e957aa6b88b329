//! Allocating holes by writing zeros to them, and undoing that if it fails.

use std::collections::BTreeMap;
use std::ops::Range;

use super::FileData;
use super::edit::Fill;
use super::file_lock::FileLock;
use crate::fs::{FsError, InodeNumber, PAGE_BYTES_U64, Result};

/// The most holes that one call remembers, which takes 1 MiB. Any more stay filled if it fails.
const REMEMBERED_HOLES: usize = 1 << 16;

/// The holes that are about to be filled.
#[derive(Default)]
pub(super) struct Holes {
    /// Pages of the file. Each range ends on a block boundary.
    remembered: Vec<Range<u64>>,
    /// The least space that filling them all takes.
    pub needed_pages: u64,
}

impl Holes {
    pub fn add(&mut self, hole: Range<u64>, block_pages: u64) {
        self.needed_pages += hole.end - hole.start;
        if !hole.is_empty() && self.remembered.len() < REMEMBERED_HOLES {
            (self.remembered).push(hole.start..hole.end.next_multiple_of(block_pages));
        }
    }
}

impl FileData {
    /// For pools with a backend that cannot record a preallocation.
    pub(super) fn allocate_with_zeros(&self, lock: &FileLock, pages: Range<u64>) -> Result<()> {
        let mut holes = Holes::default();
        self.find_holes(lock.file, pages.clone(), &mut holes)?;
        self.fill_or_undo(lock, holes, || self.fill_holes(lock, pages))
    }

    pub(super) fn find_holes(
        &self,
        file: InodeNumber,
        pages: Range<u64>,
        holes: &mut Holes,
    ) -> Result<()> {
        self.for_each_hole(file, pages, |hole| {
            holes.add(hole, self.pool.block_pages());
            Ok(())
        })
    }

    pub(super) fn for_each_hole(
        &self,
        file: InodeNumber,
        mut pages: Range<u64>,
        mut visit: impl FnMut(Range<u64>) -> Result<()>,
    ) -> Result<()> {
        while let Some(hole) = self.first_hole(file, pages.clone())? {
            pages.start = hole.end;
            visit(hole)?;
        }
        Ok(())
    }

    pub(super) fn fill_holes(&self, lock: &FileLock, pages: Range<u64>) -> Result<()> {
        let mut bytes = pages.start * PAGE_BYTES_U64..pages.end * PAGE_BYTES_U64;
        self.fill(lock, &mut bytes, Fill::OnlyHoles, &BTreeMap::new())
    }

    /// Runs `fill`, which fills `holes`. After an error they are holes again.
    pub(super) fn fill_or_undo(
        &self,
        lock: &FileLock,
        holes: Holes,
        fill: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if holes.needed_pages == 0 {
            return Ok(());
        }
        // A request that cannot fit fails here, before it has filled the pool.
        self.committer.retry_when_full(|| {
            let fits = holes.needed_pages <= self.pool.space().free_bytes / PAGE_BYTES_U64;
            fits.then_some(()).ok_or(FsError::Full)
        })?;
        fill().or_else(|error| self.undo_filling(lock, holes).and(Err(error)))
    }

    /// Frees what was put in `holes`, and commits so that the space shows as free at once.
    fn undo_filling(&self, lock: &FileLock, holes: Holes) -> Result<()> {
        for pages in holes.remembered {
            self.committer.change(|state| {
                let inode = state.file(lock.file)?;
                state.start_freeing(lock.file, inode, pages)
            })?;
            self.finish_freeing(lock)?;
        }
        self.committer.flush()
    }
}
