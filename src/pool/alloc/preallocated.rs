//! The count of pages that are preallocated: counted as used, with no place chosen for them yet.

use mubfs_backends::GroupId;

use crate::index::{ChangeSet, Index};
use crate::pool::error::Result;
use crate::pool::layout::{Kind, records};

#[derive(Default)]
pub(super) struct Preallocated {
    /// What the filesystem has recorded as preallocated, and not yet written or given up.
    pages: u64,
    /// What the `Claim`s hold.
    pub claimed_pages: u64,
    /// Whether the pool had a record of the count when it was opened. The record is never deleted.
    pub was_stored: bool,
    has_changed: bool,
    /// The count for the open transaction to store.
    sealed_pages: Option<u64>,
    /// How many blocks other writes may reserve before the free space is worked out again.
    pub allowance_blocks: u64,
}

impl Preallocated {
    pub fn load(index: &Index) -> Result<Preallocated> {
        let stored = records::get(index, Kind::Preallocated, GroupId(0))?;
        Ok(Preallocated {
            pages: stored.unwrap_or(0),
            was_stored: stored.is_some(),
            ..Preallocated::default()
        })
    }

    /// The recorded and the claimed pages, which other writes must leave free.
    pub fn total_pages(&self) -> u64 {
        self.pages.saturating_add(self.claimed_pages)
    }

    pub fn add(&mut self, pages: u64) {
        (self.pages, self.has_changed) = (self.pages.saturating_add(pages), true);
    }

    pub fn remove(&mut self, pages: u64) {
        (self.pages, self.has_changed) = (self.pages.saturating_sub(pages), true);
    }

    /// Gives the count to the open transaction, which also has the filesystem's records of those pages.
    pub fn seal(&mut self) {
        if std::mem::take(&mut self.has_changed) {
            self.sealed_pages = Some(self.pages);
        }
    }

    pub fn finish(&mut self, changes: &mut ChangeSet) {
        if let Some(pages) = self.sealed_pages.take() {
            changes.extend(records::change(Kind::Preallocated, &pages));
        }
    }
}
