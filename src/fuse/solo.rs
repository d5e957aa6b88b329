//! While only one caller is active, serves it from a single thread that polls between its requests.
//!
//! The kernel gives each request to the thread that has slept longest, and waking it costs more than
//! most requests do. So once one caller has made many requests in a row, all request threads but one
//! *stand by* instead of listening, and that one polls for a moment after each answer.
//!
//! They all listen again when another caller makes a request, or when a tick passes in which no request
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
const LARGE_WRITE_BYTES: usize = 128 << 10;
const TICK: Duration = Duration::from_millis(2);
/// About as long as it takes a caller to wake up and make its next request.
const POLL_TIME: Duration = Duration::from_micros(100);

/// A poll that finds a request earns one credit, up to this. One that finds none costs several.
const MAX_CREDIT: u32 = 32;
const MISS_COST: u32 = 8;
/// With no credit, polling is tried after one request in this many.
const TRIAL_INTERVAL: u64 = 64;

#[derive(Default)]
struct SoloState {
    /// The thread that made the last request, and how many it has made in a row.
    caller: u32,
    streak: u64,
    standing_by: usize,
    /// How often the threads on standby have been woken to listen again.
    recalls: u64,
    /// Polling stops at zero, since it wastes a processor on a slow caller, and delays one that shares
    /// its core.
    credit: u32,
}

#[derive(Default)]
pub(super) struct Solo {
    state: Mutex<SoloState>,
    recalled: Condvar,
    pub(super) connection: OnceLock<OwnedFd>,
}

/// A request that is being served. Drop it after the answer, holding no lock.
pub(super) struct Serving<'a>(&'a Solo);

impl Solo {
    /// Notes a request from the thread `caller`, which is 0 if the kernel cannot name it.
    pub(super) fn serve(&self, caller: u32) -> Serving<'_> {
        let mut state = self.state.lock();
        if caller == 0 || caller != state.caller {
            self.recall(&mut state);
        }
        (state.caller, state.streak) = (caller, state.streak + 1);
        Serving(self)
    }

    /// Like `serve`. A large write costs far more than a wake-up, and its commit needs the processors.
    pub(super) fn serve_write(&self, caller: u32, bytes: usize) -> Serving<'_> {
        self.serve(if bytes < LARGE_WRITE_BYTES { caller } else { 0 })
    }

    /// Makes all request threads listen again.
    pub(super) fn end(&self) {
        self.recall(&mut self.state.lock());
    }

    fn recall(&self, state: &mut SoloState) {
        state.streak = 0;
        if std::mem::take(&mut state.standing_by) > 0 {
            state.recalls += 1;
            self.recalled.notify_all();
        }
    }

    /// Waits until recalled. The first thread on standby also runs the tick.
    fn stand_by(&self, mut state: MutexGuard<SoloState>) {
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

#[cfg(test)]
mod tests {
    use std::thread::{Scope, ScopedJoinHandle};

    use super::*;

    const CALLER: u32 = 7;

    /// Has as many threads stand by as will, with the timekeeper's place taken so that none returns.
    fn go_solo<'a>(solo: &'a Solo, scope: &'a Scope<'a, '_>) -> Vec<ScopedJoinHandle<'a, ()>> {
        (1..STREAK).for_each(|_| drop(solo.serve(CALLER)));
        solo.state.lock().standing_by = 1;
        let spawn = |_| scope.spawn(|| drop(solo.serve(CALLER)));
        let threads = (2..REQUEST_THREADS).map(spawn).collect();
        while solo.state.lock().standing_by < REQUEST_THREADS - 1 {
            std::thread::yield_now();
        }
        threads
    }

    #[test]
    fn the_last_thread_goes_on_listening_and_another_caller_recalls_the_rest() {
        for other in [CALLER + 1, 0] {
            let solo = Solo::default();
            std::thread::scope(|scope| {
                let threads = go_solo(&solo, scope);
                (0..1000).for_each(|_| drop(solo.serve(CALLER)));
                assert!(threads.iter().all(|thread| !thread.is_finished()));
                drop(solo.serve(other));
                assert_eq!(solo.state.lock().standing_by, 0);
            });
        }
    }

    #[test]
    fn a_tick_without_a_request_recalls_those_who_stand_by() {
        let solo = Solo::default();
        (0..STREAK).for_each(|_| drop(solo.serve(CALLER)));
        let state = solo.state.lock();
        assert_eq!((state.recalls, state.standing_by, state.streak), (1, 0, 0));
    }

    #[test]
    fn callers_that_take_turns_or_have_no_name_keep_all_threads_listening() {
        let solo = Solo::default();
        (0..4 * STREAK).for_each(|turn| drop(solo.serve(CALLER + turn as u32 % 2)));
        (0..4 * STREAK).for_each(|_| drop(solo.serve(0)));
        assert_eq!(solo.state.lock().recalls, 0);
    }
}
