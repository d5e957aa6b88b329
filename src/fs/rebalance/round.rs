//! Moving all blocks out of the groups that the pool has closed.

use std::cell::RefCell;
use std::sync::Arc;

use crate::fs::Result;
use crate::fs::commit::Committer;
use crate::fs::data::FileData;
use crate::fs::records::{Extent, ExtentOwner, tags};
use crate::pool::{PageRange, Pool, Rebalancing, Reservation};

/// The most that is read at once, with its file locked.
const BATCH_PAGES: u64 = 256;
/// A search misses the pages that a snapshot is given after it, and those of writes that had their place before it.
const MAX_SEARCHES: u32 = 3;

pub(super) struct Mover {
    pub pool: Arc<Pool>,
    pub committer: Arc<Committer>,
    pub data: Arc<FileData>,
}

pub(super) struct Round {
    groups: Vec<PageRange>,
    /// What the last search found and is yet to move, in reverse order.
    blocks: Vec<(ExtentOwner, Extent)>,
    searches: u32,
    pub moved_pages: u64,
}

impl Round {
    pub fn new(groups: Vec<PageRange>) -> Round {
        Round {
            groups,
            blocks: Vec::new(),
            searches: 0,
            moved_pages: 0,
        }
    }

    /// Moves a batch, or searches for more. False once nothing more can move.
    pub fn step(&mut self, mover: &Mover, space: &mut Rebalancing) -> Result<bool> {
        if let Some((owner, batch)) = self.take_batch() {
            mover.committer.check_log_room()?;
            let reserve = |pages| mover.reserve(space, pages);
            (mover.data).move_blocks(owner, &batch, reserve, &mut self.moved_pages)?;
            return Ok(true);
        }
        // The extents and the pool agree on what a group holds only once all is committed.
        mover.committer.flush()?;
        if self.searches > 0 && !space.has_emptied_all() {
            mover.committer.finish_deletions()?;
        }
        if self.searches == MAX_SEARCHES || space.has_emptied_all() {
            return Ok(false);
        }
        self.searches += 1;
        self.blocks = mover.pool.patiently(|| self.search(&mover.pool))?;
        Ok(true)
    }

    fn take_batch(&mut self) -> Option<(ExtentOwner, Vec<Extent>)> {
        let (owner, mut batch, mut pages) = (self.blocks.last()?.0, Vec::new(), 0);
        while let Some((_, block)) =
            (self.blocks).pop_if(|own| own.0 == owner && pages < BATCH_PAGES)
        {
            pages += block.range.pages;
            batch.push(block);
        }
        Some((owner, batch))
    }

    /// The blocks that have a page in the groups. They move file by file, so that each stays in one piece.
    fn search(&self, pool: &Pool) -> Result<Vec<(ExtentOwner, Extent)>> {
        let (block_pages, mut blocks) = (pool.block_pages(), Vec::new());
        tags::extents_in(pool.index(), &self.groups, |owner, extent| {
            let page_at = |address: u64| {
                let offset = address.saturating_sub(extent.range.start.0);
                extent.first_page + offset.min(extent.range.pages)
            };
            let parts = self.groups.iter();
            for part in
                parts.filter_map(|own| extent.clip(page_at(own.start.0)..page_at(own.end())))
            {
                let firsts = part.first_page - part.first_page % block_pages..part.end_page();
                let block = |first| Some((owner, extent.clip(first..first + block_pages)?));
                blocks.extend(firsts.step_by(block_pages as usize).filter_map(block));
            }
        })?;
        let key = |(owner, block): &(ExtentOwner, Extent)| (*owner, block.first_page / block_pages);
        blocks.sort_by_key(key);
        blocks.dedup_by_key(|own| key(own));
        blocks.reverse();
        Ok(blocks)
    }
}

impl Mover {
    fn reserve(&self, space: &mut Rebalancing, pages: u64) -> Result<Reservation> {
        if let Some(planned) = self.pool.patiently(|| space.reserve(pages))? {
            return Ok(planned);
        }
        self.committer.flush()?;
        let space = RefCell::new(space);
        (self.committer).retry_when_full(|| Ok(space.borrow_mut().reserve_anywhere(pages)?))
    }
}
