//! Looks up in `/proc` what a request does not say about the thread that made it.

use std::os::fd::AsRawFd;
use std::path::Path;

use fuser::Request;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::pool::Impatience;

/// `PIDFD_THREAD`, from Linux 6.9 on.
const ANY_THREAD: PidfdFlags = PidfdFlags::from_bits_retain(libc::O_EXCL as u32);

/// A thread's number in the daemon's PID namespace, or 0 if it is outside that.
#[derive(Clone, Copy)]
pub(super) struct Caller(u32);

impl Caller {
    pub(super) fn of(request: &Request) -> Self {
        Self(request.pid())
    }

    /// Whether its program is called `name`.
    pub(super) fn runs(self, name: &str) -> bool {
        self.status("Name").is_some_and(|own| own == name)
    }

    /// Whether `group` is among its supplementary ones. `None` if the daemon cannot see it.
    pub(super) fn has_group(self, group: u32) -> Option<bool> {
        let groups = self.status("Groups")?;
        Some(groups.split_whitespace().any(|id| id.parse() == Ok(group)))
    }

    /// Whether it has been killed, and only waits for its answer. The kernel turns a fatal signal into
    /// a pending SIGKILL for each thread. It also sends `FUSE_INTERRUPT`, but `fuser` does not pass
    /// that on.
    pub(super) fn is_killed(self) -> bool {
        let pending = self.status("SigPnd");
        let pending = pending.and_then(|mask| u128::from_str_radix(&mask, 16).ok());
        pending.is_some_and(|mask| mask & (1 << (libc::SIGKILL - 1)) != 0)
    }

    /// While the result is kept, this thread stops waiting for an outage to end once the caller is killed.
    pub(super) fn wait_while_alive(self) -> Impatience {
        Impatience::when(move || self.is_killed())
    }

    fn status(self, name: &str) -> Option<String> {
        field(format!("/proc/{}/status", self.number_in_proc()?), name)
    }

    /// `/proc` may be that of an outer namespace, where the same number is another thread's.
    fn number_in_proc(self) -> Option<u32> {
        let thread = Pid::from_raw(self.0 as i32)?;
        let own_numbers = field("/proc/self/status", "NSpid").unwrap_or_default();
        if own_numbers.split_whitespace().count() <= 1 {
            return Some(self.0);
        }
        let handle =
            pidfd_open(thread, ANY_THREAD).or_else(|_| pidfd_open(thread, PidfdFlags::empty()));
        let handle = handle.ok()?;
        let number = field(format!("/proc/self/fdinfo/{}", handle.as_raw_fd()), "Pid");
        number?.parse().ok()
    }
}

/// The value on the line `NAME: VALUE` of a file.
fn field(path: impl AsRef<Path>, name: &str) -> Option<String> {
    let bytes = std::fs::read(path).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    let value = (text.lines()).find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    Some(value?.trim().to_owned())
}
