//! Lets one operation at a time change a file's contents, so that the old pages it reads outside
//! the state lock are still current when it returns. Readers and commits never take these locks.

use std::collections::BTreeSet;

use parking_lot::{Condvar, Mutex};

use crate::fs::InodeNumber;

#[derive(Default)]
pub(super) struct FileLocks {
    locked: Mutex<Locked>,
    unlocked: Condvar,
}

#[derive(Default)]
struct Locked {
    files: BTreeSet<InodeNumber>,
    /// Whether somebody holds them all, or waits to.
    all: bool,
}

/// The lock of every file at once.
pub(in crate::fs) struct AllFiles<'a>(&'a FileLocks);

pub(in crate::fs) struct FileLock<'a> {
    locks: &'a FileLocks,
    pub file: InodeNumber,
}

impl FileLocks {
    pub fn lock(&self, file: InodeNumber) -> FileLock<'_> {
        let mut locked = self.locked.lock();
        while locked.all || !locked.files.insert(file) {
            self.unlocked.wait(&mut locked);
        }
        FileLock { locks: self, file }
    }

    /// There is one caller at a time.
    pub fn lock_all(&self) -> AllFiles<'_> {
        let mut locked = self.locked.lock();
        locked.all = true;
        while !locked.files.is_empty() {
            self.unlocked.wait(&mut locked);
        }
        AllFiles(self)
    }
}

impl AllFiles<'_> {
    pub fn one(&self, file: InodeNumber) -> FileLock<'_> {
        let locks = self.0;
        FileLock { locks, file }
    }
}

impl Drop for AllFiles<'_> {
    fn drop(&mut self) {
        self.0.locked.lock().all = false;
        self.0.unlocked.notify_all();
    }
}

impl Drop for FileLock<'_> {
    fn drop(&mut self) {
        self.locks.locked.lock().files.remove(&self.file);
        self.locks.unlocked.notify_all();
    }
}
