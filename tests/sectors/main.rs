//! Backends on ext4 and XFS whose disks have bad sectors, on a real mount.

#[path = "../common/mod.rs"]
mod common;

mod cases;
mod disk;
mod every_sector;
mod rig;
