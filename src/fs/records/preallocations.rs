//! The ranges of a file that `fallocate` has preallocated.
//!
//! A range is made of whole blocks, each of which has either all of its pages or none. Those with
//! none are *unwritten*, and are counted in the inode and by the pool. A write changes only these
//! counts, so random writes do not split the range. Like an extent, it is keyed by where it ends.

use std::ops::Range;

use super::extents::END_PAGE;
use super::keys;
use super::keys::Table;
use crate::fs::{FsError, InodeNumber, Result};
use crate::index::Index;
use crate::pool::Pool;

/// The preallocated ranges of one file, in pages.
pub(in crate::fs) struct Preallocations<'a> {
    index: &'a Index,
    block_pages: u64,
    file: InodeNumber,
}

impl<'a> Preallocations<'a> {
    pub fn of(pool: &'a Pool, file: InodeNumber) -> Self {
        Self {
            index: pool.index(),
            block_pages: pool.block_pages(),
            file,
        }
    }

    /// The same file's ranges in another index, with another block size.
    pub fn in_copy(&self, index: &'a Index, block_pages: u64) -> Self {
        Self {
            index,
            block_pages,
            file: self.file,
        }
    }

    /// The first range that holds `page` or lies after it.
    pub fn first_from(&self, page: u64) -> Result<Option<Range<u64>>> {
        let (from, until) = (self.key(page.saturating_add(1)), self.key(u64::MAX));
        let found = self.index.scan(&from, &until, 1)?.pop();
        (found.map(|(key, value)| self.decode(&key, &value))).transpose()
    }

    /// The range that holds `page`.
    pub fn around(&self, page: u64) -> Result<Option<Range<u64>>> {
        Ok(self.first_from(page)?.filter(|range| range.start <= page))
    }

    /// The first part of `pages` that is in no range.
    pub fn first_gap(&self, mut pages: Range<u64>) -> Result<Option<Range<u64>>> {
        while !pages.is_empty() {
            match self.first_from(pages.start)? {
                Some(range) if range.start <= pages.start => pages.start = range.end,
                Some(range) => return Ok(Some(pages.start..pages.end.min(range.start))),
                None => return Ok(Some(pages)),
            }
        }
        Ok(None)
    }

    /// Adds pages that were in no range. Nothing has changed after an error.
    pub fn insert(&self, mut pages: Range<u64>) -> Result<()> {
        let previous = (pages.start.checked_sub(1)).map_or(Ok(None), |page| self.around(page))?;
        if let Some(next) = self.around(pages.end)? {
            // The merged range ends where `next` did, and so replaces it.
            pages.end = next.end;
        }
        if let Some(previous) = previous {
            self.index.delete(&self.key(previous.end));
            pages.start = previous.start;
        }
        self.put(pages);
        Ok(())
    }

    /// Cuts `pages` out of `range`, keeping what lies on either side.
    pub fn cut(&self, range: &Range<u64>, pages: Range<u64>) {
        match pages.end < range.end {
            true => self.put(pages.end..range.end),
            false => self.index.delete(&self.key(range.end)),
        }
        if range.start < pages.start {
            self.put(range.start..pages.start);
        }
    }

    fn decode(&self, key: &[u8], value: &[u8]) -> Result<Range<u64>> {
        let (end, pages) = (keys::number_of(key)?, keys::decode(value, "preallocation")?);
        let is_sound = (1..=end).contains(&pages)
            && end <= END_PAGE
            && end.is_multiple_of(self.block_pages)
            && pages.is_multiple_of(self.block_pages);
        (is_sound.then(|| end - pages..end)).ok_or(FsError::Malformed("preallocation"))
    }

    /// Stores a range that touches no other.
    pub fn put(&self, pages: Range<u64>) {
        let value = keys::encode(&(pages.end - pages.start));
        self.index.put(&self.key(pages.end), &value);
    }

    fn key(&self, end_page: u64) -> Vec<u8> {
        Table::Preallocation.numbered_key(self.file, end_page)
    }
}
