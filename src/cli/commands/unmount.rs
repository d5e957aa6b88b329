//! `mubfs unmount`.

use std::path::PathBuf;

use clap::{Args, ValueHint};

use crate::common::failure::{Exit, Result, fail};
use crate::common::mount_table::{self, Mount};
use crate::control::{Client, Departure};

/// Unmount a pool, and wait until its disks may be removed
///
/// Returns once every log is folded and the daemon has gone. umount(8) waits for that only
/// if /sbin/umount.fuse.mubfs, a link to mubfs, is installed. This also clears the mount of a daemon
/// that was killed.
#[derive(Args)]
#[command(after_help = "Examples:\n  mubfs unmount /mnt/pool")]
pub struct Arguments {
    /// Where the pool is mounted
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let mount = mount_table::require(&arguments.mountpoint)?;
    match Client::find(&mount)? {
        Some(client) => unmount_and_wait(client, &mount)?,
        None if mount.is_abandoned() => {
            mount.detach()?;
            log::warn!("the daemon had died; the next mount recovers from the logs");
        }
        None => {
            mount.unmount()?;
            log::warn!("unmounted; the daemon was not found, and if it lives it is still folding");
        }
    }
    Ok(Exit::Done)
}

fn unmount_and_wait(client: Client, mount: &Mount) -> Result<()> {
    let (pid, watch) = (client.pid, client.watch_close()?);
    mount.unmount()?;
    match watch.wait()? {
        Departure::Closed(outcome) => ignore_failed_pool(outcome),
        Departure::StillServing => fail(format!(
            "the pool is still mounted elsewhere, by a bind mount or in another mount \
             namespace; unmount it there, or end it everywhere with `kill {pid}`"
        )),
    }
}

/// A pool that had stopped cannot commit, which does not make its unmount a failure.
pub fn ignore_failed_pool(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(failure) if failure.exit == Exit::Unreadable => {
            log::warn!("unmounted, but {failure}; it will mount again at its last commit");
            Ok(())
        }
        outcome => outcome,
    }
}
