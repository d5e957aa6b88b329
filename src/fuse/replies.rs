//! Turns the outcome of an operation into an answer to the kernel.

use std::ffi::OsStr;
use std::sync::OnceLock;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, INodeNo, Notifier, ReplyAttr, ReplyData, ReplyEmpty, ReplyStatfs, ReplyXattr,
};

use crate::fs::{FsError, InodeNumber, MAX_NAME_BYTES, Usage};
use crate::pool::PAGE_BYTES;

/// How long the kernel may trust a name or attributes.
pub(super) const CACHE_TIME: Duration = Duration::from_secs(24 * 60 * 60);
/// The same for the attributes of the snapshots' directory, which changes without a FUSE request.
const SNAPSHOTS_CACHE_TIME: Duration = Duration::from_secs(1);

pub(super) fn attribute_time(node: INodeNo) -> &'static Duration {
    match InodeNumber(node.0).lists_snapshots() {
        true => &SNAPSHOTS_CACHE_TIME,
        false => &CACHE_TIME,
    }
}

pub(super) fn name_time(parent: INodeNo, name: &OsStr) -> &'static Duration {
    match InodeNumber(parent.0).has_volatile(name) {
        true => &Duration::ZERO,
        false => &CACHE_TIME,
    }
}

pub(super) fn done(reply: ReplyEmpty, outcome: Result<(), impl Into<Errno>>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error.into()),
    }
}

pub(super) fn data(reply: ReplyData, outcome: Result<Vec<u8>, FsError>) {
    match outcome {
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(error.into()),
    }
}

pub(super) fn attributes(reply: ReplyAttr, outcome: Result<FileAttr, Errno>) {
    match outcome {
        Ok(found) => reply.attr(attribute_time(found.ino), &found),
        Err(errno) => reply.error(errno),
    }
}

/// Makes the kernel ask for a file's attributes again, where the answer cannot carry them.
pub(super) fn expire_attributes(notifier: &OnceLock<Notifier>, file: InodeNumber) {
    // A negative offset leaves cached pages alone, which may be locked until the daemon answers.
    if let Some(notifier) = notifier.get()
        && let Err(error) = notifier.inval_inode(INodeNo(file.0), -1, 0)
    {
        log::warn!("cannot refresh the attributes of inode {}: {error}", file.0);
    }
}

/// Answers with the bytes, or with their length if `capacity` is 0.
pub(super) fn sized(reply: ReplyXattr, capacity: u32, outcome: Result<Vec<u8>, FsError>) {
    match outcome {
        Ok(bytes) if capacity == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > capacity as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(error.into()),
    }
}

pub(super) fn usage(reply: ReplyStatfs, outcome: Result<Usage, FsError>) {
    let usage = match outcome {
        Ok(usage) => usage,
        Err(error) => return reply.error(error.into()),
    };
    let unit = PAGE_BYTES as u32;
    let bytes = [usage.total_bytes, usage.free_bytes, usage.available_bytes];
    let [total, free, available] = bytes.map(|bytes| bytes / u64::from(unit));
    let (free_inodes, name_bytes) = (usage.free_inodes, MAX_NAME_BYTES as u32);
    let inodes = usage.inodes.saturating_add(free_inodes);
    reply.statfs(
        total,
        free,
        available,
        inodes,
        free_inodes,
        unit,
        name_bytes,
        unit,
    );
}
