//! Erasure codes over GF(2^8) that ship the least possible when data is updated, after Li, Lin,
//! Chen, Han and Hou, *Update Bandwidth for Distributed Storage*.
//!
//! A stripe has `n` columns, each with both data and parity, and any `k` of them hold everything.
//!
//! - [`Code`] has the same amount of data, or none, in every column. [`Kind::Coupled`] also repairs
//!   a lost column from halves of `k + 1` helpers, the least download for that many.
//! - A [`Recipe`] computes some planes of lost columns from only the planes that they depend on.
//! - [`IrregularCode`] has any amount of data in each column.
//! - [`bounds`] has the limits that these codes reach.
//!
//! The codes recover columns, or planes of them, that are known to be lost. They do not detect
//! damage, so verify what you give them.
//!
//! ```
//! use mubfs_code::{Code, ColumnRef, Kind};
//!
//! let code = Code::new(Kind::Coupled, 6, 4, 4096)?;
//! let mut data: [Vec<u8>; 6] = std::array::from_fn(|column| vec![column as u8; 4096]);
//! let mut parity = [(); 6].map(|()| vec![0; code.parity_bytes()]);
//! code.encode(&data.each_ref().map(Vec::as_slice), &mut parity.each_mut().map(Vec::as_mut_slice));
//!
//! // Overwrite column 0. Reed-Solomon would ship 8192 bytes to the others.
//! let new = vec![42; 4096];
//! let difference: Vec<u8> = data[0].iter().zip(&new).map(|(old, new)| old ^ new).collect();
//! data[0] = new;
//! let mut shipped_bytes = 0;
//! for to in 0..6 {
//!     let mut payload = Vec::new();
//!     let mask = code.intermediates(0, to, code.all_planes(), &difference, &mut payload);
//!     code.fold(0, to, mask, &payload, &mut parity[to]);
//!     shipped_bytes += if to == 0 { 0 } else { payload.len() };
//! }
//! assert_eq!(shipped_bytes, 5120);
//!
//! // Lose columns 0 and 1, and read column 0 all the same.
//! let survivors: Vec<_> = (0..6)
//!     .map(|index| (index > 1).then(|| ColumnRef { data: &data[index], parity: &parity[index] }))
//!     .collect();
//! let (mut block, mut block_parity) = (vec![0; 4096], vec![0; code.parity_bytes()]);
//! code.decode(&survivors, &mut [(0, &mut block)])?;
//! assert_eq!(block, data[0]);
//!
//! // Lose only column 3, and rebuild it from half of each other column.
//! let planes = code.repair_planes(3).unwrap();
//! let half = |buffer: &Vec<u8>| -> Vec<u8> {
//!     let all = buffer.chunks(buffer.len() / code.planes()).enumerate();
//!     all.filter(|(plane, _)| planes >> plane & 1 == 1).flat_map(|(_, bytes)| bytes).copied().collect()
//! };
//! let halves: Vec<_> = data.iter().map(half).zip(parity.iter().map(half)).collect();
//! let shares: Vec<_> = halves.iter().map(|(data, parity)| Some(ColumnRef { data, parity })).collect();
//! code.repair_from(3, &shares, &mut block, &mut block_parity)?;
//! assert_eq!((&block, &block_parity), (&data[3], &parity[3]));
//! # Ok::<(), mubfs_code::CodeError>(())
//! ```

mod base;
pub mod bounds;
mod channel;
mod circuit;
mod code;
mod compat;
mod coupling;
mod echelon;
mod error;
mod field;
mod irregular;
mod kernel;
mod limits;
mod link;
mod matrix;
mod partial;
mod plan;
mod recipe;
mod repair;
mod shape;

pub use code::{Code, ColumnRef};
pub use error::CodeError;
pub use irregular::IrregularCode;
pub use partial::PartialColumn;
pub use recipe::{Recipe, Wanted};
pub use shape::Kind;
