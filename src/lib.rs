//! An erasure-coded filesystem. Each module uses only those listed after it.

pub mod backup;

pub mod fuse;

pub mod fs;

pub mod pool;

mod index;

mod background;

pub mod text;

mod compat;
