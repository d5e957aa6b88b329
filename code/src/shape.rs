//! The sizes of a code, and where each symbol lies in a column's buffers.

use std::ops::Range;

use crate::CodeError;
use crate::limits::{MAX_BLOCK_BYTES, MAX_COLUMNS};

const SYMBOL_ALIGNMENT_BYTES: usize = 16;

/// Which construction a [`Code`](crate::Code) uses. Both ship the minimum when a block is updated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Any geometry. A lost column is decoded from `k` whole ones.
    Base,
    /// Two or more parities. A lost column is repaired from halves of `k + 1` others.
    Coupled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shape {
    pub columns: usize,
    pub needed: usize,
    pub rounds: usize,
    pub plane_bytes: usize,
    pub symbol_bytes: usize,
}

/// A range of bytes within a symbol, over which the first `stored_symbols` data symbols of a
/// plane are stored and the others are padding.
pub(crate) struct Band {
    pub bytes: Range<usize>,
    pub stored_symbols: usize,
}

impl Band {
    /// One band, or two if a plane ends inside a symbol. Working band by band spares copying
    /// the data into padded buffers.
    pub fn all(plane_bytes: usize, symbol_bytes: usize) -> impl Iterator<Item = Band> {
        let (whole, rest) = (plane_bytes / symbol_bytes, plane_bytes % symbol_bytes);
        let bands = [
            Band {
                bytes: 0..rest,
                stored_symbols: whole + 1,
            },
            Band {
                bytes: rest..symbol_bytes,
                stored_symbols: whole,
            },
        ];
        bands.into_iter().filter(|band| !band.bytes.is_empty())
    }
}

impl Shape {
    pub fn new(
        kind: Kind,
        columns: usize,
        needed: usize,
        block_bytes: usize,
    ) -> Result<Shape, CodeError> {
        check_geometry(columns, needed)?;
        if kind == Kind::Coupled && (needed < 2 || columns - needed < 2 || columns > 12) {
            return Err(CodeError::CoupledGeometry { columns, needed });
        }
        let rounds = rounds(kind, columns);
        let planes = 1 << rounds;
        if !(1..=MAX_BLOCK_BYTES).contains(&block_bytes) || !block_bytes.is_multiple_of(planes) {
            return Err(CodeError::BlockSize {
                block_bytes,
                planes,
            });
        }
        let plane_bytes = block_bytes / planes;
        let symbol_bytes = plane_bytes
            .div_ceil(needed)
            .next_multiple_of(SYMBOL_ALIGNMENT_BYTES);
        Ok(Shape {
            columns,
            needed,
            rounds,
            plane_bytes,
            symbol_bytes,
        })
    }

    pub fn parity(&self) -> usize {
        self.columns - self.needed
    }

    pub fn planes(&self) -> usize {
        1 << self.rounds
    }

    pub fn plane_parity_bytes(&self) -> usize {
        self.parity() * self.symbol_bytes
    }
}

pub(crate) fn check_geometry(columns: usize, needed: usize) -> Result<(), CodeError> {
    if columns > MAX_COLUMNS || !(1..columns).contains(&needed) {
        return Err(CodeError::Geometry { columns, needed });
    }
    Ok(())
}

pub(crate) fn rounds(kind: Kind, columns: usize) -> usize {
    match kind {
        Kind::Base => 0,
        Kind::Coupled => columns.div_ceil(2),
    }
}

/// The transform's plane that is stored at `position`. In Gray-code order, the half of the planes
/// that a repair reads comes in runs twice as long.
pub(crate) fn plane_at(position: usize) -> usize {
    position ^ (position >> 1)
}

/// The inverse of [`plane_at`], for up to 256 planes.
pub(crate) fn position_of(plane: usize) -> usize {
    [1, 2, 4]
        .iter()
        .fold(plane, |position, shift| position ^ (position >> shift))
}

/// Where member `index` of a set lies when the members are packed in ascending order.
pub(crate) fn packed_index(set: u64, index: usize) -> Option<usize> {
    (set >> index & 1 == 1).then(|| (set & ((1 << index) - 1)).count_ones() as usize)
}

/// The set of the positions at which `flags` is true.
pub(crate) fn set_of(flags: impl IntoIterator<Item = bool>) -> u64 {
    flags
        .into_iter()
        .enumerate()
        .fold(0, |set, (index, flag)| set | u64::from(flag) << index)
}

pub(crate) fn contains(set: u64, index: usize) -> bool {
    set >> index & 1 == 1
}

/// In ascending order.
pub(crate) fn members(set: u64) -> impl Iterator<Item = usize> {
    (0..64).filter(move |&index| contains(set, index))
}
