//! Lets one operation at a time change a file's contents, so that the old pages it reads outside
//! the state lock are still current when it returns. Readers and commits never take these locks.

use std::collections::BTreeSet;

use parking_lot::{Condvar, Mutex};

use crate::fs::InodeNumber;

#[derive(Default)]
pub(super) struct FileLocks {
    locked: Mutex<BTreeSet<InodeNumber>>,
    unlocked: Condvar,
}

pub(in crate::fs) struct FileLock<'a> {
    locks: &'a FileLocks,
    pub file: InodeNumber,
}

impl FileLocks {
    pub fn lock(&self, file: InodeNumber) -> FileLock<'_> {
        let mut locked = self.locked.lock();
        while !locked.insert(file) {
            self.unlocked.wait(&mut locked);
        }
        FileLock { locks: self, file }
    }
}

impl Drop for FileLock<'_> {
    fn drop(&mut self) {
        self.locks.locked.lock().remove(&self.file);
        self.locks.unlocked.notify_all();
    }
}
