//! The blocks that a reshape has yet to move.
//!
//! Their pages are mapped by *unmoved extents*, which are only ever cut, or given to a holder. A
//! block with unmoved extents has no ordinary extent and is not in the write buffer, since any
//! change to a block moves it first.
//!
//! If the reshape makes blocks larger, an unmoved block may have holes between its pages. It counts
//! as having the pages that it will have once it is moved: all up to its last, or the whole block
//! if it is preallocated.

use std::ops::Range;

use super::State;
use super::buffer::BlockKey;
use crate::fs::Result;
use crate::fs::records::{Extent, ExtentOwner, Extents, Preallocations};

pub(in crate::fs) struct UnmovedBlock {
    /// The parts of extents that lie in it.
    pub parts: Vec<Extent>,
    /// How many pages it will have.
    pub pages: u64,
}

impl UnmovedBlock {
    pub fn stored_pages(&self) -> u64 {
        self.parts.iter().map(|part| part.range.pages).sum()
    }
}

impl State {
    pub fn unmoved_block(&self, key: BlockKey) -> Result<Option<UnmovedBlock>> {
        let BlockKey { owner, first_page } = key;
        let Some(extents) = Extents::unmoved(&self.pool, owner) else {
            return Ok(None);
        };
        let block = first_page..first_page + self.pool.block_pages();
        let whole = extents.overlapping(block.clone())?.into_iter();
        let parts = Vec::from_iter(whole.filter_map(|extent| extent.clip(block.clone())));
        let Some(mut end) = parts.last().map(|last| last.end_page()) else {
            return Ok(None);
        };
        if let Some(file) = owner.file().filter(|_| end < block.end)
            && (Preallocations::of(&self.pool, file).around(first_page)?).is_some()
        {
            end = block.end;
        }
        let pages = end - first_page;
        Ok(Some(UnmovedBlock { parts, pages }))
    }

    /// The first range of unmoved blocks that ends after `page`.
    pub(super) fn next_unmoved(&self, owner: ExtentOwner, page: u64) -> Result<Option<Range<u64>>> {
        let Some(extents) = Extents::unmoved(&self.pool, owner) else {
            return Ok(None);
        };
        let block_pages = self.pool.block_pages();
        let block_of = |page: u64| page - page % block_pages;
        let mut from = block_of(page);
        while let Some(extent) = extents.first_from(from)? {
            let first_page = block_of(extent.end_page() - 1);
            let last = self.unmoved_block(BlockKey { owner, first_page })?;
            let end = first_page + last.map_or(0, |last| last.pages);
            if end > page {
                return Ok(Some(block_of(extent.first_page)..end));
            }
            from = first_page + block_pages;
        }
        Ok(None)
    }

    /// Cuts `pages` out of the unmoved extents, and returns how many those mapped. The move finds
    /// out by itself that their space is free.
    pub(super) fn forget_unmoved(&self, owner: ExtentOwner, pages: Range<u64>) -> Result<u64> {
        let Some(extents) = Extents::unmoved(&self.pool, owner) else {
            return Ok(0);
        };
        let parts = extents.take(pages)?;
        let count = parts.iter().map(|part| part.range.pages).sum();
        self.pool.arrays().reduce_unmoved(count);
        Ok(count)
    }
}
