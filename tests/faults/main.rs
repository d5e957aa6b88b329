//! Faults on real mounts: kills, damage, absent and hung backends, and full disks.
//!
//! These tests mount tmpfs and loop devices, so they need root.

#[path = "../common/mod.rs"]
mod common;

mod absence;
mod damage;
mod disks;
mod hang;
mod kill;
mod load;
mod rebuild;
mod rig;
mod small_reads;
mod space;
