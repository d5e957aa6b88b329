//! Moving the next few blocks of a pass.
//!
//! Pages of the former array never change, so they are read with no file locked. A block is put in the
//! write buffer only if it still has just those pages.

use std::collections::BTreeSet;
use std::time::Instant;

use super::Reshaper;
use super::moving::Pass;
use crate::fs::state::{BlockKey, Source, UnmovedBlock, load_pages};
use crate::fs::{FsError, PAGE_BYTES_U64, Result};
use crate::pool::{Page, PageAddress, PoolError, Purpose, Reservation};

const BATCH_PAGES: u64 = 1024;
/// The most blocks that a batch looks at, moved already or not.
const BATCH_BLOCKS: usize = 4096;

/// A block of the batch.
struct Moving {
    key: BlockKey,
    unmoved: UnmovedBlock,
    reservation: Reservation,
}

impl Moving {
    fn sources(&self) -> Vec<Source> {
        let mut sources = vec![Source::Zeros; self.unmoved.pages as usize];
        for part in &self.unmoved.parts {
            let slots = &mut sources[(part.first_page - self.key.first_page) as usize..];
            let addresses = (part.range.start.0..).take(part.range.pages as usize);
            for (slot, address) in slots.iter_mut().zip(addresses) {
                *slot = Source::Stored(PageAddress(address));
            }
        }
        sources
    }
}

impl Reshaper {
    /// Fails with `Full` only if it has moved nothing.
    pub(super) fn move_batch(&self, pass: &mut Pass, purpose: Purpose) -> Result<()> {
        let blocks = self.take_blocks(pass, purpose)?;
        let stored_pages: u64 = blocks.iter().map(|own| own.unmoved.stored_pages()).sum();
        // Only the last batch counts, so the steps that writers take to get space do not add up to a long pause.
        (self.rate.lock()).count(Instant::now(), stored_pages * PAGE_BYTES_U64);
        let mut together = self
            .read(blocks.iter().flat_map(Moving::sources).collect())?
            .map(Vec::into_iter);
        let groups_of = self.groups_of();
        for block in blocks {
            let contents = match &mut together {
                Some(pages) => Some(pages.take(block.unmoved.pages as usize).collect()),
                None => self.read(block.sources())?,
            };
            let (groups, pages) = (block.unmoved.parts.iter(), block.unmoved.pages);
            let groups = Vec::from_iter(groups.map(|part| groups_of(part.range)));
            let outcome = contents
                .map(|contents| self.install(block, contents))
                .transpose()?;
            // Only a block that cannot be read stays for good.
            pass.has_progressed |= outcome.is_some();
            match outcome {
                Some(true) => pass.unreleased_pages += pages,
                _ => pass.left.extend(groups),
            }
        }
        Ok(())
    }

    /// Takes blocks off the pass, as long as there is space for them.
    fn take_blocks(&self, pass: &mut Pass, purpose: Purpose) -> Result<Vec<Moving>> {
        let (block_pages, budget) = (self.pool.block_pages(), self.pool.budget());
        let most_pages = (self.rate.lock().batch_bytes() / PAGE_BYTES_U64)
            .min(budget.dirty_pages / 4)
            .clamp(1, BATCH_PAGES);
        let (mut blocks, mut seen, mut pages) = (Vec::new(), BTreeSet::new(), 0);
        while let Some(item) = pass.items.last_mut()
            && pages < most_pages
            && seen.len() < BATCH_BLOCKS
        {
            let key = BlockKey {
                owner: item.owner,
                first_page: item.first_page - item.first_page % block_pages,
            };
            let found = seen
                .insert(key)
                .then(|| self.state.lock()?.unmoved_block(key));
            if let Some(unmoved) = found.transpose()?.flatten() {
                let reserve = || self.pool.reserve_for(unmoved.pages, purpose);
                let reservation = match self.pool.patiently(reserve) {
                    Err(PoolError::Full) if !blocks.is_empty() => break,
                    outcome => outcome?,
                };
                pages += unmoved.pages;
                blocks.push(Moving {
                    key,
                    unmoved,
                    reservation,
                });
            }
            let step = item
                .pages
                .min(key.first_page + block_pages - item.first_page);
            (item.start.0, item.first_page) = (item.start.0 + step, item.first_page + step);
            item.pages -= step;
            pass.items.pop_if(|item| item.pages == 0);
        }
        Ok(blocks)
    }

    /// `None` if some of the pages are beyond repair.
    fn read(&self, sources: Vec<Source>) -> Result<Option<Vec<Page>>> {
        match (self.pool).patiently(|| load_pages(&self.pool.view(), sources.clone())) {
            Err(FsError::Pool(PoolError::Unreadable(_))) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Returns whether the block has left the former array, this way or another.
    fn install(&self, block: Moving, contents: Vec<Page>) -> Result<bool> {
        let (key, pages) = (block.key, block.unmoved.pages);
        let mut state = self.committer.admit(pages)?;
        let Some(now) = state.unmoved_block(key)? else {
            return Ok(true);
        };
        let is_freeing =
            match state.is_freeing(key.owner, &(key.first_page..key.first_page + pages)) {
                Err(FsError::NotFound) => return Err(FsError::Malformed("extent")),
                found => found?,
            };
        if is_freeing || (now.pages, now.stored_pages()) != (pages, block.unmoved.stored_pages()) {
            return Ok(false);
        }
        state.move_block(key, contents, block.reservation)?;
        self.committer.note_change(&mut state);
        Ok(true)
    }
}
