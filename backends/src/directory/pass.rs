//! One pass over the segments, which adds updates to the stored cells, group by group.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::DirectoryBackend;
use super::cells::{Cell, Cells, Entry};
use super::defer::Sparse;
use super::deferred::{Backlog, Scope, Stripes};
use super::layout::Area;
use super::pending::{Logged, last_life};
use super::replay::Replay;
use super::segments::Unsynced;
use super::unread::Unread;
use super::write::MAX_UNSYNCED_SEGMENTS;
use crate::disk::Advice;
use crate::error::Result;
use crate::{Allocation, BackendError, GroupId, StripeId, StripeRef, TxnId};

/// Cells this close together are read and written by one call: a disk prefers that to two.
const GAP_BYTES: u64 = 8 << 10;
/// How many groups ahead of the pass the disk is kept reading.
const PREFETCH_GROUPS: usize = 16;

pub(super) struct Pass {
    through: TxnId,
    scope: Scope,
    /// Ascending.
    pub stripes: Vec<StripeId>,
    /// The groups whose parity it leaves alone.
    sparse: BTreeSet<GroupId>,
    /// For a sweep, what it adds. A fold looks that up for each group.
    backlog: Option<Backlog>,
}

/// One stripe's cells among those of its group, and its updates.
type Part = (Range<usize>, Vec<Logged>);

/// The cells that a pass changes in one group.
struct Plan {
    group: GroupId,
    /// Data and parity.
    areas: [(Cells, Vec<Part>); 2],
    backlog: Backlog,
}

impl DirectoryBackend {
    /// `sparse` are the groups that a deferring fold has put in its run, if that is known.
    pub(super) fn prepare_pass(
        &self,
        through: TxnId,
        scope: Scope,
        sparse: Option<Sparse>,
    ) -> Result<Pass> {
        let logged = self.stripes_through(through).into_iter();
        let mut stripes: BTreeSet<_> = logged.map(|stripe| stripe.id).collect();
        stripes.extend(self.torn.read().stripes.keys());
        let (mut groups, mut backlog) = (BTreeSet::new(), None);
        match &scope {
            Scope::All => {}
            Scope::Deferring => {
                groups = sparse.unwrap_or_else(|| self.sparse_groups(through)).groups
            }
            Scope::Sweep(range) => {
                let wanted = Stripes::all(range.clone());
                let found = self.backlog(&self.runs.hold(), &wanted, &self.files.progress);
                stripes.extend(found.updates.keys());
                stripes.extend(self.stripes_in_gaps(&found, range)?);
                stripes.retain(|id| range.contains(id));
                backlog = Some(found);
            }
        }
        Ok(Pass {
            through,
            scope,
            stripes: stripes.into_iter().collect(),
            sparse: groups,
            backlog,
        })
    }

    fn stripes_in_gaps(&self, backlog: &Backlog, range: &Range<StripeId>) -> Result<Vec<StripeId>> {
        if backlog.gaps.is_empty() {
            return Ok(Vec::new());
        }
        let segments = self.segments_in(range)?.into_iter();
        let ids = segments.flat_map(|id| {
            let Range { start, end } = self.layout.groups_of(id);
            let [start, end] = [start, end].map(|group| self.geometry.stripe(group, 0));
            start.max(range.start).0..end.min(range.end).0
        });
        Ok(ids
            .map(StripeId)
            .filter(|id| backlog.has_gap(*id))
            .collect())
    }

    /// Records the pass, so that a crash has it repeated, and makes it.
    pub(super) fn run_pass(&self, pass: &Pass) -> Result<Unread> {
        let mark = self.pending.read().mark;
        self.update_superblock(|superblock| {
            superblock.mark = superblock.mark.max(mark);
            superblock.folding = Some(pass.through);
            superblock.deferral.scope = pass.scope.clone();
        })?;
        self.files.vital(self.change_cells(pass))
    }

    pub(super) fn change_cells(&self, pass: &Pass) -> Result<Unread> {
        let group_of = |stripe: &StripeId| self.layout.group_of(*stripe);
        let mut plans = (pass.stripes)
            .chunk_by(|left, right| group_of(left) == group_of(right))
            .filter_map(|stripes| self.plan(pass, stripes));
        let mut ahead: VecDeque<_> = plans.by_ref().take(PREFETCH_GROUPS).collect();
        let (mut unsynced, mut buffer) = (Unsynced::new(), Vec::new());
        let mut unread = Unread::new();
        while let Some(mut plan) = ahead.pop_front() {
            ahead.extend(plans.next());
            self.change_group(pass, &mut plan, &mut buffer, &mut unsynced)?;
            plan.note_unread(&mut unread);
            self.files.advance();
            if ahead.is_empty() || unsynced.len() >= MAX_UNSYNCED_SEGMENTS {
                self.note_generations(self.sync_segments(std::mem::take(&mut unsynced))?);
            }
        }
        Ok(unread)
    }

    /// The last life of a stripe that an update up to `through` names. Without one, only a gap in
    /// a run can concern the stripe, and that does whatever its life.
    fn life_of(&self, id: StripeId, through: TxnId, backlog: &Backlog) -> StripeRef {
        let last = |chain: &Vec<Logged>| last_life(chain, through);
        let logged = self.pending.read().updates.get(&id).and_then(last);
        let allocation = Allocation::default();
        (logged.or_else(|| backlog.updates.get(&id).and_then(last)))
            .unwrap_or(StripeRef { id, allocation })
    }

    /// Finds the cells to change, if there are any, and starts reading them.
    fn plan(&self, pass: &Pass, stripes: &[StripeId]) -> Option<Plan> {
        let group = self.layout.group_of(stripes[0]);
        let has_parity = !pass.sparse.contains(&group);
        let mut own_backlog = Backlog::default();
        if has_parity && pass.backlog.is_none() {
            let wanted = Stripes::around(stripes.iter().copied());
            own_backlog = self.backlog(&self.runs.hold(), &wanted, &self.files.progress);
        }
        let backlog = pass.backlog.as_ref().unwrap_or(&own_backlog);
        let mut areas =
            [Area::Data, Area::Parity].map(|area| (Cells::new(area, GAP_BYTES), Vec::new()));
        for id in stripes {
            let torn_through = self.torn.read().through(*id);
            let stripe = self.life_of(
                *id,
                pass.through.max(torn_through.unwrap_or_default()),
                backlog,
            );
            // A fold brings in the runs only for the cells that it changes anyway.
            let is_thorough = pass.backlog.is_some() || torn_through.is_some();
            for (cells, parts) in &mut areas[..1 + usize::from(has_parity)] {
                let through = torn_through.unwrap_or(pass.through);
                let updates = self.updates_for((cells.area, backlog), stripe, through);
                let mut pages = match is_thorough {
                    true => self.pages_of_all(cells.area, &updates),
                    false => self.pages_of_all(cells.area, &self.updates_of(stripe, through)),
                };
                if is_thorough && cells.area == Area::Parity && backlog.has_gap(*id) {
                    pages = self.geometry.all_pages();
                }
                if pages != 0 {
                    parts.push((cells.push(&self.layout, stripe, pages), updates));
                }
            }
        }
        if areas.iter().all(|(_, parts)| parts.is_empty()) {
            return None;
        }
        self.with_file(group, |file| {
            areas.iter().for_each(|(cells, _)| cells.prefetch(file));
        });
        self.files.advance();
        Some(Plan {
            group,
            areas,
            backlog: own_backlog,
        })
    }

    fn pages_of_all(&self, area: Area, updates: &[Logged]) -> u64 {
        let changed = updates.iter().map(|own| self.pages_changed(area, own));
        changed.fold(0, |all, pages| all | pages)
    }

    fn change_group(
        &self,
        pass: &Pass,
        plan: &mut Plan,
        buffer: &mut Vec<u8>,
        unsynced: &mut Unsynced,
    ) -> Result<()> {
        let (id, through) = (self.layout.segment_of(plan.group), pass.through);
        let guard = self.segments.write_lock(id);
        let (segment, generation) = match self.segments.current(id) {
            Ok(Some(current)) => current,
            Ok(None) => {
                // Should the file come back, it has missed this pass.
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
        let write =
            |offset, bytes: &[u8]| self.write_in_group((&segment, plan.group), offset, bytes);
        for (cells, parts) in &mut plan.areas {
            buffer.resize(cells.buffer_bytes().max(buffer.len()), 0);
            cells.load(&*segment.file, &self.hasher, &self.files.progress, buffer);
            let (mut replay, area) = (
                Replay::new(self, cells.area, &self.files.progress),
                cells.area,
            );
            for (range, updates) in parts {
                let cells = &mut cells.cells[range.clone()];
                if self.torn.read().through(cells[0].stripe.id).is_some() {
                    replay.mend(updates, cells, buffer);
                }
                if area == Area::Parity {
                    (pass.backlog.as_ref().unwrap_or(&plan.backlog)).note_gaps(cells);
                }
                replay.apply(updates, cells, buffer);
            }
            // Runs outlive the groups that they change, whose space must not be taken again.
            if pass.backlog.is_none() || cells.has_entries() {
                cells.store(&write, &self.hasher, buffer)?;
            }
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
        // A few pages cost less to write with all the others, at the sync.
        if !pass.sparse.contains(&plan.group) {
            (segment.file).advise(Advice::WriteBack(self.layout.group_range(plan.group)));
        }
        Ok(())
    }

    /// A group whose space was returned is no suspect. The log then has no updates for it, and its
    /// cells have no entries.
    fn suspect_unless_intact(&self, plan: &Plan, through: TxnId) {
        let is_in_use = |cell: &Cell| {
            cell.unreadable
                || cell.entry != Entry::default()
                || !self.updates_of(cell.stripe, through).is_empty()
        };
        let mut cells = plan.areas.iter().flat_map(|(all, _)| &all.cells);
        if cells.any(|cell| !cell.intact && is_in_use(cell)) {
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
