//! Allocating, zeroing and punching a range of a file.
//!
//! The kernel takes an error to mean that nothing changed: it keeps its pages, and appends at the
//! size that it knew. So all that can fail comes before the first change that a reader could see.

use std::collections::BTreeMap;
use std::ops::Range;

use super::FileData;
use super::edit::{Edit, Fill};
use super::file_lock::FileLock;
use super::write::byte_range;
use crate::fs::{FsError, InodeNumber, PAGE_BYTES_U64, Result, SpaceChange};
use crate::pool::Page;

/// The most holes that one call remembers, which takes 1 MiB. Any more stay filled if it fails.
const REMEMBERED_HOLES: usize = 1 << 16;

/// The holes that allocating a range will fill.
#[derive(Default)]
struct Holes {
    /// Pages of the file, in order. Each range ends on a block boundary.
    remembered: Vec<Range<u64>>,
    /// The least space that filling them all takes.
    needed_pages: u64,
}

impl FileData {
    pub fn change_space(
        &self,
        file: InodeNumber,
        offset: u64,
        length: u64,
        change: SpaceChange,
    ) -> Result<()> {
        let bytes = byte_range(offset, length)?;
        if bytes.is_empty() {
            return Err(FsError::Invalid("the range is empty"));
        }
        self.pool.wait_until_writable()?;
        let lock = self.lock_file(file)?;
        if change != SpaceChange::PunchHole {
            self.clear_tail(&lock, bytes.end)?;
        }
        let keep_size = match change {
            SpaceChange::PunchHole => return self.punch(&lock, bytes),
            SpaceChange::Allocate { keep_size } => {
                self.allocate(&lock, bytes.clone())?;
                keep_size
            }
            SpaceChange::Zero { keep_size } => {
                self.zero(&lock, bytes.clone())?;
                keep_size
            }
        };
        self.committer.change(|state| {
            let mut inode = state.file(file)?;
            if !keep_size {
                inode.size_bytes = inode.size_bytes.max(bytes.end);
            }
            inode.mark_modified(state.now());
            state.inodes.put(file, inode);
            Ok(())
        })
    }

    /// Fills the holes in `bytes` and returns them. After an error they are holes again.
    fn allocate(&self, lock: &FileLock, mut bytes: Range<u64>) -> Result<Holes> {
        let holes = self.find_holes(lock.file, &bytes)?;
        // A request that cannot fit fails here, before it has filled the pool.
        self.committer.retry_when_full(|| {
            let fits = holes.needed_pages <= self.pool.space().free_bytes / PAGE_BYTES_U64;
            fits.then_some(()).ok_or(FsError::Full)
        })?;
        if let Err(error) = self.fill(lock, &mut bytes, Fill::OnlyHoles, &BTreeMap::new()) {
            self.undo_allocation(lock, holes)?;
            return Err(error);
        }
        Ok(holes)
    }

    fn find_holes(&self, file: InodeNumber, bytes: &Range<u64>) -> Result<Holes> {
        let block_pages = self.pool.block_pages();
        let end_page = bytes.end.div_ceil(PAGE_BYTES_U64);
        let mut rest = bytes.start / self.block_bytes() * block_pages..end_page;
        let mut holes = Holes::default();
        while let Some(hole) = self.first_hole(file, rest.clone())? {
            holes.needed_pages += hole.end - hole.start;
            rest.start = hole.end.next_multiple_of(block_pages);
            if holes.remembered.len() < REMEMBERED_HOLES {
                holes.remembered.push(hole.start..rest.start);
            }
        }
        Ok(holes)
    }

    /// Frees what was put in `holes`, and commits so that the space shows as free at once.
    fn undo_allocation(&self, lock: &FileLock, holes: Holes) -> Result<()> {
        for pages in holes.remembered {
            self.committer.change(|state| {
                let inode = state.file(lock.file)?;
                state.start_freeing(lock.file, inode, pages)
            })?;
            self.finish_freeing(lock)?;
        }
        self.committer.flush()
    }

    fn zero(&self, lock: &FileLock, bytes: Range<u64>) -> Result<()> {
        let edges = self.read_edges(lock, &bytes)?;
        let holes = self.allocate(lock, bytes.clone())?;
        // What was a hole has just been filled with zeros.
        let mut start = bytes.start;
        for hole in holes.remembered {
            let mut before = start..bytes.end.min(hole.start * PAGE_BYTES_U64);
            self.fill(lock, &mut before, Fill::ZerosExceptHoles, &edges)?;
            start = hole.end * PAGE_BYTES_U64;
        }
        let mut rest = start..bytes.end;
        self.fill(lock, &mut rest, Fill::ZerosExceptHoles, &edges)
    }

    fn punch(&self, lock: &FileLock, mut bytes: Range<u64>) -> Result<()> {
        let block_bytes = self.block_bytes();
        let size_bytes = self.state.lock()?.file(lock.file)?.size_bytes;
        if bytes.start < size_bytes && size_bytes <= bytes.end {
            // The rest of the last block is zeros, so the hole may as well take it.
            bytes.end = bytes.end.max(size_bytes.next_multiple_of(block_bytes));
        }
        let edges = self.read_edges(lock, &bytes)?;
        let start = bytes.start.next_multiple_of(block_bytes).min(bytes.end);
        let end = (bytes.end - bytes.end % block_bytes).max(start);
        for mut partial_block in [bytes.start..start, end..bytes.end] {
            self.fill(lock, &mut partial_block, Fill::ZerosExceptHoles, &edges)?;
        }
        if start < end {
            self.committer.change(|state| {
                let mut inode = state.file(lock.file)?;
                inode.mark_modified(state.now());
                let pages = start / PAGE_BYTES_U64..end / PAGE_BYTES_U64;
                state.start_freeing(lock.file, inode, pages)
            })?;
        }
        self.finish_freeing(lock)
    }

    /// Reads the pages that `bytes` covers only in part, so that zeroing cannot fail on a read.
    fn read_edges(&self, lock: &FileLock, bytes: &Range<u64>) -> Result<BTreeMap<u64, Page>> {
        let size_bytes = self.state.lock()?.file(lock.file)?.size_bytes;
        let edit = Edit {
            bytes: bytes.clone(),
            fill: Fill::ZerosExceptHoles,
            old_pages: &BTreeMap::new(),
        };
        let mut pages = Vec::from([bytes.start, bytes.end - 1].map(|byte| byte / PAGE_BYTES_U64));
        pages.dedup();
        pages.retain(|page| edit.keeps_part_of(*page, size_bytes));
        let contents = self.read_pages(lock.file, &pages)?;
        Ok(pages.into_iter().zip(contents).collect())
    }
}
