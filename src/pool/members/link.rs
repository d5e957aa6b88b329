//! The way to one backend: bounded queues with worker threads, so that backends work in parallel
//! and a hung one costs a timeout and not the caller's thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam::channel::{self, Receiver, SendTimeoutError, Sender};
use mubfs_backends::{Backend, BackendError, Site};
use parking_lot::RwLock;

use super::runner::{Answer, Runner, WAIT_SLICE, Watch, poll, receive};

const QUEUE_JOBS: usize = 16;
/// The most reads that may skip the queue at once, so that a hung disk leaves threads for the others.
const LOCAL_BYPASSES: usize = 32;
/// A connection carries eight calls, of which the workers make six. More reads would delay a commit.
const REMOTE_BYPASSES: usize = 2;

/// For each lane: the name of its workers, their number, and how much nicer they are than other threads.
///
/// All backends fold at about the same time, which can keep every core busy. A thread that finds a lock taken
/// yields several times before it sleeps, and beside folds of its own priority each yield costs it many time slices.
const LANES: [(&str, usize, i32); 3] = [("read", 4, 0), ("write", 1, 0), ("fold", 1, 5)];

type Job = Box<dyn FnOnce() + Send>;

/// Each lane has its own queue, so that no read waits for a sync and no commit for a fold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pool) enum Lane {
    /// Short requests, several at once.
    Read,
    /// Frames and columns, in order.
    Write,
    /// Long work, in order.
    Fold,
}

fn closed() -> BackendError {
    BackendError::Unreachable("it is no longer in use".to_owned())
}

struct Open {
    backend: Arc<dyn Backend>,
    /// By lane. Empty when calls run inline.
    queues: Vec<Sender<Job>>,
}

pub(in crate::pool) struct Link {
    open: RwLock<Option<Open>>,
    runner: Runner,
    bypasses: AtomicUsize,
}

/// Permission to call a backend on one's own thread, with no timeout.
pub(in crate::pool) struct Bypass<'a>(&'a AtomicUsize);

impl Drop for Bypass<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// A request under way.
pub(in crate::pool) struct Ticket<T> {
    answer: Receiver<Answer<T>>,
    lane: Lane,
    watch: Watch,
}

fn spawn_lane((name, workers, niceness): (&str, usize, i32)) -> Sender<Job> {
    let (sender, receiver) = channel::bounded::<Job>(QUEUE_JOBS);
    for _ in 0..workers {
        let receiver = receiver.clone();
        let thread = std::thread::Builder::new().name(name.to_owned());
        // Should no worker start, the queue is disconnected and the backend is faulted.
        let _ = thread.spawn(move || {
            // On Linux this concerns only the calling thread. Where it is refused, reads merely wait longer.
            let _ = rustix::process::nice(niceness);
            while let Ok(job) = receive(&receiver, Duration::MAX) {
                job();
            }
        });
    }
    sender
}

impl Link {
    pub fn new(backend: Arc<dyn Backend>, runner: Runner) -> Arc<Link> {
        let queues = match runner {
            Runner::Inline | Runner::Simulated(..) => Vec::new(),
            Runner::Threads(_) => LANES.map(spawn_lane).into(),
        };
        let open = RwLock::new(Some(Open { backend, queues }));
        Arc::new(Link {
            open,
            runner,
            bypasses: AtomicUsize::new(0),
        })
    }

    /// Drops the queued requests, and the backend's lock once the running ones have returned.
    pub fn close(&self) {
        let open = self.open.write().take();
        drop(open);
    }

    pub fn runner(&self) -> &Runner {
        &self.runner
    }

    pub fn is_closed(&self) -> bool {
        self.open.read().is_none()
    }

    /// The backend itself, whose calls have no timeout.
    pub fn backend(&self) -> Answer<Arc<dyn Backend>> {
        let open = self.open.read();
        Ok(open.as_ref().ok_or_else(closed)?.backend.clone())
    }

    /// `None` if enough reads are skipping the queue to this backend, which lies at `site`.
    pub fn bypass(&self, site: &dyn Site) -> Option<Bypass<'_>> {
        let most = match site.is_remote() {
            true => REMOTE_BYPASSES,
            false => LOCAL_BYPASSES,
        };
        let earlier = self.bypasses.fetch_add(1, Ordering::Relaxed);
        Some(Bypass(&self.bypasses)).filter(|_| earlier < most)
    }

    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        call: impl FnOnce(&dyn Backend) -> Answer<T> + Send + 'static,
    ) -> Ticket<T> {
        let (sender, answer) = channel::bounded(1);
        let link = self.clone();
        let mut job: Job = Box::new(move || {
            let watched = link.clone();
            let answer = link.runner.call_inline(
                move || watched.progress(lane).unwrap_or(0),
                || link.backend().and_then(|backend| call(&*backend)),
            );
            let _ = sender.send(answer);
        });
        let mut watch = self.runner.watch(self.progress(lane).unwrap_or(0));
        let queue = (self.open.read().as_ref()).and_then(|o| o.queues.get(lane as usize).cloned());
        let Some(queue) = queue else {
            job();
            return Ticket {
                answer,
                lane,
                watch,
            };
        };
        while let Err(SendTimeoutError::Timeout(unsent)) = queue.send_timeout(job, WAIT_SLICE) {
            if self
                .progress(lane)
                .and_then(|progress| watch.check(self.runner.now(), progress))
                .is_err()
            {
                // Later requests must not overtake the one that is dropped here.
                self.close();
                break;
            }
            job = unsent;
        }
        Ticket {
            answer,
            lane,
            watch,
        }
    }

    /// A counter that rises while a request in `lane` is merely slow, and stands still if it hangs.
    fn progress(&self, lane: Lane) -> Answer<u64> {
        let backend = self.backend()?;
        let reads = if lane == Lane::Read {
            backend.read_progress()
        } else {
            0
        };
        Ok(backend.progress().wrapping_add(reads))
    }

    /// The answer, or the timeout's error, if either comes within `patience`.
    pub fn poll<T>(&self, ticket: &mut Ticket<T>, patience: Duration) -> Option<Answer<T>> {
        let Ticket {
            answer,
            lane,
            watch,
        } = ticket;
        poll(answer, patience, self.runner.timeout(), || {
            watch.check(self.runner.now(), self.progress(*lane)?)
        })
    }

    pub fn wait<T>(&self, mut ticket: Ticket<T>) -> Answer<T> {
        loop {
            if let Some(answer) = self.poll(&mut ticket, WAIT_SLICE) {
                return answer;
            }
        }
    }
}
