//! Why a code cannot be built, or a stripe cannot be recovered.

use crate::limits::{MAX_BLOCK_BYTES, MAX_COLUMNS, MAX_SYMBOL_BYTES, MAX_SYMBOLS};

/// A request that no code can serve.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// No code has these numbers of columns.
    #[error(
        "a code has 2 to {MAX_COLUMNS} columns and needs at least one but not all of them, not {needed} of {columns}"
    )]
    Geometry {
        /// The n asked for.
        columns: usize,
        /// The k asked for.
        needed: usize,
    },
    /// Only the base code has these numbers of columns.
    #[error(
        "the coupled code has 4 to 12 columns, of which it needs at least two and spares at least two, not {needed} of {columns}; use the base code"
    )]
    CoupledGeometry {
        /// The n asked for.
        columns: usize,
        /// The k asked for.
        needed: usize,
    },
    /// The block is empty, too large, or not a whole number of planes.
    #[error(
        "a block is a multiple of {planes} bytes from {planes} to {MAX_BLOCK_BYTES}, not {block_bytes}"
    )]
    BlockSize {
        /// The size asked for.
        block_bytes: usize,
        /// The planes that it must divide into.
        planes: usize,
    },
    /// No construction is known for these numbers of data symbols.
    #[error("with two or more parities, each column's data symbols must be a multiple of {needed}")]
    Indivisible {
        /// The k asked for.
        needed: usize,
    },
    /// The field is too small for these numbers of data symbols.
    #[error(
        "a column has at most {MAX_SYMBOLS} data symbols, and all together at most {needed} times that; use fewer, larger symbols"
    )]
    TooManySymbols {
        /// The k asked for.
        needed: usize,
    },
    /// The symbol is empty or too large.
    #[error("a symbol has 1 to {MAX_SYMBOL_BYTES} bytes, not {symbol_bytes}")]
    SymbolSize {
        /// The size asked for.
        symbol_bytes: usize,
    },
    /// A list that has an entry for each column has another length.
    #[error("{given} columns were given to a code of {columns}")]
    ColumnCount {
        /// The length of the list.
        given: usize,
        /// The code's n.
        columns: usize,
    },
    /// A column number is out of range, or is asked for twice.
    #[error("column {column} is asked for twice or is not among the code's {columns}")]
    ColumnNumber {
        /// The number given.
        column: usize,
        /// The code's n.
        columns: usize,
    },
    /// A column's data or parity has the wrong length.
    #[error("a buffer of column {column} has {given_bytes} bytes instead of {expected_bytes}")]
    Length {
        /// The column that the buffer belongs to.
        column: usize,
        /// The length of the buffer.
        given_bytes: usize,
        /// The length it must have.
        expected_bytes: usize,
    },
    /// More columns are lost than the code can recover.
    #[error("only {present} columns are left, and decoding needs {needed}")]
    TooFewColumns {
        /// The columns given.
        present: usize,
        /// The code's k.
        needed: usize,
    },
    /// The base code was asked to repair from halves.
    #[error("the base code cannot repair from halves; decode from whole columns")]
    NoRepair,
    /// The shares are too few, or one that is essential is missing.
    #[error("column {lost} cannot be repaired from these helpers; decode from whole columns")]
    TooFewHelpers {
        /// The column to repair.
        lost: usize,
    },
    /// No repair has these numbers of helpers and of rebuilt columns.
    #[error(
        "a repair rebuilds at least one column from at least k others, not {rebuilt} from {helpers}"
    )]
    RepairCounts {
        /// The helpers asked for.
        helpers: usize,
        /// The columns to rebuild.
        rebuilt: usize,
    },
}
