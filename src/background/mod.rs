//! The work that is done unasked, and how it is paced.
//!
//! `table` lists the *jobs*. A job is done in *steps*: each does a bounded piece of work, and says
//! whether more is waiting. On a mount every job has its own thread, so that one which waits for a backend
//! delays no other. A simulation takes the same steps on its own thread, with `step_each`.
//!
//! While the pool is at rest, the jobs pause for much longer, and the end of the rest wakes them.
//!
//! Nothing is locked under `threads`, or under the rest's lock.

mod backoff;
mod rate;
mod rest;
mod table;

use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use parking_lot::Mutex;

pub(crate) use self::backoff::Backoff;
pub(crate) use self::rate::RateLimit;
pub(crate) use self::rest::Rest;
pub(crate) use self::table::{ARRAY_JOBS, ArrayJob, FILESYSTEM_JOBS, FilesystemJob};
use self::table::{AtStop, Row};

/// The pause before a job's first step, and after one that says no more is waiting.
const TICK: Duration = Duration::from_millis(500);

/// Takes one step of each job, and says whether more is waiting.
pub(crate) fn step_each<Job: Copy, E>(
    rows: &[Row<Job>],
    step: impl Fn(Job) -> Result<bool, E>,
) -> Result<bool, E> {
    (rows.iter()).try_fold(false, |has_more, row| Ok(step(row.job)? | has_more))
}

struct Running<Job> {
    row: Row<Job>,
    /// A message ends the thread's pause, and dropping this ends the thread.
    waker: Arc<Sender<()>>,
    thread: JoinHandle<()>,
}

/// The threads of one owner's jobs. Dropping this ends them without waiting.
pub(crate) struct Background<Job> {
    threads: Mutex<Vec<Running<Job>>>,
}

impl<Job: Copy + PartialEq + Send + 'static> Background<Job> {
    pub fn new() -> Self {
        let threads = Mutex::default();
        Self { threads }
    }

    /// `rest_of` gives the `Rest` that tells a job when the pool is idle, or `None` while the job must keep
    /// polling anyway.
    pub fn start<E: Display>(
        &self,
        rows: &[Row<Job>],
        step: impl Fn(Job) -> Result<bool, E> + Clone + Send + 'static,
        rest_of: impl Fn(Job) -> Option<Arc<Rest>> + Clone + Send + 'static,
    ) -> io::Result<()> {
        for &row in rows {
            let (step, rest_of) = (step.clone(), rest_of.clone());
            let (waker, woken) = channel::bounded(1);
            let waker = Arc::new(waker);
            let own = Arc::downgrade(&waker);
            let joins_rest = move || rest_of(row.job).is_some_and(|rest| rest.join(&own));
            let work = move || {
                let (mut pause, mut backoff) = (TICK, row.backoff);
                while woken.recv_timeout(pause) != Err(RecvTimeoutError::Disconnected) {
                    // A step that began before the rest may have missed the last change.
                    let was_at_rest = joins_rest();
                    pause = match step(row.job).inspect(|_| backoff.reset()) {
                        Ok(true) => Duration::ZERO,
                        Ok(false) if was_at_rest && joins_rest() => row.pause_at_rest,
                        Ok(false) => TICK,
                        Err(error) => {
                            log::warn!("{} has stalled: {error}", row.noun);
                            backoff.fail(Instant::now());
                            backoff.pause()
                        }
                    };
                }
            };
            let thread = std::thread::Builder::new().name(row.thread.to_owned());
            let thread = thread.spawn(work)?;
            self.threads.lock().push(Running { row, waker, thread });
        }
        Ok(())
    }

    /// Ends the pauses, since there may be new work.
    pub fn wake(&self) {
        for running in self.threads.lock().iter() {
            let _ = running.waker.try_send(());
        }
    }

    /// Ends the jobs that are `chosen`, and says whether any was running. The caller has told their steps to end.
    pub fn stop(&self, chosen: impl Fn(Job) -> bool) -> bool {
        let mut threads = self.threads.lock();
        let ending = threads.extract_if(.., |running| chosen(running.row.job));
        // This drops every waker before any thread is waited for.
        let ending = Vec::from_iter(ending.map(|own| (own.row.at_stop, own.thread)));
        drop(threads);
        let was_running = !ending.is_empty();
        for (at_stop, thread) in ending {
            if at_stop == AtStop::Wait
                && let Err(panic) = thread.join()
                && !std::thread::panicking()
            {
                std::panic::resume_unwind(panic);
            }
        }
        was_running
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stopping_waits_for_a_repair_and_not_for_a_site_that_hangs() {
        let (background, (tell, told)) = (Background::new(), channel::unbounded());
        let (_keeps_hanging, hang) = channel::bounded::<()>(0);
        let (lets_repair_end, repair) = channel::bounded::<()>(0);
        let step = move |job| {
            match job {
                ArrayJob::Resume | ArrayJob::Returns => drop((tell.send("began"), hang.recv())),
                ArrayJob::Repair => drop((tell.send("began"), repair.recv(), tell.send("ended"))),
                ArrayJob::Watch | ArrayJob::Peers | ArrayJob::Index => {}
            }
            Ok::<_, String>(false)
        };
        background.start(&ARRAY_JOBS, step, |_| None).unwrap();
        assert_eq!(Vec::from_iter(told.iter().take(3)), ["began"; 3]);
        drop(lets_repair_end);
        assert!(background.stop(|_| true) && !background.stop(|_| true));
        assert_eq!(told.try_recv(), Ok("ended"));
    }
}
