//! Where the current contents of a file's pages are: in the write buffer, in the pool, or nowhere.

use std::ops::Range;
use std::sync::Arc;

use super::State;
use super::buffer::zero_page;
use crate::fs::records::{Extent, ExtentOwner, Extents};
use crate::fs::{InodeNumber, Result};
use crate::pool::{Page, PageAddress, View};

/// Where the current contents of a page are.
#[derive(Clone)]
pub(in crate::fs) enum Source {
    Zeros,
    Buffered(Page),
    Stored(PageAddress),
}

impl Source {
    /// Whether the page was in the pool, and is now somewhere else.
    pub fn has_moved_to(&self, now: &Source) -> bool {
        match (self, now) {
            (Source::Stored(before), Source::Stored(now)) => before != now,
            (before, _) => matches!(before, Source::Stored(_)),
        }
    }

    pub fn is_followed_by(&self, next: &Source) -> bool {
        matches!((self, next), (Source::Stored(this), Source::Stored(next)) if this.0 + 1 == next.0)
    }
}

impl State {
    /// Where each of `pages` is, with a hole for those that it is `freeing`. The addresses are valid
    /// as long as the caller holds its view.
    pub fn locate(
        &self,
        owner: ExtentOwner,
        freeing: Option<&Range<u64>>,
        pages: Range<u64>,
    ) -> Result<Vec<Source>> {
        let mut sources = vec![Source::Zeros; (pages.end - pages.start) as usize];
        let mut set = |page: u64, source| {
            if pages.contains(&page) && !freeing.is_some_and(|hole| hole.contains(&page)) {
                sources[(page - pages.start) as usize] = source;
            }
        };
        let extents = self.stored_extents(owner, pages.clone())?;
        for part in extents.iter().filter_map(|whole| whole.clip(pages.clone())) {
            for step in 0..part.range.pages {
                let address = PageAddress(part.range.start.0 + step);
                set(part.first_page + step, Source::Stored(address));
            }
        }
        let first_block = pages.start - pages.start % self.pool.block_pages();
        for (key, block) in self.buffer.range(owner, first_block..pages.end) {
            for (slot, page) in block.pages.iter().zip(key.first_page..) {
                if let Some(contents) = slot {
                    set(page, Source::Buffered(Arc::clone(contents)));
                }
            }
        }
        Ok(sources)
    }

    /// The ordinary extents that hold any of `pages`, and then the unmoved ones.
    pub(super) fn stored_extents(
        &self,
        owner: ExtentOwner,
        pages: Range<u64>,
    ) -> Result<Vec<Extent>> {
        let mut extents = Extents::of(&self.pool, owner).overlapping(pages.clone())?;
        if let Some(unmoved) = Extents::unmoved(&self.pool, owner) {
            extents.extend(unmoved.overlapping(pages)?);
        }
        Ok(extents)
    }

    /// The first range of mapped or unmoved pages that ends after `page`.
    pub(super) fn next_stored(&self, owner: ExtentOwner, page: u64) -> Result<Option<Range<u64>>> {
        let mapped = Extents::of(&self.pool, owner).first_from(page)?;
        let both = (mapped.map(Extent::pages).into_iter()).chain(self.next_unmoved(owner, page)?);
        Ok(both.min_by_key(|pages| pages.start))
    }

    /// The first range of mapped, buffered or unmoved pages that ends after `page`.
    pub fn next_data(&self, file: InodeNumber, page: u64) -> Result<Option<Range<u64>>> {
        let stored = self.next_stored(file.into(), page)?;
        let first_block = page - page % self.pool.block_pages();
        let blocks = self.buffer.range(file.into(), first_block..u64::MAX);
        let buffered = blocks
            .map(|(key, block)| key.first_page..key.first_page + block.pages.len() as u64)
            .find(|pages| pages.end > page);
        Ok((stored.into_iter().chain(buffered)).min_by_key(|pages| pages.start))
    }
}

/// The contents of `sources` as separate pages, with the stored ones read as one batch.
pub(in crate::fs) fn load_pages(view: &View, sources: Vec<Source>) -> Result<Vec<Page>> {
    let mut pages = vec![zero_page(); sources.len()];
    let mut reads = Vec::new();
    for (page, source) in pages.iter_mut().zip(sources) {
        match source {
            Source::Zeros => {}
            Source::Buffered(contents) => *page = contents,
            Source::Stored(address) => reads.push((address, Arc::make_mut(page).as_mut_slice())),
        }
    }
    if !reads.is_empty() {
        view.read_to_change(&mut reads)?;
    }
    Ok(pages)
}
