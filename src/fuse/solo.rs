//! Serves a caller that is alone from a single thread, which stays awake between its requests.
//!
//! The kernel gives each request to the thread that has slept longest, and waking it costs more than
//! most requests do. So once one caller has made many requests in a row, all request threads but one
//! *stand by* instead of listening, and that one polls for a moment after each answer.
//!
//! They all listen again when another caller is heard, or when a tick passes in which no request
//! began. A request that blocks therefore delays others by two ticks at most, and an idle mount has
//! neither polling nor ticks.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::REQUEST_THREADS;

/// How many requests in a row show that a caller is alone.
const STREAK: u64 = 16;
const TICK: Duration = Duration::from_millis(2);
/// About as long as it takes a caller to wake up and make its next request.
const POLL_TIME: Duration = Duration::from_micros(100);

/// A poll that finds a request earns one credit, up to this. One that finds none costs several.
const MAX_CREDIT: u32 = 32;
const MISS_COST: u32 = 8;
/// With no credit, polling is tried after one request in this many.
const TRIAL_INTERVAL: u64 = 64;

#[derive(Default)]
struct State {
    /// The thread that made the last request, and how many it has made in a row.
    caller: u32,
    streak: u64,
    standing_by: usize,
    /// Counts the times that those standing by were sent back.
    recalls: u64,
    /// Polling wastes a processor on a slow caller, and holds up one that shares a virtual core.
    credit: u32,
}

#[derive(Default)]
pub(super) struct Solo {
    state: Mutex<State>,
    recalled: Condvar,
    connection: OnceLock<OwnedFd>,
}

/// A request that is being served. Drop it after the answer, holding no lock.
pub(super) struct Serving<'a>(&'a Solo);

impl Solo {
    pub(super) fn connect(&self, connection: OwnedFd) {
        self.connection.get_or_init(|| connection);
    }

    /// Notes a request from the thread `caller`, which is 0 if the kernel cannot name it.
    pub(super) fn serve(&self, caller: u32) -> Serving<'_> {
        let mut state = self.state.lock();
        if caller == 0 || caller != state.caller {
            self.recall(&mut state);
        }
        (state.caller, state.streak) = (caller, state.streak + 1);
        Serving(self)
    }

    fn recall(&self, state: &mut State) {
        state.streak = 0;
        if std::mem::take(&mut state.standing_by) > 0 {
            state.recalls += 1;
            self.recalled.notify_all();
        }
    }

    /// The first to stand by keeps the time.
    fn stand_by(&self, mut state: MutexGuard<State>) {
        let (keeps_time, recalls) = (state.standing_by == 0, state.recalls);
        state.standing_by += 1;
        while state.recalls == recalls {
            let streak = state.streak;
            if !keeps_time {
                self.recalled.wait(&mut state);
            } else if self.recalled.wait_for(&mut state, TICK).timed_out()
                && (state.recalls, state.streak) == (recalls, streak)
            {
                self.recall(&mut state);
            }
        }
    }

    /// Whether a request arrives within a moment.
    fn poll(&self) -> bool {
        let Some(connection) = self.connection.get() else {
            return false;
        };
        let mut polled = [PollFd::new(connection, PollFlags::IN)];
        let until = Instant::now() + POLL_TIME;
        while rustix::event::poll(&mut polled, Some(&Timespec::default())) == Ok(0) {
            if Instant::now() >= until {
                return false;
            }
            // The caller, or a commit, may be waiting for this processor.
            std::thread::yield_now();
        }
        true
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        if state.streak < STREAK {
            return;
        }
        if state.standing_by < REQUEST_THREADS - 1 {
            return self.0.stand_by(state);
        }
        if state.credit > 0 || state.streak.is_multiple_of(TRIAL_INTERVAL) {
            state.credit = match MutexGuard::unlocked(&mut state, || self.0.poll()) {
                true => MAX_CREDIT.min(state.credit + 1),
                false => state.credit.saturating_sub(MISS_COST),
            };
        }
    }
}
