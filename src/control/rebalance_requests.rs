//! Asking an open pool to rebalance its disks.

use mubfs::fs::{Filesystem, FsError};
use mubfs::pool::{Control, PoolError};
use serde::{Deserialize, Serialize};

use crate::common::failure::{Result, fail};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RebalanceRequest {
    pub rate_bytes: Option<u64>,
    pub is_dry_run: bool,
}

/// What a rebalance has led to, or would.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rebalanced {
    pub moved_bytes: u64,
    pub gained_bytes: u64,
    pub usable_bytes: u64,
    pub free_bytes: u64,
}

pub fn answer(
    filesystem: &Filesystem,
    request: &RebalanceRequest,
    control: Control,
) -> Result<Rebalanced> {
    let (plan, before) = (filesystem.plan_rebalance()?, filesystem.pool().space());
    if request.is_dry_run {
        return Ok(Rebalanced {
            moved_bytes: plan.moving_bytes,
            gained_bytes: plan.gain_bytes,
            usable_bytes: before.total_bytes.saturating_add(plan.gain_bytes),
            free_bytes: before.free_bytes.saturating_add(plan.gain_bytes),
        });
    }
    let moved_bytes = match filesystem.rebalance(&control) {
        Err(FsError::Pool(PoolError::Interrupted)) => fail(
            "the rebalance was stopped by a rebuild or an unmount; \
             `mubfs reshape --rebalance` goes on from there",
        )?,
        outcome => outcome?,
    };
    let after = filesystem.pool().space();
    Ok(Rebalanced {
        moved_bytes,
        gained_bytes: after.total_bytes.saturating_sub(before.total_bytes),
        usable_bytes: after.total_bytes,
        free_bytes: after.free_bytes,
    })
}
