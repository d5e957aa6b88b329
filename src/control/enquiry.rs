//! Asking for the status through the mount itself, where the control socket is out of reach.

use std::fs::File;
use std::os::fd::AsRawFd;

use mubfs::fuse::ENQUIRY_XATTR;
use serde::{Deserialize, Serialize};

use super::requests::Report;
use crate::common::failure::{Result, fail};
use crate::common::mount_table::Mount;

/// The longest value of an extended attribute.
const MAX_BYTES: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
pub struct Enquired {
    pub pid: i32,
    pub report: Result<Report>,
}

impl Enquired {
    /// Leaves out as many names of damaged files as do not fit.
    pub fn encode(mut self) -> Vec<u8> {
        loop {
            let bytes = serde_json::to_vec(&self).expect("a report is plain data");
            match &mut self.report {
                _ if bytes.len() <= MAX_BYTES => return bytes,
                Ok(report) if !report.damaged_files.is_empty() => {
                    report.withhold_names(report.damaged_files.len() / 2)
                }
                report => {
                    *report = fail("the status is too long; ask in the daemon's network namespace")
                }
            }
        }
    }

    /// `None` if this user may not enter the mount, or its daemon has died or is too old.
    pub fn ask(mount: &Mount) -> Option<Enquired> {
        let mut bytes = vec![0; MAX_BYTES];
        let length = rustix::fs::getxattr(&mount.path, ENQUIRY_XATTR, &mut bytes[..]).ok()?;
        serde_json::from_slice(&bytes[..length]).ok()
    }

    /// Runs `work` on a thread in the daemon's network namespace. `None` unless this process may go there.
    pub fn beside_daemon<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Option<T> {
        let namespace = File::open(format!("/proc/{}/ns/net", self.pid)).ok()?;
        let visit = || {
            // SAFETY: the call takes two numbers, and changes only this thread, which ends after `work`.
            let has_entered =
                unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) } == 0;
            has_entered.then(work)
        };
        std::thread::scope(|scope| {
            std::thread::Builder::new()
                .spawn_scoped(scope, visit)
                .ok()?
                .join()
                .ok()?
        })
    }
}
