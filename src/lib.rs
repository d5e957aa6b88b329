//! An erasure-coded filesystem.
