//! Folding committed frames into the segments and the metadata journal.
//!
//! The range of a fold is recorded before any cell changes. After a crash, exactly that range is
//! folded again before anything else is written, and torn cells are mended on the way.

use std::collections::VecDeque;
use std::ops::Range;

use super::DirectoryBackend;
use super::cells::Cells;
use super::layout::Area;
use super::replay::Replay;
use super::segments::Unsynced;
use super::write::MAX_UNSYNCED_SEGMENTS;
use crate::disk::Advice;
use crate::error::Result;
use crate::{BackendError, GroupId, StripeRef, TxnId};

/// Cells this close together are read and written as one run: a disk prefers that to two.
const GAP_BYTES: u64 = 8 << 10;
/// How many groups ahead of the fold the disk is kept reading.
const PREFETCH_GROUPS: usize = 16;
const MAX_SUSPECTS: usize = 1024;

/// The cells that a fold changes in one group.
struct Plan {
    group: GroupId,
    /// Data and parity, with each stripe's part of them.
    areas: [(Cells, Vec<Range<usize>>); 2],
}

impl DirectoryBackend {
    /// Folds the next batch of committed frames. False if there are none.
    pub(super) fn fold_batch(&self) -> Result<bool> {
        let _turn = self.folding.lock();
        self.fold_next()
    }

    /// Like `fold_batch`, for a caller that holds `folding`.
    pub(super) fn fold_next(&self) -> Result<bool> {
        let next = self.pending.read().next_fold();
        next.map_or(Ok(false), |through| {
            self.fold_through(through).map(|()| true)
        })
    }

    /// Finishes the fold that a crash cut short, as far as the log still reaches.
    pub(super) fn finish_torn_fold(&self) -> Result<()> {
        let _turn = self.folding.lock();
        let Some(through) = *self.torn_through.read() else {
            return Ok(());
        };
        let mut segments: Vec<_> = (self.stripes_through(through).iter())
            .map(|stripe| self.layout.segment_of(self.layout.group_of(stripe.id)))
            .collect();
        segments.dedup();
        segments.into_iter().for_each(|id| self.segments.evict(id));
        self.fold_cells(through)?;
        self.update_superblock(|superblock| superblock.folding = None)?;
        *self.torn_through.write() = None;
        Ok(())
    }

    fn fold_through(&self, through: TxnId) -> Result<()> {
        let pending = self.pending.read();
        let (start, mark) = (pending.start, pending.mark);
        let end = pending
            .through(through)
            .next_back()
            .map_or(start, |frame| frame.end);
        let epoch = pending
            .through(through)
            .rev()
            .find_map(|frame| frame.starts.clone());
        let changes: Vec<_> = (pending.through(through).map(|frame| frame.changes.clone()))
            .filter(|changes| !changes.is_empty())
            .collect();
        let has_updates = pending
            .updates
            .values()
            .any(|chain| chain[0].txn <= through);
        drop(pending);
        // This step alone needs new space, so a full disk stops the fold before it has begun.
        let journal = match self.files.with_ballast(|| self.extend_journal(&changes)) {
            Err(BackendError::Full) => return Err(BackendError::Full),
            other => self.files.vital(other)?,
        };
        if has_updates {
            self.update_superblock(|superblock| {
                superblock.mark = superblock.mark.max(mark);
                superblock.folding = Some(through);
            })?;
            self.log.prefetch(start.offset..end.offset);
            self.files.vital(self.fold_cells(through))?;
        }
        self.publish_runs(journal, |superblock| {
            superblock.mark = superblock.mark.max(mark);
            superblock.folding = None;
            superblock.folded = end;
            if let Some(epoch) = epoch {
                superblock.epoch = epoch;
            }
        })?;
        self.pending.write().advance_to(end);
        Ok(())
    }

    /// Each stripe with updates up to `through`, in the last life that they name.
    fn stripes_through(&self, through: TxnId) -> Vec<StripeRef> {
        let pending = self.pending.read();
        let lasts = (pending.updates.values())
            .filter_map(|chain| chain.iter().rfind(|logged| logged.txn <= through));
        lasts.map(|logged| logged.update.stripe).collect()
    }

    fn fold_cells(&self, through: TxnId) -> Result<()> {
        let stripes = self.stripes_through(through);
        let group_of = |stripe: &StripeRef| self.layout.group_of(stripe.id);
        let mut plans = stripes
            .chunk_by(|left, right| group_of(left) == group_of(right))
            .map(|stripes| self.plan(group_of(&stripes[0]), stripes, through));
        let mut ahead: VecDeque<_> = plans.by_ref().take(PREFETCH_GROUPS).collect();
        let (mut unsynced, mut buffer) = (Unsynced::new(), Vec::new());
        while let Some(plan) = ahead.pop_front() {
            ahead.extend(plans.next());
            self.fold_group(plan, through, &mut buffer, &mut unsynced)?;
            self.files.advance();
            if ahead.is_empty() || unsynced.len() >= MAX_UNSYNCED_SEGMENTS {
                self.note_generations(self.segments.sync(std::mem::take(&mut unsynced))?);
            }
        }
        Ok(())
    }

    /// Finds the cells to change, and starts reading them.
    fn plan(&self, group: GroupId, stripes: &[StripeRef], through: TxnId) -> Plan {
        let mut areas =
            [Area::Data, Area::Parity].map(|area| (Cells::new(area, GAP_BYTES), Vec::new()));
        for stripe in stripes {
            let updates = self.updates_of(*stripe, through);
            for (cells, ranges) in &mut areas {
                let changed = updates.iter().map(|u| self.pages_changed(cells.area, u));
                let pages = changed.fold(0, |all, pages| all | pages);
                ranges.extend((pages != 0).then(|| cells.push(&self.layout, *stripe, pages)));
            }
        }
        self.with_file(group, |file| {
            areas.iter().for_each(|(cells, _)| cells.prefetch(file));
        });
        Plan { group, areas }
    }

    fn fold_group(
        &self,
        plan: Plan,
        through: TxnId,
        buffer: &mut Vec<u8>,
        unsynced: &mut Unsynced,
    ) -> Result<()> {
        let id = self.layout.segment_of(plan.group);
        let guard = self.segments.write_lock(id);
        let Some((segment, _)) = self.segments.current(id)? else {
            // Should the file come back, it has missed this fold.
            self.suspect(plan.group);
            return self.segments.raise(id, None, through, unsynced);
        };
        let torn = self.torn_through.read().is_some();
        for (mut cells, ranges) in plan.areas {
            buffer.resize(cells.buffer_bytes().max(buffer.len()), 0);
            cells.load(&*segment.file, &self.sealer, buffer);
            let mut replay = Replay::new(self, cells.area);
            for range in ranges {
                let cells = &mut cells.cells[range];
                let updates = self.updates_of(cells[0].stripe, through);
                if torn {
                    replay.mend(&updates, cells, buffer);
                }
                replay.apply(&updates, cells, buffer);
            }
            cells.store(&*segment.file, &self.sealer, buffer)?;
            if cells.cells.iter().any(|cell| !cell.intact) {
                self.suspect(plan.group);
            }
        }
        let current = self.segments.generation(&segment)?;
        let current = current.map(|found| (segment.clone(), found));
        self.segments.raise(id, current, through, unsynced)?;
        drop(guard);
        (segment.file).advise(Advice::WriteBack(self.layout.group_range(plan.group)));
        Ok(())
    }

    fn suspect(&self, group: GroupId) {
        let mut suspects = self.suspects.lock();
        let full = suspects.len() >= MAX_SUSPECTS;
        let next = GroupId(group.0 + 1);
        match suspects.last_mut() {
            Some(last) if full || (last.start..=last.end).contains(&group) => {
                *last = last.start.min(group)..last.end.max(next);
            }
            _ => suspects.push(group..next),
        }
    }
}
