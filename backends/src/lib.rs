//! Storage for one column of a mubfs pool.
//!
//! A [`Site`] is a place that may hold a backend, and opens as a [`Backend`]. A backend knows
//! nothing of the others. The directory backend does its file I/O through [`disk`], so that a
//! simulated disk can run under the same code. `docs/format.md` gives the bytes it stores.

mod backend;
mod bitwise;
mod changes;
mod checksum;
mod directory;
pub mod disk;
mod epoch;
mod error;
mod frame;
mod geometry;
mod host;
mod ids;
mod label;
mod layout;
mod recipes;
mod remote;
mod text;

pub use backend::{
    Audit, Backend, Behind, ColumnBatch, ColumnHead, Contents, Damage, DiskSpace, Extension, Found,
    GroupSpace, Health, Holds, LogState, Pages, Patch, Purpose, Read, Scan, Site, Start, Summary,
    Sweep, SweepStep, Whereabouts,
};
#[doc(hidden)]
pub use backend::{Checked, Guess, Omitted, forward};
pub use bitwise::{bits, xor_into};
pub use changes::{Change, Changes, ChangesBuilder};
pub use directory::DirectorySite;
pub use epoch::{Chain, Epoch, Seat};
pub use error::BackendError;
pub use frame::{Frame, Update};
pub use geometry::{Geometry, PAGE_BYTES};
pub use host::{directory, open_confined};
pub use ids::{
    Allocation, ArrayId, Column, EpochId, GroupId, LabelId, PoolId, StripeId, StripeRef, TxnId,
};
pub use label::{Algorithm, CodeKind, FORMAT_VERSION, Label, Shape};
#[doc(hidden)]
pub use recipes::Recipes;
#[cfg(fuzzing)]
pub use remote::exercise;
#[doc(hidden)]
pub use remote::serve_peers;
pub use remote::{Login, serve, site};
pub use text::printable;
