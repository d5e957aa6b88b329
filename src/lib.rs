//! An erasure-coded filesystem. Each module uses only those listed after it.

pub mod fuse;

pub mod fs;

pub mod pool;

pub mod index;

pub mod text;
