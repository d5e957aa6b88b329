//! One group while its allocation is being changed.

use mubfs_backends::{Allocation, Geometry};

use super::address::{Bearers, page_mask};
use super::records::GroupRecord;

/// What a group has to offer. This much is held in memory for every group.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub bearers: Bearers,
    /// Stripes that can be written whole.
    pub fresh_stripes: u8,
    /// The longest run of free pages in a partly used block.
    pub loose_run: u8,
    /// Wholly free blocks in live stripes.
    pub blocks: u16,
    /// Free pages in partly used blocks.
    pub loose_pages: u32,
}

impl Offer {
    pub fn whole_blocks(self) -> u64 {
        u64::from(self.fresh_stripes) * self.bearers.width() as u64 + u64::from(self.blocks)
    }
}

pub(super) struct Group {
    pub record: GroupRecord,
    /// By block: pages freed by the open transaction. Readers may still want them.
    pub freed: Vec<u64>,
    /// By block: pages that a `Room` holds.
    pub reserved: Vec<u64>,
    /// A mask of stripes too damaged to take differences.
    pub shunned: u64,
    /// Whether `record` differs from the committed one.
    pub dirty: bool,
}

impl Group {
    pub fn new(record: GroupRecord) -> Group {
        Group {
            freed: vec![0; record.blocks()],
            reserved: vec![0; record.blocks()],
            record,
            shunned: 0,
            dirty: false,
        }
    }

    /// Whether dropping this loses nothing that the index does not hold.
    pub fn is_settled(&self) -> bool {
        !self.dirty && self.shunned == 0 && self.reserved.iter().all(|pages| *pages == 0)
    }

    pub fn blocks_of(&self, place: usize) -> std::ops::Range<usize> {
        let width = self.record.bearers.width();
        place * width..(place + 1) * width
    }

    fn is_live(&self, place: usize) -> bool {
        self.record.allocations[place] != Allocation(0)
    }

    /// The stripes that can be written whole.
    pub fn fresh_stripes(&self) -> impl Iterator<Item = usize> {
        let untouched = |place: &usize| self.blocks_of(*place).all(|b| self.freed[b] == 0);
        let places = 0..self.record.allocations.len();
        places
            .filter(|place| !self.is_live(*place))
            .filter(untouched)
    }

    /// Each block of a live stripe, with the mask of its pages that can be given out.
    fn vacancies(&self, geometry: &Geometry) -> impl Iterator<Item = (usize, u64)> {
        (0..self.record.allocations.len())
            .filter(|place| self.is_live(*place) && self.shunned >> place & 1 == 0)
            .flat_map(|place| self.blocks_of(place))
            .map(|block| (block, self.vacant(geometry, block)))
    }

    pub fn vacant(&self, geometry: &Geometry, block: usize) -> u64 {
        let taken = self.record.used(geometry, block) | self.freed[block] | self.reserved[block];
        geometry.all_pages() & !taken
    }

    pub fn find_block(&self, geometry: &Geometry) -> Option<usize> {
        let mut vacancies = self.vacancies(geometry);
        Some(
            vacancies
                .find(|(_, vacant)| *vacant == geometry.all_pages())?
                .0,
        )
    }

    /// A partly used block with `pages` free pages in a row, and the mask of those.
    pub fn find_loose(&self, geometry: &Geometry, pages: usize) -> Option<(usize, u64)> {
        (self.vacancies(geometry))
            .filter(|(_, vacant)| *vacant != geometry.all_pages())
            .find_map(|(block, vacant)| Some((block, first_run(vacant, pages)?)))
    }

    /// The live stripes in which no page is used or reserved.
    pub fn empty_stripes(&self, geometry: &Geometry) -> Vec<usize> {
        let is_empty = |block| self.record.used(geometry, block) | self.reserved[block] == 0;
        (0..self.record.allocations.len())
            .filter(|place| self.is_live(*place) && self.blocks_of(*place).all(is_empty))
            .collect()
    }

    pub fn offer(&self, geometry: &Geometry) -> Offer {
        let mut offer = Offer {
            bearers: self.record.bearers,
            fresh_stripes: self.fresh_stripes().count() as u8,
            loose_run: 0,
            blocks: 0,
            loose_pages: 0,
        };
        for (_, vacant) in self.vacancies(geometry) {
            if vacant == geometry.all_pages() {
                offer.blocks += 1;
            } else {
                offer.loose_pages += vacant.count_ones();
                offer.loose_run = offer.loose_run.max(longest_run(vacant));
            }
        }
        offer
    }
}

/// The lowest `pages` consecutive ones of `mask`.
pub(super) fn first_run(mask: u64, pages: usize) -> Option<u64> {
    let starts = (1..pages).fold(mask, |starts, shift| starts & mask >> shift);
    (starts != 0).then(|| page_mask(starts.trailing_zeros() as usize, pages))
}

fn longest_run(mut mask: u64) -> u8 {
    let mut length = 0;
    while mask != 0 {
        mask &= mask >> 1;
        length += 1;
    }
    length
}
