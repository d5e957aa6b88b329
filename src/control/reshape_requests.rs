//! Asking an open pool to change its shape, and the answer.

use std::ffi::OsString;

use mubfs::fs::{Filesystem, FsError};
use mubfs::pool::{Control, ReshapeOptions};
use mubfs_crypto::Keyring;
use serde::{Deserialize, Serialize};

use crate::common::failure::{Result, fail};
use crate::common::layout::{Layout, LayoutArguments};
use crate::common::places;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reshape {
    pub add: Vec<OsString>,
    pub remove: Vec<OsString>,
    pub layout: LayoutArguments,
    pub rate_bytes: Option<u64>,
    pub is_dry_run: bool,
}

/// What a reshape has led to, or would.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reshaped {
    pub is_new: bool,
    /// Whether there was anything to do.
    pub is_change: bool,
    pub before: Layout,
    pub layout: Layout,
    pub backends: Vec<OsString>,
    pub leaving: Vec<OsString>,
    pub usable_bytes: u64,
    pub free_bytes: u64,
    pub moved_bytes: u64,
    pub warnings: Vec<String>,
}

pub fn answer(
    filesystem: &Filesystem,
    request: &Reshape,
    keyring: Option<Keyring>,
    control: Control,
) -> Result<Reshaped> {
    let mut options = ReshapeOptions::default();
    (options.add, options.remove) = (places::sites(&request.add)?, request.remove.clone());
    (options.settings, options.control) = (request.layout.options(), control);
    options.settings.keyring = keyring;
    let pool = filesystem.pool();
    let (before, was_moving) = (Layout::of(pool.shape()), pool.status().reshape.is_some());
    let mut plan = match request.is_dry_run {
        true => filesystem.plan_reshape(&options)?,
        false => match filesystem.start_reshape(&options) {
            Err(FsError::Full) => fail(
                "the pool is too full to finish freeing files that snapshots have, which must come \
                 first; delete a snapshot, or make some room on its disks",
            )?,
            outcome => outcome?,
        },
    };
    if !request.is_dry_run {
        match filesystem.finish_reshape(&options.control) {
            Err(FsError::Full) => fail(
                "the reshape has run out of space; it goes on once you delete some snapshots or \
                 files, in the pool or on its disks",
            ),
            outcome => Ok(outcome?),
        }?;
        let space = pool.space();
        (plan.usable_bytes, plan.free_bytes) = (space.total_bytes, space.free_bytes);
        // A rebuild may have put other backends in their places meanwhile.
        plan.backends = filesystem
            .plan_reshape(&ReshapeOptions::default())?
            .backends;
        plan.leaving.retain(|name| !plan.backends.contains(name));
    }
    Ok(Reshaped {
        is_new: plan.is_new,
        is_change: plan.is_new || was_moving,
        before,
        layout: Layout::of(&plan.shape),
        backends: plan.backends,
        leaving: plan.leaving,
        usable_bytes: plan.usable_bytes,
        free_bytes: plan.free_bytes,
        moved_bytes: plan.moving_bytes,
        warnings: plan.warnings,
    })
}
