//! When and how the collected changes commit.
//!
//! An operation enters through `Committer::admit`, which waits while the next transaction is full.
//! Those that must not wait, such as reads and releases, skip or defer their changes instead.
//! A commit is started by a sync, a half-full buffer or a timer, and goes in this order:
//!
//! 1. Under the state lock, the write buffer and the changed inodes are *staged*: handed to a
//!    transaction, which gives new blocks their addresses and is sealed. During a stream of new data
//!    this step is repeated, for buffer after buffer.
//! 2. Without that lock, the pool reads the old contents of the pages to update in place.
//! 3. Blocks that it cannot update, because of damage, are moved and staged again.
//! 4. The pool commits, and meanwhile starts on step 2 for what has been buffered since. The waiting syncs are
//!    answered with no lock held.
//!
//! Writers fill the next buffer from step 2 on. Without the background thread, whoever needs a
//! commit runs it.
//!
//! If the pool has an outage in steps 2 to 4, the transaction is parked and the buffer is kept. The
//! syncs wait as long as the pool does, and then fail. The commit is tried again until it succeeds.
//!
//! Lock order: `pausing`, `committing`, the pool's transaction, a view, the state lock, and `thread`. Both
//! condition variables wait with the state lock. Never wait for a commit while holding a view.

mod admission;
mod announce;
mod counting;
mod pause;
mod relocate;
mod requester;
mod staging;
mod stream;
mod thread;

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

pub(super) use self::pause::Pause;
use self::relocate::relocate_refused;
pub(crate) use self::requester::Requester;
use self::staging::Staged;
use crate::fs::state::{LossesToReport, State, StateLock, Waiter};
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::{PageAddress, Parked, Pool, Transaction};

/// Whether a transaction takes write buffers.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Intake {
    /// It has yet to take its first.
    #[default]
    Empty,
    /// It has written ahead, and waits for another.
    Open,
    /// It only has to commit.
    Closed,
}

/// The transaction that is being committed.
#[derive(Default)]
struct CurrentCommit {
    intake: Intake,
    /// The blocks that it has been given, and those of their pages that have to move.
    staged: Vec<Staged>,
    refused: Vec<PageAddress>,
    /// Whether scattered overwrites filled its last buffer with no sync among them, so that more are likely to follow.
    writers_wait: bool,
    /// Set while an outage interrupts it.
    parked: Option<Parked>,
}

pub(super) struct Committer {
    pool: Arc<Pool>,
    state: Arc<StateLock>,
    /// Wakes the background thread.
    work_arrived: Condvar,
    /// Wakes operations that wait for space in the write buffer.
    buffer_emptied: Condvar,
    /// Held through a commit, so that a sync never returns ahead of an earlier one.
    committing: Mutex<CurrentCommit>,
    /// Held while changes are paused.
    pausing: Mutex<()>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Committer {
    pub fn new(pool: Arc<Pool>, state: Arc<StateLock>) -> Self {
        Self {
            pool,
            state,
            work_arrived: Condvar::new(),
            buffer_emptied: Condvar::new(),
            committing: Mutex::default(),
            pausing: Mutex::default(),
            thread: Mutex::default(),
        }
    }

    /// Commits everything and stops the background thread. Every later operation fails.
    pub fn close(&self) -> Result<()> {
        if !self.has_changes() {
            self.pool.stop_waiting();
        }
        self.stop_thread();
        if matches!(
            self.state.lock_even_if_failed().failure,
            Some(FsError::Closed)
        ) {
            return Ok(());
        }
        self.state.lock_even_if_failed().release_all();
        let outcome = self.finish_deletions().and_then(|()| self.sync());
        self.state
            .lock_even_if_failed()
            .failure
            .get_or_insert(FsError::Closed);
        outcome
    }

    /// Whether anything that was accepted is not committed yet.
    pub fn has_changes(&self) -> bool {
        let state = self.state.lock_even_if_failed();
        state.schedule.has_staged || state.buffer.pages() > 0 || state.metadata_bytes() > 0
    }

    pub fn sync(&self) -> Result<()> {
        self.wait_for_commit(LossesToReport::Everything)
    }

    pub fn sync_inode(&self, inode: InodeNumber) -> Result<()> {
        self.wait_for_commit(LossesToReport::File(inode))
    }

    pub fn sync_inode_then(
        &self,
        inode: InodeNumber,
        answer: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        self.request_commit(Waiter {
            report: LossesToReport::File(inode),
            answer: Box::new(answer),
        });
    }

    /// Makes every change so far durable, leaving lost writes for a sync to report.
    pub fn flush(&self) -> Result<()> {
        self.wait_for_commit(LossesToReport::Nothing)
    }

    /// Commits until every deleted file and snapshot has given its space back.
    pub fn finish_deletions(&self) -> Result<()> {
        self.state.lock()?.resume_postponed();
        loop {
            let finished = !self.state.lock()?.is_reclaiming();
            self.flush()?;
            if finished {
                return Ok(());
            }
        }
    }

    fn wait_for_commit(&self, report: LossesToReport) -> Result<()> {
        let (sender, receiver) = mpsc::sync_channel(1);
        let answer = Box::new(move |outcome| drop(sender.send(outcome)));
        self.request_commit(Waiter { report, answer });
        receiver.recv().unwrap_or(Err(FsError::Closed))
    }

    fn request_commit(&self, waiter: Waiter) {
        if !self.pool.is_writable() {
            return (waiter.answer)(self.state.lock().map(drop));
        }
        let mut state = self.state.lock_even_if_failed();
        state.schedule.waiters.push(waiter);
        let has_thread = state.schedule.has_thread;
        drop(state);
        if has_thread {
            self.work_arrived.notify_one();
        } else {
            self.commit();
        }
    }

    /// Commits and answers the waiting syncs. Returns their number, plus those that arrived
    /// too late for this commit.
    fn commit(&self) -> usize {
        let mut current = self.committing.lock();
        let mut waiters = Vec::new();
        let outcome = self.pool.patiently(|| {
            if current.intake == Intake::Closed {
                self.run_transaction(&mut current, &mut waiters)?;
            }
            self.run_transaction(&mut current, &mut waiters)
        });
        let mut state = self.state.lock_even_if_failed();
        state.schedule.slow_from = None;
        if let Err(error) = &outcome {
            if self.pool.has_failed() || state.failure.is_some() {
                state.fail(error);
                state.buffer.take();
                state.schedule.retry = None;
            } else {
                state.schedule.retry_later();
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
        drop((state, current));
        for (answer, outcome) in answers {
            answer(outcome);
        }
        waiting
    }

    /// Commits the parked transaction if there is one, and else a new one.
    fn run_transaction(
        &self,
        current: &mut CurrentCommit,
        waiters: &mut Vec<Waiter>,
    ) -> Result<()> {
        self.state.lock().map(drop)?;
        let mut transaction = self.pool.unpark(&mut current.parked)?;
        self.take_buffers(&mut transaction, current, waiters)?;
        let started = Instant::now();
        let outcome = self.finish(&mut transaction, current);
        let mut state = self.state.lock_even_if_failed();
        match &outcome {
            Ok(()) => {
                *current = CurrentCommit::default();
                state.schedule.end_commit(started.elapsed());
            }
            Err(error) => {
                current.parked = transaction.park();
                match current.parked {
                    Some(_) => state.schedule.retry_later(),
                    None => state.fail(error),
                }
            }
        }
        outcome
    }

    fn finish(&self, transaction: &mut Transaction, current: &mut CurrentCommit) -> Result<()> {
        if current.refused.is_empty() {
            current.refused = transaction.prepare()?;
        }
        if !current.refused.is_empty() {
            let view = self.pool.view();
            let mut state = self.state.lock_even_if_failed();
            state.check()?;
            relocate_refused(&mut state, &view, transaction, current).inspect_err(|error| {
                if !self.pool.has_outage() {
                    state.fail(error);
                }
            })?;
            self.buffer_emptied.notify_all();
        }
        self.announce_overwrites(transaction, std::mem::take(&mut current.writers_wait));
        Ok(transaction.try_to_commit()?)
    }

    fn start_next_buffer(&self, state: &mut State, waiters: &mut Vec<Waiter>) {
        waiters.append(&mut state.schedule.waiters);
        (state.schedule.changes, state.schedule.stream) = (None, None);
        state.schedule.urgent = false;
        self.buffer_emptied.notify_all();
    }
}
