//! What a long series of unsynced batches needs: leaving the host's cache, and noticing a file that was lost
//! on the way.

use super::Columns;
use crate::directory::segments::{MAX_UNSYNCED_SEGMENTS, Unsynced};
use crate::error::Result;
use crate::ids::SegmentId;
use crate::{ColumnHead, GroupId};

#[derive(Default)]
pub(super) struct Bulk {
    /// The groups that were written to their end, through the host's cache, since the last sync.
    filled: Vec<GroupId>,
    /// The files with fresh stripes whose sync the pool has not asked for. The pool heals only live stripes,
    /// so it would overlook these if their file were lost before they commit.
    fresh: Unsynced,
}

impl Bulk {
    /// Call this before removing a segment.
    pub fn forget(&mut self, id: SegmentId) {
        self.fresh.remove(&id);
    }
}

impl Columns {
    /// Notes that `heads`, which lie in one group, were written through the host's cache.
    pub(super) fn note_cached(&self, heads: &[ColumnHead]) {
        let (group, place) = self.cx.geometry.group_of(heads[heads.len() - 1].stripe.id);
        // A lone stripe comes from small writes, which will soon read it to fill its gaps.
        if heads.len() > 1 && place + 1 == self.cx.shape.group_stripes as usize {
            self.bulk.lock().filled.push(group);
        }
    }

    /// Notes that fresh stripes of `group` were written to one of the `unsynced` files.
    pub(super) fn note_fresh(&self, group: GroupId, unsynced: &Unsynced) -> Result<()> {
        let (id, mut bulk) = (self.cx.layout.segment_of(group), self.bulk.lock());
        if let Some(file) = unsynced.get(&id) {
            bulk.fresh.entry(id).or_insert_with(|| file.clone());
        }
        let is_too_many = bulk.fresh.len() > MAX_UNSYNCED_SEGMENTS;
        drop(bulk);
        match is_too_many {
            true => self.end_fresh_writes(),
            false => Ok(()),
        }
    }

    /// Fails if a file that took fresh stripes since the last call is no longer the backend's.
    pub(super) fn end_fresh_writes(&self) -> Result<()> {
        let fresh = std::mem::take(&mut self.bulk.lock().fresh);
        self.cx.files.or_poison(self.segments.check_linked(&fresh))
    }

    /// Drops the filled groups from the host's cache, which is possible once they are synced. Whoever wrote
    /// them has its own copy. The checksums stay, since a small read would pay a second seek for them.
    pub(super) fn evict_filled(&self) {
        let filled = std::mem::take(&mut self.bulk.lock().filled);
        for group in filled {
            let contents = self.cx.layout.contents_range(group);
            (self.segments).with_file(group, |file| file.evict_range(contents));
        }
    }
}
