//! What a backend does about its bad sectors.
//!
//! Cells in one read as damage, and the pool heals them. The backend has to get those writes past the
//! sector, keep each segment's generation in two sectors, and go on folding if healing does not come.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use super::DirectoryBackend;
use super::files::{LOG, PARITY, SEGMENT, numbered};
use super::layout::SegmentId;
use super::segments::{Segment, Unsynced};
use super::unread::Unread;
use crate::disk::File;
use crate::error::{During, Result};
use crate::{BackendError, GroupId};

impl DirectoryBackend {
    fn warn_of_bad_sector(&self, name: &str) {
        let column = self.label.column;
        log::warn!("backend {column}: writing over a sector of {name} that cannot be read");
    }

    /// Writes cells or entries of `group`. If they share a bad sector with others, those become zeros
    /// and await healing. Hold the segment's write lock.
    pub(super) fn write_in_group(
        &self,
        (segment, group): (&Segment, GroupId),
        offset: u64,
        bytes: &[u8],
    ) -> Result<()> {
        let file = &*segment.file;
        let written = file.write(offset, bytes).during("write a segment");
        let widened = matches!(written, Err(BackendError::Io(_)))
            .then(|| (self.files).widen_to_bad_sectors(file, offset..offset + bytes.len() as u64));
        let Some(Range { start, end }) = widened.flatten() else {
            return written;
        };
        self.warn_of_bad_sector(&numbered(SEGMENT, segment.id.0));
        self.suspect(group);
        self.save_suspects()?;
        let mut whole = vec![0; (end - start) as usize];
        whole[(offset - start) as usize..][..bytes.len()].copy_from_slice(bytes);
        file.write(start, &whole).during("write a segment")
    }

    /// Brings the headers and trailers of segments up to date. The caller holds no segment's lock.
    pub(super) fn refresh_headers(&self, segments: &Unsynced) -> Result<()> {
        let has_room = || (self.host_space()).is_ok_and(|space| self.has_metadata_room(space));
        for segment in segments.values().filter_map(|(own, _)| own.as_ref()) {
            let _guard = self.segments.write_lock(segment.id);
            if self.segments.has_bad_header(segment.id) {
                self.warn_of_bad_sector(&numbered(SEGMENT, segment.id.0));
            }
            (self.files).vital(self.segments.refresh_header(segment, has_room))?;
        }
        Ok(())
    }

    /// Makes later reads of a segment show what is durable. A process that was killed, or a backend
    /// that was faulted, may have left a repair in the cache, where a check would find it intact.
    pub(super) fn write_through(&self, id: SegmentId) -> Result<()> {
        let segment = self.segments.open(id).unwrap_or_default();
        self.sync_segments(Unsynced::from([(id, (segment, 0))]))?;
        self.segments.evict(id);
        Ok(())
    }

    /// Rewrites the headers that reads have had to do without.
    pub(super) fn mend_headers(&self) -> Result<()> {
        (self.segments.bad_headers().into_iter()).try_for_each(|id| self.write_through(id))
    }

    /// Turns the bad sectors that may have kept a pass from the `unread` cells into damage, which a
    /// pass gets past. Returns whether there were any. The caller holds `appending` and `folding`.
    pub(super) fn write_off_bad_sectors(&self, unread: &Unread) -> Result<bool> {
        let mut found = false;
        let mut zero = |name: &str, file: &dyn File, range| -> Result<()> {
            let zeroed = match self.files.zero_bad_sectors(file, range) {
                Err(error) if error.kind() == io::ErrorKind::Unsupported => false,
                other => other.during("write over a bad sector")?,
            };
            if zeroed {
                self.warn_of_bad_sector(name);
            }
            found |= zeroed;
            Ok(())
        };
        // The pass has stored these groups as suspects.
        for group in BTreeSet::from_iter(unread.keys().map(|id| self.layout.group_of(*id))) {
            let id = self.layout.segment_of(group);
            let _guard = self.segments.write_lock(id);
            if let Ok(Some(segment)) = self.segments.open(id) {
                let range = self.layout.group_range(group);
                zero(&numbered(SEGMENT, id.0), &*segment.file, range)?;
            }
        }
        let pending = self.pending.read();
        let unfolded = self.log.places(pending.start.offset..pending.tail().offset);
        drop(pending);
        let runs = self.runs.listed().into_iter();
        let runs = runs.map(|run| (numbered(PARITY, run.number), 0..u64::MAX));
        for (name, range) in (unfolded.into_iter().map(|part| (LOG.to_owned(), part))).chain(runs) {
            if let Ok(Some(file)) = self.files.open(&name) {
                zero(&name, &*file, range)?;
            }
        }
        Ok(found)
    }
}
