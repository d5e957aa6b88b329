//! Writes that bypass the log: whole columns, and taking and returning host space.

use std::ops::Range;

use super::DirectoryBackend;
use super::cells::Cells;
use super::files::SEGMENT;
use super::layout::{Area, SegmentId};
use super::segments::Unsynced;
use crate::disk::Advice;
use crate::error::{During, Result, require};
use crate::{ColumnBatch, ColumnHead, GroupId, GroupSpace, Holds, Purpose};

/// Bounds the files that unsynced writes keep open.
pub(super) const MAX_UNSYNCED_SEGMENTS: usize = 8;

impl DirectoryBackend {
    pub(super) fn write_batch(&self, batch: &ColumnBatch) -> Result<()> {
        self.check_batch(batch)?;
        let mut unsynced = self.unsynced.lock();
        let (mut data, mut parity) = (&batch.data[..], &batch.parity[..]);
        let group_of = |head: &ColumnHead| self.layout.group_of(head.stripe.id);
        for heads in (batch.columns).chunk_by(|left, right| group_of(left) == group_of(right)) {
            let (group, contents) = (group_of(&heads[0]), [&mut data, &mut parity]);
            let written = self.write_group(batch, group, heads, contents, &mut unsynced);
            self.files.vital(written)?;
            if unsynced.len() >= MAX_UNSYNCED_SEGMENTS {
                self.sync_columns(&mut unsynced)?;
            }
        }
        if batch.sync {
            self.sync_columns(&mut unsynced)?;
        }
        Ok(())
    }

    fn check_batch(&self, batch: &ColumnBatch) -> Result<()> {
        let code = self.geometry.code();
        let (mut data_bytes, mut parity_bytes) = (0, 0);
        for head in &batch.columns {
            self.geometry.check_stripe(head.stripe.id)?;
            data_bytes += usize::from(head.holds == Holds::Both) * code.block_bytes();
            parity_bytes += usize::from(head.holds != Holds::Nothing) * code.parity_bytes();
        }
        require(
            (data_bytes, parity_bytes) == (batch.data.len(), batch.parity.len()),
            "a batch of columns has the wrong length",
        )
    }

    fn write_group(
        &self,
        batch: &ColumnBatch,
        group: GroupId,
        heads: &[ColumnHead],
        contents: [&mut &[u8]; 2],
        unsynced: &mut Unsynced,
    ) -> Result<()> {
        let id = self.layout.segment_of(group);
        let guard = self.segments.write_lock(id);
        let segment = self.segments.writable(id, unsynced)?;
        let (file, all) = (&*segment.file, self.geometry.all_pages());
        if batch.purpose == Purpose::Repair {
            let bears_data = heads.iter().any(|head| head.holds == Holds::Both);
            for range in self.layout.used_ranges(group, bears_data) {
                file.allocate(range).during("allocate a group")?;
            }
        }
        for (area, rest) in [Area::Data, Area::Parity].into_iter().zip(contents) {
            let (mut filled, mut voided) = (Cells::new(area, 0), Cells::new(area, 0));
            for head in heads {
                match (head.holds, area) {
                    (Holds::Nothing, _) => voided.push(&self.layout, head.stripe, all),
                    (Holds::Parity, Area::Data) => continue,
                    _ => filled.push(&self.layout, head.stripe, all),
                };
            }
            let buffer;
            (buffer, *rest) = rest.split_at(filled.buffer_bytes());
            filled.overwrite(file, &self.sealer, Some((buffer, batch.stamp)))?;
            voided.overwrite(file, &self.sealer, None)?;
        }
        // Fresh cells need no new generation: no older copy has their allocation.
        if batch.purpose == Purpose::Repair {
            let folded = self.pending.read().start.txn;
            (self.segments).raise(id, self.segments.current(id)?, folded, unsynced)?;
        }
        drop(guard);
        if !batch.sync {
            file.advise(Advice::WriteBack(self.layout.group_range(group)));
        }
        Ok(())
    }

    /// Syncs. The generations reach the disk with the next superblock.
    pub(super) fn sync_columns(&self, unsynced: &mut Unsynced) -> Result<()> {
        let generations = self.segments.sync(unsynced.clone())?;
        self.files.vital(self.segments.check_linked(unsynced))?;
        self.note_generations(generations);
        unsynced.clear();
        Ok(())
    }

    pub(super) fn provision_groups(&self, groups: &[GroupSpace]) -> Result<()> {
        for wanted in groups {
            let known = self.geometry.groups().contains(&wanted.group);
            require(known, "a group number is out of range")?;
            let id = self.layout.segment_of(wanted.group);
            let _guard = self.segments.write_lock(id);
            // Nothing here has to be durable before a column is written to the segment.
            let segment = self.segments.writable(id, &mut Unsynced::new())?;
            for range in self.layout.used_ranges(wanted.group, wanted.bears_data) {
                segment.file.allocate(range).during("allocate a group")?;
            }
        }
        Ok(())
    }

    pub(super) fn release_groups(&self, ranges: &[Range<GroupId>]) -> Result<()> {
        let segments = self.files.numbers(SEGMENT)?;
        for range in ranges {
            let first = self.layout.segment_of(range.start).0;
            for number in &segments[segments.partition_point(|number| *number < first)..] {
                let id = SegmentId(*number);
                let whole = self.layout.groups_of(id);
                let part = whole.start.max(range.start)..whole.end.min(range.end);
                if part.is_empty() {
                    break;
                }
                self.release_part(id, part == whole, part)?;
                self.files.advance();
            }
        }
        Ok(())
    }

    fn release_part(&self, id: SegmentId, whole: bool, groups: Range<GroupId>) -> Result<()> {
        let mut unsynced = self.unsynced.lock();
        let _guard = self.segments.write_lock(id);
        if whole {
            unsynced.remove(&id);
            return self.segments.remove(id);
        }
        let Some(segment) = self.segments.open(id)? else {
            return Ok(());
        };
        let start = self.layout.group_range(groups.start).start;
        let end = self.layout.group_range(GroupId(groups.end.0 - 1)).end;
        segment.file.punch(start..end).during("free a group")
    }
}
