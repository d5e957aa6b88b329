//! Looks up in `/proc` what a request does not say about the thread that made it.

use std::fs;
use std::os::fd::AsRawFd;
use std::path::Path;

use fuser::Request;
use rustix::process::{Pid, PidfdFlags, geteuid, pidfd_open};

use crate::fs::Requester;
use crate::pool::Impatience;

/// `PIDFD_THREAD`, from Linux 6.9 on.
const ANY_THREAD: PidfdFlags = PidfdFlags::from_bits_retain(libc::O_EXCL as u32);

/// The thread that made a request.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    /// Its number in the daemon's PID namespace, or 0 if it is outside that.
    thread: u32,
    /// A mount that allows ID mapping is never told these, whether or not anything is mapped.
    user: Option<u32>,
    group: Option<u32>,
}

impl Caller {
    pub(super) fn of(request: &Request) -> Self {
        Self {
            thread: request.pid(),
            user: request.uid(),
            group: request.gid(),
        }
    }

    /// Whether `/proc` shows other users' processes, so that requests need not say who made them.
    pub(super) fn can_be_looked_up() -> bool {
        fs::read("/proc/1/status").is_ok()
    }

    /// Whether its program is called `name`.
    pub(super) fn runs(self, name: &str) -> bool {
        self.status("Name").is_some_and(|own| own == name)
    }

    /// Its user as the host knows it, with no mount's mapping applied. `None` if the daemon cannot tell.
    pub(super) fn user(self) -> Option<u32> {
        (self.user).or_else(|| filesystem_id(&self.credentials()?, "Uid"))
    }

    /// The daemon does not learn a caller's capabilities, so the user stands in for them.
    pub(super) fn is_root(self) -> bool {
        self.user() == Some(0)
    }

    /// Whether it is in `group`. `None` if the daemon cannot tell.
    pub(super) fn has_group(self, group: u32) -> Option<bool> {
        if self.group == Some(group) {
            return Some(true);
        }
        let status = self.credentials()?;
        let mut others = field(&status, "Groups")?.split_whitespace();
        let is_first = self.group.is_none() && filesystem_id(&status, "Gid") == Some(group);
        let is_member = is_first || others.any(|id| id.parse() == Ok(group));
        // Its mount may map one of its groups to this one, and no request says which mount it came through.
        (is_member || self.group.is_some() || self.shares_ids()).then_some(is_member)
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

    /// While the result is kept, this thread leaves root's room alone, unless the caller is root or the
    /// daemon's own user.
    pub(super) fn as_requester(self) -> Requester {
        let is_in_charge = |user| user == 0 || user == geteuid().as_raw();
        Requester::new(move || self.user().is_some_and(is_in_charge))
    }

    /// Keep the result while working on its request.
    pub(super) fn attend(self) -> (Impatience, Requester) {
        (self.wait_while_alive(), self.as_requester())
    }

    fn status(self, name: &str) -> Option<String> {
        field(&self.read("status")?, name).map(str::to_owned)
    }

    /// Its status, unless it is a thread of the kernel. Those show as root whoever they work for, as the NFS
    /// server's do.
    fn credentials(self) -> Option<String> {
        (self.read("status")).filter(|status| field(status, "Kthread") != Some("1"))
    }

    /// Whether its user namespace numbers groups as the daemon's does.
    fn shares_ids(self) -> bool {
        self.read("gid_map") == read_text("/proc/self/gid_map")
    }

    fn read(self, file: &str) -> Option<String> {
        read_text(format!("/proc/{}/{file}", self.number_in_proc()?))
    }

    /// `/proc` may be that of an outer namespace, where the same number is another thread's.
    fn number_in_proc(self) -> Option<u32> {
        let thread = Pid::from_raw(self.thread as i32)?;
        let own_status = read_text("/proc/self/status").unwrap_or_default();
        let own_numbers = field(&own_status, "NSpid").unwrap_or_default();
        if own_numbers.split_whitespace().count() <= 1 {
            return Some(self.thread);
        }
        let handle =
            pidfd_open(thread, ANY_THREAD).or_else(|_| pidfd_open(thread, PidfdFlags::empty()));
        let handle = handle.ok()?;
        let facts = read_text(format!("/proc/self/fdinfo/{}", handle.as_raw_fd()))?;
        field(&facts, "Pid")?.parse().ok()
    }
}

fn read_text(path: impl AsRef<Path>) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

/// The value on the line `NAME: VALUE`.
fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let value = (text.lines()).find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.map(str::trim)
}

/// Of a status's real, effective, saved and filesystem ids, the last.
fn filesystem_id(status: &str, name: &str) -> Option<u32> {
    field(status, name)?.split_whitespace().nth(3)?.parse().ok()
}
