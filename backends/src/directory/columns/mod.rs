//! Writes that bypass the log: whole columns, patches, and taking and returning host space.
//!
//! Locks: `unsynced`, `bulk` or `image`, then one segment's, then those of the folders below.

mod bad_sectors;
mod bulk;
mod direct;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use memmap2::MmapMut;
use parking_lot::Mutex;

use self::bulk::Bulk;
use crate::directory::files::Context;
use crate::directory::log::Log;
use crate::directory::segments::{
    Cells, MAX_UNSYNCED_SEGMENTS, Segment, Segments, Unsynced, Write,
};
use crate::directory::space::HostSpace;
use crate::directory::superblock::Superblocks;
use crate::disk::Advice;
use crate::error::{During, Result, require};
use crate::ids::SegmentId;
use crate::layout::Area;
use crate::{
    BackendError, ColumnBatch, ColumnHead, Damage, GroupId, GroupSpace, Holds, Patch, Purpose,
    TxnId,
};

/// How a group was written.
#[derive(PartialEq, Eq)]
enum WritePath {
    Direct,
    Cached,
}

pub struct Columns {
    cx: Arc<Context>,
    segments: Arc<Segments>,
    superblock: Arc<Superblocks>,
    log: Arc<Log>,
    space: Arc<HostSpace>,
    unsynced: Mutex<Unsynced>,
    bulk: Mutex<Bulk>,
    /// Where a group is put together for a direct write.
    image: Mutex<Option<MmapMut>>,
}

impl Columns {
    pub fn new(space: &Arc<HostSpace>) -> Columns {
        Columns {
            cx: space.cx.clone(),
            segments: space.segments.clone(),
            superblock: space.log.superblock.clone(),
            log: space.log.clone(),
            space: space.clone(),
            unsynced: Mutex::default(),
            bulk: Mutex::default(),
            image: Mutex::default(),
        }
    }

    pub fn sync(&self) -> Result<()> {
        self.sync_columns(&mut self.unsynced.lock())
    }

    /// Makes the writes durable, and returns the generations that may now be recorded.
    pub fn sync_segments(&self, unsynced: Unsynced) -> Result<BTreeMap<SegmentId, u64>> {
        self.refresh_headers(&unsynced)?;
        self.segments.sync(unsynced)
    }

    pub fn write_batch(&self, batch: &ColumnBatch) -> Result<()> {
        let mut unsynced = self.unsynced.lock();
        let (mut data, mut parity) = (&batch.data[..], &batch.parity[..]);
        let group_of = |head: &ColumnHead| self.cx.layout.group_of(head.stripe.id);
        for heads in (batch.columns).chunk_by(|left, right| group_of(left) == group_of(right)) {
            let (group, [data_bytes, parity_bytes]) = (group_of(&heads[0]), self.lengths_of(heads));
            let contents = [&data[..data_bytes], &parity[..parity_bytes]];
            (data, parity) = (&data[data_bytes..], &parity[parity_bytes..]);
            let written = self.write_group(batch, group, heads, contents, &mut unsynced);
            if self.cx.files.or_poison(written)? == WritePath::Cached {
                self.note_cached(heads);
            }
            self.cx.files.advance();
            if batch.purpose == Purpose::Fresh {
                self.note_fresh(group, &unsynced)?;
            }
            if unsynced.len() >= MAX_UNSYNCED_SEGMENTS {
                self.sync_columns(&mut unsynced)?;
            }
        }
        if batch.sync {
            self.sync_columns(&mut unsynced)?;
        }
        if batch.sync && batch.purpose == Purpose::Fresh {
            self.end_fresh_writes()?;
        }
        Ok(())
    }

    pub fn check_batch(&self, batch: &ColumnBatch) -> Result<()> {
        for head in &batch.columns {
            self.cx.geometry.check_stripe(head.stripe.id)?;
        }
        require(
            self.lengths_of(&batch.columns) == [batch.data.len(), batch.parity.len()],
            "a batch of columns has the wrong length",
        )
    }

    /// The bytes of data and of parity that go with `heads`.
    fn lengths_of(&self, heads: &[ColumnHead]) -> [usize; 2] {
        let code = self.cx.geometry.code();
        let count = |holds| heads.iter().filter(|head| head.holds == holds).count();
        let (both, parity) = (count(Holds::Both), count(Holds::Parity));
        [
            both * code.block_bytes(),
            (both + parity) * code.parity_bytes(),
        ]
    }

    fn write_group(
        &self,
        batch: &ColumnBatch,
        group: GroupId,
        heads: &[ColumnHead],
        contents: [&[u8]; 2],
        unsynced: &mut Unsynced,
    ) -> Result<WritePath> {
        let id = self.cx.layout.segment_of(group);
        let guard = self.segments.write_lock(id);
        let segment = self.writable(id, unsynced)?;
        if batch.purpose == Purpose::Repair {
            let bears_data = heads.iter().any(|head| head.holds == Holds::Both);
            self.allocate(&segment, group, bears_data)?;
        }
        drop(guard);
        let place = (&*segment, group);
        let mut route = WritePath::Direct;
        if !self.write_directly(place, (batch, heads), contents)? {
            let _guard = self.segments.write_lock(id);
            let write = |offset, bytes: &[u8]| self.write_in_group(place, offset, bytes);
            self.write_cells(&write, batch.stamp, heads, contents)?;
            self.space.compact_group(&segment, group)?;
            route = WritePath::Cached;
        }
        // New stripes need no new generation: an older copy of the file lacks their allocation numbers.
        if batch.purpose == Purpose::Repair {
            let _guard = self.segments.write_lock(id);
            self.raise_generation(id, unsynced)?;
        }
        if !batch.sync && route == WritePath::Cached {
            (segment.file).advise(Advice::WriteBack(self.cx.layout.group_range(group)));
        }
        Ok(route)
    }

    /// Writes the cells and entries of `heads`, which lie in one group. `contents` are their data and parity.
    fn write_cells(
        &self,
        write: Write,
        stamp: TxnId,
        heads: &[ColumnHead],
        contents: [&[u8]; 2],
    ) -> Result<()> {
        let all = self.cx.geometry.all_pages();
        for (area, buffer) in [Area::Data, Area::Parity].into_iter().zip(contents) {
            let (mut filled, mut voided) = (Cells::new(area, 0), Cells::new(area, 0));
            for head in heads {
                match (head.holds, area) {
                    (Holds::Nothing, _) => voided.push(&self.cx.layout, head.stripe, all),
                    (Holds::Parity, Area::Data) => continue,
                    _ => filled.push(&self.cx.layout, head.stripe, all),
                };
            }
            filled.overwrite(write, &self.cx.hasher, Some((buffer, stamp)))?;
            voided.overwrite(write, &self.cx.hasher, None)?;
            self.cx.files.advance();
        }
        Ok(())
    }

    /// Opens a segment for writing, and recreates it if it is missing or out of date.
    fn writable(&self, id: SegmentId, unsynced: &mut Unsynced) -> Result<Arc<Segment>> {
        if let Some((segment, generation)) = self.segments.current(id)? {
            unsynced.insert(id, (Some(segment.clone()), generation));
            return Ok(segment);
        }
        // Record the loss first: once the new file exists, nothing else shows that the old one was lost.
        self.superblock.save_suspects()?;
        self.segments.create(id, unsynced)
    }

    /// Returns whether the group was retained: freed earlier, on a host that could not take its space back.
    fn allocate(&self, segment: &Segment, group: GroupId, bears_data: bool) -> Result<bool> {
        for range in self.cx.layout.used_ranges(group, bears_data) {
            (self.cx.files.allocate(&*segment.file, range)).during("allocate a group")?;
        }
        Ok(self.space.end_retention(group..GroupId(group.0 + 1)))
    }

    /// Call this after repairing cells, so that an older copy of the file is recognised as out of date.
    fn raise_generation(&self, id: SegmentId, unsynced: &mut Unsynced) -> Result<()> {
        let folded = self.log.pending().start.txn;
        (self.segments).raise(id, self.segments.current(id)?, folded, unsynced)
    }

    pub fn write_patches(&self, stamp: TxnId, patches: &[Patch]) -> Result<()> {
        let mut unsynced = self.unsynced.lock();
        let group_of = |patch: &Patch| self.cx.layout.group_of(patch.stripe.id);
        for patches in patches.chunk_by(|left, right| group_of(left) == group_of(right)) {
            let group = group_of(&patches[0]);
            let id = self.cx.layout.segment_of(group);
            let guard = self.segments.write_lock(id);
            if self.segments.current(id).is_err_and(|error| error.is_io()) {
                // Nothing has been written, so the backend stays usable.
                return Err(BackendError::Damaged("a segment's header".to_owned()));
            }
            let written = self.patch_group(stamp, group, patches, &mut unsynced);
            drop(guard);
            self.cx.files.or_poison(written)?;
            self.cx.files.advance();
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
        let id = self.cx.layout.segment_of(group);
        let segment = self.writable(id, unsynced)?;
        self.allocate(&segment, group, patches[0].bears_data)?;
        let write = |offset, bytes: &[u8]| self.write_in_group((&segment, group), offset, bytes);
        for patch in patches {
            let (written, voided) = (patch.written, patch.voided);
            let [data, parity] = [&patch.data, &patch.parity].map(|own| Some((&own[..], stamp)));
            if voided != Damage::default() {
                self.superblock.suspect(group);
            }
            for (area, pages, contents) in [
                (Area::Data, written.data, data),
                (Area::Parity, written.parity, parity),
                (Area::Data, voided.data, None),
                (Area::Parity, voided.parity, None),
            ] {
                let mut cells = Cells::new(area, 0);
                cells.push(&self.cx.layout, patch.stripe, pages);
                if contents.is_none() && (area == Area::Parity || patch.bears_data) {
                    (cells.cells.iter()).try_for_each(|cell| cell.invalidate(&write))?;
                }
                cells.overwrite(&write, &self.cx.hasher, contents)?;
                self.cx.files.advance();
            }
        }
        self.raise_generation(id, unsynced)
    }

    /// Syncs the segments. Their generations are recorded with the next superblock, but a new segment's
    /// at once, because the loss of a file that no superblock lists would go unnoticed.
    fn sync_columns(&self, unsynced: &mut Unsynced) -> Result<()> {
        let generations = self.sync_segments(unsynced.clone())?;
        self.cx
            .files
            .or_poison(self.segments.check_linked(unsynced))?;
        let superblock = self.superblock.lock();
        // A backend that is catching up lists its segments as it records its progress.
        let any_new = superblock.behind.is_none()
            && (generations.keys()).any(|id| superblock.generations.get(*id).is_none());
        drop(superblock);
        self.superblock.note_generations(generations);
        unsynced.clear();
        self.evict_filled();
        match any_new {
            true => self.superblock.update(|_| {}),
            false => Ok(()),
        }
    }

    pub fn provision_groups(&self, groups: &[GroupSpace]) -> Result<()> {
        let known = |wanted: &GroupSpace| self.cx.geometry.groups().contains(&wanted.group);
        require(groups.iter().all(known), "a group number is out of range")?;
        let segment_of = |wanted: &GroupSpace| self.cx.layout.segment_of(wanted.group);
        for groups in groups.chunk_by(|left, right| segment_of(left) == segment_of(right)) {
            // Nothing here has to be durable before a column is written to the segment.
            let (id, mut grown) = (segment_of(&groups[0]), Unsynced::new());
            self.allocate_in_one_piece(groups, &mut grown)?;
            for wanted in groups {
                let _guard = self.segments.write_lock(id);
                let segment = self.writable(id, &mut grown)?;
                if !self.allocate(&segment, wanted.group, wanted.bears_data)? {
                    self.space.check_metadata_room()?;
                }
                self.cx.files.advance();
            }
            self.refresh_headers(&grown)?;
        }
        self.space.update_free_space();
        Ok(())
    }

    /// Asks for neighbouring groups of one segment together. Asked for one at a time, ext4 scatters them
    /// over its smallest free extents. Each group is still allocated by itself afterwards, so this may fail.
    fn allocate_in_one_piece(&self, groups: &[GroupSpace], grown: &mut Unsynced) -> Result<()> {
        let layout = &self.cx.layout;
        let id = layout.segment_of(groups[0].group);
        let are_joined = |left: &GroupSpace, right: &GroupSpace| {
            left.bears_data && right.bears_data && left.group.0 + 1 == right.group.0
        };
        for run in groups.chunk_by(are_joined) {
            if let [first, .., last] = run {
                let range =
                    layout.group_range(first.group).start..layout.group_range(last.group).end;
                let _guard = self.segments.write_lock(id);
                let file = &self.writable(id, grown)?.file;
                if file.punches_any_part() {
                    let _ = file.allocate(range);
                }
            }
        }
        Ok(())
    }

    pub fn release_groups(&self, ranges: &[Range<GroupId>]) -> Result<()> {
        let segments = self.segments.list()?;
        for range in ranges {
            self.forget_groups(range);
            let first = self.cx.layout.segment_of(range.start);
            for &id in &segments[segments.partition_point(|id| *id < first)..] {
                let whole = self.cx.layout.groups_of(id);
                let part = whole.start.max(range.start)..whole.end.min(range.end);
                if part.is_empty() {
                    break;
                }
                self.release_part(id, part == whole, part)?;
                self.cx.files.advance();
            }
        }
        self.space.update_free_space();
        Ok(())
    }

    /// Drops the updates and suspects of freed groups, whose holes would otherwise be taken for damage.
    fn forget_groups(&self, range: &Range<GroupId>) {
        let groups = range.start..range.end.min(self.cx.geometry.groups().end);
        if !groups.is_empty() {
            let [start, end] = [groups.start, groups.end].map(|id| self.cx.geometry.stripe(id, 0));
            self.log.pending_mut().forget(start..end);
            self.superblock.suspects().forget(groups);
        }
    }

    fn release_part(&self, id: SegmentId, whole: bool, groups: Range<GroupId>) -> Result<()> {
        let mut unsynced = self.unsynced.lock();
        if whole {
            self.bulk.lock().forget(id);
        }
        let _guard = self.segments.write_lock(id);
        if whole {
            unsynced.remove(&id);
            self.space.end_retention(groups);
            return self.segments.remove(id);
        }
        let Some(segment) = self.segments.open(id)? else {
            return Ok(());
        };
        (self.space.free_groups(&segment, groups)).during("free a group")
    }
}
