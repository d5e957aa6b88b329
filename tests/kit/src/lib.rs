//! What the tests of mubfs share: a [`Rig`] for a pool that is really mounted, the [`Disk`]s and the
//! faults under it, a [`MemoryDisk`], and a reference [`tree`].

#![allow(missing_docs, reason = "most names here say it all")]

mod memory;
mod pages;

pub use self::memory::MemoryDisk;
pub use self::pages::{MIB, PAGE, PAGE_BYTES, ZEROS, pieces};

#[cfg(feature = "pools")]
mod disk;
#[cfg(feature = "pools")]
mod files;
#[cfg(feature = "pools")]
mod gate;
#[cfg(feature = "pools")]
mod large;
#[cfg(feature = "pools")]
mod mapping;
#[cfg(feature = "pools")]
mod platter;
#[cfg(feature = "pools")]
mod process;
#[cfg(feature = "pools")]
mod records;
#[cfg(feature = "pools")]
mod rig;
#[cfg(feature = "pools")]
mod shim;
#[cfg(feature = "pools")]
pub mod tree;
#[cfg(feature = "pools")]
mod waiting;

#[cfg(feature = "pools")]
pub use self::{
    disk::*, files::*, gate::*, large::*, mapping::*, process::*, records::*, rig::*, shim::*,
    waiting::*,
};
