//! Files that copy on write, and so could fill the disk by being overwritten.
//!
//! Copy on write can be turned off only for an empty file. So each file is copied to a new one, which
//! is synced and renamed over it: a crash leaves one or the other, with the same bytes. Until then the
//! copy has the name of an unlisted metadata run, which every release removes after a crash.
//!
//! A segment that there is no room to copy is *compacted* instead. btrfs frees an extent only when
//! all of it has been overwritten, so every group that changes is written again whole.

use std::ops::Range;

use super::HostSpace;
use crate::directory::files::{
    LOG, METADATA, SEGMENT, SUPERBLOCKS, chunks, is_zero, numbered, write_pages,
};
use crate::directory::segments::Segment;
use crate::disk::{Advice, File};
use crate::error::{During, Result};
use crate::ids::SegmentId;
use crate::{BackendError, GroupId};

/// No run's number comes near this.
const COPY_NUMBER: u64 = u64::MAX;
const WHOLE: Range<u64> = 0..u64::MAX;

impl HostSpace {
    /// Replaces as many files as there is room for, and fails if any is left.
    pub(super) fn stop_copying_on_write(&self, segments: &[SegmentId]) -> Result<()> {
        // If the log has been replaced, an earlier mount compacted the segments, and writes have kept
        // them so.
        if self.log.ring.copies_on_write() && !self.has_room_to_copy()? {
            self.make_room_to_copy(segments)?;
        }
        let mut outcome = Ok(());
        for name in SUPERBLOCKS {
            outcome = outcome.and(self.replace_file(name, |old, new| self.copy(old, new, WHOLE)));
        }
        outcome = outcome.and(self.replace_log());
        for id in segments {
            match self.replace_segment(*id) {
                Err(BackendError::Full) => return Err(BackendError::Full),
                other => outcome = outcome.and(other),
            }
        }
        outcome
    }

    fn has_room_to_copy(&self) -> Result<bool> {
        let shape = self.cx.shape;
        let segment_bytes = u64::from(shape.segment_groups) * self.cx.geometry.group_bytes(true);
        self.cx.files.directory().update_free_space();
        Ok(self.host()?.free_bytes >= segment_bytes + shape.log_bytes)
    }

    /// Frees the space of partly overwritten extents, by compacting segments.
    fn make_room_to_copy(&self, segments: &[SegmentId]) -> Result<()> {
        // Compacting needs room for one group, and the disk may have none at all.
        self.log.ring.punch_spent(self.log.needed()?)?;
        for id in segments {
            if self.has_room_to_copy()? {
                break;
            }
            self.compact_segment(*id)?;
        }
        Ok(())
    }

    /// Puts a new file, which `fill` makes from the old, in place of one that copies on write.
    fn replace_file(
        &self,
        name: &str,
        fill: impl FnOnce(&dyn File, &dyn File) -> Result<()>,
    ) -> Result<()> {
        self.cx.files.advance();
        let old = self.cx.files.open(name)?;
        let Some(old) = old.filter(|old| old.copies_on_write()) else {
            return Ok(());
        };
        log::info!("backend {}: rewriting {name}", self.cx.column);
        let copy = numbered(METADATA, COPY_NUMBER);
        let replaced = self.cx.files.replace(&copy).and_then(|new| {
            if new.copies_on_write() {
                let cause = "cannot turn off copy on write";
                return Err(BackendError::Io(cause.to_owned()));
            }
            fill(&*old, &*new)?;
            (old.length().and_then(|bytes| new.set_length(bytes))).during("copy a file")?;
            self.cx.files.sync(&*new, "a copy")?;
            self.cx.files.rename(&copy, name)
        });
        replaced.and(self.cx.files.remove(&copy))
    }

    fn copy(&self, old: &dyn File, new: &dyn File, range: Range<u64>) -> Result<()> {
        let end = range.end.min(old.length().during("copy a file")?);
        for (offset, length) in chunks(range.start..end) {
            let mut bytes = vec![0; length];
            old.advise(Advice::Prefetch(offset..offset + 2 * length as u64));
            old.read(offset, &mut bytes).during("copy a file")?;
            write_pages(new, offset, &bytes, |page| !is_zero(page)).during("copy a file")?;
            new.advise(Advice::WriteBack(offset..offset + length as u64));
            self.cx.files.advance();
        }
        Ok(())
    }

    fn replace_log(&self) -> Result<()> {
        if !self.log.ring.copies_on_write() {
            return Ok(());
        }
        self.log.replayed.clone()?;
        let mut replaced = self.replace_file(LOG, |old, new| self.copy(old, new, WHOLE));
        if replaced == Err(BackendError::Full) {
            // A copy of only the unfolded frames may still fit, and the rest of the log is not needed.
            let unfolded = self.log.ring.places(self.log.needed()?);
            replaced = self.replace_file(LOG, |old, new| {
                (unfolded.into_iter()).try_for_each(|range| self.copy(old, new, range))
            });
        }
        // The rename may have happened even if a later step failed.
        self.cx.files.or_poison(self.log.ring.reopen())?;
        replaced.and_then(|()| self.log.ring.activate())
    }

    fn replace_segment(&self, id: SegmentId) -> Result<()> {
        let _guard = self.segments.write_lock(id);
        self.segments.forget(id);
        self.replace_file(&numbered(SEGMENT, id.0), |old, new| {
            // Give each group an extent of its own, so that it can be freed by itself.
            for group in self.groups_in(id, old) {
                for range in self.ranges_in_use(old, group) {
                    (self.cx.files.allocate(new, range)).during("allocate a group")?;
                }
            }
            self.copy(old, new, WHOLE)
        })
    }

    fn compact_segment(&self, id: SegmentId) -> Result<()> {
        let _guard = self.segments.write_lock(id);
        self.cx.files.advance();
        let Some(segment) = self.segments.open(id)?.filter(|own| own.copies_on_write) else {
            return Ok(());
        };
        for group in self.groups_in(id, &*segment.file) {
            let ranges = self.ranges_in_use(&*segment.file, group);
            let ranges = || ranges.iter().cloned();
            // Filling holes would use up the space that the log has to get back.
            let has_holes = !ranges().all(|range| segment.file.is_allocated(range));
            if !has_holes && !ranges().all(|range| segment.file.is_contiguous(range)) {
                self.compact_group(&segment, group)?;
            }
        }
        Ok(())
    }

    /// Writes a group over itself if its segment copies on write. Hold the segment's write lock.
    pub fn compact_group(&self, segment: &Segment, group: GroupId) -> Result<()> {
        if !segment.copies_on_write {
            return Ok(());
        }
        let file = &*segment.file;
        // A nearly full btrfs may flush dirty pages in the middle of a write. Flush them now: if that
        // flush included the start of the copy, the rest of its extent would be replaced at once, and
        // never freed.
        file.advise(Advice::WriteBack(self.cx.layout.group_range(group)));
        for (offset, length) in self.ranges_in_use(file, group).into_iter().flat_map(chunks) {
            let mut bytes = vec![0; length];
            if file.read(offset, &mut bytes).is_ok() {
                match file.write(offset, &bytes).during("write a segment") {
                    // No byte has changed, and a later group may yet make room.
                    Err(BackendError::Full) => break,
                    other => other?,
                }
            }
        }
        // Written out together, neighbouring groups would share an extent.
        file.advise(Advice::WriteBack(self.cx.layout.group_range(group)));
        self.cx.files.advance();
        Ok(())
    }
}
