//! Erasure codes over GF(2^8) that ship the least possible when data is updated.

mod base;
mod channel;
mod circuit;
mod code;
mod coupling;
mod error;
mod field;
mod kernel;
mod link;
mod matrix;
mod plan;
mod shape;

pub use code::{Code, ColumnRef, Kind};
pub use error::CodeError;
