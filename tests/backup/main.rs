//! Comparing, sending, receiving and backing up snapshots, on a real mount.

mod faults;
mod holds;
mod scenes;
mod stored;
mod targets;
mod timers;
