//! The real filesystem, pool and directory backend on simulated disks, beside a model.
//!
//! `docs/testing.md` says what is injected, what is checked, and how to replay a seed.

// The machine.
mod file;
mod handles;
mod machine;
mod network;
mod spy;
mod volume;

// The pool on it.
mod history;
mod local_index;
mod observing;
mod rig;
mod workload;

// Random runs.
mod beyond;
mod faults;
mod filling;
mod keys;
mod packing;
mod passing;
mod repairs;
mod reshapes;
mod run;
mod sectors;
mod seeds;
mod snapshots;
mod swapping;
mod time;

// Directed tests.
mod background;
mod deferring;
mod encrypting;
mod forwarding;
mod helpers;
mod hosts;
mod isolation;
mod keeping;
mod old_pages;
mod overlapping;
mod preallocating;
mod rebalancing;
mod recovering;
mod regressions;
mod reshaping;
mod rules;
mod scenes;
mod scratches;
mod sharing;
mod streaming;
mod telling;
mod waiting;
