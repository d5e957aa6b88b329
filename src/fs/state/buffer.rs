//! The written pages that the next commit will take, by file and block.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use crate::fs::records::ExtentOwner;
use crate::pool::{PAGE_BYTES, Page, PageAddress, Reservation};

/// What placing a block is expected to add to a transaction: its extent and the pool's records.
const PLACED_BLOCK_BYTES: u64 = 256;

pub(in crate::fs) fn zero_page() -> Page {
    static ZEROS: LazyLock<Page> = LazyLock::new(|| Arc::new([0; PAGE_BYTES]));
    Arc::clone(&ZEROS)
}

/// One block of one file or holder.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::fs) struct BlockKey {
    pub owner: ExtentOwner,
    /// The number of the block's first page in the file.
    pub first_page: u64,
}

impl BlockKey {
    pub fn new(owner: impl Into<ExtentOwner>, first_page: u64) -> Self {
        let owner = owner.into();
        Self { owner, first_page }
    }
}

/// Where a buffered block will be written.
pub(in crate::fs) enum Destination {
    /// In place, at the address that an extent maps it to.
    Mapped(PageAddress),
    /// Wherever the commit places it. No extent maps it until then.
    Reserved(Reservation),
}

pub(in crate::fs) struct BufferedBlock {
    pub destination: Destination,
    /// One for each page that the block has. `None` means unchanged in a mapped block, and zeros
    /// in a reserved one.
    pub pages: Vec<Option<Page>>,
}

impl BufferedBlock {
    pub fn is_reserved(&self) -> bool {
        matches!(self.destination, Destination::Reserved(_))
    }

    /// Its pages that no extent maps.
    pub fn reserved_pages(&self) -> u64 {
        u64::from(self.is_reserved()) * self.pages.len() as u64
    }

    pub fn pages_to_write(&self) -> u64 {
        match self.destination {
            Destination::Mapped(_) => self.pages.iter().flatten().count() as u64,
            Destination::Reserved(_) => self.pages.len() as u64,
        }
    }
}

#[derive(Default)]
pub(in crate::fs) struct WriteBuffer {
    blocks: BTreeMap<BlockKey, BufferedBlock>,
    pages: u64,
    reserved_blocks: u64,
    /// About how many of the pages are random overwrites, as opposed to sequential ones.
    pub scattered_pages: u64,
}

impl WriteBuffer {
    /// The pages that the next commit will write.
    pub fn pages(&self) -> u64 {
        self.pages
    }

    pub fn metadata_bytes(&self) -> u64 {
        self.reserved_blocks * PLACED_BLOCK_BYTES
    }

    pub fn get(&self, key: BlockKey) -> Option<&BufferedBlock> {
        self.blocks.get(&key)
    }

    /// The blocks of `owner` that start within `pages`.
    pub fn range(
        &self,
        owner: ExtentOwner,
        pages: Range<u64>,
    ) -> impl Iterator<Item = (&BlockKey, &BufferedBlock)> {
        let key = |first_page| BlockKey { owner, first_page };
        self.blocks
            .range(key(pages.start)..key(pages.end.max(pages.start)))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&BlockKey, &BufferedBlock)> {
        self.blocks.iter()
    }

    /// Adds a block that is not in the buffer.
    pub(super) fn insert(&mut self, key: BlockKey, block: BufferedBlock) {
        if let Destination::Reserved(reservation) = &block.destination {
            let fits = block.pages.len() as u64 <= reservation.pages();
            assert!(fits, "a block outgrew its reservation");
        }
        let pages = block.pages_to_write();
        if pages > 0 {
            self.pages += pages;
            self.reserved_blocks += u64::from(block.is_reserved());
            let replaced = self.blocks.insert(key, block);
            assert!(replaced.is_none(), "a block was buffered twice");
        }
    }

    pub(super) fn remove(&mut self, key: BlockKey) -> Option<BufferedBlock> {
        let block = self.blocks.remove(&key)?;
        self.pages -= block.pages_to_write();
        self.reserved_blocks -= u64::from(block.is_reserved());
        Some(block)
    }

    /// Forgets `pages` of `owner`, which must end on a block boundary, and returns how many of
    /// them were reserved.
    pub(super) fn discard(
        &mut self,
        owner: ExtentOwner,
        pages: Range<u64>,
        block_pages: u64,
    ) -> u64 {
        let first_block = pages.start - pages.start % block_pages;
        let blocks = self.range(owner, first_block..pages.end);
        let keys: Vec<BlockKey> = blocks.map(|(key, _)| *key).collect();
        let mut reserved_pages = 0;
        for key in keys {
            let mut block = self.remove(key).expect("the key was just listed");
            let kept = pages.start.saturating_sub(key.first_page) as usize;
            if block.is_reserved() {
                reserved_pages += block.pages.len().saturating_sub(kept) as u64;
            }
            block.pages.truncate(kept);
            self.insert(key, block);
        }
        reserved_pages
    }

    pub fn take(&mut self) -> Vec<(BlockKey, BufferedBlock)> {
        let Self { blocks, pages, .. } = std::mem::take(self);
        let counted: u64 = blocks.values().map(BufferedBlock::pages_to_write).sum();
        assert_eq!(
            counted, pages,
            "the budget was checked against a wrong count of pages"
        );
        blocks.into_iter().collect()
    }
}
