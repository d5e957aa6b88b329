//! Decoding a stripe from k whole columns.

use std::collections::BTreeSet;

use mubfs_backends::Column;
use mubfs_code::{Code, ColumnRef};

/// A stripe with the data of its lost columns decoded.
pub(in crate::pool) struct Decoded<'a> {
    known: Vec<Option<ColumnRef<'a>>>,
    blocks: Vec<(usize, Vec<u8>)>,
}

impl<'a> Decoded<'a> {
    /// Decodes those of the `wanted` columns that are not `known`. `None` if too few are.
    pub fn new(
        code: &Code,
        known: Vec<Option<ColumnRef<'a>>>,
        wanted: impl Iterator<Item = Column>,
    ) -> Option<Decoded<'a>> {
        let lost = wanted.map(Column::index).filter(|c| known[*c].is_none());
        let lost = BTreeSet::from_iter(lost);
        let mut blocks = Vec::from_iter(lost.iter().map(|c| (*c, vec![0; code.block_bytes()])));
        let mut outputs: Vec<_> = blocks
            .iter_mut()
            .map(|(c, block)| (*c, &mut block[..]))
            .collect();
        let enough = known.iter().flatten().count() >= code.needed();
        (enough && (lost.is_empty() || code.decode(&known, &mut outputs).is_ok()))
            .then_some(Decoded { known, blocks })
    }

    /// A known or wanted column's block. Empty for any other.
    pub fn block(&self, column: usize) -> &[u8] {
        let decoded = self.blocks.iter().find(|(index, _)| *index == column);
        let known = self.known[column].map_or(&[][..], |known| known.data);
        decoded.map_or(known, |(_, block)| block)
    }

    /// A whole column, given the result of `encode`.
    pub fn column<'b>(&'b self, code: &Code, parity: &'b [u8], column: Column) -> ColumnRef<'b> {
        ColumnRef {
            data: self.block(column.index()),
            parity: &parity[column.index() * code.parity_bytes()..][..code.parity_bytes()],
        }
    }

    /// Every column's parity, back to back. All data columns must have been wanted.
    pub fn encode(&self, code: &Code) -> Vec<u8> {
        encode(code, (0..code.columns()).map(|column| self.block(column)))
    }
}

/// Every column's parity, back to back, given every column's block.
pub(super) fn encode<'a>(code: &Code, blocks: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut parity = vec![0; code.columns() * code.parity_bytes()];
    let mut parts = Vec::from_iter(parity.chunks_mut(code.parity_bytes()));
    code.encode(&Vec::from_iter(blocks), &mut parts);
    parity
}
