//! One group while its allocation is being changed.

use mubfs_backends::{Allocation, Geometry};

use crate::pool::layout::{DataColumns, GroupRecord, PageMask};

/// What is free in a group.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct FreeSpace {
    pub data_columns: DataColumns,
    /// Stripes that can be written whole.
    pub fresh_stripes: u8,
    /// The most free pages in a row in a partly used block.
    pub longest_gap: u8,
    /// Wholly free blocks in live stripes.
    pub blocks: u16,
    /// Free pages in partly used blocks.
    pub gap_pages: u32,
}

impl FreeSpace {
    pub const fn none(data_columns: DataColumns) -> FreeSpace {
        FreeSpace {
            data_columns,
            fresh_stripes: 0,
            longest_gap: 0,
            blocks: 0,
            gap_pages: 0,
        }
    }

    pub fn whole_blocks(self) -> u64 {
        u64::from(self.fresh_stripes) * self.data_columns.width() as u64 + u64::from(self.blocks)
    }

    /// The group's blocks, free or not.
    pub fn all_blocks(self, geometry: &Geometry) -> u64 {
        u64::from(geometry.shape().group_stripes) * self.data_columns.width() as u64
    }

    pub fn used_pages(self, geometry: &Geometry) -> u64 {
        let blocks = self
            .all_blocks(geometry)
            .saturating_sub(self.whole_blocks());
        (blocks * geometry.block_pages() as u64).saturating_sub(self.gap_pages.into())
    }
}

pub(super) struct Group {
    pub record: GroupRecord,
    /// By block: pages freed by the open transaction. Readers may still want them.
    pub freed: Vec<PageMask>,
    /// By block: pages that a `Reservation` holds.
    pub reserved: Vec<PageMask>,
    /// By block: whether it is being emptied, so that its gaps are not given out.
    pub draining: Vec<bool>,
    /// A mask of stripes too damaged to take updates, in which nothing new is placed.
    pub quarantined: u64,
    /// Whether a rebalance is emptying it, so that none of it is given out.
    pub is_closed: bool,
    /// Whether `record` differs from the committed one.
    pub dirty: bool,
}

impl Group {
    pub fn new(record: GroupRecord) -> Group {
        Group {
            freed: vec![PageMask::NONE; record.blocks()],
            reserved: vec![PageMask::NONE; record.blocks()],
            draining: vec![false; record.blocks()],
            record,
            quarantined: 0,
            is_closed: false,
            dirty: false,
        }
    }

    /// Whether dropping this loses nothing that the index does not hold.
    pub fn is_clean(&self) -> bool {
        !self.dirty
            && self.quarantined == 0
            && !self.is_closed
            && !self.draining.contains(&true)
            && self.reserved.iter().all(|pages| pages.is_empty())
    }

    pub fn blocks_of(&self, place: usize) -> std::ops::Range<usize> {
        let width = self.record.data_columns.width();
        place * width..(place + 1) * width
    }

    fn is_live(&self, place: usize) -> bool {
        self.record.allocations[place] != Allocation(0)
    }

    /// The stripes that can be written whole.
    pub fn fresh_stripes(&self) -> impl Iterator<Item = usize> {
        let untouched = |place: &usize| self.blocks_of(*place).all(|b| self.freed[b].is_empty());
        let places = 0..self.record.allocations.len();
        places
            .filter(|place| !self.is_live(*place))
            .filter(untouched)
    }

    /// Each block of a live stripe, with its pages that can be given out.
    fn vacancies(&self, geometry: &Geometry) -> impl Iterator<Item = (usize, PageMask)> {
        (0..self.record.allocations.len())
            .filter(|place| self.is_live(*place) && self.quarantined >> place & 1 == 0)
            .flat_map(|place| self.blocks_of(place))
            .map(|block| (block, self.vacant(geometry, block)))
            .filter(|(block, vacant)| !self.draining[*block] || *vacant == PageMask::all(geometry))
    }

    pub fn vacant(&self, geometry: &Geometry, block: usize) -> PageMask {
        let taken = self.record.used(geometry, block) | self.freed[block] | self.reserved[block];
        PageMask::all(geometry) - taken
    }

    pub fn find_block(&self, geometry: &Geometry) -> Option<usize> {
        let mut vacancies = self.vacancies(geometry);
        Some(
            vacancies
                .find(|(_, vacant)| *vacant == PageMask::all(geometry))?
                .0,
        )
    }

    /// A partly used block with `pages` free pages in a row, and those pages.
    pub fn find_gap(&self, geometry: &Geometry, pages: usize) -> Option<(usize, PageMask)> {
        (self.vacancies(geometry))
            .filter(|(_, vacant)| *vacant != PageMask::all(geometry))
            .find_map(|(block, vacant)| Some((block, vacant.first_in_a_row(pages)?)))
    }

    /// The live stripes in which no page is used or reserved.
    pub fn empty_stripes(&self, geometry: &Geometry) -> Vec<usize> {
        let is_empty =
            |block| (self.record.used(geometry, block) | self.reserved[block]).is_empty();
        (0..self.record.allocations.len())
            .filter(|place| self.is_live(*place) && self.blocks_of(*place).all(is_empty))
            .collect()
    }

    pub fn free_space(&self, geometry: &Geometry) -> FreeSpace {
        let mut free = FreeSpace::none(self.record.data_columns);
        if self.is_closed {
            return free;
        }
        free.fresh_stripes = self.fresh_stripes().count() as u8;
        for (_, vacant) in self.vacancies(geometry) {
            if vacant == PageMask::all(geometry) {
                free.blocks += 1;
            } else {
                free.gap_pages += vacant.count() as u32;
                free.longest_gap = free.longest_gap.max(vacant.most_in_a_row());
            }
        }
        free
    }
}
