//! The map from a file's pages to the pool's.
//!
//! Each block of a file maps to one range of the pool, which covers its first pages. So an extent
//! starts on a block boundary, and only its last block can be short. The index scans forward only,
//! so an extent is keyed by where it ends.
//!
//! There are two exceptions. Unmoved extents follow the block size from before a reshape. And a rollback
//! can leave a block *fragmented*: put together from pages that lie anywhere, until it is next written.

use std::ops::Range;

use super::keys;
use super::keys::Table;
use super::owner::ExtentOwner;
use crate::fs::{FsError, Result};
use crate::index::Index;
use crate::pool::{PageAddress, PageRange, Pool};

/// Past every page of a file, and a multiple of every block size.
pub(in crate::fs) const END_PAGE: u64 = 1 << 52;
/// The most extents fetched at once.
const SCAN_EXTENTS: usize = 16;

#[derive(Clone, Copy)]
pub(in crate::fs) struct Extent {
    /// The number of its first page in the file.
    pub first_page: u64,
    pub range: PageRange,
}

impl Extent {
    pub fn decode(key: &[u8], value: &[u8]) -> Result<Self> {
        let end_page = keys::number_of(key)?;
        let (address, pages): (u64, u64) = keys::decode(value, "extent")?;
        if !(1..=end_page).contains(&pages)
            || end_page > END_PAGE
            || address.checked_add(pages).is_none()
        {
            return Err(FsError::Malformed("extent"));
        }
        let (first_page, start) = (end_page - pages, PageAddress(address));
        let range = PageRange { start, pages };
        Ok(Self { first_page, range })
    }

    pub fn encode(self) -> Vec<u8> {
        keys::encode(&(self.range.start.0, self.range.pages))
    }

    /// Its pages in the file.
    pub fn pages(self) -> Range<u64> {
        self.first_page..self.end_page()
    }

    pub fn end_page(self) -> u64 {
        self.first_page + self.range.pages
    }

    /// The part of the extent within `pages`.
    pub fn clip(self, pages: Range<u64>) -> Option<Self> {
        let first_page = self.first_page.max(pages.start);
        let end_page = self.end_page().min(pages.end);
        (first_page < end_page).then(|| Self {
            first_page,
            range: PageRange {
                start: PageAddress(self.range.start.0 + (first_page - self.first_page)),
                pages: end_page - first_page,
            },
        })
    }

    /// Whether this part of a block is not the one range that a block should map to.
    pub fn is_fragment(self, block_pages: u64) -> bool {
        !self.first_page.is_multiple_of(block_pages)
            || self.range.start.0 % block_pages + self.range.pages > block_pages
    }

    /// The first page of its first block, if that block is fragmented. Its other blocks never are.
    pub fn fragmented_block(self, block_pages: u64) -> Option<u64> {
        let block = self.first_page - self.first_page % block_pages;
        let part = self.clip(block..block + block_pages)?;
        part.is_fragment(block_pages).then_some(block)
    }

    /// Takes in `next` if it continues this extent both in the file and in the pool.
    pub fn absorb(&mut self, next: Self) -> bool {
        let continues =
            self.end_page() == next.first_page && self.range.end() == next.range.start.0;
        if continues {
            self.range.pages += next.range.pages;
        }
        continues
    }
}

/// The extents of one file or holder.
pub(in crate::fs) struct Extents<'a> {
    index: &'a Index,
    table: Table,
    block_pages: u64,
    owner: ExtentOwner,
}

impl<'a> Extents<'a> {
    pub fn of(pool: &'a Pool, owner: impl Into<ExtentOwner>) -> Self {
        Self {
            index: pool.index(),
            table: Table::Extent,
            block_pages: pool.block_pages(),
            owner: owner.into(),
        }
    }

    /// Those that lie in the array which a reshape is emptying, if there is one.
    pub fn unmoved(pool: &'a Pool, owner: impl Into<ExtentOwner>) -> Option<Self> {
        pool.arrays().is_moving().then(|| Self {
            table: Table::Unmoved,
            ..Self::of(pool, owner)
        })
    }

    /// The first extent that holds `page` or lies after it.
    pub fn first_from(&self, page: u64) -> Result<Option<Extent>> {
        Ok(self.scan(page, 1)?.pop())
    }

    /// The extents that hold any of `pages`, in order and unclipped.
    pub fn overlapping(&self, pages: Range<u64>) -> Result<Vec<Extent>> {
        let mut found = Vec::new();
        let mut page = pages.start;
        // Most ranges lie in one extent, so the first scan asks for no more.
        let mut limit = 1;
        while page < pages.end {
            let batch = self.scan(page, limit)?;
            page = batch
                .get(limit - 1)
                .map_or(END_PAGE, |last| last.end_page());
            found.extend(batch.iter().filter(|extent| extent.first_page < pages.end));
            let blocks_left = pages.end.saturating_sub(page).div_ceil(self.block_pages);
            limit = blocks_left.min(SCAN_EXTENTS as u64) as usize;
        }
        Ok(found)
    }

    /// The first page of the first fragmented block among `blocks`.
    pub fn first_fragmented(&self, mut blocks: Range<u64>) -> Result<Option<u64>> {
        while let Some(extent) =
            (self.first_from(blocks.start)?).and_then(|e| e.clip(blocks.clone()))
        {
            if let Some(block) = extent.fragmented_block(self.block_pages) {
                return Ok(Some(block));
            }
            blocks.start = extent.end_page();
        }
        Ok(None)
    }

    /// Maps pages that were a hole.
    pub fn insert(&self, mut extent: Extent) -> Result<()> {
        let key = self.key(extent.first_page);
        let previous = match extent.first_page {
            0 => None,
            _ => self.index.get(&key)?,
        };
        let previous = previous.map(|value| Extent::decode(&key, &value));
        let previous = previous.transpose()?;
        if extent.end_page().is_multiple_of(self.block_pages)
            && let Some(next) = self.first_from(extent.end_page())?
        {
            // The merged extent ends where `next` did, and so replaces it.
            extent.absorb(next);
        }
        if let Some(mut previous) = previous
            && previous.absorb(extent)
        {
            self.index.delete(&key);
            extent = previous;
        }
        self.put(extent);
        Ok(())
    }

    /// Cuts `pages` out of `extent`, keeping what lies on either side.
    pub fn cut(&self, extent: Extent, pages: Range<u64>) {
        match extent.clip(pages.end..END_PAGE) {
            Some(after) => self.put(after),
            None => self.index.delete(&self.key(extent.end_page())),
        }
        if let Some(before) = extent.clip(0..pages.start) {
            self.put(before);
        }
    }

    /// Cuts `pages` out of all extents, and returns the parts that it cut.
    pub fn take(&self, pages: Range<u64>) -> Result<Vec<Extent>> {
        let cut = |extent: Extent| {
            (extent.clip(pages.clone())).inspect(|_| self.cut(extent, pages.clone()))
        };
        Ok((self.overlapping(pages.clone())?.into_iter().filter_map(cut)).collect())
    }

    /// The extents of another owner in the same table.
    pub fn beside(&self, owner: impl Into<ExtentOwner>) -> Self {
        let owner = owner.into();
        Self { owner, ..*self }
    }

    fn scan(&self, page: u64, limit: usize) -> Result<Vec<Extent>> {
        let (from, until) = (self.key(page + 1), self.key(u64::MAX));
        let records = self.index.scan(&from, &until, limit)?;
        let decode = |(key, value): &(Vec<u8>, Vec<u8>)| Extent::decode(key, value);
        records.iter().map(decode).collect()
    }

    fn put(&self, extent: Extent) {
        self.index
            .put(&self.key(extent.end_page()), &extent.encode());
    }

    fn key(&self, end_page: u64) -> Vec<u8> {
        self.table.numbered_key(self.owner.number(), end_page)
    }
}
