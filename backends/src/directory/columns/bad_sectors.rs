//! Writing to segments that have bad sectors.
//!
//! Cells in a bad sector read as damaged, and the pool heals them. The backend must make those writes
//! succeed, keep each segment's generation in two sectors, and go on folding if the pool does not heal
//! them.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use super::Columns;
use crate::directory::files::{LOG, PARITY, SEGMENT, numbered};
use crate::directory::log::Unread;
use crate::directory::segments::{Segment, Unsynced, written_files};
use crate::disk::File;
use crate::error::{During, Result};
use crate::ids::SegmentId;
use crate::{BackendError, GroupId};

impl Columns {
    fn warn_of_bad_sector(&self, name: &str) {
        let column = self.cx.column;
        log::warn!("backend {column}: writing over a sector of {name} that cannot be read");
    }

    /// Writes cells or entries of `group`. If the write covers part of a bad sector, the rest of that
    /// sector is zeroed and the group is marked for healing. Hold the segment's write lock.
    pub fn write_in_group(
        &self,
        (segment, group): (&Segment, GroupId),
        offset: u64,
        bytes: &[u8],
    ) -> Result<()> {
        let file = &*segment.file;
        let written = file.write(offset, bytes).during("write a segment");
        let widened = written.as_ref().is_err_and(BackendError::is_io).then(|| {
            (self.cx.files).widen_to_bad_sectors(file, offset..offset + bytes.len() as u64)
        });
        let Some(Range { start, end }) = widened.flatten() else {
            return written;
        };
        self.warn_of_bad_sector(&numbered(SEGMENT, segment.id.0));
        self.superblock.suspect(group);
        self.superblock.save_suspects()?;
        let mut whole = vec![0; (end - start) as usize];
        whole[(offset - start) as usize..][..bytes.len()].copy_from_slice(bytes);
        file.write(start, &whole).during("write a segment")
    }

    /// Brings the headers and trailers of segments up to date. The caller holds no segment's lock.
    pub(super) fn refresh_headers(&self, segments: &Unsynced) -> Result<()> {
        let has_room =
            || (self.space.host()).is_ok_and(|space| self.space.has_metadata_room(space));
        for segment in written_files(segments) {
            let _guard = self.segments.write_lock(segment.id);
            if self.segments.has_bad_header(segment.id) {
                self.warn_of_bad_sector(&numbered(SEGMENT, segment.id.0));
            }
            (self.cx.files).or_poison(self.segments.refresh_header(segment, has_room))?;
        }
        Ok(())
    }

    /// Syncs a segment and drops it from the host's cache. A killed process or a faulted backend may
    /// have left a repair only in the cache, which would pass a check although the disk lacks it.
    pub fn write_through(&self, id: SegmentId) -> Result<()> {
        let segment = self.segments.open(id).unwrap_or_default();
        self.sync_segments(Unsynced::from([(id, (segment, 0))]))?;
        self.segments.evict(id);
        Ok(())
    }

    /// Rewrites the segment headers that reads found damaged or unreadable.
    pub fn rewrite_bad_headers(&self) -> Result<()> {
        (self.segments.bad_headers().into_iter()).try_for_each(|id| self.write_through(id))
    }

    /// Zeroes the bad sectors that may have kept a fold from reading the `unread` cells, and returns
    /// whether there were any. A fold skips damaged cells, but keeps the updates for unreadable ones.
    /// The caller holds `appending` and `folding`.
    pub fn zero_unread_sectors(&self, unread: &Unread) -> Result<bool> {
        let mut found = false;
        let mut zero = |name: &str, file: &dyn File, range| -> Result<()> {
            let zeroed = match self.cx.files.zero_bad_sectors(file, range) {
                Err(error) if error.kind() == io::ErrorKind::Unsupported => false,
                other => other.during("write over a bad sector")?,
            };
            if zeroed {
                self.warn_of_bad_sector(name);
            }
            found |= zeroed;
            Ok(())
        };
        // The fold has already recorded these groups as suspects, so the zeroed cells will be healed.
        for group in BTreeSet::from_iter(unread.keys().map(|id| self.cx.layout.group_of(*id))) {
            let id = self.cx.layout.segment_of(group);
            let _guard = self.segments.write_lock(id);
            if let Ok(Some(segment)) = self.segments.open(id) {
                let range = self.cx.layout.group_range(group);
                zero(&numbered(SEGMENT, id.0), &*segment.file, range)?;
            }
        }
        let pending = self.log.pending();
        let unfolded = (self.log.ring).places(pending.start.offset..pending.tail().offset);
        drop(pending);
        let runs = self.space.runs.listed().into_iter();
        let runs = runs.map(|run| (numbered(PARITY, run.number), 0..u64::MAX));
        for (name, range) in (unfolded.into_iter().map(|part| (LOG.to_owned(), part))).chain(runs) {
            if let Ok(Some(file)) = self.cx.files.open(&name) {
                zero(&name, &*file, range)?;
            }
        }
        Ok(found)
    }

    /// Calls `write_through` for the suspect groups, so that healing checks the disk and not the cache.
    pub fn write_suspects_through(&self) -> Result<()> {
        let suspects = self.superblock.suspects().all();
        if suspects.is_empty() {
            return Ok(());
        }
        for id in self.segments.list()? {
            let groups = self.cx.layout.groups_of(id);
            if (suspects.iter()).any(|some| some.start < groups.end && groups.start < some.end) {
                self.write_through(id)?;
            }
        }
        Ok(())
    }
}
