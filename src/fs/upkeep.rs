//! The thread that moves blocks unasked: for a reshape, and out of damaged stripes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{FsError, Result};
use crate::pool::{Pool, PoolError};

const TICK: Duration = Duration::from_millis(500);
/// After a step has failed, the pause before the next doubles from the one to the other.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// Does a piece of work if there is any, and says whether more is waiting.
type Step = Box<dyn Fn() -> Result<bool> + Send>;

pub(super) struct Job {
    name: &'static str,
    step: Step,
    due: Instant,
    pause: Duration,
}

impl Job {
    pub fn new(name: &'static str, step: impl Fn() -> Result<bool> + Send + 'static) -> Job {
        Job {
            name,
            step: Box::new(step),
            due: Instant::now(),
            pause: FIRST_PAUSE,
        }
    }

    fn run(&mut self) {
        let rest = match (self.step)() {
            Ok(true) => Duration::ZERO,
            Ok(false) | Err(FsError::Closed | FsError::Pool(PoolError::Interrupted)) => {
                self.pause = FIRST_PAUSE;
                TICK
            }
            Err(error) => {
                log::warn!("{} has stalled: {error}", self.name);
                let longer = LONGEST_PAUSE.min(2 * self.pause);
                std::mem::replace(&mut self.pause, longer)
            }
        };
        self.due = Instant::now() + rest;
    }
}

#[derive(Default)]
pub(super) struct Upkeep {
    is_stopping: Arc<AtomicBool>,
    is_woken: Arc<AtomicBool>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Upkeep {
    pub fn start(&self, pool: Arc<Pool>, mut jobs: Vec<Job>) -> Result<()> {
        let (is_stopping, is_woken) = (self.is_stopping.clone(), self.is_woken.clone());
        let work = move || {
            while !is_stopping.load(Ordering::Relaxed)
                && !pool.has_failed()
                && let Some(job) = jobs.iter_mut().min_by_key(|job| job.due)
            {
                match job.due.checked_duration_since(Instant::now()) {
                    Some(rest) => std::thread::park_timeout(rest),
                    None => job.run(),
                }
                if is_woken.swap(false, Ordering::Relaxed) {
                    jobs.iter_mut().for_each(|job| job.due = Instant::now());
                }
            }
        };
        let started = std::thread::Builder::new().name("mover".into()).spawn(work);
        *self.thread.lock() = Some(started.map_err(|error| FsError::Thread(Arc::new(error)))?);
        Ok(())
    }

    /// Ends the pauses, since there may be new work.
    pub fn wake(&self) {
        self.is_woken.store(true, Ordering::Relaxed);
        (self.thread.lock().iter()).for_each(|thread| thread.thread().unpark());
    }

    /// Waits for the step under way, which the caller has told to end.
    pub fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        if let Some(thread) = self.thread.lock().take() {
            thread.thread().unpark();
            if let Err(panic) = thread.join() {
                std::panic::resume_unwind(panic);
            }
        }
    }
}
