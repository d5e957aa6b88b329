//! One pass over the segments, which adds updates to the stored cells, group by group.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::Folder;
use crate::directory::log::{Logged, Replay, Unread, stripe_as_of};
use crate::directory::parity::{Rule, RunBacklog, Sparse};
use crate::directory::segments::{Cell, Cells, Entry, MAX_UNSYNCED_SEGMENTS, Unsynced};
use crate::directory::superblock::{MAX_RUNS, Scope, Stripes};
use crate::disk::Advice;
use crate::error::Result;
use crate::layout::Area;
use crate::{Allocation, GroupId, StripeId, StripeRef, TxnId};

/// Parity cells this close together are read and written by one call, which is faster on a disk than two.
/// Data has no gaps: its commit has left each changed page in the host's cache, but not those between.
const PARITY_GAP_BYTES: u64 = 8 << 10;
/// A pass takes this many groups in a step, and reads the next step's ahead.
const STEP_GROUPS: usize = 16;
/// While it gives way to readers it takes this many, and reads no others.
const SHORT_STEP_GROUPS: usize = 4;
/// And it reads this many parity runs at a time.
const SHORT_STEP_RUNS: usize = 2;

pub struct FoldPass {
    through: TxnId,
    scope: Scope,
    /// Ascending.
    pub stripes: Vec<StripeId>,
    /// The groups whose parity updates are deferred to a run.
    sparse: BTreeSet<GroupId>,
    /// For a sweep, the runs' updates. A fold has `None`, and looks them up group by group.
    backlog: Option<RunBacklog>,
}

/// One stripe's cells among those of its group, and its updates.
type StripeCells = (Range<usize>, Vec<Logged>);

/// The cells that a pass changes in one group.
struct GroupPlan {
    group: GroupId,
    /// Data and parity.
    areas: [(Cells, Vec<StripeCells>); 2],
    backlog: RunBacklog,
}

impl Folder {
    /// `sparse` are the groups that a deferring fold has put in its run, if that is known.
    pub(super) fn prepare_pass(
        &self,
        through: TxnId,
        scope: Scope,
        sparse: Option<Sparse>,
    ) -> Result<FoldPass> {
        let logged = self.log.stripes_through(through).into_iter();
        let mut stripes: BTreeSet<_> = logged.map(|stripe| stripe.id).collect();
        stripes.extend(self.log.torn().stripes.keys());
        let (mut groups, mut backlog) = (BTreeSet::new(), None);
        match &scope {
            Scope::All => {}
            Scope::Deferring => {
                let sparse =
                    sparse.unwrap_or_else(|| self.runs.sparse_groups(through, Rule::Format));
                groups = sparse.groups;
            }
            Scope::Sweep(range) => {
                let found = self.backlog(&Stripes::all(range.clone()));
                stripes.extend(found.updates.keys());
                stripes.extend(self.stripes_in_gaps(&found, range)?);
                stripes.retain(|id| range.contains(id));
                backlog = Some(found);
            }
        }
        Ok(FoldPass {
            through,
            scope,
            stripes: stripes.into_iter().collect(),
            sparse: groups,
            backlog,
        })
    }

    fn backlog(&self, wanted: &Stripes) -> RunBacklog {
        let at_once = if self.gives_way() {
            SHORT_STEP_RUNS
        } else {
            MAX_RUNS
        };
        (self.runs.hold()).backlog_by(at_once, wanted, &self.cx.files.progress)
    }

    fn stripes_in_gaps(
        &self,
        backlog: &RunBacklog,
        range: &Range<StripeId>,
    ) -> Result<Vec<StripeId>> {
        if backlog.gaps.is_empty() {
            return Ok(Vec::new());
        }
        let segments = self.segments.overlapping(range)?.into_iter();
        let ids = segments.flat_map(|id| {
            let Range { start, end } = self.cx.layout.groups_of(id);
            let [start, end] = [start, end].map(|group| self.cx.geometry.stripe(group, 0));
            start.max(range.start).0..end.min(range.end).0
        });
        Ok(ids
            .map(StripeId)
            .filter(|id| backlog.has_gap(*id))
            .collect())
    }

    /// Records the pass in the superblock, so that it is repeated after a crash, and then runs it.
    pub(super) fn run_pass(&self, pass: &FoldPass) -> Result<Unread> {
        let mark = self.log.pending().mark;
        self.superblock.update(|superblock| {
            superblock.mark = superblock.mark.max(mark);
            superblock.folding = Some(pass.through);
            superblock.deferral.scope = pass.scope.clone();
        })?;
        self.cx.files.or_poison(self.change_cells(pass))
    }

    pub(super) fn change_cells(&self, pass: &FoldPass) -> Result<Unread> {
        let group_of = |stripe: &StripeId| self.cx.layout.group_of(*stripe);
        let mut plans = (pass.stripes)
            .chunk_by(|left, right| group_of(left) == group_of(right))
            .filter_map(|stripes| self.plan(pass, stripes));
        let (mut ahead, mut unread) = (VecDeque::new(), Unread::new());
        let (mut unsynced, mut buffer) = (Unsynced::new(), Vec::new());
        loop {
            let gives_way = self.begin_step();
            let (step, window) = match gives_way {
                true => (SHORT_STEP_GROUPS, SHORT_STEP_GROUPS),
                false => (STEP_GROUPS, 2 * STEP_GROUPS),
            };
            ahead.extend(plans.by_ref().take(window.saturating_sub(ahead.len())));
            if ahead.is_empty() {
                return self.finish_segments(&mut unsynced).map(|()| unread);
            }
            let mut changed = Vec::new();
            for mut plan in ahead.drain(..step.min(ahead.len())) {
                self.change_group(pass, &mut plan, &mut buffer, &mut unsynced)?;
                plan.note_unread(&mut unread);
                changed.push(plan.group);
                self.cx.files.advance();
                if unsynced.len() >= MAX_UNSYNCED_SEGMENTS {
                    self.finish_segments(&mut unsynced)?;
                }
            }
            self.write_back(&changed, &unsynced);
            match (gives_way, unsynced.len()) {
                (false, _) => {}
                // The trailer would cost one more seek, so it waits until the pass leaves the segment.
                (true, 1) => drop(self.segments.sync(unsynced.clone())?),
                (true, _) => self.finish_segments(&mut unsynced)?,
            }
        }
    }

    /// Starts writing `groups`, which are ascending, so that the disk works while the next are computed.
    fn write_back(&self, groups: &[GroupId], unsynced: &Unsynced) {
        let layout = &self.cx.layout;
        let segment_of = |group: &GroupId| layout.segment_of(*group);
        for groups in groups.chunk_by(|left, right| segment_of(left) == segment_of(right)) {
            if let Some((Some(segment), _)) = unsynced.get(&segment_of(&groups[0])) {
                let [first, last] = [0, groups.len() - 1].map(|at| layout.group_range(groups[at]));
                (segment.file).advise(Advice::WriteBack(first.start..last.end));
            }
        }
    }

    fn finish_segments(&self, unsynced: &mut Unsynced) -> Result<()> {
        if !unsynced.is_empty() {
            let generations = self.columns.sync_segments(std::mem::take(unsynced))?;
            self.superblock.note_generations(generations);
        }
        Ok(())
    }

    /// The stripe with the allocation number of its last update up to `through`. If it has none, the pass
    /// is only there for an unreadable part of a parity run, and the number does not matter.
    fn stripe_for_pass(&self, id: StripeId, through: TxnId, backlog: &RunBacklog) -> StripeRef {
        let last = |chain: &Vec<Logged>| stripe_as_of(chain, through);
        let logged = self.log.pending().updates.get(&id).and_then(last);
        let allocation = Allocation::default();
        (logged.or_else(|| backlog.updates.get(&id).and_then(last)))
            .unwrap_or(StripeRef { id, allocation })
    }

    /// Finds the cells to change, if there are any, and starts reading them.
    fn plan(&self, pass: &FoldPass, stripes: &[StripeId]) -> Option<GroupPlan> {
        let group = self.cx.layout.group_of(stripes[0]);
        let has_parity = !pass.sparse.contains(&group);
        let mut own_backlog = RunBacklog::default();
        if has_parity && pass.backlog.is_none() {
            own_backlog = self.backlog(&Stripes::around(stripes.iter().copied()));
        }
        let backlog = pass.backlog.as_ref().unwrap_or(&own_backlog);
        let mut areas = [(Area::Data, 0), (Area::Parity, PARITY_GAP_BYTES)]
            .map(|(area, gap_bytes)| (Cells::new(area, gap_bytes), Vec::new()));
        for id in stripes {
            let torn_through = self.log.torn().through(*id);
            let latest = pass.through.max(torn_through.unwrap_or_default());
            let stripe = self.stripe_for_pass(*id, latest, backlog);
            // A fold applies the runs' updates only to the cells that the log changes anyway.
            let is_thorough = pass.backlog.is_some() || torn_through.is_some();
            for (cells, parts) in &mut areas[..1 + usize::from(has_parity)] {
                let through = torn_through.unwrap_or(pass.through);
                let updates = (self.runs).updates_for((cells.area, backlog), stripe, through);
                let mut pages = match is_thorough {
                    true => self.pages_of_all(cells.area, &updates),
                    false => self.pages_of_all(cells.area, &self.log.updates_of(stripe, through)),
                };
                if is_thorough && cells.area == Area::Parity && backlog.has_gap(*id) {
                    pages = self.cx.geometry.all_pages();
                }
                if pages != 0 {
                    parts.push((cells.push(&self.cx.layout, stripe, pages), updates));
                }
            }
        }
        if areas.iter().all(|(_, parts)| parts.is_empty()) {
            return None;
        }
        self.segments.with_file(group, |file| {
            Cells::prefetch(areas.iter().map(|(cells, _)| cells), file);
        });
        self.cx.files.advance();
        Some(GroupPlan {
            group,
            areas,
            backlog: own_backlog,
        })
    }

    fn pages_of_all(&self, area: Area, updates: &[Logged]) -> u64 {
        let changed = updates.iter().map(|own| self.log.pages_changed(area, own));
        changed.fold(0, |all, pages| all | pages)
    }

    fn change_group(
        &self,
        pass: &FoldPass,
        plan: &mut GroupPlan,
        buffer: &mut Vec<u8>,
        unsynced: &mut Unsynced,
    ) -> Result<()> {
        let (id, through) = (self.cx.layout.segment_of(plan.group), pass.through);
        let _no_writers = self.segments.fold_lock(id);
        let current = self.segments.current(id);
        if !matches!(current, Ok(Some(_))) {
            // A reader that found the file in order may still need the frames that this pass drops.
            drop(self.segments.group_write_lock(plan.group));
        }
        let (segment, generation) = match current {
            Ok(Some(current)) => current,
            Ok(None) => {
                // The file misses this pass, so raise its generation in case it comes back.
                self.suspect_unless_intact(plan, through);
                return self.segments.raise(id, None, through, unsynced);
            }
            Err(error) if error.is_io() => {
                let cells = plan.areas.iter_mut().flat_map(|(all, _)| &mut all.cells);
                cells.for_each(|cell| cell.unreadable = true);
                self.suspect_unless_intact(plan, through);
                return self.cx.files.check();
            }
            Err(error) => return Err(error),
        };
        let (cx, place) = (&self.cx, (&*segment, plan.group));
        let write = |offset, bytes: &[u8]| self.columns.write_in_group(place, offset, bytes);
        for (cells, parts) in plan.areas.iter_mut().filter(|(_, own)| !own.is_empty()) {
            buffer.resize(cells.buffer_bytes().max(buffer.len()), 0);
            cells.load(&*segment.file, &cx.hasher, &cx.files.progress, buffer);
            let area = cells.area;
            let mut replay = Replay::new(&self.log, area, &self.cx.files.progress);
            for (range, updates) in parts {
                let cells = &mut cells.cells[range.clone()];
                if self.log.torn().through(cells[0].stripe.id).is_some() {
                    replay.mend(updates, cells, buffer);
                }
                if area == Area::Parity {
                    (pass.backlog.as_ref().unwrap_or(&plan.backlog)).note_gaps(cells);
                }
                replay.apply(updates, cells, buffer);
            }
            // Readers may come between the areas, since each cell's stamp says what it lacks.
            let _no_readers = self.segments.group_write_lock(plan.group);
            // A run may name a group that has been freed since. Writing there would take space again.
            if pass.backlog.is_none() || cells.entries_exist {
                cells.store(&write, &self.cx.hasher, buffer)?;
            }
        }
        self.space.compact_group(&segment, plan.group)?;
        self.suspect_unless_intact(plan, through);
        // Read the generation again, to notice an older copy that was put over the file meanwhile.
        let current = (self.segments.generation(&segment)).unwrap_or(Some(generation));
        if current.is_none() {
            self.segments.report_lost(id);
        }
        let current = current.map(|found| (segment.clone(), found));
        self.segments.raise(id, current, through, unsynced)
    }

    /// Marks the group for healing if a cell in use is not intact. The cells of a freed group are not
    /// in use: they have no entries, and the log has no updates for them.
    fn suspect_unless_intact(&self, plan: &GroupPlan, through: TxnId) {
        let is_in_use = |cell: &Cell| {
            cell.unreadable
                || cell.entry != Entry::default()
                || !self.log.updates_of(cell.stripe, through).is_empty()
        };
        let mut cells = plan.areas.iter().flat_map(|(all, _)| &all.cells);
        if cells.any(|cell| !cell.intact && is_in_use(cell)) {
            self.superblock.suspect(plan.group);
        }
    }
}

impl GroupPlan {
    fn note_unread(&self, unread: &mut Unread) {
        for (area, (cells, _)) in self.areas.iter().enumerate() {
            for cell in cells.cells.iter().filter(|cell| cell.unreadable) {
                unread.entry(cell.stripe.id).or_default()[area] |= 1 << cell.page;
            }
        }
    }
}
