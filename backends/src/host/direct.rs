//! Deciding whether a file is better written around the host's cache, and opening it for that.
//!
//! A direct write saves filling, flushing and freeing the cache, but a backend has only one under way at a
//! time. A disk with a write cache of its own takes the next before it has finished the last. Any other would
//! wait a whole turn between them, so it is written through the host's cache. So is a filesystem with no single
//! block device, such as btrfs, ZFS, NFS or tmpfs.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use rustix::fs::{AtFlags, StatxFlags};

use crate::PAGE_BYTES;

/// A second descriptor of `file`, for direct writes of whole pages. Needs Linux 6.1, `/proc` and `/sys`.
pub(super) fn reopen(file: &fs::File) -> Option<fs::File> {
    let found = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok()?;
    let divides_page = |bytes: u32| bytes > 0 && (PAGE_BYTES as u32).is_multiple_of(bytes);
    let is_worthwhile = divides_page(found.stx_dio_offset_align)
        && divides_page(found.stx_dio_mem_align)
        && has_write_cache(found.stx_dev_major, found.stx_dev_minor);
    let mut options = fs::File::options();
    options.write(true).custom_flags(libc::O_DIRECT);
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    is_worthwhile.then(|| options.open(path).ok())?
}

fn has_write_cache(major: u32, minor: u32) -> bool {
    // A partition has no queue of its own.
    ["queue", "../queue"].iter().any(|queue| {
        let setting = fs::read(format!(
            "/sys/dev/block/{major}:{minor}/{queue}/write_cache"
        ));
        setting.is_ok_and(|text| text.starts_with(b"write back"))
    })
}
