//! What the files will take in the new array.
//!
//! That is more than their pages: a block fills the holes before its last page, and short blocks leave
//! gaps between them. This goes through the extents and packs the short ones as a commit would.

use std::collections::VecDeque;

use super::Reshaper;
use crate::fs::Result;
use crate::fs::records::{Extent, ExtentOwner, Table};
use crate::index::after;
use crate::pool::{Demand, PageAddress};

/// How many extents are read at once, under the state lock.
const BATCH_EXTENTS: usize = 512;
/// How many partly filled blocks a commit keeps open.
const OPEN_BLOCKS: usize = 32;

/// The pages that the move takes when it comes to an address.
type Need = (PageAddress, u64);

/// A block whose pages may come from several extents.
struct PartialBlock {
    owner: ExtentOwner,
    first_page: u64,
    pages: u64,
    /// Where the move first comes upon it.
    lowest: PageAddress,
}

struct SpaceSurvey {
    block_pages: u64,
    partial: Option<PartialBlock>,
    /// The open blocks, newest first: where the move opens each, and its free pages.
    gaps: VecDeque<Need>,
}

impl SpaceSurvey {
    fn new(block_pages: u64) -> SpaceSurvey {
        SpaceSurvey {
            block_pages,
            partial: None,
            gaps: VecDeque::new(),
        }
    }

    /// Takes the extents in order. Adds to `needs` what is known by now of the pages that they take.
    /// Whole blocks go together, as far as the address that `limit` gives.
    fn add(
        &mut self,
        (owner, extent): (ExtentOwner, Extent),
        limit: impl Fn(PageAddress) -> PageAddress,
        needs: &mut Vec<Need>,
    ) {
        let mut rest = Some(extent);
        while let Some(Extent { first_page, range }) = rest {
            let block = first_page - first_page % self.block_pages;
            if (self.partial.as_ref())
                .is_some_and(|own| (own.owner, own.first_page) != (owner, block))
            {
                self.close(needs);
            }
            let near_pages =
                (limit(range.start).0 - range.start.0).next_multiple_of(self.block_pages);
            let whole_pages = (range.pages - range.pages % self.block_pages).min(near_pages);
            let end = match first_page == block && whole_pages > 0 {
                true => {
                    needs.push((range.start, whole_pages));
                    first_page + whole_pages
                }
                false => {
                    let end = (block + self.block_pages).min(first_page + range.pages);
                    let lowest = self.partial.as_ref().map_or(range.start, |own| own.lowest);
                    self.partial = Some(PartialBlock {
                        owner,
                        first_page: block,
                        pages: end - block,
                        lowest: lowest.min(range.start),
                    });
                    end
                }
            };
            rest = extent.clip(end..extent.end_page());
        }
    }

    /// Places the last partial block. Its pages count at its own address even if it fits a gap, since
    /// the move goes in another order. A gap counts as used once its block is no longer open.
    fn close(&mut self, needs: &mut Vec<Need>) {
        let Some(PartialBlock { pages, lowest, .. }) = self.partial.take() else {
            return;
        };
        needs.push((lowest, pages));
        if let Some((_, gap)) = self.gaps.iter_mut().find(|(_, gap)| *gap >= pages) {
            *gap -= pages;
        } else if pages < self.block_pages {
            self.gaps.push_front((lowest, self.block_pages - pages));
            needs.extend(self.gaps.drain(self.gaps.len().min(OPEN_BLOCKS)..));
        }
    }

    fn finish(mut self) -> Vec<Need> {
        let mut needs = Vec::new();
        self.close(&mut needs);
        needs.extend(self.gaps);
        needs
    }
}

impl Reshaper {
    /// Visits a table of extents in order. If one is split meanwhile, it is visited whole or in its parts,
    /// so none of its pages is missed.
    fn visit_extents(
        &self,
        table: Table,
        mut visit: impl FnMut(ExtentOwner, Extent),
    ) -> Result<()> {
        let mut from = vec![table as u8];
        loop {
            let state = (!self.pool.is_locked())
                .then(|| self.state.lock())
                .transpose()?;
            let mut batch = (self.pool.index()).scan(&from, &table.end(), BATCH_EXTENTS)?;
            drop(state);
            for (key, value) in &batch {
                visit(ExtentOwner::of_key(key)?, Extent::decode(key, value)?);
            }
            match batch.pop() {
                Some((last, _)) => from = after(&last),
                None => return Ok(()),
            }
        }
    }

    /// The space that the present extents would take in an array with blocks of `block_pages`.
    pub(super) fn demand(&self, block_pages: u64) -> Result<Demand> {
        let (mut demand, mut needs) = (self.pool.arrays().demand(), Vec::new());
        let mut survey = SpaceSurvey::new(block_pages);
        self.visit_extents(Table::Extent, |owner, extent| {
            demand.pages += extent.range.pages;
            survey.add(
                (owner, extent),
                |address| demand.group_end(address),
                &mut needs,
            );
            (needs.drain(..)).for_each(|(address, pages)| demand.add(address, pages));
        })?;
        (survey.finish().into_iter()).for_each(|(address, pages)| demand.add(address, pages));
        Ok(demand)
    }

    /// Visits the unmoved extents, and tells the pool what they hold and will take.
    pub(super) fn count_unmoved(&self, mut visit: impl FnMut(ExtentOwner, Extent)) -> Result<()> {
        let (mut survey, mut needs) = (SpaceSurvey::new(self.pool.block_pages()), Vec::new());
        let (mut pages, mut needed_pages) = (0, 0);
        self.visit_extents(Table::Unmoved, |owner, extent| {
            visit(owner, extent);
            pages += extent.range.pages;
            let end = PageAddress(extent.range.end());
            survey.add((owner, extent), |_| end, &mut needs);
            needed_pages += needs.drain(..).map(|(_, pages)| pages).sum::<u64>();
        })?;
        needed_pages += survey.finish().iter().map(|(_, pages)| pages).sum::<u64>();
        self.pool.arrays().set_unmoved(pages, needed_pages);
        Ok(())
    }
}
