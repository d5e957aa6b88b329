//! Making whole blocks out of the gaps that deleted small files leave.
//!
//! A round takes a window of the partly used blocks, searches the extents for the *pieces* in them, and
//! empties those blocks whose pieces all fit in the gaps of others. That needs no free block.
//!
//! Lock order: `packing`, a file's lock, and then the state lock. Callers hold no file's lock.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};

use crate::fs::Result;
use crate::fs::commit::Committer;
use crate::fs::data::FileData;
use crate::fs::records::{Extent, ExtentOwner, tags};
use crate::pool::{PageAddress, PageRange, Pool, Reservation};

/// The most used pages in a window, which bounds the pieces held in memory.
const WINDOW_PAGES: u64 = 1 << 18;
/// The most blocks that a round empties, while a writer waits.
const ROUND_BLOCKS: usize = 1024;
/// After a search that moved nothing, the gaps must grow by one part in this many before the next search.
const GROWTH_DIVISOR: u64 = 32;

#[derive(Default)]
pub(super) struct Packing {
    /// Where the next window starts.
    cursor: PageAddress,
    /// If the last search moved nothing, the lowest count of pages in gaps since then.
    futile_gap_pages: Option<u64>,
}

/// A short block of a file or a holder.
type BlockPiece = (ExtentOwner, Extent);

pub(super) struct Packer {
    pool: Arc<Pool>,
    committer: Arc<Committer>,
    data: Arc<FileData>,
    packing: Mutex<Packing>,
    /// It changes only under `packing`.
    searches: AtomicU64,
}

pub(super) type NoPacking<'a> = MutexGuard<'a, Packing>;

impl Packer {
    pub fn new(pool: Arc<Pool>, committer: Arc<Committer>, data: Arc<FileData>) -> Self {
        Self {
            pool,
            committer,
            data,
            packing: Mutex::default(),
            searches: AtomicU64::new(0),
        }
    }

    /// Waits for a round of packing to end, and keeps out the next while the result lives.
    pub fn exclude(&self) -> NoPacking<'_> {
        let mut packing = self.packing.lock();
        *packing = Packing::default();
        packing
    }

    /// How many searches for blocks to pack have ended.
    pub fn searches(&self) -> u64 {
        self.searches.load(Ordering::Acquire)
    }

    /// Runs a round, for a caller whose change ran out of space. `searches` is the count from
    /// before that change. Returns whether the change is worth another try.
    pub fn pack(&self, searches: u64) -> Result<bool> {
        let mut packing = self.packing.lock();
        // Another writer's round may have held the gaps, or have made enough room for this one too.
        if self.searches() != searches {
            return Ok(true);
        }
        let (gap_pages, block_pages) = (self.pool.gap_pages(), self.pool.block_pages());
        packing.futile_gap_pages = packing.futile_gap_pages.map(|was| was.min(gap_pages));
        let least = (packing.futile_gap_pages).map_or(0, |was| was + 1 + was / GROWTH_DIVISOR);
        if gap_pages < least.max(block_pages) {
            return Ok(false);
        }
        // The extents and the pool agree on what a block holds only once all is committed.
        self.committer.finish_deletions()?;
        self.pool.patiently(|| self.pool.check_metadata_room())?;
        let outcome = self.search(&mut packing.cursor);
        self.searches.fetch_add(1, Ordering::Release);
        let has_emptied = outcome?;
        packing.futile_gap_pages = (!has_emptied).then(|| self.pool.gap_pages());
        Ok(has_emptied)
    }

    /// Goes from `cursor` to the end and then over the whole pool, until a window yields a block.
    fn search(&self, cursor: &mut PageAddress) -> Result<bool> {
        let mut is_last_lap = *cursor == PageAddress(0);
        loop {
            let window = (self.pool).patiently(|| self.pool.partly_used(*cursor, WINDOW_PAGES))?;
            match window.last() {
                Some(_) if self.empty_blocks(&window)? => return Ok(true),
                Some((start, _)) => *cursor = PageAddress(start.0 + self.pool.block_pages()),
                None => {
                    *cursor = PageAddress(0);
                    if std::mem::replace(&mut is_last_lap, true) {
                        return Ok(false);
                    }
                }
            }
        }
    }

    /// Empties some of the `blocks`, each given with its count of used pages. The emptiest go first.
    fn empty_blocks(&self, blocks: &[(PageAddress, u64)]) -> Result<bool> {
        let mut pieces = self.pieces_in(blocks)?;
        let mut blocks = blocks.to_vec();
        blocks.sort_by_key(|(start, used_pages)| (*used_pages, Reverse(*start)));
        let (mut draining, mut plans) = (self.pool.start_draining(), Vec::new());
        for (start, _) in blocks {
            let mut own = pieces.remove(&start).unwrap_or_default();
            own.sort_by_key(|(_, piece)| Reverse(piece.range.pages));
            let sizes = Vec::from_iter(own.iter().map(|(_, piece)| piece.range.pages));
            if let Some(gaps) = self.pool.patiently(|| draining.add(start, &sizes))? {
                plans.push(own.into_iter().zip(gaps));
            }
            if plans.len() == ROUND_BLOCKS {
                break;
            }
        }
        let mut has_emptied = false;
        for plan in plans {
            has_emptied |= self.move_all(plan)?;
        }
        self.committer.flush().map(|()| has_emptied)
    }

    fn move_all(&self, plan: impl Iterator<Item = (BlockPiece, Reservation)>) -> Result<bool> {
        for ((owner, piece), gap) in plan {
            if !self.data.move_block(owner, piece, |_| Ok(gap))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// By the address of their block. Only the end of an extent can be a piece.
    fn pieces_in(
        &self,
        blocks: &[(PageAddress, u64)],
    ) -> Result<BTreeMap<PageAddress, Vec<BlockPiece>>> {
        let (block_pages, mut pieces) = (self.pool.block_pages(), BTreeMap::<_, Vec<_>>::new());
        let pages = block_pages;
        let ranges = Vec::from_iter(blocks.iter().map(|&(start, _)| PageRange { start, pages }));
        tags::extents_ending_in(self.pool.index(), &ranges, |owner, extent| {
            let end = extent.end_page();
            if let Some(piece) = extent.clip(end - end % block_pages..end) {
                let start = PageAddress(piece.range.start.0 / block_pages * block_pages);
                pieces.entry(start).or_default().push((owner, piece));
            }
        })?;
        Ok(pieces)
    }
}
