//! Allocating, zeroing and punching a range of a file.
//!
//! The kernel takes an error to mean that nothing changed: it keeps its pages, and appends at the
//! size that it knew. So all that can fail comes before the first change that a reader could see.
//! The caller keeps snapshots out meanwhile, since one would make the range need space again.

use std::collections::BTreeMap;
use std::ops::Range;

use super::FileData;
use super::edit::{Edit, Fill};
use super::file_lock::FileLock;
use super::write::byte_range;
use crate::fs::records::Extents;
use crate::fs::{FsError, InodeNumber, PAGE_BYTES_U64, Result, SpaceChange};
use crate::pool::{Page, PoolError, Purpose, Reservation};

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
        if change != SpaceChange::PunchHole || length < self.block_bytes() {
            self.committer.check_log_room()?;
        }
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
        self.make_overwritable(lock, bytes.clone())?;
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
        (partial_blocks.iter()).try_for_each(|part| self.make_overwritable(lock, part.clone()))?;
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

    /// Gives the pages of `bytes` a place where they can be overwritten, so that zeroing cannot run out
    /// of space halfway. That copies what snapshots see of them, and moves the blocks that are fragmented
    /// or that a reshape has yet to move.
    fn make_overwritable(&self, lock: &FileLock, mut bytes: Range<u64>) -> Result<()> {
        // Held to the end, so that each damaged block is known to have space of its own.
        let mut for_damaged_blocks = Vec::new();
        while !bytes.is_empty()
            && let Some(data) = self.next_needing_space(lock.file, &bytes)?
        {
            let [start, end] =
                [data.start, data.end].map(|page| page.saturating_mul(PAGE_BYTES_U64));
            let mut part = bytes.start.max(start)..bytes.end.min(end);
            if !self.rewrite_readable(lock, &mut part)? {
                // Zeros can take the place of lost pages, but the blocks around those need their space.
                while !part.is_empty() {
                    let next = (part.start + 1).next_multiple_of(self.block_bytes());
                    let in_block = part.start..next.min(part.end);
                    if !self.rewrite_readable(lock, &mut in_block.clone())? {
                        for_damaged_blocks.push(self.check_movable(lock, in_block)?);
                    }
                    part.start = next;
                }
            }
            bytes.start = end;
        }
        Ok(())
    }

    /// A block with lost pages can move only as `bytes` of it are zeroed. This fails now if that would: if
    /// a lost page is not wholly zeroed, or there is no space. Returns that space.
    fn check_movable(&self, lock: &FileLock, bytes: Range<u64>) -> Result<Reservation> {
        self.read_kept(lock, &bytes, self.blocks_around(&bytes).collect())?;
        (self.committer).reserve(self.pool.block_pages(), Purpose::NewData)
    }

    /// The first data that ends in or after `bytes`, unless all of those can be overwritten in place.
    fn next_needing_space(
        &self,
        file: InodeNumber,
        bytes: &Range<u64>,
    ) -> Result<Option<Range<u64>>> {
        let (state, blocks) = (self.state.lock()?, self.blocks_around(bytes));
        let needs_space = state.is_shared(file)
            || self.pool.arrays().is_moving()
            || (Extents::of(&self.pool, file).first_fragmented(blocks)?).is_some();
        match needs_space {
            true => state.next_data(file, bytes.start / PAGE_BYTES_U64),
            false => Ok(None),
        }
    }

    /// False if it stops at pages that are lost. `bytes` is then the part not done.
    fn rewrite_readable(&self, lock: &FileLock, bytes: &mut Range<u64>) -> Result<bool> {
        match self.fill(lock, bytes, Fill::Unchanged, &BTreeMap::new()) {
            Err(FsError::Pool(PoolError::Unreadable(_))) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Reads the pages that `bytes` covers only in part, so that zeroing cannot fail on a read.
    fn read_edges(&self, lock: &FileLock, bytes: &Range<u64>) -> Result<BTreeMap<u64, Page>> {
        let mut pages = Vec::from([bytes.start, bytes.end - 1].map(|byte| byte / PAGE_BYTES_U64));
        pages.dedup();
        self.read_kept(lock, bytes, pages)
    }

    /// Reads those of `pages` that keep any of their contents when `bytes` are zeroed.
    fn read_kept(
        &self,
        lock: &FileLock,
        bytes: &Range<u64>,
        mut pages: Vec<u64>,
    ) -> Result<BTreeMap<u64, Page>> {
        let size_bytes = self.state.lock()?.file(lock.file)?.size_bytes;
        let edit = Edit {
            bytes: bytes.clone(),
            fill: Fill::ZerosExceptHoles,
            old_pages: &BTreeMap::new(),
        };
        pages.retain(|page| edit.keeps_part_of(*page, size_bytes));
        let contents = self.read_pages(lock.file, &pages)?;
        Ok(pages.into_iter().zip(contents).collect())
    }
}
