//! Sets of the pages of one block, and of the cells of one column.

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{Damage, Geometry, Read, StripeRef, bits};

/// Some of the pages of a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(in crate::pool) struct PageMask(pub u64);

impl PageMask {
    pub const NONE: PageMask = PageMask(0);

    pub fn all(geometry: &Geometry) -> PageMask {
        PageMask(geometry.all_pages())
    }

    /// `count` pages, 1 to 64, from `first` on.
    pub fn range(first: usize, count: usize) -> PageMask {
        PageMask((u64::MAX >> (64 - count)) << first)
    }

    pub fn page(page: usize) -> PageMask {
        PageMask::range(page, 1)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, page: usize) -> bool {
        self.0 >> page & 1 == 1
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The lowest page of a mask that is not empty.
    pub fn first(self) -> usize {
        self.0.trailing_zeros() as usize
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        bits(self.0)
    }

    /// The first run of `count` consecutive pages.
    pub fn first_in_a_row(self, count: usize) -> Option<PageMask> {
        let starts = PageMask((1..count).fold(self.0, |starts, shift| starts & self.0 >> shift));
        (!starts.is_empty()).then(|| PageMask::range(starts.first(), count))
    }

    /// The length of the longest run of consecutive pages.
    pub fn most_in_a_row(self) -> u8 {
        let shorter = |mask: &u64| Some(mask & mask >> 1);
        let masks = std::iter::successors(Some(self.0), shorter);
        masks.take_while(|mask| *mask != 0).count() as u8
    }
}

/// Some of the cells of a column: a bit for each page of data, and a bit for each page's parity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::pool) struct CellMask {
    pub data: PageMask,
    pub parity: PageMask,
}

impl CellMask {
    pub const NONE: CellMask = CellMask {
        data: PageMask::NONE,
        parity: PageMask::NONE,
    };

    /// The cells that hold these planes of the data and of the parity.
    pub fn of_planes(geometry: &Geometry, data: u64, parity: u64) -> CellMask {
        let [data, parity] = [data, parity].map(|planes| PageMask(geometry.pages_of(planes)));
        CellMask { data, parity }
    }

    pub fn is_empty(self) -> bool {
        self == CellMask::NONE
    }

    pub fn read(self, stripe: StripeRef) -> Read {
        Read {
            stripe,
            data: self.data.0,
            parity: self.parity.0,
        }
    }
}

impl From<Damage> for CellMask {
    fn from(Damage { data, parity }: Damage) -> CellMask {
        CellMask {
            data: PageMask(data),
            parity: PageMask(parity),
        }
    }
}

impl From<CellMask> for Damage {
    fn from(CellMask { data, parity }: CellMask) -> Damage {
        Damage {
            data: data.0,
            parity: parity.0,
        }
    }
}

/// Implements a set operator for both kinds of mask.
macro_rules! operator {
    ($name:ident, $method:ident, $on_bits:expr) => {
        impl std::ops::$name for PageMask {
            type Output = PageMask;

            fn $method(self, other: PageMask) -> PageMask {
                let on_bits: fn(u64, u64) -> u64 = $on_bits;
                PageMask(on_bits(self.0, other.0))
            }
        }

        impl std::ops::$name for CellMask {
            type Output = CellMask;

            fn $method(self, other: CellMask) -> CellMask {
                CellMask {
                    data: self.data.$method(other.data),
                    parity: self.parity.$method(other.parity),
                }
            }
        }
    };
}

operator!(BitOr, bitor, |left, right| left | right);
operator!(BitAnd, bitand, |left, right| left & right);
operator!(Sub, sub, |left, right| left & !right);

impl std::ops::BitOrAssign for PageMask {
    fn bitor_assign(&mut self, other: PageMask) {
        *self = *self | other;
    }
}

impl std::ops::SubAssign for PageMask {
    fn sub_assign(&mut self, other: PageMask) {
        *self = *self - other;
    }
}
