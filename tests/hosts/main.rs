//! Pools whose backends are on each kind of host filesystem, on a real mount.

#[path = "../common/mod.rs"]
mod common;

mod btrfs;
mod copies;
mod disk;
mod life_cycle;
mod rig;
