//! Bringing members that are behind up to date, group by group, while the pool is in use.
//!
//! A blank rebuild target is only the extreme case: it has missed everything. Each member records
//! how far it has come, so the work resumes after a crash.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mubfs_backends::{BackendError, GroupId};
use parking_lot::{Mutex, MutexGuard};

use super::Parts;
use super::ahead::TargetRoom;
use super::courtesy::Courtesy;
use super::heal::Healer;
use super::series::Series;
use crate::pool::error::Result;
use crate::pool::members::{Lane, Member};
use crate::pool::{Control, Progress, RepairTraffic, Task};

/// How much work a crash may undo. Each save costs a hard disk several seeks, so the interval doubles as the
/// work goes on.
const SAVE_INTERVALS: [Duration; 3] = [
    Duration::from_secs(2),
    Duration::from_secs(4),
    Duration::from_secs(8),
];

/// Held by whoever is catching members up.
#[derive(Default)]
pub(super) struct Turn {
    /// When the first work was done that is not durable yet.
    unsaved_since: Option<Instant>,
    saves: usize,
    room: TargetRoom,
    /// Whether the caller has asked for forwarding, whatever the pool was opened with.
    forwards: bool,
}

impl Turn {
    fn is_save_due(&self) -> bool {
        let interval = SAVE_INTERVALS[self.saves.min(SAVE_INTERVALS.len() - 1)];
        (self.unsaved_since).is_some_and(|since| since.elapsed() >= interval)
    }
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
        let reached = live.iter().filter_map(|m| {
            let next_group = m.behind.lock().as_ref()?.next_group;
            // Count what an earlier run has done, since going over that again takes almost no time.
            Some(next_group.max(m.earlier_progress.lock().next_group))
        });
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
            Some(mut turn) => Ok(self.step(&mut turn, &|| false)?.is_some()),
            None => Ok(false),
        }
    }

    /// Does all of the work.
    pub fn finish(&self, turn: &mut Turn, control: &Control) -> Result<()> {
        turn.forwards = control.forward;
        let outcome = self.take_all_steps(turn, control);
        if std::mem::take(&mut turn.forwards) {
            self.parts.members.disconnect_targets();
        }
        outcome
    }

    fn take_all_steps(&self, turn: &mut Turn, control: &Control) -> Result<()> {
        let (started, mut rebuilt_bytes) = (Instant::now(), 0);
        for member in self.parts.members.live() {
            member.import_retries.lock().reset();
        }
        // Pacing sleeps between steps, and a simulation wants progress saved after each batch.
        let is_hurried = control.rate_bytes.is_none() && self.parts.members.is_threaded();
        let may_go_on = || is_hurried && control.check().is_ok();
        while let Some(bytes) = self.step(turn, &may_go_on)? {
            rebuilt_bytes += bytes;
            control.pace(started, rebuilt_bytes)?;
        }
        Ok(())
    }

    /// Does a bounded part of the work. Returns the bytes rebuilt, or `None` if there was no work.
    /// It does one batch, and more only while `may_go_on`.
    fn step(&self, turn: &mut Turn, may_go_on: &dyn Fn() -> bool) -> Result<Option<u64>> {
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
        (self.parts.members).connect_targets(&targets, turn.forwards);
        let courtesy = Courtesy::begin(&self.parts);
        let (next, rebuilt_bytes) =
            self.rebuild_batches(turn, &targets, &|| may_go_on() && !courtesy.is_pool_busy())?;
        match next {
            Some(_) => courtesy.give_way(),
            None => {
                *turn = Turn {
                    forwards: turn.forwards,
                    ..Turn::default()
                };
                self.make_current(&targets)?;
            }
        }
        Ok(Some(rebuilt_bytes))
    }

    /// Returns where the next batch begins, if one does, and the bytes rebuilt. The batches share a view, so
    /// a commit that waits for it ends the series.
    fn rebuild_batches(
        &self,
        turn: &mut Turn,
        targets: &[Arc<Member>],
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<(Option<GroupId>, u64)> {
        let _view = self.parts.reader.long_view();
        let mut series = Series::new(&self.parts, targets, &self.healer, &self.traffic);
        let reached = |target: &Arc<Member>| target.behind.lock().unwrap_or_default().next_group;
        let mut from = targets.iter().map(reached).min().unwrap_or_default();
        loop {
            turn.unsaved_since.get_or_insert_with(Instant::now);
            turn.room.provide(&self.parts, targets, from)?;
            let Some(next) = series.add_batch(from)? else {
                return Ok((None, series.finish()?));
            };
            let is_last = !may_go_on()
                || self.parts.reader.is_commit_waiting()
                || targets.iter().any(|target| !target.is_live());
            let rebuilt_bytes = is_last.then(|| series.finish()).transpose()?;
            if turn.is_save_due() || !self.parts.members.is_threaded() {
                series.save_progress();
                (self.parts.members).review_links(targets, turn.forwards);
                (turn.unsaved_since, turn.saves) = (None, turn.saves + 1);
            }
            match rebuilt_bytes {
                Some(bytes) => return Ok((Some(next), bytes)),
                None => from = next,
            }
        }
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
                && self.parts.members.may_retry(&member.import_retries.lock())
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
                true => retries.reset(),
                false => retries.fail(Instant::now()),
            }
        }
        copied.map(|()| targets.len())
    }

    /// Drops those from `targets` that fail.
    fn copy_metadata(&self, targets: &mut Vec<Arc<Member>>) -> Result<()> {
        let (members, mut traffic) = (&self.parts.members, RepairTraffic::default());
        let keep_going = |targets: &mut Vec<Arc<Member>>, answers: Vec<_>| {
            let mut answers = answers.into_iter();
            targets.retain(|member| match answers.next() {
                // A current member with no room for the metadata is not faulted, since its data is
                // still good.
                Some(Err(BackendError::Full)) if member.is_current() => false,
                Some(answer) => members.accept(member, answer).is_some(),
                None => false,
            });
        };
        let begun = members.ask(targets, Lane::Fold, |_| |backend| backend.begin_import());
        keep_going(targets, begun);
        let mut from = Some(Vec::new());
        while let Some(key) = from.filter(|_| !targets.is_empty()) {
            let scan = members.scan_metadata(&key)?;
            let answers = members.ask(targets, Lane::Fold, |_| {
                let scan = scan.clone();
                move |backend| backend.import_metadata(&scan)
            });
            keep_going(targets, answers);
            let bytes = scan.entries.as_bytes().len() as u64;
            traffic.client_fetched_bytes += bytes;
            traffic.metadata_bytes += bytes * targets.len() as u64;
            from = scan.next;
        }
        for member in targets.iter() {
            members.finish_probe(member);
            member.health.lock().needs_metadata = false;
        }
        traffic.client_sent_bytes = traffic.metadata_bytes;
        self.traffic.lock().add(&traffic);
        members.check()
    }
}
