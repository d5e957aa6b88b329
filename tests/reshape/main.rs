//! Reshaping pools that are really mounted, on small disks of their own.

mod command;
mod faults;
mod full;
mod ladder;
