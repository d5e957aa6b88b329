//! The way to one backend: bounded queues with worker threads, so that backends work in parallel
//! and a hung one costs a timeout and not the caller's thread.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel;
use crossbeam::channel::{Receiver, RecvTimeoutError, Select, SendTimeoutError, Sender};
use mubfs_backends::{Backend, BackendError, Site};
use parking_lot::RwLock;

use crate::pool::error::{Result, system};

const QUEUE_JOBS: usize = 16;
/// How soon a waiter notices that the link was closed under it.
const WAIT_SLICE: Duration = Duration::from_millis(200);
/// A waiter that has not looked for this long may have been stopped, and the workers with it.
const UNWATCHED: Duration = Duration::from_secs(2);
/// What a request is then given, however long ago it was made.
const GRACE: Duration = Duration::from_secs(5);

type Job = Box<dyn FnOnce() + Send>;
pub(in crate::pool) type Answer<T> = std::result::Result<T, BackendError>;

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

/// How calls are made.
#[derive(Clone, Copy)]
pub(in crate::pool) enum Runner {
    /// On worker threads, with this timeout.
    Threads(Duration),
    /// On the caller's thread.
    Inline,
}

impl Runner {
    /// Inline calls are answered before anybody waits.
    fn timeout(self) -> Duration {
        match self {
            Runner::Threads(timeout) => timeout.min(Duration::from_secs(u32::MAX.into())),
            Runner::Inline => Duration::ZERO,
        }
    }

    /// Calls `call` for every item at once. For the calls made before a backend has a link.
    pub fn run_all<I, T>(
        self,
        items: impl IntoIterator<Item = I>,
        call: impl Fn(I) -> Answer<T> + Clone + Send + 'static,
    ) -> Vec<Answer<T>>
    where
        I: Send + 'static,
        T: Send + 'static,
    {
        self.run_watched(items.into_iter().map(|item| (item, || 0)), call)
    }

    /// Like `run_all`, for calls that may take longer than the timeout while their sites advance.
    pub fn run_on_sites<T: Send + 'static>(
        self,
        sites: &[Arc<dyn Site>],
        call: impl Fn(Arc<dyn Site>) -> Answer<T> + Clone + Send + 'static,
    ) -> Vec<Answer<T>> {
        self.run_watched(
            sites.iter().map(|site| (site.clone(), || site.progress())),
            call,
        )
    }

    /// Each item comes with its count of progress.
    fn run_watched<I: Send + 'static, T: Send + 'static>(
        self,
        items: impl Iterator<Item = (I, impl Fn() -> u64)>,
        call: impl Fn(I) -> Answer<T> + Clone + Send + 'static,
    ) -> Vec<Answer<T>> {
        if let Runner::Inline = self {
            return items.map(|(item, _)| call(item)).collect();
        }
        let start = |item| {
            let (call, (sender, receiver)) = (call.clone(), channel::bounded(1));
            let (thread, failure) = (std::thread::Builder::new(), sender.clone());
            if let Err(error) = thread.spawn(move || sender.send(call(item)).is_ok()) {
                let cause = format!("cannot start a thread to call it: {error}");
                let _ = failure.send(Err(BackendError::Unreachable(cause)));
            }
            receiver
        };
        let mut calls = Vec::new();
        for (item, progress) in items {
            let watch = Watch::new(self.timeout(), progress());
            calls.push((start(item), watch, progress));
        }
        let mut answers: Vec<_> = calls.iter().map(|_| None).collect();
        // All are watched together, so that several that hang cost one timeout.
        while let Some(first) = answers.iter().position(Option::is_none) {
            for (place, (receiver, watch, progress)) in calls.iter_mut().enumerate() {
                let patience = if place == first {
                    WAIT_SLICE
                } else {
                    Duration::ZERO
                };
                if answers[place].is_none() {
                    answers[place] = poll(receiver, patience, self.timeout(), || {
                        watch.check(progress())
                    });
                }
            }
        }
        answers.into_iter().flatten().collect()
    }

    pub fn run<T: Send + 'static>(
        self,
        call: impl Fn() -> Answer<T> + Clone + Send + 'static,
    ) -> Answer<T> {
        self.run_all([()], move |()| call()).remove(0)
    }
}

/// Threads and the system's entropy, or neither if there is a seed.
pub(in crate::pool) fn runtime(
    seed: Option<u64>,
    timeout: Duration,
) -> Result<(Runner, fastrand::Rng)> {
    if let Some(seed) = seed {
        return Ok((Runner::Inline, fastrand::Rng::with_seed(seed)));
    }
    let mut bytes = [0; 8];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())
        .map_err(system("get random numbers"))?;
    Ok((
        Runner::Threads(timeout),
        fastrand::Rng::with_seed(u64::from_le_bytes(bytes)),
    ))
}

fn no_answer(timeout: Duration) -> BackendError {
    BackendError::Unreachable(format!("it did not answer within {timeout:?}"))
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
}

/// A request under way.
pub(in crate::pool) struct Ticket<T> {
    answer: Receiver<Answer<T>>,
    lane: Lane,
    watch: Watch,
}

/// Tells a slow backend from a hung one.
struct Watch {
    timeout: Duration,
    looked: Instant,
    deadline: Instant,
    progress: u64,
}

impl Watch {
    fn new(timeout: Duration, progress: u64) -> Watch {
        let now = Instant::now();
        Watch {
            timeout,
            looked: now,
            deadline: now + timeout,
            progress,
        }
    }

    /// Fails once `progress` has stood still for the timeout.
    fn check(&mut self, progress: u64) -> Answer<()> {
        let now = Instant::now();
        if std::mem::replace(&mut self.progress, progress) != progress {
            self.deadline = now + self.timeout;
        }
        if now - std::mem::replace(&mut self.looked, now) > UNWATCHED {
            self.deadline = self.deadline.max(now + self.timeout.min(GRACE));
        }
        match now > self.deadline {
            true => Err(no_answer(self.timeout)),
            false => Ok(()),
        }
    }
}

/// The answer if it comes within `patience`, and else the error of `check`, if any.
fn poll<T>(
    answer: &Receiver<Answer<T>>,
    patience: Duration,
    timeout: Duration,
    check: impl FnOnce() -> Answer<()>,
) -> Option<Answer<T>> {
    match receive(answer, patience) {
        Ok(answer) => Some(answer),
        Err(RecvTimeoutError::Timeout) => check().err().map(Err),
        Err(RecvTimeoutError::Disconnected) => Some(Err(no_answer(timeout))),
    }
}

/// Like `recv_timeout`, which however yields the processor several times before it sleeps. With a
/// worker for each backend and lane, that costs more than a short request.
fn receive<T>(
    receiver: &Receiver<T>,
    patience: Duration,
) -> std::result::Result<T, RecvTimeoutError> {
    let mut select = Select::new();
    select.recv(receiver);
    let ready = select.select_timeout(patience);
    Ok(ready.or(Err(RecvTimeoutError::Timeout))?.recv(receiver)?)
}

fn spawn_lane(name: &str, workers: usize) -> Sender<Job> {
    let (sender, receiver) = channel::bounded::<Job>(QUEUE_JOBS);
    for _ in 0..workers {
        let receiver = receiver.clone();
        let thread = std::thread::Builder::new().name(name.to_owned());
        // Should no worker start, the queue is disconnected and the backend is faulted.
        let _ = thread.spawn(move || {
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
            Runner::Inline => Vec::new(),
            Runner::Threads(_) => [("read", 4), ("write", 1), ("fold", 1)]
                .map(|(name, workers)| spawn_lane(name, workers))
                .into(),
        };
        let open = RwLock::new(Some(Open { backend, queues }));
        Arc::new(Link { open, runner })
    }

    /// Drops the queued requests, and the backend's lock once the running ones have returned.
    pub fn close(&self) {
        let open = self.open.write().take();
        drop(open);
    }

    /// For a caller that can afford to hang.
    pub fn backend(&self) -> Answer<Arc<dyn Backend>> {
        let open = self.open.read();
        Ok(open.as_ref().ok_or_else(closed)?.backend.clone())
    }

    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        call: impl FnOnce(&dyn Backend) -> Answer<T> + Send + 'static,
    ) -> Ticket<T> {
        let (sender, answer) = channel::bounded(1);
        let link = self.clone();
        let mut job: Job = Box::new(move || {
            let answer = link.backend().and_then(|backend| call(&*backend));
            let _ = sender.send(answer);
        });
        let mut watch = Watch::new(self.runner.timeout(), self.progress(lane).unwrap_or(0));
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
                .and_then(|now| watch.check(now))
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

    /// What shows that a request in `lane` is slow and not hung.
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
            watch.check(self.progress(*lane)?)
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
