//! Writes that bypass the log: whole columns, patches, and taking and returning host space.

use std::ops::Range;
use std::sync::Arc;

use super::DirectoryBackend;
use super::cells::Cells;
use super::files::SEGMENT;
use super::layout::{Area, SegmentId};
use super::segments::{Segment, Unsynced};
use crate::disk::Advice;
use crate::error::{During, Result, require};
use crate::{
    BackendError, ColumnBatch, ColumnHead, Damage, GroupId, GroupSpace, Holds, Patch, Purpose,
    Read, StripeId, TxnId,
};

/// Bounds the files that unsynced writes keep open.
pub(super) const MAX_UNSYNCED_SEGMENTS: usize = 8;

impl DirectoryBackend {
    pub(super) fn write_batch(&self, batch: &ColumnBatch) -> Result<()> {
        self.check_batch(batch)?;
        if batch.purpose == Purpose::Repair {
            self.make_room_to_repair(batch.columns.iter().map(|head| head.stripe.id))?;
        }
        let mut unsynced = self.unsynced.lock();
        let (mut data, mut parity) = (&batch.data[..], &batch.parity[..]);
        let group_of = |head: &ColumnHead| self.layout.group_of(head.stripe.id);
        for heads in (batch.columns).chunk_by(|left, right| group_of(left) == group_of(right)) {
            let (group, contents) = (group_of(&heads[0]), [&mut data, &mut parity]);
            let written = self.write_group(batch, group, heads, contents, &mut unsynced);
            self.files.vital(written)?;
            self.files.advance();
            if unsynced.len() >= MAX_UNSYNCED_SEGMENTS {
                self.sync_columns(&mut unsynced)?;
            }
        }
        if batch.sync {
            self.sync_columns(&mut unsynced)?;
        }
        Ok(())
    }

    /// The most host space that so many groups take.
    pub(super) fn most_bytes_of(&self, groups: usize) -> u64 {
        groups as u64 * self.geometry.group_bytes(true)
    }

    /// The groups may have been lost, or been provisioned while the backend was away.
    fn make_room_to_repair(&self, stripes: impl Iterator<Item = StripeId>) -> Result<()> {
        let mut groups: Vec<_> = stripes.map(|id| self.layout.group_of(id)).collect();
        groups.dedup();
        self.give_way(self.most_bytes_of(groups.len()))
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
        let segment = self.writable(id, unsynced)?;
        let (file, all) = (&*segment.file, self.geometry.all_pages());
        let write = |offset, bytes: &[u8]| self.write_in_group((&segment, group), offset, bytes);
        if batch.purpose == Purpose::Repair {
            let bears_data = heads.iter().any(|head| head.holds == Holds::Both);
            self.allocate(&segment, group, bears_data)?;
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
            filled.overwrite(&write, &self.hasher, Some((buffer, batch.stamp)))?;
            voided.overwrite(&write, &self.hasher, None)?;
            self.files.advance();
        }
        self.compact_group(&segment, group)?;
        // Fresh cells need no new generation: no older copy has their allocation.
        if batch.purpose == Purpose::Repair {
            self.outdate_copies(id, unsynced)?;
        }
        drop(guard);
        if !batch.sync {
            file.advise(Advice::WriteBack(self.layout.group_range(group)));
        }
        Ok(())
    }

    /// The segment, made anew if it is missing or out of date.
    fn writable(&self, id: SegmentId, unsynced: &mut Unsynced) -> Result<Arc<Segment>> {
        if let Some((segment, generation)) = self.segments.current(id)? {
            unsynced.insert(id, (Some(segment.clone()), generation));
            return Ok(segment);
        }
        // Once there is a new file, nothing else shows that the old one was lost.
        self.save_suspects()?;
        self.segments.create(id, unsynced)
    }

    /// Returns whether the group's space had been retained, so that the host gave none.
    fn allocate(&self, segment: &Segment, group: GroupId, bears_data: bool) -> Result<bool> {
        for range in self.layout.used_ranges(group, bears_data) {
            (self.files.allocate(&*segment.file, range)).during("allocate a group")?;
        }
        Ok((self.corrections.lock()).end_retention(group..GroupId(group.0 + 1)))
    }

    /// Call this after repairing cells.
    fn outdate_copies(&self, id: SegmentId, unsynced: &mut Unsynced) -> Result<()> {
        let folded = self.pending.read().start.txn;
        (self.segments).raise(id, self.segments.current(id)?, folded, unsynced)
    }

    pub(super) fn write_patches(&self, stamp: TxnId, patches: &[Patch]) -> Result<()> {
        (patches.iter()).try_for_each(|patch| patch.check(&self.geometry))?;
        self.make_room_to_repair(patches.iter().map(|patch| patch.stripe.id))?;
        let mut unsynced = self.unsynced.lock();
        let group_of = |patch: &Patch| self.layout.group_of(patch.stripe.id);
        for patches in patches.chunk_by(|left, right| group_of(left) == group_of(right)) {
            let group = group_of(&patches[0]);
            let id = self.layout.segment_of(group);
            let guard = self.segments.write_lock(id);
            if let Err(BackendError::Io(_)) = self.segments.current(id) {
                // Nothing has been written, so the backend stays usable.
                return Err(BackendError::Damaged("a segment's header".to_owned()));
            }
            let written = self.patch_group(stamp, group, patches, &mut unsynced);
            drop(guard);
            self.files.vital(written)?;
            self.files.advance();
            if unsynced.len() >= MAX_UNSYNCED_SEGMENTS {
                self.sync_columns(&mut unsynced)?;
            }
        }
        self.sync_columns(&mut unsynced)
    }

    fn patch_group(
        &self,
        stamp: TxnId,
        group: GroupId,
        patches: &[Patch],
        unsynced: &mut Unsynced,
    ) -> Result<()> {
        let id = self.layout.segment_of(group);
        let segment = self.writable(id, unsynced)?;
        self.allocate(&segment, group, patches[0].bears_data)?;
        let write = |offset, bytes: &[u8]| self.write_in_group((&segment, group), offset, bytes);
        for patch in patches {
            let Patch {
                written, voided, ..
            } = patch;
            if *voided != Damage::default() {
                self.suspect(group);
            }
            for (area, pages, contents) in [
                (Area::Data, written.data, Some((&patch.data[..], stamp))),
                (
                    Area::Parity,
                    written.parity,
                    Some((&patch.parity[..], stamp)),
                ),
                (Area::Data, voided.data, None),
                (Area::Parity, voided.parity, None),
            ] {
                let mut cells = Cells::new(area, 0);
                cells.push(&self.layout, patch.stripe, pages);
                if contents.is_none() && (area == Area::Parity || patch.bears_data) {
                    cells.spoil(&write)?;
                }
                cells.overwrite(&write, &self.hasher, contents)?;
                self.files.advance();
            }
        }
        self.outdate_copies(id, unsynced)
    }

    /// Checks that the disk, and not only its cache, holds what was patched.
    pub(super) fn read_back(&self, stamp: TxnId, patches: &[Patch]) -> Result<()> {
        let group_of = |patch: &Patch| self.layout.group_of(patch.stripe.id);
        let mut groups: Vec<_> = patches.iter().map(group_of).collect();
        groups.dedup_by_key(|group| self.layout.segment_of(*group));
        for group in groups {
            self.with_file(group, |file| file.advise(Advice::Evict));
            self.files.advance();
        }
        let written = |patch: &Patch| Read {
            stripe: patch.stripe,
            data: patch.written.data,
            parity: patch.written.parity,
        };
        for patches in patches.chunk_by(|left, right| group_of(left) == group_of(right)) {
            let reads = Vec::from_iter(patches.iter().map(written));
            let pages = self.read_counting(stamp, &reads, &self.files.progress)?;
            if !pages.damaged.is_empty() {
                return Err(BackendError::Damaged("what it has just written".to_owned()));
            }
        }
        Ok(())
    }

    /// Syncs. Generations reach the disk with the next superblock, and a new segment's at once:
    /// the loss of a file that no superblock lists would go unnoticed.
    pub(super) fn sync_columns(&self, unsynced: &mut Unsynced) -> Result<()> {
        let generations = self.sync_segments(unsynced.clone())?;
        self.files.vital(self.segments.check_linked(unsynced))?;
        let superblock = self.superblock.lock();
        // A backend that is catching up lists its segments as it records its progress.
        let any_new = superblock.behind.is_none()
            && (generations.keys()).any(|id| !superblock.generations.contains_key(id));
        drop(superblock);
        self.note_generations(generations);
        unsynced.clear();
        match any_new {
            true => self.update_superblock(|_| {}),
            false => Ok(()),
        }
    }

    pub(super) fn provision_groups(&self, groups: &[GroupSpace]) -> Result<()> {
        // Nothing here has to be durable before a column is written to the segment.
        let mut grown = Unsynced::new();
        for wanted in groups {
            let known = self.geometry.groups().contains(&wanted.group);
            require(known, "a group number is out of range")?;
            let id = self.layout.segment_of(wanted.group);
            if !grown.contains_key(&id) {
                self.refresh_headers(&std::mem::take(&mut grown))?;
            }
            let _guard = self.segments.write_lock(id);
            let segment = self.writable(id, &mut grown)?;
            if !self.allocate(&segment, wanted.group, wanted.bears_data)? {
                self.check_metadata_room()?;
            }
            self.files.advance();
        }
        self.refresh_headers(&grown)?;
        self.update_free_space();
        Ok(())
    }

    pub(super) fn release_groups(&self, ranges: &[Range<GroupId>]) -> Result<()> {
        let segments = self.files.numbers(SEGMENT)?;
        for range in ranges {
            self.forget_groups(range);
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
        self.update_free_space();
        Ok(())
    }

    /// Keeps the holes that returned groups leave from being taken for damage.
    fn forget_groups(&self, range: &Range<GroupId>) {
        let groups = range.start..range.end.min(self.geometry.groups().end);
        if !groups.is_empty() {
            let [start, end] = [groups.start, groups.end].map(|id| self.geometry.stripe(id, 0));
            self.pending.write().forget(start..end);
            self.suspects().forget(groups);
        }
    }

    fn release_part(&self, id: SegmentId, whole: bool, groups: Range<GroupId>) -> Result<()> {
        let mut unsynced = self.unsynced.lock();
        let _guard = self.segments.write_lock(id);
        if whole {
            unsynced.remove(&id);
            self.corrections.lock().end_retention(groups);
            return self.segments.remove(id);
        }
        let Some(segment) = self.segments.open(id)? else {
            return Ok(());
        };
        self.free_groups(&segment, groups).during("free a group")
    }
}
