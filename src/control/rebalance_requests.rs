//! Asking an open pool to rebalance its disks.

use mubfs::fs::Filesystem;
use mubfs::pool::Control;
use serde::{Deserialize, Serialize};

use crate::common::failure::{Result, fail};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rebalance {
    pub rate_bytes: Option<u64>,
    pub is_dry_run: bool,
}

/// What a rebalance has led to, or would.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rebalanced {}

pub fn answer(_: &Filesystem, _: &Rebalance, _: Control) -> Result<Rebalanced> {
    fail("this build cannot rebalance")
}

/// The space that a rebalance would gain, or zero if that is too little to advise one.
pub fn gain_bytes(_: &Filesystem) -> u64 {
    0
}
