//! The time of a simulation, in which disks are slow and timeouts run without anybody sleeping.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// Time passes in steps no longer than this, as a thread that waits for a call would see it.
const STEP: Duration = Duration::from_millis(200);

/// Is told the time while a call lasts, and says whether the caller still waits for it.
type Watcher = Box<dyn FnMut(Instant) -> bool + Send>;

/// The clock of a pool that is opened with a seed. It stands still except in `pass`, which slow
/// simulated disks call, as does the pool while it waits for its backends.
#[derive(Clone)]
pub struct SimulatedClock(Arc<Mutex<Time>>);

struct Time {
    start: Instant,
    elapsed: Duration,
    watcher: Option<Watcher>,
    is_given_up: bool,
}

impl Default for SimulatedClock {
    fn default() -> SimulatedClock {
        SimulatedClock(Arc::new(Mutex::new(Time {
            start: Instant::now(),
            elapsed: Duration::ZERO,
            watcher: None,
            is_given_up: false,
        })))
    }
}

impl fmt::Debug for SimulatedClock {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "SimulatedClock({:?})", self.elapsed())
    }
}

impl SimulatedClock {
    /// The time that has passed.
    pub fn elapsed(&self) -> Duration {
        self.time().elapsed
    }

    /// Lets `span` pass. Stops early, and returns false, once the call that is under way has timed
    /// out. The rest of that call then takes no time, and its answer is thrown away.
    pub fn pass(&self, mut span: Duration) -> bool {
        let time = &mut *self.time();
        while !span.is_zero() && !time.is_given_up {
            let step = span.min(STEP);
            (span, time.elapsed) = (span - step, time.elapsed + step);
            let now = time.start + time.elapsed;
            time.is_given_up = (time.watcher.as_mut()).is_some_and(|waits| !waits(now));
        }
        !time.is_given_up
    }

    pub(super) fn now(&self) -> Instant {
        let time = self.time();
        time.start + time.elapsed
    }

    /// Makes a call, and tells `watcher` of the time that passes in it. `None` if that gave up.
    pub(super) fn watch<T>(&self, watcher: Watcher, call: impl FnOnce() -> T) -> Option<T> {
        self.time().watcher = Some(watcher);
        let answer = call();
        let mut time = self.time();
        time.watcher = None;
        (!std::mem::take(&mut time.is_given_up)).then_some(answer)
    }

    fn time(&self) -> MutexGuard<'_, Time> {
        self.0.lock().unwrap_or_else(|error| error.into_inner())
    }
}
