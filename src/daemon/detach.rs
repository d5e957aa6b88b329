//! Moving to the background, while the caller waits to hear how the start went.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, RawFd};

use rustix::process::{Pid, WaitOptions, waitpid};

use crate::common::failure::{During, Exit, Result, fail};

pub enum Forked {
    /// The process that the user started, with what it should exit with.
    Caller(Exit),
    Daemon(WaitingCaller),
}

/// The waiting caller. Until it is released, the daemon's errors reach its terminal.
pub struct WaitingCaller(PipeWriter);

/// Forks. No thread may have been started, and no file opened, before this.
pub fn split() -> Result<Forked> {
    let (reader, writer) = io::pipe().during("make a pipe")?;
    // SAFETY: the process has one thread, so the child inherits no lock that is held.
    let forked = unsafe { libc::fork() };
    if forked < 0 {
        return Err(io::Error::last_os_error()).during("start the daemon");
    }
    if let Some(daemon) = Pid::from_raw(forked) {
        drop(writer);
        return await_start(daemon, reader).map(Forked::Caller);
    }
    drop(reader);
    close_inherited(writer.as_raw_fd()).during("close inherited files")?;
    Ok(Forked::Daemon(WaitingCaller(writer)))
}

fn await_start(daemon: Pid, mut reader: PipeReader) -> Result<Exit> {
    if reader.read_exact(&mut [0]).is_ok() {
        return Ok(Exit::Done);
    }
    let ended = waitpid(Some(daemon), WaitOptions::empty()).during("wait for the daemon")?;
    let status = ended.map(|(_, status)| status);
    match status.and_then(|status| status.terminating_signal()) {
        Some(signal) => fail(format!(
            "the daemon was ended by signal {signal} as it started"
        )),
        // The daemon has already printed its error.
        None if status.and_then(|status| status.exit_status()) == Some(Exit::Usage as i32) => {
            Ok(Exit::Usage)
        }
        None => Ok(Exit::Failed),
    }
}

/// A pipe or lock that the caller's own caller left open would stay open as long as the mount.
fn close_inherited(kept: RawFd) -> io::Result<()> {
    let entries = std::fs::read_dir("/proc/self/fd")?;
    let open: Vec<RawFd> = entries
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    for descriptor in open.into_iter().filter(|open| *open > 2 && *open != kept) {
        // SAFETY: nothing in this process owns it. The one that listed them is closed already.
        unsafe { libc::close(descriptor) };
    }
    Ok(())
}

impl WaitingCaller {
    /// Leaves the caller's session and standard streams, and lets it exit. Fails if it was interrupted.
    ///
    /// Call this only once the pool is mounted. While an automounter waits for a mount, autofs holds
    /// up every process that touches the mount point, except those in the automounter's process group.
    pub fn release(mut self) -> Result<()> {
        rustix::process::setsid().during("leave the terminal's session")?;
        let nowhere = File::options().read(true).write(true).open("/dev/null");
        let nowhere = nowhere.during("open /dev/null")?;
        rustix::stdio::dup2_stdin(&nowhere)
            .and_then(|()| rustix::stdio::dup2_stdout(&nowhere))
            .and_then(|()| rustix::stdio::dup2_stderr(&nowhere))
            .during("leave the terminal")?;
        self.0
            .write_all(&[0])
            .during("tell the caller that the pool is mounted")
    }
}
