//! Page addresses, and how they map to stripes and columns.
//!
//! Each group spans the addresses of full stripes. Within it the data-bearing blocks are numbered
//! without gaps, stripe by stripe, so a group where some columns bear no data ends early.

use std::ops::Range;
use std::sync::Arc;

use mubfs_backends::{Column, Geometry, GroupId, PAGE_BYTES, Read, StripeId, StripeRef, bits};

use super::mask::{CellMask, PageMask};

/// One page of data.
pub type Page = Arc<[u8; PAGE_BYTES]>;

/// A page's place in the pool. A block is `Pool::block_pages` aligned addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageAddress(pub u64);

/// Set in the addresses of the array that a reshape is emptying. No array has so many pages.
const FORMER: u64 = 1 << 62;

impl PageAddress {
    /// The same address, marked as lying in the former array of a reshape.
    pub(crate) fn as_former(self) -> PageAddress {
        PageAddress(self.0 | FORMER)
    }

    /// The address within the former array, if it lies there.
    pub(in crate::pool) fn within_former(self) -> Option<PageAddress> {
        (self.0 & FORMER != 0).then_some(PageAddress(self.0 & !FORMER))
    }
}

/// Consecutive pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageRange {
    /// The first.
    pub start: PageAddress,
    /// How many.
    pub pages: u64,
}

impl PageRange {
    /// The address after its last page.
    pub(crate) fn end(self) -> u64 {
        self.start.0 + self.pages
    }
}

/// A block, by its number within its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::pool) struct BlockId {
    pub group: GroupId,
    pub index: usize,
}

/// The columns that hold blocks in a group, and not only parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub(in crate::pool) struct DataColumns(pub u32);

impl DataColumns {
    /// Blocks in a stripe.
    pub fn width(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn contains(self, column: Column) -> bool {
        self.0 >> column.0 & 1 == 1
    }

    pub fn columns(self) -> impl Iterator<Item = Column> {
        bits(self.0.into()).map(|column| Column(column as u8))
    }
}

/// A live stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::pool) struct Stripe {
    pub reference: StripeRef,
    pub data_columns: DataColumns,
}

impl Stripe {
    pub fn id(&self) -> StripeId {
        self.reference.id
    }

    /// A read of one whole column.
    pub fn read(&self, geometry: &Geometry, column: Column) -> Read {
        self.cells(geometry, column).read(self.reference)
    }

    /// All cells of one of its columns. A column that bears no data has only parity.
    pub fn cells(&self, geometry: &Geometry, column: Column) -> CellMask {
        let parity = PageMask::all(geometry);
        let data = match self.data_columns.contains(column) {
            true => parity,
            false => PageMask::NONE,
        };
        CellMask { data, parity }
    }

    /// Its blocks, each with its column.
    pub fn blocks(&self, geometry: &Geometry) -> impl Iterator<Item = (BlockId, Column)> + use<> {
        let (group, place) = geometry.group_of(self.reference.id);
        let indexes = place * self.data_columns.width()..;
        indexes
            .map(move |index| BlockId { group, index })
            .zip(self.data_columns.columns())
    }
}

/// The arithmetic of addresses.
#[derive(Clone, Copy)]
pub(in crate::pool) struct Addresses {
    block_pages: u64,
    group_blocks: u64,
}

impl Addresses {
    pub fn new(geometry: &Geometry) -> Addresses {
        let shape = geometry.shape();
        Addresses {
            block_pages: geometry.block_pages() as u64,
            group_blocks: u64::from(shape.group_stripes) * u64::from(shape.columns),
        }
    }

    /// The block that holds a page, and the page's place in it.
    pub fn block_of(self, address: PageAddress) -> (BlockId, usize) {
        let number = address.0 / self.block_pages;
        let block = BlockId {
            group: GroupId(number / self.group_blocks),
            index: (number % self.group_blocks) as usize,
        };
        (block, (address.0 % self.block_pages) as usize)
    }

    /// How many addresses each group spans.
    pub fn group_pages(self) -> u64 {
        self.group_blocks * self.block_pages
    }

    pub fn of_group(self, group: GroupId) -> Range<PageAddress> {
        let start = group.0 * self.group_pages();
        PageAddress(start)..PageAddress(start + self.group_pages())
    }

    pub fn address(self, block: BlockId, page: usize) -> PageAddress {
        let number = block.group.0 * self.group_blocks + block.index as u64;
        PageAddress(number * self.block_pages + page as u64)
    }

    /// The blocks that a range touches, each with its pages in the range.
    pub fn blocks(self, range: PageRange) -> impl Iterator<Item = (BlockId, PageMask)> {
        let (mut next, end) = (range.start.0, range.start.0.saturating_add(range.pages));
        std::iter::from_fn(move || {
            let (block, page) = self.block_of(PageAddress(next));
            let pages = (self.block_pages - page as u64).min(end - next);
            next += pages;
            (pages > 0).then(|| (block, PageMask::range(page, pages as usize)))
        })
    }
}
