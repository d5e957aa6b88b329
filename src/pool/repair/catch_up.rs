//! Bringing members that are behind up to date, group by group, while the pool is in use.
//!
//! A blank rebuild target is only the extreme case: it has missed everything. Each member records
//! how far it has come, so the work resumes after a crash.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mubfs_backends::{BackendError, GroupId};
use parking_lot::MutexGuard;

use super::address::Stripe;
use super::backoff::Backoff;
use super::error::Result;
use super::history::Touched;
use super::link::{Lane, Runner};
use super::member::Member;
use super::records::{self, GroupRecord, Kind};
use super::restore::Repairs;
use super::{Control, Pool, RepairTraffic};

/// How much work a crash may undo.
const SETTLE_INTERVAL: Duration = Duration::from_secs(2);
/// Bounds a step that finds little to do.
const STEP_GROUPS: usize = 256;

/// Held by whoever is catching members up.
#[derive(Default)]
pub(super) struct Repairing {
    settled: Option<Instant>,
}

/// The stripes of one step, by the mask of the targets that lack them.
#[derive(Default)]
struct Step {
    stripes: BTreeMap<u64, Vec<Stripe>>,
    /// Where the next step begins. `None` after the last group.
    next: Option<GroupId>,
}

impl Pool {
    /// Waits until nobody else is catching members up, unless the caller is cancelled first.
    pub(super) fn wait_to_repair(&self, control: &Control) -> Result<MutexGuard<'_, Repairing>> {
        loop {
            if let Some(turn) = self.repairing.try_lock_for(Duration::from_millis(100)) {
                return Ok(turn);
            }
            control.check()?;
        }
    }

    /// Does a bounded part of the work. Returns the bytes rebuilt, or `None` if there was no work.
    pub(super) fn catch_up_step(&self, repairing: &mut Repairing) -> Result<Option<u64>> {
        self.check_writable()?;
        let mut targets = self.members.live();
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
            self.finish_catch_up(&targets)?;
            return Ok(Some(rebuilt_bytes));
        }
        let settled = repairing.settled.get_or_insert_with(Instant::now);
        if settled.elapsed() >= SETTLE_INTERVAL || matches!(self.members.runner, Runner::Inline) {
            self.settle(&targets);
            repairing.settled = None;
        }
        Ok(Some(rebuilt_bytes))
    }

    /// Makes the repairs on `members` durable, together with how far each has come.
    pub(super) fn settle(&self, members: &[Arc<Member>]) {
        self.save_suspects();
        self.members.require(members, Lane::Write, |member| {
            let behind = *member.behind.lock();
            move |backend| backend.settle(behind)
        });
    }

    fn rebuild_step(&self, targets: &[Arc<Member>]) -> Result<(Option<GroupId>, u64)> {
        let view = self.view();
        let (step, at) = (self.plan_step(targets)?, self.members.committed());
        let (mut repairs, mut traffic) = (Repairs::new(at), RepairTraffic::default());
        let mut lost = Vec::new();
        for (mask, stripes) in &step.stripes {
            let lacking = mubfs_backends::bits(*mask).map(|place| targets[place].clone());
            let (lacking, before) = (lacking.collect::<Vec<_>>(), repairs.bytes());
            let left = self.rebuild_columns(stripes, &lacking, &mut repairs, &mut traffic)?;
            lost.extend(left.into_iter().map(|stripe| (stripe, *mask)));
            // Reed-Solomon downloads k columns however many it rebuilds.
            let column_bytes = (repairs.bytes() - before) / lacking.len() as u64;
            traffic.reed_solomon_bytes += column_bytes * self.geometry.code().needed() as u64;
        }
        traffic.rebuilt_bytes = repairs.bytes();
        // A target that may still hold cells that are out of date must not be taken for current.
        for (target, error) in self.write_repairs(repairs)?.unreliable {
            self.members.fault(&target, error);
        }
        for target in targets.iter().filter(|target| target.is_live()) {
            if let (Some(behind), Some(next)) = (&mut *target.behind.lock(), step.next) {
                behind.next_group = behind.next_group.max(next);
            }
        }
        for (stripe, mask) in &lost {
            let lacking = mubfs_backends::bits(*mask).map(|place| &targets[place]);
            lacking.for_each(|target| self.suspect_stripe(target, stripe.reference.id));
        }
        // This finds out which of their pages are lost.
        self.check_stripes(
            at,
            &Vec::from_iter(lost.into_iter().map(|(stripe, _)| stripe)),
        )?;
        drop(view);
        self.activity.lock().stats.repair.add(&traffic);
        Ok((step.next, traffic.rebuilt_bytes))
    }

    fn plan_step(&self, targets: &[Arc<Member>]) -> Result<Step> {
        let reached = |target: &Arc<Member>| target.behind.lock().unwrap_or_default().next_group;
        let from = targets.iter().map(reached).min().unwrap_or_default();
        let groups = records::scan::<Touched>(&self.index, Kind::Touched, from, STEP_GROUPS)?;
        let (mut step, mut count) = (Step::default(), 0);
        for (group, touched) in groups {
            if count >= self.batch_stripes() {
                break;
            }
            step.next = Some(GroupId(group.0.saturating_add(1)));
            let sinces = targets.iter().map(|target| target.lacks_since(group));
            let masks: Vec<_> = sinces
                .map(|since| since.map_or(0, |txn| touched.after(txn)))
                .collect();
            if masks.iter().all(|mask| *mask == 0) {
                continue;
            }
            let record = GroupRecord::get(&self.index, &self.geometry, group)?;
            let record = record.ok_or_else(|| records::inconsistent(group))?;
            for (place, stripe) in record.stripes(&self.geometry, group) {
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

    fn finish_catch_up(&self, targets: &[Arc<Member>]) -> Result<()> {
        self.release_all_gaps(targets);
        self.save_suspects();
        let settled =
            (self.members).require(targets, Lane::Write, |_| |backend| backend.settle(None));
        for (member, ()) in settled {
            log::info!("backend {} is up to date", member.column);
            *member.behind.lock() = None;
        }
        self.reconsider_damage();
        self.end_replacement()
    }

    /// Retires a backend whose successor is complete, or a successor that is gone.
    pub(super) fn end_replacement(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        let seats = self.members.epoch.read().seats().len();
        if seats > self.geometry.code().columns() {
            self.change_epoch(&mut writer)?;
        }
        Ok(())
    }

    /// Gives the metadata to members whose copy is missing or damaged. False if none got it.
    fn import_where_needed(&self) -> Result<bool> {
        let mut targets = self.members.live();
        targets.retain(|member| {
            member.health.lock().needs_metadata
                && member.import_retries.lock().is_over(self.members.runner)
        });
        Ok(!targets.is_empty() && self.import_metadata(targets)? > 0)
    }

    /// Copies the metadata to `targets`, and returns how many got it.
    pub(super) fn import_metadata(&self, mut targets: Vec<Arc<Member>>) -> Result<usize> {
        (targets.iter()).for_each(|member| member.import_retries.lock().fail());
        let mut bytes = 0;
        let keep_going = |targets: &mut Vec<Arc<Member>>, answers: Vec<_>| {
            let mut answers = answers.into_iter();
            targets.retain(|member| match answers.next() {
                // A current member is still worth having without a good copy of its own.
                Some(Err(BackendError::Full)) if member.is_current() => false,
                answer => answer
                    .and_then(|answer| self.members.accept(member, answer))
                    .is_some(),
            });
        };
        let begun = self
            .members
            .ask(&targets, Lane::Fold, |_| |backend| backend.begin_import());
        keep_going(&mut targets, begun);
        let mut from = Some(Vec::new());
        while let Some(key) = from.filter(|_| !targets.is_empty()) {
            let scan = self.members.scan_metadata(&key)?;
            let answers = self.members.ask(&targets, Lane::Fold, |_| {
                let scan = scan.clone();
                move |backend| backend.import_metadata(&scan)
            });
            keep_going(&mut targets, answers);
            bytes += (scan.entries.as_bytes().len() * targets.len()) as u64;
            from = scan.next;
        }
        for member in &targets {
            // A probe that is under way would report the old state.
            let mut probing = member.probing.lock();
            if let Some(ticket) = probing.take() {
                self.note_probe(member, member.link.wait(ticket));
            }
            member.health.lock().needs_metadata = false;
            *member.import_retries.lock() = Backoff::default();
        }
        self.activity.lock().stats.repair.metadata_bytes += bytes;
        self.check().map(|()| targets.len())
    }
}
