//! Folding committed frames into the segments and the metadata journal.
//!
//! The range of a fold is recorded before any cell changes. After a crash, exactly that range is
//! folded again before anything else is written, and torn cells are mended on the way.
//! Cells that cannot be read are left alone, and `unread` keeps what they lack.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::DirectoryBackend;
use super::cells::Cells;
use super::layout::Area;
use super::pending::{Logged, last_life};
use super::replay::Replay;
use super::segments::Unsynced;
use super::unread::{Torn, Unread};
use super::write::MAX_UNSYNCED_SEGMENTS;
use crate::disk::Advice;
use crate::error::Result;
use crate::{BackendError, GroupId, StripeId, StripeRef, TxnId};

/// Cells this close together are read and written as one run: a disk prefers that to two.
const GAP_BYTES: u64 = 8 << 10;
/// How many groups ahead of the fold the disk is kept reading.
const PREFETCH_GROUPS: usize = 16;
/// The most stripes that may stay unmended after a crash because they cannot be read.
const MAX_TORN_STRIPES: usize = 256;
/// The cells that a fold changes in one group.
struct Plan {
    group: GroupId,
    /// Data and parity, with each stripe's part of them.
    areas: [(Cells, Vec<Range<usize>>); 2],
}

impl DirectoryBackend {
    /// Folds the next batch of committed frames. False if there are none, or if read errors keep
    /// them in the log.
    pub(super) fn fold_batch(&self) -> Result<bool> {
        let _turn = self.folding.lock();
        self.fold_next()
    }

    /// Like `fold_batch`, for a caller that holds `folding`.
    pub(super) fn fold_next(&self) -> Result<bool> {
        let next = self.pending.read().next_fold();
        next.map_or(Ok(false), |through| self.fold_through(through))
    }

    /// Finishes the fold that a crash cut short, as far as the log still reaches.
    pub(super) fn finish_torn_fold(&self) -> Result<()> {
        let _turn = self.folding.lock();
        let Some(through) = self.torn.read().all else {
            return Ok(());
        };
        let mut segments: Vec<_> = (self.stripes_through(through).iter())
            .map(|stripe| self.layout.segment_of(self.layout.group_of(stripe.id)))
            .collect();
        segments.dedup();
        segments.into_iter().for_each(|id| self.segments.evict(id));
        let unread = self.fold_cells(through)?;
        let stripes = self.still_torn(&unread);
        if stripes.len() > MAX_TORN_STRIPES {
            let cause = "cannot read the segments that a crash left half written";
            return Err(BackendError::Io(cause.to_owned()));
        }
        self.end_keeping_frames(stripes)
    }

    /// Records that no cell is torn but in `stripes`. Stamps make the next fold skip what is done.
    fn end_keeping_frames(&self, stripes: BTreeMap<StripeId, TxnId>) -> Result<()> {
        self.update_superblock(|superblock| {
            superblock.folding = None;
            superblock.unfinished.torn = stripes.clone();
        })?;
        *self.torn.write() = Torn { all: None, stripes };
        Ok(())
    }

    /// False if the frames have to stay in the log.
    fn fold_through(&self, through: TxnId) -> Result<bool> {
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
        let mut unread = Unread::new();
        if has_updates {
            self.update_superblock(|superblock| {
                superblock.mark = superblock.mark.max(mark);
                superblock.folding = Some(through);
            })?;
            self.log.prefetch(start.offset..end.offset);
            unread = self.files.vital(self.fold_cells(through))?;
        }
        let torn = self.still_torn(&unread);
        let Some(leftovers) = self.leftovers(&unread, through) else {
            self.end_keeping_frames(torn)?;
            return self.discard_unlisted(&journal).map(|()| false);
        };
        self.publish_runs(journal, |superblock| {
            superblock.mark = superblock.mark.max(mark);
            superblock.folding = None;
            superblock.folded = end;
            superblock.unfinished.leftovers = leftovers.clone();
            superblock.unfinished.torn = torn.clone();
            if let Some(epoch) = epoch {
                superblock.epoch = epoch;
            }
        })?;
        self.pending.write().advance_to(end, &leftovers);
        self.torn.write().stripes = torn;
        Ok(true)
    }

    /// Each stripe with updates up to `through`, in the last life that they name.
    fn stripes_through(&self, through: TxnId) -> Vec<StripeRef> {
        let pending = self.pending.read();
        let chains = pending.updates.values();
        chains
            .filter_map(|chain| last_life(chain, through))
            .collect()
    }

    fn fold_cells(&self, through: TxnId) -> Result<Unread> {
        let stripes = self.stripes_through(through);
        let group_of = |stripe: &StripeRef| self.layout.group_of(stripe.id);
        let mut plans = stripes
            .chunk_by(|left, right| group_of(left) == group_of(right))
            .map(|stripes| self.plan(group_of(&stripes[0]), stripes, through));
        let mut ahead: VecDeque<_> = plans.by_ref().take(PREFETCH_GROUPS).collect();
        let (mut unsynced, mut buffer) = (Unsynced::new(), Vec::new());
        let mut unread = Unread::new();
        while let Some(mut plan) = ahead.pop_front() {
            ahead.extend(plans.next());
            self.fold_group(&mut plan, through, &mut buffer, &mut unsynced)?;
            plan.note_unread(&mut unread);
            self.files.advance();
            if ahead.is_empty() || unsynced.len() >= MAX_UNSYNCED_SEGMENTS {
                self.note_generations(self.segments.sync(std::mem::take(&mut unsynced))?);
            }
        }
        Ok(unread)
    }

    /// What a fold up to `through` adds to `stripe`.
    fn due_updates(&self, stripe: StripeRef, through: TxnId) -> Vec<Logged> {
        let torn_through = self.torn.read().through(stripe.id);
        self.updates_of(stripe, torn_through.unwrap_or(through))
    }

    /// Finds the cells to change, and starts reading them.
    fn plan(&self, group: GroupId, stripes: &[StripeRef], through: TxnId) -> Plan {
        let mut areas =
            [Area::Data, Area::Parity].map(|area| (Cells::new(area, GAP_BYTES), Vec::new()));
        for stripe in stripes {
            let updates = self.due_updates(*stripe, through);
            for (cells, ranges) in &mut areas {
                let changed = updates.iter().map(|u| self.pages_changed(cells.area, u));
                let pages = changed.fold(0, |all, pages| all | pages);
                ranges.extend((pages != 0).then(|| cells.push(&self.layout, *stripe, pages)));
            }
        }
        self.with_file(group, |file| {
            areas.iter().for_each(|(cells, _)| cells.prefetch(file));
        });
        self.files.advance();
        Plan { group, areas }
    }

    fn fold_group(
        &self,
        plan: &mut Plan,
        through: TxnId,
        buffer: &mut Vec<u8>,
        unsynced: &mut Unsynced,
    ) -> Result<()> {
        let id = self.layout.segment_of(plan.group);
        let guard = self.segments.write_lock(id);
        let (segment, generation) = match self.segments.current(id) {
            Ok(Some(current)) => current,
            Ok(None) => {
                // Should the file come back, it has missed this fold.
                self.suspect_unless_intact(plan, through);
                return self.segments.raise(id, None, through, unsynced);
            }
            Err(BackendError::Io(_)) => {
                let cells = plan.areas.iter_mut().flat_map(|(all, _)| &mut all.cells);
                cells.for_each(|cell| cell.unreadable = true);
                self.suspect_unless_intact(plan, through);
                return self.files.check();
            }
            Err(error) => return Err(error),
        };
        for (cells, ranges) in &mut plan.areas {
            buffer.resize(cells.buffer_bytes().max(buffer.len()), 0);
            cells.load(&*segment.file, &self.hasher, &self.files.progress, buffer);
            let mut replay = Replay::new(self, cells.area, &self.files.progress);
            for range in ranges {
                let cells = &mut cells.cells[range.clone()];
                let updates = self.due_updates(cells[0].stripe, through);
                if self.torn.read().through(cells[0].stripe.id).is_some() {
                    replay.mend(&updates, cells, buffer);
                }
                replay.apply(&updates, cells, buffer);
            }
            cells.store(&*segment.file, &self.hasher, buffer)?;
        }
        self.compact_group(&segment, plan.group)?;
        self.suspect_unless_intact(plan, through);
        // Looking again notices an older copy that was put over the file meanwhile.
        let current = (self.segments.generation(&segment)).unwrap_or(Some(generation));
        if current.is_none() {
            self.segments.report_lost(id);
        }
        let current = current.map(|found| (segment.clone(), found));
        self.segments.raise(id, current, through, unsynced)?;
        drop(guard);
        (segment.file).advise(Advice::WriteBack(self.layout.group_range(plan.group)));
        Ok(())
    }

    /// A group whose space was returned since it was planned has no updates, and is no suspect.
    fn suspect_unless_intact(&self, plan: &Plan, through: TxnId) {
        let cells = plan.areas.iter().flat_map(|(all, _)| &all.cells);
        let mut damaged = cells.filter(|cell| !cell.intact);
        if damaged.any(|cell| !self.updates_of(cell.stripe, through).is_empty()) {
            self.suspect(plan.group);
        }
    }
}

impl Plan {
    fn note_unread(&self, unread: &mut Unread) {
        for (area, (cells, _)) in self.areas.iter().enumerate() {
            for cell in cells.cells.iter().filter(|cell| cell.unreadable) {
                unread.entry(cell.stripe.id).or_default()[area] |= 1 << cell.page;
            }
        }
    }
}
