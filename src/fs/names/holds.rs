//! Holds, which keep an inode alive after its last name goes, as an open file does.

use std::collections::hash_map::Entry;

use super::Namespace;
use crate::fs::InodeNumber;

impl Namespace {
    pub fn hold(&self, inode: InodeNumber) {
        let mut state = self.state.lock_even_if_failed();
        *state.holds.entry(inode).or_default() += 1;
    }

    pub fn release(&self, inode: InodeNumber, count: u64) {
        let mut state = self.state.lock_even_if_failed();
        let Entry::Occupied(mut holds) = state.holds.entry(inode) else {
            return;
        };
        *holds.get_mut() = holds.get().saturating_sub(count);
        if *holds.get() > 0 {
            return;
        }
        holds.remove();
        if state.is_deletable(inode) {
            // An error fails the filesystem, which the next operation reports.
            state.delete(inode).ok();
            self.committer.note_change(&mut state);
        }
    }

    pub fn is_held(&self, inode: InodeNumber) -> bool {
        self.state.lock_even_if_failed().holds.contains_key(&inode)
    }
}
