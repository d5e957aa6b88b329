//! Reshaping pools that are really mounted, on small disks of their own.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "these tests use a few kinds of disk")]
#[path = "../hosts/disk.rs"]
mod disk;

mod command;
mod faults;
mod full;
mod ladder;
mod rig;
