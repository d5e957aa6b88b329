//! Faults on real mounts: kills, damage, absent and hung backends, and full disks.
//!
//! These tests mount tmpfs and loop devices, so they need root.

mod absence;
mod damage;
mod deferred;
mod forwarding;
mod hang;
mod idle;
mod index;
mod kill;
mod killed_callers;
mod load;
mod pools;
mod read_errors;
mod rebuild;
mod remembering;
mod replacing;
mod scattered;
mod slow;
mod small_reads;
mod solo;
mod space;
mod stale;
mod waiting;
