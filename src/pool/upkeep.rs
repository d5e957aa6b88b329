//! What the pool does unasked: noticing loss, folding, healing, catching up and returning space.
//!
//! Three loops share the work, so that a site that hangs delays neither the probes nor a rebuild.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use mubfs_backends::{BackendError, GroupId, Health, LogState, TxnId};

use super::admit::fold_through;
use super::backoff::Backoff;
use super::error::{Result, at, refuse};
use super::link::{Answer, Lane, Runner};
use super::member::Member;
use super::suspects::stripes_of;
use super::{Pool, PoolError};

const TICK: Duration = Duration::from_millis(500);
/// After this long without a commit the logs are folded, and the disks can then rest.
const IDLE: Duration = Duration::from_secs(2);

/// How many groups are healed before the pool is put to use. The rest are left to the background.
const GROUPS_HEALED_AT_ONCE: usize = 2;

/// The threads, which end when `stop` is dropped.
#[derive(Default)]
pub(super) struct Upkeep {
    stop: Option<Sender<()>>,
    threads: Vec<JoinHandle<()>>,
}

/// Does a bounded piece of work, and says whether more is waiting.
type Step = fn(&Pool) -> Result<bool>;

const STEPS: [(&str, Step); 3] = [
    ("watch", Pool::watch_step),
    ("returns", |pool| match pool.is_writable() {
        true => pool.look_for_returns(false).map(|()| false),
        false => Ok(false),
    }),
    ("repair", Pool::repair_step),
];

impl Pool {
    pub(super) fn start_upkeep(self: &Arc<Self>) -> Result<()> {
        if let Runner::Inline = self.members.runner {
            return Ok(());
        }
        // Backends remember whole groups. A check narrows that to the stripes that are damaged.
        for _ in 0..if self.is_writable() {
            GROUPS_HEALED_AT_ONCE
        } else {
            0
        } {
            self.heal_step()?;
        }
        let (stop, stopped) = channel::bounded::<()>(0);
        let mut upkeep = self.upkeep.lock();
        upkeep.stop = Some(stop);
        for (name, step) in STEPS {
            let (pool, stopped) = (Arc::downgrade(self), stopped.clone());
            let run = move || {
                let mut pause = TICK;
                while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                    pause = match pool.upgrade().map(|pool| step(&pool)) {
                        None | Some(Err(PoolError::Failed(_))) => return,
                        Some(Ok(true)) => Duration::ZERO,
                        Some(Ok(false)) => TICK,
                        Some(Err(error)) => {
                            log::warn!("{error}");
                            20 * TICK
                        }
                    };
                }
            };
            let thread = std::thread::Builder::new().name(name.to_owned()).spawn(run);
            (upkeep.threads)
                .push(thread.or_else(|error| refuse(format!("cannot start a thread: {error}")))?);
        }
        Ok(())
    }

    /// Stops the loops. One that waits on a site that hangs is left behind; it holds no lock on
    /// a backend in use, and finds the pool closed.
    pub(super) fn stop_upkeep(&self) {
        let Upkeep { stop, threads } = std::mem::take(&mut *self.upkeep.lock());
        drop(stop);
        for thread in threads
            .into_iter()
            .filter(|t| t.thread().name() != Some(STEPS[1].0))
        {
            let _ = thread.join();
        }
    }

    /// For a pool opened with a seed: does one step of each kind of upkeep, and says whether more
    /// is waiting. Logs are folded only when nearly full; see `fold`.
    pub fn tend(&self) -> Result<bool> {
        self.probe_all();
        (STEPS.iter()).try_fold(false, |more, (_, step)| Ok(step(self)? | more))
    }

    /// Makes the backend of `column` fold its log now.
    pub fn fold(&self, column: usize) -> Result<()> {
        self.check_writable()?;
        let mut members = self.members.live();
        members.retain(|member| member.column.index() == column);
        self.fold_fully(&members)
    }

    /// Folds every log. A backend whose disk is too full for that keeps its log.
    pub(super) fn fold_all(&self) -> Result<()> {
        match self.fold_fully(&self.members.live()) {
            Err(error @ PoolError::Backend { .. }) => log::warn!("a log was not folded: {error}"),
            other => other?,
        }
        Ok(())
    }

    fn fold_fully(&self, members: &[Arc<Member>]) -> Result<()> {
        let committed = self.members.committed();
        let answers =
            (self.members).ask(members, Lane::Fold, |_| move |b| fold_through(b, committed));
        let mut outcome = Ok(());
        for (member, answer) in members.iter().zip(answers) {
            if matches!(answer, Err(BackendError::Full)) {
                outcome = Err(at(&*member.site)(BackendError::Full));
            }
            self.note_fold(member, answer);
        }
        self.check().and(outcome)
    }

    fn note_fold(&self, member: &Member, answer: Answer<LogState>) {
        // With its disk full the frames stay in the log, and the fold is tried again.
        if !matches!(answer, Err(BackendError::Full))
            && let Some(state) = self.members.accept(member, answer)
        {
            *member.log.lock() = state;
            let (folded, retries) = &mut *member.fold_retries.lock();
            match std::mem::replace(folded, state.folded) == state.folded {
                true => retries.fail(),
                false => *retries = Backoff::default(),
            }
        }
    }

    /// Starts a fold on each member that has none running and needs one.
    fn start_folds(&self, idle: bool) {
        let (committed, mut fill_percent) = (self.members.committed(), 0);
        for member in self.members.live() {
            let mut folding = member.folding.lock();
            let finished = folding
                .as_mut()
                .and_then(|ticket| member.link.poll(ticket, Duration::ZERO));
            if let Some(answer) = finished {
                *folding = None;
                self.note_fold(&member, answer);
            }
            let log = *member.log.lock();
            fill_percent = fill_percent.max(log.fill_percent);
            let idle = idle && member.fold_retries.lock().1.is_over(self.members.runner);
            if folding.is_none() && log.folded < committed && (idle || log.wants_fold()) {
                *folding = Some(member.link.submit(Lane::Fold, move |b| b.fold(committed)));
            }
        }
        self.pace.lock().fill_percent = fill_percent;
    }

    pub(super) fn after_commit(&self) {
        self.activity.lock().last_commit = Some(Instant::now());
        self.start_folds(false);
        // The background does this sooner. If it cannot keep up, writers wait here.
        if let Err(error) = self.index.write_back(3) {
            log::warn!("{error}");
        }
    }

    pub(super) fn note_probe(&self, member: &Member, answer: Answer<Health>) {
        let Some(mut health) = self.members.accept(member, answer) else {
            return;
        };
        let suspects = std::mem::take(&mut health.suspects);
        *member.health.lock() = health;
        if suspects.is_empty() {
            return;
        }
        // A blank backend is yet to be given everything past where it has come.
        let blank = |group: &GroupId| member.lacks_since(*group) == Some(TxnId(0));
        let allocator = self.allocator.lock();
        let groups = (suspects.into_iter()).flat_map(|range| allocator.offers.ids(range));
        let groups: Vec<_> = groups.filter(|group| !blank(group)).collect();
        drop(allocator);
        let mut suspects = self.suspects.lock();
        for group in groups {
            suspects.add(member.label, stripes_of(&self.geometry, group));
        }
        member.reports.fetch_add(1, Ordering::Relaxed);
        suspects.mark_unsaved(member.label);
    }

    /// Probes every member now, and waits for the answers.
    pub(super) fn probe_all(&self) {
        let members = self.members.live();
        self.unprobed_bytes.store(0, Ordering::Relaxed);
        let answers = self
            .members
            .ask(&members, Lane::Read, |_| |backend| backend.probe());
        (members.iter().zip(answers)).for_each(|(member, answer)| self.note_probe(member, answer));
    }

    fn watch_step(&self) -> Result<bool> {
        self.check()?;
        let is_threaded = matches!(self.members.runner, Runner::Threads(_));
        let members = if is_threaded {
            self.members.live()
        } else {
            Vec::new()
        };
        for member in &members {
            let submit = || member.link.submit(Lane::Read, |backend| backend.probe());
            member.probing.lock().get_or_insert_with(submit);
        }
        let mut unprobed_bytes = self.unprobed_bytes.load(Ordering::Relaxed);
        for member in &members {
            let mut probing = member.probing.lock();
            if let Some(answer) = probing
                .as_mut()
                .and_then(|ticket| member.link.poll(ticket, TICK / 20))
            {
                *probing = None;
                self.note_probe(member, answer);
            } else {
                unprobed_bytes = 0;
            }
        }
        let probed = |bytes: u64| Some(bytes.saturating_sub(unprobed_bytes));
        let _ = self
            .unprobed_bytes
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, probed);
        if self.check_writable().is_ok() {
            let last_commit = self.activity.lock().last_commit;
            self.start_folds(is_threaded && last_commit.is_none_or(|when| when.elapsed() >= IDLE));
        }
        Ok(false)
    }

    fn repair_step(&self) -> Result<bool> {
        if !self.is_writable() {
            return Ok(false);
        }
        self.check_writable()?;
        self.index.write_back(1)?;
        self.release_spare(matches!(self.members.runner, Runner::Inline));
        // A running scrub heals everything, and should be the one to report it.
        let healed = !self.scrubbing.is_locked() && (self.heal_step()? || self.retry_stuck()?);
        self.save_damage()?;
        let caught_up = match self.repairing.try_lock() {
            Some(mut repairing) => self.catch_up_step(&mut repairing)?.is_some(),
            None => false,
        };
        Ok(healed || caught_up)
    }
}
