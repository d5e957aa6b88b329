//! Reshaping pools that are really mounted, on small disks of their own.

mod advice;
mod command;
mod faults;
mod full;
mod ladder;
mod rebalance;
