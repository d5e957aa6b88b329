//! Long operations that overlap, on pools that are really mounted.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "these tests use one kind of disk")]
#[path = "../hosts/disk.rs"]
mod disk;
#[allow(dead_code, reason = "these tests use a part of it")]
#[path = "../reshape/rig.rs"]
mod rig;

mod beyond_repair;
mod gate;
mod operations;
mod pairs;
mod reshaping;
mod zeroing;
