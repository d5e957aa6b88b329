//! Recovering what the intact cells of a stripe determine, when fewer than k columns are whole.

use mubfs_backends::{Column, Geometry, PAGE_BYTES};
use mubfs_code::{ColumnRef, PartialColumn};

use super::decode::encode;
use super::gather::FetchedColumn;
use crate::pool::layout::{CellMask, PageMask, Stripe};

/// One column, as far as it is known.
pub(in crate::pool) struct KnownColumn {
    data: Vec<u8>,
    parity: Vec<u8>,
    pub lost: CellMask,
}

impl KnownColumn {
    fn nothing(geometry: &Geometry, stripe: &Stripe, column: Column) -> KnownColumn {
        let whole = stripe.cells(geometry, column);
        KnownColumn {
            data: vec![0; whole.data.count() * PAGE_BYTES],
            parity: vec![0; geometry.code().parity_bytes()],
            lost: whole,
        }
    }

    fn take_in(&mut self, geometry: &Geometry, fetched: &FetchedColumn<'_>) {
        let copy = |own: &mut [u8], given: &[u8], cells: PageMask, bytes: usize| {
            for start in cells.iter().map(|page| page * bytes) {
                own[start..][..bytes].copy_from_slice(&given[start..][..bytes]);
            }
        };
        let (given, new) = (fetched.column, self.lost - fetched.unusable);
        let cell_bytes = geometry.page_parity_bytes();
        copy(&mut self.data, given.data, new.data, PAGE_BYTES);
        copy(&mut self.parity, given.parity, new.parity, cell_bytes);
        self.lost = self.lost - new;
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
    pub columns: Vec<KnownColumn>,
}

impl Solved {
    /// Just the cells that were fetched intact.
    pub fn new<'a>(
        geometry: &Geometry,
        stripe: &Stripe,
        answers: impl Iterator<Item = FetchedColumn<'a>>,
    ) -> Solved {
        let nothing = |column| KnownColumn::nothing(geometry, stripe, Column(column));
        let mut columns: Vec<_> = (0..geometry.shape().columns).map(nothing).collect();
        answers
            .for_each(|fetched| columns[fetched.member.column.index()].take_in(geometry, &fetched));
        Solved { columns }
    }

    /// Adds the cells that the known ones determine. False, with nothing added, if the known ones
    /// turn out to contradict each other.
    pub fn recover(&mut self, geometry: &Geometry) -> bool {
        let mut partial: Vec<_> = (self.columns.iter_mut())
            .map(|KnownColumn { data, parity, lost }| {
                let [lost_data, lost_parity] =
                    [lost.data, lost.parity].map(|pages| geometry.planes_of(pages.0));
                PartialColumn::new(data, parity, lost_data, lost_parity)
            })
            .collect();
        let is_done = geometry.code().recover(&mut partial).is_ok();
        let left =
            |own: &PartialColumn| CellMask::of_planes(geometry, own.lost_data, own.lost_parity);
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
        let parity = encode(code, data);
        let parts = parity.chunks(code.parity_bytes());
        (self.columns.iter().zip(parts)).all(|(column, parity)| column.parity == parity)
    }
}
