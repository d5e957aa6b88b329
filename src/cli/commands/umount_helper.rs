//! `umount.fuse.mubfs MOUNTPOINT FLAGS`, which umount(8) calls in place of unmounting by itself.
//!
//! The kernel does not wait for a FUSE daemon, and systemd goes on to the disks and the power as
//! soon as umount(8) exits. This helper adds the wait. The unmount is handed back to umount(8), so
//! that its flags, permissions, messages and exit codes stay what they are for any filesystem.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use clap::Parser;

use super::unmount::ignore_failed_pool;
use crate::common::failure::{During, Result};
use crate::common::mount_table::{self, Mount};
use crate::control::{Client, CloseWatch, Departure};

/// The code with which umount(8) reports a failed unmount.
const FAILED: u8 = 32;

/// Unmount a mubfs pool and wait for its daemon, on behalf of umount(8)
#[derive(Parser)]
#[command(name = "umount.fuse.mubfs", version)]
pub struct Arguments {
    /// Where the pool is mounted
    mountpoint: PathBuf,
    /// Flags of umount(8)
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    flags: Vec<OsString>,
}

/// Whether the process was called under the helper's name.
pub fn is_meant(words: &[OsString]) -> bool {
    let program = words.first().and_then(|word| Path::new(word).file_name());
    program.is_some_and(|name| name.as_encoded_bytes().starts_with(b"umount."))
}

pub fn main(arguments: Arguments) -> ExitCode {
    ExitCode::from(run(&arguments).unwrap_or_else(|failure| {
        log::error!("{failure}");
        FAILED
    }))
}

fn run(arguments: &Arguments) -> Result<u8> {
    // Unmount even if the daemon cannot be reached.
    let daemon = Daemon::find(arguments).unwrap_or_else(|failure| {
        log::warn!("{failure}; unmounting without waiting for the last commit");
        None
    });
    let code = unmount(arguments)?;
    if let Some(daemon) = daemon.filter(|_| code == 0) {
        ignore_failed_pool(daemon.wait())?;
    }
    Ok(code)
}

fn unmount(arguments: &Arguments) -> Result<u8> {
    let mut umount = Command::new("umount");
    umount.arg("--internal-only").args(&arguments.flags);
    // The path is resolved already, and looking at it again would hang on a daemon that hangs.
    // Other users would lose the rights that fstab gives them if they passed this flag.
    if rustix::process::getuid().is_root() {
        umount.arg("--no-canonicalize");
    }
    let status = umount.arg("--").arg(&arguments.mountpoint).status();
    let code = status.during("run umount")?.code();
    Ok(code.map_or(FAILED, |code| code as u8))
}

/// The daemon of a mount that is about to end.
struct Daemon {
    mount: Mount,
    instance: Option<u64>,
    watch: CloseWatch,
}

impl Daemon {
    fn find(arguments: &Arguments) -> Result<Option<Daemon>> {
        // The path then belongs to another namespace, and may mean another pool in this one.
        if arguments.flags.iter().any(|flag| flag == "-N") {
            return Ok(None);
        }
        let Some(mount) = mount_table::at(&arguments.mountpoint)? else {
            return Ok(None);
        };
        let watch = Client::find(&mount)?.map(Client::watch_close).transpose()?;
        Ok(watch.map(|watch| Daemon {
            instance: mount.instance(),
            mount,
            watch,
        }))
    }

    /// Waits until it has gone or, if the filesystem is still in use elsewhere, for a commit.
    fn wait(self) -> Result<()> {
        if self.instance.is_some() && self.instance == self.mount.instance() {
            let committed = Client::find(&self.mount).map(|found| found.map(Client::commit));
            // If it cannot commit, its last user may have left meanwhile.
            if let Ok(Some(Ok(()))) = committed {
                return Ok(());
            }
        }
        match self.watch.wait()? {
            Departure::Closed(outcome) => outcome,
            Departure::StillServing => Ok(()),
        }
    }
}
