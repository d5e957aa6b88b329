//! Recovering what the intact cells of a stripe determine, when fewer than k columns are whole.

use mubfs_backends::{Column, Geometry, PAGE_BYTES};
use mubfs_code::{ColumnRef, PartialColumn};

use super::gather::Fetched;
use crate::pool::layout::{CellMask, PageMask, Stripe};

/// One column, as far as it is known.
pub(in crate::pool) struct Known {
    data: Vec<u8>,
    parity: Vec<u8>,
    pub lost: CellMask,
}

impl Known {
    fn nothing(geometry: &Geometry, stripe: &Stripe, column: Column) -> Known {
        let whole = stripe.cells(geometry, column);
        Known {
            data: vec![0; whole.data.count() * PAGE_BYTES],
            parity: vec![0; geometry.code().parity_bytes()],
            lost: whole,
        }
    }

    fn take_in(&mut self, geometry: &Geometry, fetched: &Fetched<'_>) {
        let copy = |own: &mut [u8],
                    lost: &mut PageMask,
                    given: &[u8],
                    unusable: PageMask,
                    bytes: usize| {
            for start in (*lost - unusable).iter().map(|page| page * bytes) {
                own[start..][..bytes].copy_from_slice(&given[start..][..bytes]);
            }
            *lost = *lost & unusable;
        };
        let (
            Known { data, parity, lost },
            Fetched {
                column, unusable, ..
            },
        ) = (self, fetched);
        let cell_bytes = geometry.page_parity_bytes();
        copy(data, &mut lost.data, column.data, unusable.data, PAGE_BYTES);
        copy(
            parity,
            &mut lost.parity,
            column.parity,
            unusable.parity,
            cell_bytes,
        );
    }

    /// The bytes of lost cells mean nothing.
    pub fn column(&self) -> ColumnRef<'_> {
        ColumnRef {
            data: &self.data,
            parity: &self.parity,
        }
    }
}

/// Every column of a stripe, as far as it is known.
pub(in crate::pool) struct Solved {
    pub columns: Vec<Known>,
}

impl Solved {
    /// Just the cells that were fetched intact.
    pub fn new<'a>(
        geometry: &Geometry,
        stripe: &Stripe,
        answers: impl Iterator<Item = Fetched<'a>>,
    ) -> Solved {
        let nothing = |column| Known::nothing(geometry, stripe, Column(column));
        let mut columns: Vec<_> = (0..geometry.shape().columns).map(nothing).collect();
        answers
            .for_each(|fetched| columns[fetched.member.column.index()].take_in(geometry, &fetched));
        Solved { columns }
    }

    /// Adds the cells that the known ones determine. False, with nothing added, if the known ones
    /// turn out to contradict each other.
    pub fn recover(&mut self, geometry: &Geometry) -> bool {
        let mut partial: Vec<_> = (self.columns.iter_mut())
            .map(|Known { data, parity, lost }| {
                let [lost_data, lost_parity] =
                    [lost.data, lost.parity].map(|pages| geometry.planes_of(pages.0));
                PartialColumn::new(data, parity, lost_data, lost_parity)
            })
            .collect();
        let is_done = geometry.code().recover(&mut partial).is_ok();
        let left = |column: &PartialColumn| CellMask {
            data: PageMask(geometry.pages_of(column.lost_data)),
            parity: PageMask(geometry.pages_of(column.lost_parity)),
        };
        let left: Vec<_> = partial.iter().map(left).collect();
        let is_whole = left.iter().all(|lost| lost.is_empty());
        let is_sound = is_done && (!is_whole || self.is_codeword(geometry));
        if is_sound {
            (self.columns.iter_mut().zip(left)).for_each(|(column, lost)| column.lost = lost);
        }
        is_sound
    }

    fn is_codeword(&self, geometry: &Geometry) -> bool {
        let (code, data) = (geometry.code(), self.columns.iter().map(|c| &c.data[..]));
        let mut parity = vec![0; code.columns() * code.parity_bytes()];
        let mut parts: Vec<_> = parity.chunks_mut(code.parity_bytes()).collect();
        code.encode(&data.collect::<Vec<_>>(), &mut parts);
        (self.columns.iter().zip(parts)).all(|(column, parity)| column.parity == parity)
    }
}
