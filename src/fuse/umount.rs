//! The `statfs` that umount(8) makes when root gives it an absolute path and no flags.
//!
//! It asks only to learn the type without reading the mount table. The kernel would say `fuse`, and
//! umount(8) would then never look for `umount.fuse.mubfs`. An error sends it to the table.
//!
//! The request is also the only warning of an unmount that a FUSE daemon ever gets. So the daemon
//! commits before it answers, in case the helper is not installed.

use std::time::Duration;

use crossbeam::channel;
use fuser::{Errno, ReplyStatfs};

use crate::fs::{Filesystem, InodeNumber};

/// A pool whose disks hang must still be unmountable.
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn answer_statfs(filesystem: &Filesystem, reply: ReplyStatfs) {
    let (sender, committed) = channel::bounded(1);
    filesystem.sync_inode_then(InodeNumber::ROOT, move |outcome| drop(sender.send(outcome)));
    // Closing the pool tries again, and reports a failure.
    let _ = committed.recv_timeout(TIMEOUT);
    reply.error(Errno::ENOSYS);
}
