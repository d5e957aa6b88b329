//! The threads that make all calls to one database, and to the disk under it.
//!
//! sled can panic on a damaged file and hang on a full disk, and a disk can hang by itself. Callers
//! therefore wait with a deadline, and leave threads that miss it behind.
//!
//! The channels are the standard library's. Those of crossbeam yield the processor several times before they
//! sleep, which on a busy machine adds a time slice each.

use std::any::Any;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use super::database::Database;

/// The daemon survives a panic on threads whose names start as sled's own do.
const THREAD_NAME: &str = "sled-index";
/// How often a caller that waits looks whether another call has failed.
const POLL: Duration = Duration::from_millis(100);

/// Each has a thread, so that none waits for the others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    /// Single nodes that somebody is waiting for.
    Reads,
    /// Writes, syncs, and reads of whole sections.
    Bulk,
    Journal,
}

pub(super) const LANES: [Lane; 3] = [Lane::Reads, Lane::Bulk, Lane::Journal];

/// Only the threads own it, so no caller ever drops a database.
pub(super) type Shared = RwLock<Option<Database>>;

type Job = Box<dyn FnOnce(&Shared) + Send>;

/// The first cause for which the threads stopped running jobs.
type Failure = Arc<OnceLock<(io::ErrorKind, String)>>;

/// Runs the jobs of each lane in order, until one fails or this is dropped.
pub(super) struct Workers {
    /// Each with the count of the jobs that it has not begun.
    lanes: Vec<(Sender<Job>, Arc<AtomicUsize>)>,
    failure: Failure,
}

/// A job that needs the database to be open.
pub(super) fn on_database<T>(
    job: impl FnOnce(&Database) -> io::Result<T>,
) -> impl FnOnce(&Shared) -> io::Result<T> {
    move |shared| match &*shared.read() {
        Some(database) => job(database),
        None => Err(io::Error::other("it is not open")),
    }
}

impl Workers {
    /// The threads hold `token` for as long as any of them lives.
    pub fn start(token: Arc<()>) -> io::Result<Workers> {
        let (owned, failure) = (Arc::new((Shared::default(), token)), Failure::default());
        let start = |_| {
            let ((jobs, queue), owned) = (mpsc::channel::<Job>(), owned.clone());
            let thread = std::thread::Builder::new().name(THREAD_NAME.to_owned());
            thread.spawn(move || queue.iter().for_each(|job| job(&owned.0)))?;
            Ok((jobs, Arc::default()))
        };
        let lanes = LANES.into_iter().map(start).collect::<io::Result<_>>()?;
        Ok(Workers { lanes, failure })
    }

    /// Queues `job`, whose answer will arrive on the channel that is returned.
    pub fn submit<T: Send + 'static>(
        &self,
        lane: Lane,
        job: impl FnOnce(&Shared) -> io::Result<T> + Send + 'static,
    ) -> Receiver<T> {
        let ((reply, answer), (jobs, waiting)) =
            (mpsc::sync_channel(1), &self.lanes[lane as usize]);
        let (failure, waiting) = (self.failure.clone(), waiting.clone());
        waiting.fetch_add(1, Ordering::Relaxed);
        let _ = jobs.send(Box::new(move |shared| {
            waiting.fetch_sub(1, Ordering::Relaxed);
            if failure.get().is_some() {
                return;
            }
            // A failure is noted before `reply` is dropped, which wakes the caller.
            match catch_unwind(AssertUnwindSafe(|| job(shared))) {
                Ok(Ok(value)) => drop(reply.send(value)),
                Ok(Err(error)) => note(&failure, &error),
                Err(panic) => note(&failure, &describe(&*panic)),
            }
        }));
        answer
    }

    /// Runs `job` and waits for its answer.
    pub fn call<T: Send + 'static>(
        &self,
        (lane, timeout): (Lane, Duration),
        job: impl FnOnce(&Shared) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.wait(&self.submit(lane, job), timeout)
    }

    /// Waits for the answer to a job that was submitted.
    pub fn wait<T>(&self, answer: &Receiver<T>, timeout: Duration) -> io::Result<T> {
        let started = Instant::now();
        loop {
            match answer.recv_timeout(POLL.min(timeout)) {
                Ok(value) => return Ok(value),
                Err(_) => self.check()?,
            }
            if started.elapsed() >= timeout {
                let cause = format!("it gave no answer for {timeout:.0?}");
                return Err(io::Error::new(io::ErrorKind::TimedOut, cause));
            }
        }
    }

    pub fn close_database(&self, timeout: Duration) -> io::Result<()> {
        self.call((Lane::Bulk, timeout), |shared| {
            *shared.write() = None;
            Ok(())
        })
    }

    /// How many jobs wait in `lane`.
    pub fn waiting(&self, lane: Lane) -> usize {
        self.lanes[lane as usize].1.load(Ordering::Relaxed)
    }

    /// Drops the jobs that have not begun, and ends the waits for all.
    pub fn stop(&self, cause: &io::Error) {
        note(&self.failure, cause);
    }

    /// Fails if a job has.
    pub fn check(&self) -> io::Result<()> {
        let failure = self.failure.get();
        failure.map_or(Ok(()), |(kind, text)| Err(io::Error::new(*kind, &**text)))
    }
}

fn note(failure: &Failure, error: &io::Error) {
    failure.get_or_init(|| (error.kind(), error.to_string()));
}

fn describe(panic: &(dyn Any + Send)) -> io::Error {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied());
    let line = text.and_then(|text| text.lines().next());
    io::Error::other(format!(
        "sled gave up ({})",
        line.unwrap_or("no reason given")
    ))
}
