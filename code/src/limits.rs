//! The largest codes that can be built.

pub(crate) const MAX_COLUMNS: usize = 32;
pub(crate) const MAX_BLOCK_BYTES: usize = 64 << 20;
/// An MDS matrix over GF(2^8) has room for this many intermediates.
pub(crate) const MAX_SYMBOLS: u32 = 256;
pub(crate) const MAX_SYMBOL_BYTES: usize = 1 << 20;
