//! Who may read and change a segment at one time.
//!
//! | Holder | Excludes | Lets go on |
//! |---|---|---|
//! | A writer of columns | Everybody, in its segment | |
//! | A fold, while it reads cells and adds to them | Writers of columns | Readers |
//! | A fold, while it stores them | Also the readers of that group | Other readers |
//!
//! The locks are taken in the order of the fields. Segments and groups share them by their numbers, so a
//! thread holds at most one of each kind.

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::GroupId;
use crate::ids::SegmentId;

const SEGMENT_LOCKS: usize = 64;
const GROUP_LOCKS: usize = 1024;

pub type GroupReadGuard<'a> = [RwLockReadGuard<'a, ()>; 2];
pub type WriteGuard<'a> = (RwLockWriteGuard<'a, ()>, MutexGuard<'a, ()>);

pub(super) struct Locks {
    /// A writer waits for a fold here. If it waited for `files`, new readers would queue behind it.
    changes: [Mutex<()>; SEGMENT_LOCKS],
    files: [RwLock<()>; SEGMENT_LOCKS],
    groups: [RwLock<()>; GROUP_LOCKS],
    headers: [RwLock<()>; SEGMENT_LOCKS],
}

fn lock_for<T>(locks: &[T], number: u64) -> &T {
    &locks[(number % locks.len() as u64) as usize]
}

impl Locks {
    pub fn new() -> Locks {
        Locks {
            changes: std::array::from_fn(|_| Mutex::default()),
            files: std::array::from_fn(|_| RwLock::default()),
            groups: std::array::from_fn(|_| RwLock::default()),
            headers: std::array::from_fn(|_| RwLock::default()),
        }
    }

    pub fn changes(&self, id: SegmentId) -> &Mutex<()> {
        lock_for(&self.changes, id.0)
    }

    pub fn file(&self, id: SegmentId) -> &RwLock<()> {
        lock_for(&self.files, id.0)
    }

    pub fn group(&self, group: GroupId) -> &RwLock<()> {
        lock_for(&self.groups, group.0)
    }

    /// Makes a segment's header and the generation that is expected of it change as one.
    pub fn header(&self, id: SegmentId) -> &RwLock<()> {
        lock_for(&self.headers, id.0)
    }
}
