//! `mubfs unmount`.

use std::path::PathBuf;

use clap::{Args, ValueHint};

use super::control::Client;
use super::failure::{Exit, Result};
use super::mount_table;

/// Unmount a pool, and wait until its disks may be removed
///
/// Returns once every log is folded and the daemon has gone. umount(8) is just as safe, but returns
/// before the daemon has finished. This also clears the mount of a daemon that was killed.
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
        Some(client) => match client.see_off(|| mount.unmount()) {
            Err(failure) if failure.exit == Exit::Unreadable => {
                log::warn!("unmounted, but {failure}; it will mount again at its last commit");
            }
            outcome => outcome?,
        },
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
