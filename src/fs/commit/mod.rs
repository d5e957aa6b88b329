//! When and how the collected changes commit.
//!
//! A commit empties the write buffer into a transaction under the state lock and does its I/O
//! outside it, so writers fill the next buffer meanwhile.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::state::State;
use super::{Filesystem, FsError, InodeNumber, Result};

/// A commit starts when nothing has changed for this long.
const QUIET_TIME: Duration = Duration::from_millis(100);
/// A commit starts when the oldest change has waited this long.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// The longest that a sync waits for others to share its commit.
const LONGEST_GATHERING: Duration = Duration::from_millis(1);

/// Which lost writes a sync reports.
#[derive(Clone, Copy)]
enum Report {
    Nothing,
    File(InodeNumber),
    Everything,
}

struct Waiter {
    report: Report,
    answer: Box<dyn FnOnce(Result<()>) + Send>,
}

/// What the committer thread has been asked to do.
#[derive(Default)]
pub(super) struct Schedule {
    has_committer: bool,
    stopping: bool,
    /// Whether to commit without waiting for the timers.
    urgent: bool,
    /// The times of the oldest and the newest change that no transaction has taken.
    changes: Option<(Instant, Instant)>,
    waiters: Vec<Waiter>,
}

/// The syncs expected back soon. Without waiting a moment for them, writers that each sync in a
/// loop split into two groups that commit in turns.
struct Gathering {
    waiters: usize,
    until: Instant,
}

impl Schedule {
    /// When the next commit is due, if there is anything to commit.
    fn due(&self, now: Instant, gathering: &Gathering) -> Option<Instant> {
        if self.urgent || self.waiters.len() >= gathering.waiters.max(1) {
            Some(now)
        } else if !self.waiters.is_empty() {
            Some(gathering.until)
        } else {
            let (oldest, newest) = self.changes?;
            Some((oldest + LONGEST_WAIT).min(newest + QUIET_TIME))
        }
    }
}

impl Filesystem {
    /// Makes every change so far durable.
    pub fn sync(&self) -> Result<()> {
        self.wait_for_commit(Report::Everything)
    }

    /// Like [`Self::sync`], but reports only the writes that `inode` lost to damage.
    pub fn sync_inode(&self, inode: InodeNumber) -> Result<()> {
        self.wait_for_commit(Report::File(inode))
    }

    /// Like [`Self::sync_inode`], but leaves the waiting to the background thread, which calls
    /// `answer`. That must not call back into the filesystem.
    pub fn sync_inode_then(
        &self,
        inode: InodeNumber,
        answer: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        self.request_commit(Waiter {
            report: Report::File(inode),
            answer: Box::new(answer),
        });
    }

    /// Makes every change so far durable, leaving lost writes for a sync to report.
    pub(super) fn flush(&self) -> Result<()> {
        self.wait_for_commit(Report::Nothing)
    }

    fn wait_for_commit(&self, report: Report) -> Result<()> {
        let (sender, receiver) = mpsc::sync_channel(1);
        let answer = Box::new(move |outcome| drop(sender.send(outcome)));
        self.request_commit(Waiter { report, answer });
        receiver.recv().unwrap_or(Err(FsError::Closed))
    }

    fn request_commit(&self, waiter: Waiter) {
        if !self.pool.is_writable() {
            return (waiter.answer)(self.lock().map(drop));
        }
        let mut state = self.state.lock();
        state.schedule.waiters.push(waiter);
        let has_committer = state.schedule.has_committer;
        drop(state);
        if has_committer {
            self.work_arrived.notify_one();
        } else {
            self.commit();
        }
    }

    /// Locks the state once the next transaction has room for an operation that adds `pages`.
    pub(super) fn admit(&self, pages: u64) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        loop {
            self.check_writable()?;
            state.check()?;
            if state.admits(pages) {
                return Ok(state);
            }
            if state.schedule.has_committer {
                state.schedule.urgent = true;
                self.work_arrived.notify_one();
                self.buffer_emptied.wait(&mut state);
            } else {
                MutexGuard::unlocked(&mut state, || self.commit());
            }
        }
    }

    /// Starts or moves the commit timers after a change.
    pub(super) fn note_change(&self, state: &mut State) {
        if !state.schedule.has_committer || state.schedule.urgent {
            return;
        }
        let now = Instant::now();
        let oldest = state.schedule.changes.map(|(oldest, _)| oldest);
        state.schedule.changes = Some((oldest.unwrap_or(now), now));
        state.schedule.urgent = state.is_half_full() || !state.doomed.is_empty();
        if oldest.is_none() || state.schedule.urgent {
            self.work_arrived.notify_one();
        }
    }

    pub(super) fn start_committer(self: &Arc<Self>) -> Result<()> {
        let mut state = self.state.lock();
        let filesystem = Arc::clone(self);
        let thread = std::thread::Builder::new()
            .name("committer".into())
            .spawn(move || filesystem.run_committer())
            .map_err(|error| FsError::Thread(Arc::new(error)))?;
        state.schedule.has_committer = true;
        *self.committer.lock() = Some(thread);
        Ok(())
    }

    pub(super) fn stop_committer(&self) {
        let Some(thread) = self.committer.lock().take() else {
            return;
        };
        self.state.lock().schedule.stopping = true;
        self.work_arrived.notify_one();
        if let Err(panic) = thread.join() {
            std::panic::resume_unwind(panic);
        }
    }

    fn run_committer(&self) {
        let mut gathering = Gathering {
            waiters: 0,
            until: Instant::now(),
        };
        while self.wait_until_due(&gathering) {
            let started = Instant::now();
            let waiters = self.commit();
            let until = Instant::now() + (started.elapsed() / 2).min(LONGEST_GATHERING);
            gathering = Gathering { waiters, until };
        }
        // Answers whoever asked before `has_committer` was cleared.
        self.commit();
    }

    /// Sleeps until a commit is due, or returns false when the thread is to stop.
    fn wait_until_due(&self, gathering: &Gathering) -> bool {
        let mut state = self.state.lock();
        while !state.schedule.stopping {
            let now = Instant::now();
            match state.schedule.due(now, gathering) {
                Some(due) if due <= now => return true,
                Some(due) => _ = self.work_arrived.wait_until(&mut state, due),
                None => self.work_arrived.wait(&mut state),
            }
        }
        state.schedule.has_committer = false;
        false
    }

    /// Commits and answers the waiting syncs. Returns how many waited, in time for it or not.
    fn commit(&self) -> usize {
        let committing = self.committing.lock();
        let mut waiters = Vec::new();
        let outcome = self.run_transaction(&mut waiters);
        let mut state = self.state.lock();
        if let Err(error) = &outcome {
            // A pool that takes no more writes may still serve reads, and those see the buffer.
            if self.pool.check().is_err() || self.pool.check_writable().is_ok() {
                state.fail(error);
                state.buffer.take();
            }
            self.start_next_buffer(&mut state, &mut waiters);
        }
        let waiting = waiters.len() + state.schedule.waiters.len();
        let answers: Vec<_> = waiters
            .into_iter()
            .map(|waiter| {
                (
                    waiter.answer,
                    state.take_outcome(waiter.report).and(outcome.clone()),
                )
            })
            .collect();
        drop((state, committing));
        for (answer, outcome) in answers {
            answer(outcome);
        }
        waiting
    }

    fn run_transaction(&self, waiters: &mut Vec<Waiter>) -> Result<()> {
        self.lock().map(drop)?;
        let mut transaction = self.pool.begin()?;
        let staged = {
            let mut state = self.lock()?;
            let staged = state.irrevocably(|state| state.stage(&mut transaction))?;
            self.start_next_buffer(&mut state, waiters);
            state.schedule.urgent = !state.doomed.is_empty();
            state.reclaim()?;
            staged
        };
        let refused = transaction.prepare()?;
        if !refused.is_empty() {
            let view = self.pool.view();
            let mut state = self.lock()?;
            state.irrevocably(|state| state.rescue(&view, &mut transaction, staged, refused))?;
            self.buffer_emptied.notify_all();
        }
        Ok(transaction.commit()?)
    }

    fn start_next_buffer(&self, state: &mut State, waiters: &mut Vec<Waiter>) {
        waiters.append(&mut state.schedule.waiters);
        state.schedule.changes = None;
        state.schedule.urgent = false;
        self.buffer_emptied.notify_all();
    }
}

impl State {
    /// What a sync is told after its commit. Each lost write is reported once.
    fn take_outcome(&mut self, report: Report) -> Result<()> {
        self.check()?;
        let any_lost = match report {
            Report::Nothing => false,
            Report::File(file) => self.lost_writes.remove(&file),
            Report::Everything => !std::mem::take(&mut self.lost_writes).is_empty(),
        };
        if any_lost {
            Err(FsError::WriteLost)
        } else {
            Ok(())
        }
    }
}
