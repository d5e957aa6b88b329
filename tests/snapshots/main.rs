//! Snapshots of pools that are really mounted.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "these tests use one kind of disk")]
#[path = "../hosts/disk.rs"]
mod disk;
#[path = "../posix/mapping.rs"]
mod mapping;

mod browsing;
mod command;
mod faults;
mod load;
mod metadata;
mod refusals;
mod rig;
mod space;
