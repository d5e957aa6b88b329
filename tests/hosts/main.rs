//! Pools whose backends are on each kind of host filesystem, on a real mount.

mod btrfs;
mod cache;
mod copies;
mod life_cycle;
mod pools;
