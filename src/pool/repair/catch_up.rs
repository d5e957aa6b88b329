//! Bringing members that are behind up to date, group by group, while the pool is in use.
//!
//! A blank rebuild target is only the extreme case: it has missed everything. Each member records
//! how far it has come, so the work resumes after a crash.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mubfs_backends::{BackendError, GroupId};
use parking_lot::{Mutex, MutexGuard};

use super::Parts;
use super::heal::Healer;
use super::parcels::Repairs;
use super::restore::Restorer;
use crate::pool::error::Result;
use crate::pool::layout::{ChangedStripes, GroupRecord, Kind, Stripe, records};
use crate::pool::members::{Backoff, Lane, Member};
use crate::pool::{Control, Progress, RepairTraffic, Task};

/// How much work a crash may undo.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// Bounds a step that finds little to do.
const STEP_GROUPS: usize = 256;

/// Held by whoever is catching members up.
#[derive(Default)]
pub(super) struct Turn {
    /// When the first work was done that is not durable yet.
    unsaved_since: Option<Instant>,
}

/// The stripes of one step, by the mask of the targets that lack them.
#[derive(Default)]
struct Step {
    stripes: BTreeMap<u64, Vec<Stripe>>,
    /// Where the next step begins. `None` after the last group.
    next: Option<GroupId>,
}

pub(super) struct CatchUp {
    parts: Arc<Parts>,
    healer: Arc<Healer>,
    turn: Mutex<Turn>,
    traffic: Mutex<RepairTraffic>,
}

impl CatchUp {
    pub fn new(parts: Arc<Parts>, healer: Arc<Healer>) -> CatchUp {
        CatchUp {
            parts,
            healer,
            turn: Mutex::default(),
            traffic: Mutex::default(),
        }
    }

    pub fn traffic(&self) -> RepairTraffic {
        *self.traffic.lock()
    }

    pub fn progress(&self) -> Option<Progress> {
        let (live, allocator) = (self.parts.members.live(), &self.parts.allocator);
        let reached = live
            .iter()
            .filter_map(|m| Some(m.behind.lock().as_ref()?.next_group));
        let done: Vec<_> = reached
            .map(|next| allocator.count_groups_below(next))
            .collect();
        let group_bytes = self.parts.geometry.group_bytes(true);
        (!done.is_empty()).then(|| Progress {
            task: Task::Rebuild,
            done_bytes: done.iter().sum::<u64>() * group_bytes,
            total_bytes: done.len() as u64 * allocator.count_groups() * group_bytes,
        })
    }

    /// Waits until nobody else is catching members up, unless the caller is cancelled first.
    pub fn take_turn(&self, control: &Control) -> Result<MutexGuard<'_, Turn>> {
        loop {
            if let Some(turn) = self.turn.try_lock_for(Duration::from_millis(100)) {
                return Ok(turn);
            }
            control.check()?;
        }
    }

    /// Does a bounded part of the work, unless somebody else is at it. False if it did none.
    pub fn step_unless_busy(&self) -> Result<bool> {
        match self.turn.try_lock() {
            Some(mut turn) => Ok(self.step(&mut turn)?.is_some()),
            None => Ok(false),
        }
    }

    /// Does all of the work.
    pub fn finish(&self, turn: &mut Turn, control: &Control) -> Result<()> {
        let (started, mut rebuilt_bytes) = (Instant::now(), 0);
        for member in self.parts.members.live() {
            *member.import_retries.lock() = Backoff::default();
        }
        while let Some(bytes) = self.step(turn)? {
            rebuilt_bytes += bytes;
            control.pace(started, rebuilt_bytes)?;
        }
        Ok(())
    }

    /// Does a bounded part of the work. Returns the bytes rebuilt, or `None` if there was no work.
    fn step(&self, turn: &mut Turn) -> Result<Option<u64>> {
        self.parts.members.check_writable()?;
        let mut targets = self.parts.members.live();
        targets.retain(|member| !member.is_current());
        if self.import_where_needed()? {
            return Ok(Some(0));
        }
        targets.retain(|member| !member.health.lock().needs_metadata);
        if targets.is_empty() {
            return Ok(None);
        }
        let (next, rebuilt_bytes) = self.rebuild_step(&targets)?;
        if next.is_none() {
            self.make_current(&targets)?;
            return Ok(Some(rebuilt_bytes));
        }
        let unsaved_since = turn.unsaved_since.get_or_insert_with(Instant::now);
        if unsaved_since.elapsed() >= SAVE_INTERVAL || !self.parts.members.is_threaded() {
            self.save_progress(&targets);
            turn.unsaved_since = None;
        }
        Ok(Some(rebuilt_bytes))
    }

    /// Makes the repairs on `members` durable, together with how far each has come.
    pub fn save_progress(&self, members: &[Arc<Member>]) {
        self.parts.damage.save_suspects();
        self.parts.members.require(members, Lane::Write, |member| {
            let behind = *member.behind.lock();
            move |backend| backend.settle(behind)
        });
    }

    fn rebuild_step(&self, targets: &[Arc<Member>]) -> Result<(Option<GroupId>, u64)> {
        let view = self.parts.reader.view();
        let (step, at) = (self.plan_step(targets)?, self.parts.members.committed());
        let mut restorer = Restorer {
            parts: &self.parts,
            repairs: Repairs::new(at),
            traffic: RepairTraffic::default(),
        };
        let mut lost = Vec::new();
        for (mask, stripes) in &step.stripes {
            let lacking = mubfs_backends::bits(*mask).map(|place| targets[place].clone());
            let (lacking, before) = (lacking.collect::<Vec<_>>(), restorer.repairs.bytes());
            let left = restorer.rebuild_columns(stripes, &lacking)?;
            lost.extend(left.into_iter().map(|stripe| (stripe, *mask)));
            // Reed-Solomon downloads k columns however many it rebuilds.
            let column_bytes = (restorer.repairs.bytes() - before) / lacking.len() as u64;
            restorer.traffic.reed_solomon_bytes +=
                column_bytes * self.parts.geometry.code().needed() as u64;
        }
        let Restorer {
            repairs,
            mut traffic,
            ..
        } = restorer;
        traffic.rebuilt_bytes = repairs.bytes();
        // A target that may still hold cells that are out of date must not be taken for current.
        for (target, error) in repairs.write(&self.parts.members)?.unreliable {
            self.parts.members.fault(&target, error);
        }
        for target in targets.iter().filter(|target| target.is_live()) {
            if let (Some(behind), Some(next)) = (&mut *target.behind.lock(), step.next) {
                behind.next_group = behind.next_group.max(next);
            }
        }
        for (stripe, mask) in &lost {
            let lacking = mubfs_backends::bits(*mask).map(|place| &targets[place]);
            lacking.for_each(|target| self.parts.damage.suspect(target, stripe.reference.id));
        }
        // This finds out which of their pages are lost.
        self.healer.check_stripes(
            at,
            &Vec::from_iter(lost.into_iter().map(|(stripe, _)| stripe)),
        )?;
        drop(view);
        self.traffic.lock().add(&traffic);
        Ok((step.next, traffic.rebuilt_bytes))
    }

    fn plan_step(&self, targets: &[Arc<Member>]) -> Result<Step> {
        let reached = |target: &Arc<Member>| target.behind.lock().unwrap_or_default().next_group;
        let from = targets.iter().map(reached).min().unwrap_or_default();
        let groups = records::scan::<ChangedStripes>(
            &self.parts.index,
            Kind::ChangedStripes,
            from,
            STEP_GROUPS,
        )?;
        let (mut step, mut count) = (Step::default(), 0);
        for (group, changed) in groups {
            if count >= self.parts.reader.batch_stripes() {
                break;
            }
            step.next = Some(GroupId(group.0.saturating_add(1)));
            let sinces = targets.iter().map(|target| target.lacks_since(group));
            let masks: Vec<_> = sinces
                .map(|since| since.map_or(0, |txn| changed.after(txn)))
                .collect();
            if masks.iter().all(|mask| *mask == 0) {
                continue;
            }
            let record = GroupRecord::get(&self.parts.index, &self.parts.geometry, group)?;
            let record = record.ok_or_else(|| records::inconsistent(group))?;
            for (place, stripe) in record.stripes(&self.parts.geometry, group) {
                let lacking = masks
                    .iter()
                    .rfold(0, |all, mask| all << 1 | mask >> place & 1);
                if lacking != 0 {
                    step.stripes.entry(lacking).or_default().push(stripe);
                    count += 1;
                }
            }
        }
        Ok(step)
    }

    fn make_current(&self, targets: &[Arc<Member>]) -> Result<()> {
        self.parts.allocator.release_unused(targets);
        self.parts.damage.save_suspects();
        let recorded =
            (self.parts.members).require(targets, Lane::Write, |_| |backend| backend.settle(None));
        for (member, ()) in recorded {
            log::info!("backend {} is up to date", member.column);
            *member.behind.lock() = None;
        }
        self.parts.damage.reconsider();
        self.parts.writer.end_replacements()
    }

    /// Gives the metadata to members whose copy is missing or damaged. False if none got it.
    fn import_where_needed(&self) -> Result<bool> {
        let mut targets = self.parts.members.live();
        targets.retain(|member| {
            member.health.lock().needs_metadata
                && member
                    .import_retries
                    .lock()
                    .is_over(&self.parts.members.runner)
        });
        Ok(!targets.is_empty() && self.import_metadata(targets)? > 0)
    }

    /// Copies the metadata to `targets`, and returns how many got it.
    pub fn import_metadata(&self, mut targets: Vec<Arc<Member>>) -> Result<usize> {
        let tried = targets.clone();
        let copied = self.copy_metadata(&mut targets);
        let got_it = |member| copied.is_ok() && targets.iter().any(|own| Arc::ptr_eq(own, member));
        for member in &tried {
            let mut retries = member.import_retries.lock();
            match got_it(member) {
                true => *retries = Backoff::default(),
                false => retries.fail(),
            }
        }
        copied.map(|()| targets.len())
    }

    /// Drops those from `targets` that fail.
    fn copy_metadata(&self, targets: &mut Vec<Arc<Member>>) -> Result<()> {
        let mut bytes = 0;
        let keep_going = |targets: &mut Vec<Arc<Member>>, answers: Vec<_>| {
            let mut answers = answers.into_iter();
            targets.retain(|member| match answers.next() {
                // A current member is still worth having without a good copy of its own.
                Some(Err(BackendError::Full)) if member.is_current() => false,
                answer => answer
                    .and_then(|answer| self.parts.members.accept(member, answer))
                    .is_some(),
            });
        };
        let begun = self
            .parts
            .members
            .ask(targets, Lane::Fold, |_| |backend| backend.begin_import());
        keep_going(targets, begun);
        let mut from = Some(Vec::new());
        while let Some(key) = from.filter(|_| !targets.is_empty()) {
            let scan = self.parts.members.scan_metadata(&key)?;
            let answers = self.parts.members.ask(targets, Lane::Fold, |_| {
                let scan = scan.clone();
                move |backend| backend.import_metadata(&scan)
            });
            keep_going(targets, answers);
            bytes += (scan.entries.as_bytes().len() * targets.len()) as u64;
            from = scan.next;
        }
        for member in targets.iter() {
            self.parts.members.finish_probe(member);
            member.health.lock().needs_metadata = false;
        }
        self.traffic.lock().metadata_bytes += bytes;
        self.parts.members.check()
    }
}
