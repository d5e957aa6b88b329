//! Open directories, and `readdir` with and without attributes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::fs::{DirectoryEntry, FileKind, Filesystem, FsError, InodeNumber};

/// Entries fetched at once; the kernel's usual buffer takes 25 with attributes, or 128 without.
const BATCH_ENTRIES: usize = 32;

/// Where each open directory's listing ends. Names added after it began are left out, so that a
/// program which renames each file it lists does finish.
#[derive(Default)]
pub(super) struct Listings {
    next_handle: AtomicU64,
    ends: Mutex<HashMap<u64, u64>>,
}

impl Listings {
    pub(super) fn open(&self) -> FileHandle {
        FileHandle(self.next_handle.fetch_add(1, Ordering::Relaxed))
    }

    pub(super) fn close(&self, handle: FileHandle) {
        self.ends.lock().remove(&handle.0);
    }

    /// Offers `add` the entries after position `after` until it returns that the reply is full. An
    /// error is returned only if nothing was added, since the entries added so far must reach the
    /// kernel.
    pub(super) fn list(
        &self,
        filesystem: &Filesystem,
        (directory, handle): (InodeNumber, FileHandle),
        after: u64,
        mut add: impl FnMut(&DirectoryEntry) -> Result<bool, FsError>,
    ) -> Result<(), FsError> {
        let end = self.end(filesystem, directory, handle, after)?;
        let mut last = after;
        let mut fill = || loop {
            let batch = next_batch(filesystem, directory, last, end)?;
            if batch.is_empty() {
                return Ok(());
            }
            for entry in batch {
                if add(&entry)? {
                    return Ok(());
                }
                last = entry.position;
            }
        };
        match fill() {
            Err(error) if last == after => Err(error),
            _ => Ok(()),
        }
    }

    fn end(
        &self,
        filesystem: &Filesystem,
        directory: InodeNumber,
        handle: FileHandle,
        after: u64,
    ) -> Result<u64, FsError> {
        let known = self.ends.lock().get(&handle.0).copied();
        if let Some(end) = known.filter(|_| after > 0) {
            return Ok(end);
        }
        let end = filesystem.listing_end(directory)?;
        self.ends.lock().insert(handle.0, end);
        Ok(end)
    }
}

/// Whether `entry` is `.` or `..`, for which the kernel counts no lookup.
pub(super) fn is_dot(entry: &DirectoryEntry) -> bool {
    entry.position <= 2
}

fn next_batch(
    filesystem: &Filesystem,
    directory: InodeNumber,
    after: u64,
    end: u64,
) -> Result<Vec<DirectoryEntry>, FsError> {
    let (name, inode) = match after {
        0 => (".", directory),
        1 => ("..", filesystem.parent(directory)?),
        _ => return filesystem.list(directory, after.saturating_add(1)..end, BATCH_ENTRIES),
    };
    Ok(vec![DirectoryEntry {
        name: name.into(),
        inode,
        kind: FileKind::Directory,
        position: after + 1,
    }])
}
