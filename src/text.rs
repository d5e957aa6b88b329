//! Showing users' names and paths on a terminal.

pub use mubfs_backends::printable;
