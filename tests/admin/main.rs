//! What an administrator is told, and what becomes of their slips.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "these tests use one kind of disk")]
#[path = "../hosts/disk.rs"]
mod disk;
#[path = "../common/shim.rs"]
mod shim;

mod advice;
mod events;
mod finding;
mod late_scrubs;
mod progress;
mod rig;
mod slips;
