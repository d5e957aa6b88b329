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
use crate::pool::{Page, PoolError};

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
        self.check_room_to_keep(file)?;
        if change != SpaceChange::PunchHole {
            self.clear_tail(&lock, bytes.end)?;
        }
        let keep_size = match change {
            SpaceChange::PunchHole => return self.punch(&lock, bytes),
            SpaceChange::Allocate { keep_size } => {
                self.allocate(&lock, &bytes)?;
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

    /// Holes are allocated as they are, and only the pages that exist are overwritten.
    fn zero(&self, lock: &FileLock, bytes: Range<u64>) -> Result<()> {
        let edges = self.read_edges(lock, &bytes)?;
        self.unshare(lock, bytes.clone())?;
        self.allocate(lock, &bytes)?;
        let zero_between = |start: u64, end: u64| {
            let mut part = bytes.start.max(start)..bytes.end.min(end);
            self.fill(lock, &mut part, Fill::ZerosExceptHoles, &edges)
        };
        let mut start = bytes.start;
        let pages = bytes.start / PAGE_BYTES_U64..bytes.end.div_ceil(PAGE_BYTES_U64);
        self.for_each_hole(lock.file, pages, |hole| {
            let before = std::mem::replace(&mut start, hole.end * PAGE_BYTES_U64);
            zero_between(before, hole.start * PAGE_BYTES_U64)
        })?;
        zero_between(start, bytes.end)
    }

    fn punch(&self, lock: &FileLock, mut bytes: Range<u64>) -> Result<()> {
        let block_bytes = self.block_bytes();
        let size_bytes = self.state.lock()?.file(lock.file)?.size_bytes;
        if bytes.start < size_bytes
            && size_bytes <= bytes.end
            && !self.is_preallocated(lock.file, size_bytes / PAGE_BYTES_U64)?
        {
            // Nothing of the last block lies after the hole, so that block can be freed whole.
            bytes.end = bytes.end.max(size_bytes.next_multiple_of(block_bytes));
        }
        let edges = self.read_edges(lock, &bytes)?;
        let start = bytes.start.next_multiple_of(block_bytes).min(bytes.end);
        let end = (bytes.end - bytes.end % block_bytes).max(start);
        let partial_blocks = [bytes.start..start, end..bytes.end];
        (partial_blocks.iter()).try_for_each(|part| self.unshare(lock, part.clone()))?;
        for mut partial_block in partial_blocks {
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
        self.free_or_postpone(lock)
    }

    /// Keeps what snapshots see of `bytes`, so that zeroing cannot run out of space halfway.
    fn unshare(&self, lock: &FileLock, mut bytes: Range<u64>) -> Result<()> {
        while !bytes.is_empty() {
            let state = self.state.lock()?;
            let data = state.next_data(lock.file, bytes.start / PAGE_BYTES_U64)?;
            let Some(data) = data.filter(|_| state.is_shared(lock.file)) else {
                break;
            };
            drop(state);
            let [start, end] =
                [data.start, data.end].map(|page| page.saturating_mul(PAGE_BYTES_U64));
            let mut part = bytes.start.max(start)..bytes.end.min(end);
            match self.fill(lock, &mut part, Fill::Unchanged, &BTreeMap::new()) {
                // Zeros can take the place of lost pages.
                Err(FsError::Pool(PoolError::Unreadable(_))) => {}
                outcome => outcome?,
            }
            bytes.start = end;
        }
        Ok(())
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
