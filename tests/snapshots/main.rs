//! Snapshots of pools that are really mounted.

mod browsing;
mod command;
mod faults;
mod generated;
mod load;
mod metadata;
mod pools;
mod refusals;
mod space;
