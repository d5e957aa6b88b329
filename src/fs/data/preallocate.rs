//! Making sure that a range of a file can be written, without writing it.
//!
//! Empty blocks are only counted and recorded. A block that the range ends in, or that already has
//! some of its pages, gets zeros instead, so that a small file does not take a whole block.

use std::ops::Range;

use super::FileData;
use super::file_lock::FileLock;
use super::zero_fill::Holes;
use crate::fs::records::Preallocations;
use crate::fs::state::StateLock;
use crate::fs::{InodeNumber, PAGE_BYTES_U64, Result};
use crate::pool::Claim;

/// Room in a file's quotas. Dropping this gives back what has not been recorded.
struct Grant<'a> {
    state: &'a StateLock,
    file: InodeNumber,
}

impl Drop for Grant<'_> {
    fn drop(&mut self) {
        (self.state.lock_even_if_failed().quotas()).unclaim(self.file, u64::MAX);
    }
}

impl FileData {
    /// Sets space aside for the holes in `bytes`. After an error, none of it is kept.
    pub(super) fn allocate(&self, lock: &FileLock, bytes: &Range<u64>) -> Result<()> {
        // A preallocated range has only blocks that are mapped whole, or not at all.
        self.defragment(lock, &mut self.blocks_around(bytes))?;
        let (blocks, tail) = self.split_tail(lock.file, bytes)?;
        let (mut unwritten_pages, mut holes) = (0, Holes::default());
        self.for_each_gap(lock.file, blocks.clone(), |gap| {
            unwritten_pages += self.survey(lock.file, gap, &mut holes)?;
            Ok(())
        })?;
        self.find_holes(lock.file, tail.clone(), &mut holes)?;
        if unwritten_pages > 0 && !(self.pool).patiently(|| self.pool.supports_preallocation())? {
            return self.allocate_with_zeros(lock, blocks.start..tail.end);
        }
        let _granted = self.grant(lock, unwritten_pages, &holes)?;
        // No fold is tried, so that a request which does not fit writes nothing.
        let claim = || {
            self.committer
                .retry_after_deletions(|| Ok(self.pool.claim(unwritten_pages)?))
        };
        let claim = (unwritten_pages > 0).then(claim).transpose()?;
        self.fill_or_undo(lock, holes, || {
            self.fill_short_blocks(lock, blocks.clone())?;
            self.fill_holes(lock, tail)
        })?;
        claim.map_or(Ok(()), |claim| self.record(lock.file, blocks, claim))
    }

    /// Fails unless the file's quotas have room for all of an allocation. Holes are charged as they are filled,
    /// which can be undone. The `unwritten_pages` are recorded last and cannot, so the result keeps their room.
    fn grant(
        &self,
        lock: &FileLock,
        unwritten_pages: u64,
        holes: &Holes,
    ) -> Result<Option<Grant<'_>>> {
        let (mut state, file) = (self.state.lock()?, lock.file);
        if !state.ledger.is_active() {
            return Ok(None);
        }
        let inode = state.file(file)?;
        let pages = unwritten_pages.saturating_add(holes.needed_pages);
        state.quotas().check_growth(file, &inode, pages)?;
        state.quotas().claim(file, &inode, unwritten_pages)?;
        let state = &self.state;
        Ok(Some(Grant { state, file }))
    }

    /// The pages of the whole blocks to preallocate for `bytes`, and the pages after them.
    fn split_tail(
        &self,
        file: InodeNumber,
        bytes: &Range<u64>,
    ) -> Result<(Range<u64>, Range<u64>)> {
        let block_pages = self.pool.block_pages();
        let start = bytes.start / self.block_bytes() * block_pages;
        let end = bytes.end.div_ceil(PAGE_BYTES_U64);
        let block_end = end.next_multiple_of(block_pages);
        let size_bytes = self.state.lock()?.file(file)?.size_bytes;
        // A write would take all of such a block anyway.
        let is_whole = self.is_preallocated(file, end - 1)?
            || (block_end <= size_bytes.div_ceil(PAGE_BYTES_U64)
                && self.first_hole(file, end - 1..end)?.is_some());
        Ok(match is_whole {
            true => (start..block_end, block_end..block_end),
            false => (start..end - end % block_pages, end - end % block_pages..end),
        })
    }

    pub(super) fn is_preallocated(&self, file: InodeNumber, page: u64) -> Result<bool> {
        Ok(Preallocations::of(&self.pool, file).around(page)?.is_some())
    }

    /// Visits the parts of `blocks` that are not preallocated yet.
    fn for_each_gap(
        &self,
        file: InodeNumber,
        mut blocks: Range<u64>,
        mut visit: impl FnMut(Range<u64>) -> Result<()>,
    ) -> Result<()> {
        while let Some(gap) = Preallocations::of(&self.pool, file).first_gap(blocks.clone())? {
            blocks.start = gap.end;
            visit(gap)?;
        }
        Ok(())
    }

    /// Returns the pages of the empty blocks in `blocks`, and adds what the short ones lack to `short`.
    fn survey(&self, file: InodeNumber, blocks: Range<u64>, short: &mut Holes) -> Result<u64> {
        let (block_pages, mut empty_pages) = (self.pool.block_pages(), 0);
        self.for_each_hole(file, blocks, |hole| {
            let first_empty = hole.start.next_multiple_of(block_pages).min(hole.end);
            short.add(hole.start..first_empty, block_pages);
            empty_pages += hole.end - first_empty;
            Ok(())
        })?;
        Ok(empty_pages)
    }

    fn fill_short_blocks(&self, lock: &FileLock, blocks: Range<u64>) -> Result<()> {
        let block_pages = self.pool.block_pages();
        self.for_each_gap(lock.file, blocks, |gap| {
            self.for_each_hole(lock.file, gap, |hole| {
                self.fill_holes(lock, hole.start..hole.start.next_multiple_of(block_pages))
            })
        })
    }

    /// Records `blocks` as preallocated, in steps that each fit a transaction.
    fn record(&self, file: InodeNumber, blocks: Range<u64>, mut claim: Claim) -> Result<()> {
        self.for_each_gap(file, blocks, |gap| {
            let unwritten_pages = self.survey(file, gap.clone(), &mut Holes::default())?;
            (self.committer)
                .change(|state| state.preallocate(file, gap, unwritten_pages, &mut claim))
        })
    }
}
