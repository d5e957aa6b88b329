//! When the next commit is due, and which syncs wait for it.

use std::time::{Duration, Instant};

use super::State;
use crate::fs::{FsError, InodeNumber, Result};

/// A commit starts when nothing has changed for this long.
const QUIET_TIME: Duration = Duration::from_millis(100);
/// A commit starts when the oldest change has waited this long.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// A commit that takes longer than this for each scattered page is waiting for seeks.
const SLOW_PAGE: Duration = Duration::from_micros(80);
/// No commit counts as slow before this.
pub(in crate::fs) const SLOW_COMMIT: Duration = Duration::from_millis(80);

/// Which lost writes a sync reports.
#[derive(Clone, Copy)]
pub(in crate::fs) enum LossesToReport {
    Nothing,
    File(InodeNumber),
    Everything,
}

pub(in crate::fs) struct Waiter {
    pub report: LossesToReport,
    pub answer: Box<dyn FnOnce(Result<()>) + Send>,
}

/// What the committer thread has been asked to do.
#[derive(Default)]
pub(in crate::fs) struct Schedule {
    pub has_thread: bool,
    pub stopping: bool,
    /// Whether a `Pause` keeps everything from changing, as while a snapshot is taken.
    pub is_paused: bool,
    /// Whether a transaction has taken changes and not committed them yet.
    pub has_staged: bool,
    /// From when on the commit under way counts as slow.
    pub slow_from: Option<Instant>,
    /// How long the last commit took.
    pub last_commit: Duration,
    /// Whether to commit without waiting for the timers.
    pub urgent: bool,
    /// The times of the oldest and the newest change that no transaction has taken.
    pub changes: Option<(Instant, Instant)>,
    /// The same for the changes in a transaction that is open for more.
    pub stream: Option<(Instant, Instant)>,
    pub waiters: Vec<Waiter>,
    /// When to try again, if an outage kept the last commit from finishing. No change is admitted
    /// meanwhile, since the interrupted transaction may have to take it in.
    pub retry: Option<Instant>,
}

/// Group commit: how many syncs the next commit waits for, and until when. Without this wait,
/// writers that each sync in a loop split into two groups that commit in turns.
pub(in crate::fs) struct GroupCommit {
    pub waiters: usize,
    pub until: Instant,
}

impl GroupCommit {
    pub fn none() -> GroupCommit {
        let (waiters, until) = (0, Instant::now());
        GroupCommit { waiters, until }
    }
}

impl Schedule {
    /// Call this as a commit of so many `scattered_pages` begins.
    pub fn time_commit(&mut self, scattered_pages: u64) {
        let usual = SLOW_PAGE.mul_f64(scattered_pages as f64).max(SLOW_COMMIT);
        self.slow_from = self.has_thread.then(|| Instant::now() + usual);
    }

    /// Behind a slow commit, scattered overwrites may fill the whole buffer. The next commit then reads all
    /// their old pages in one pass over the disks.
    pub fn is_commit_slow(&self) -> bool {
        self.slow_from.is_some_and(|when| when <= Instant::now())
    }

    pub fn retry_later(&mut self) {
        self.retry = Some(Instant::now() + LONGEST_WAIT);
    }

    /// Call this when a commit has ended. The changes that waited for it count as made now. Otherwise a slow
    /// commit would use up their `LONGEST_WAIT`, and they could not start a stream.
    pub fn end_commit(&mut self, took: Duration) {
        (self.has_staged, self.last_commit) = (false, took);
        if self.urgent {
            self.changes = self.changes.map(|_| (Instant::now(), Instant::now()));
        }
    }

    /// The times of the oldest and the newest change whose commit has not begun.
    pub fn unsent_changes(&self) -> Option<(Instant, Instant)> {
        let both = [self.stream, self.changes].into_iter().flatten();
        both.reduce(|(oldest, _), (_, newest)| (oldest, newest))
    }

    /// When the next commit is due, if there is anything to commit.
    pub fn due(&self, now: Instant, gathering: &GroupCommit) -> Option<Instant> {
        if self.urgent || self.waiters.len() >= gathering.waiters.max(1) {
            Some(now)
        } else if !self.waiters.is_empty() {
            Some(gathering.until)
        } else if self.retry.is_some() {
            self.retry
        } else {
            let (oldest, newest) = self.unsent_changes()?;
            Some((oldest + LONGEST_WAIT).min(newest + QUIET_TIME))
        }
    }
}

impl State {
    /// Whether the buffer has filled before any timer ran out, so that more is likely to follow at once.
    pub fn is_streaming(&self) -> bool {
        self.schedule.has_thread
            && (self.schedule.unsent_changes())
                .is_some_and(|(oldest, _)| oldest.elapsed() < LONGEST_WAIT)
            && self.buffer.pages() >= self.pool.budget().dirty_pages / 2
    }

    /// What a sync is told after its commit. Each lost write is reported once.
    pub fn take_outcome(&mut self, report: LossesToReport) -> Result<()> {
        self.check()?;
        let any_lost = match report {
            LossesToReport::Nothing => false,
            LossesToReport::File(file) => self.lost_writes.remove(&file),
            LossesToReport::Everything => !std::mem::take(&mut self.lost_writes).is_empty(),
        };
        if any_lost {
            Err(FsError::WriteLost)
        } else {
            Ok(())
        }
    }
}
