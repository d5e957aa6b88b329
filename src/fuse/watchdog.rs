//! Aborts the FUSE connection when the daemon dies, even if one of its threads is blocked in the kernel.
//!
//! An eviction may wait for a request that the daemon has yet to read, such as the write-back of a
//! mapped page. The kernel fails those only when the last channel closes, and the waiting thread holds
//! one. So a shell waits for a pipe to close, and then writes to the connection's `abort` file.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxFlags, openat, statx};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

/// Writes `1` if its input closes. If it reads a line first, it exits without aborting.
const SCRIPT: &str = "trap '' HUP INT TERM; read -r line || echo 1";

pub(super) struct Watchdog {
    abort: OwnedFd,
    shell: Mutex<Option<Child>>,
}

impl Watchdog {
    /// Call this just after mounting. It needs root, or `fusectl` mounted in its usual place.
    pub(super) fn prepare(mountpoint: &Path) -> io::Result<Self> {
        // With an empty mask the kernel sends no request to the daemon, which is not serving yet.
        let root = statx(
            CWD,
            mountpoint,
            AtFlags::STATX_DONT_SYNC,
            StatxFlags::empty(),
        )?;
        let name = format!("{}/abort", (root.stx_dev_major << 20) | root.stx_dev_minor);
        let flags = OFlags::WRONLY | OFlags::CLOEXEC;
        let open_in = |directory: OwnedFd| Ok(openat(directory, &name, flags, Mode::empty())?);
        let abort = (own_fusectl().and_then(open_in))
            .or_else(|_| open_in(File::open("/sys/fs/fuse/connections")?.into()))?;
        Ok(Self {
            abort,
            shell: Mutex::default(),
        })
    }

    /// Call this before each eviction. Most mounts never make one, and so have no shell.
    pub(super) fn attach(&self) -> io::Result<()> {
        let mut shell = self.shell.lock();
        if shell.is_none() {
            let mut command = Command::new("/bin/sh");
            command.args(["-c", SCRIPT]).env_clear().current_dir("/");
            command.stdin(Stdio::piped()).stderr(Stdio::null());
            *shell = Some(
                command
                    .stdout(self.abort.try_clone()?)
                    .process_group(0)
                    .spawn()?,
            );
        }
        Ok(())
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        if let Some(shell) = self.shell.get_mut() {
            if let Some(mut input) = shell.stdin.take() {
                input.write_all(b"\n").ok();
            }
            shell.wait().ok();
        }
    }
}

/// A detached mount of `fusectl`. Unlike a descriptor under `/sys`, it keeps no visible mount busy.
fn own_fusectl() -> io::Result<OwnedFd> {
    let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    Ok(fsmount(
        &context,
        FsMountFlags::FSMOUNT_CLOEXEC,
        MountAttrFlags::empty(),
    )?)
}
