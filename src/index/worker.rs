//! The thread that makes all calls to one database, and to the disk under it.
//!
//! sled can panic on a damaged file and hang on a full disk, and a disk can hang by itself. Callers
//! therefore wait with a deadline, and leave a thread that misses it behind.

use std::any::Any;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender};

use super::database::Database;

/// The daemon survives a panic on threads whose names start as sled's own do.
const THREAD_NAME: &str = "sled-index";
const QUEUE_JOBS: usize = 4;

type SledJob = Box<dyn FnOnce(&mut Database) -> io::Result<()> + Send>;

/// Runs jobs in order, until one fails or this is dropped.
pub(super) struct Worker {
    jobs: Sender<SledJob>,
    failure: Receiver<io::Error>,
}

fn timed_out(timeout: Duration) -> io::Error {
    let cause = format!("it gave no answer for {timeout:.0?}");
    io::Error::new(io::ErrorKind::TimedOut, cause)
}

impl Worker {
    /// The thread holds `token` for as long as it lives.
    pub fn start(token: Arc<()>) -> io::Result<Worker> {
        let (jobs, queue) = channel::bounded(QUEUE_JOBS);
        let (report, failure) = channel::bounded(1);
        let thread = std::thread::Builder::new().name(THREAD_NAME.to_owned());
        thread.spawn(move || {
            let _alive = token;
            serve(queue, report);
        })?;
        Ok(Worker { jobs, failure })
    }

    /// Queues `job`, whose answer will arrive on the channel that is returned.
    pub fn submit<T: Send + 'static>(
        &self,
        timeout: Duration,
        job: impl FnOnce(&mut Database) -> io::Result<T> + Send + 'static,
    ) -> io::Result<Receiver<T>> {
        let (reply, answer) = channel::bounded(1);
        let job: SledJob =
            Box::new(move |database| job(database).map(|value| drop(reply.send(value))));
        let sent = self.jobs.send_timeout(job, timeout);
        sent.map(|()| answer).map_err(|_| timed_out(timeout))
    }

    /// Runs `job` and waits for its answer.
    pub fn call<T: Send + 'static>(
        &self,
        timeout: Duration,
        job: impl FnOnce(&mut Database) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        match self.submit(timeout, job)?.recv_timeout(timeout) {
            Ok(value) => Ok(value),
            Err(error) if error.is_timeout() => Err(timed_out(timeout)),
            Err(_) => Err((self.failure.recv_timeout(timeout)).unwrap_or(timed_out(timeout))),
        }
    }

    /// Fails if a job has.
    pub fn check(&self) -> io::Result<()> {
        self.failure.try_recv().map_or(Ok(()), Err)
    }
}

fn serve(queue: Receiver<SledJob>, report: Sender<io::Error>) {
    // It outlives any unwinding, in which a second panic from sled's destructors would abort.
    let mut database = Database::default();
    let run = AssertUnwindSafe(|| queue.iter().try_for_each(|job| job(&mut database)));
    if let Err(error) = catch_unwind(run).unwrap_or_else(|panic| Err(describe(&*panic))) {
        database.discard();
        let _ = report.send(error);
        // Dropping a job wakes the caller that waits for it. The loop ends when the `Worker` is dropped.
        queue.iter().for_each(drop);
    }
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
