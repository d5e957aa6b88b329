//! How calls to backends are made, on threads or in a simulation, and when one is given up on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Select};
use mubfs_backends::{BackendError, Site};

use super::clock::SimulatedClock;
use crate::pool::error::{Result, system};

/// How soon a waiter notices that the link was closed under it.
pub(super) const WAIT_SLICE: Duration = Duration::from_millis(200);
/// If a waiter has not run for this long, the whole process may have been suspended.
const UNWATCHED: Duration = Duration::from_secs(2);
/// The time that a request is then still given, so that a suspension faults no backend.
const GRACE: Duration = Duration::from_secs(5);
/// Longer spans count as this, so that adding one to a time cannot overflow.
pub(super) const LONGEST: Duration = Duration::from_secs(u32::MAX as u64);

pub(in crate::pool) type Answer<T> = std::result::Result<T, BackendError>;

/// How calls are made.
#[derive(Clone)]
pub(in crate::pool) enum Runner {
    /// On worker threads, with this timeout.
    Threads(Duration),
    /// On the caller's thread, with no clock and so no timeout.
    Inline,
    /// On the caller's thread, with this clock and timeout.
    Simulated(SimulatedClock, Duration),
}

impl Runner {
    pub(super) fn timeout(&self) -> Duration {
        match self {
            Runner::Threads(timeout) | Runner::Simulated(_, timeout) => *timeout.min(&LONGEST),
            Runner::Inline => Duration::ZERO,
        }
    }

    pub fn is_threaded(&self) -> bool {
        matches!(self, Runner::Threads(_))
    }

    /// Whether anything may depend on the time. A simulation without a clock must still replay.
    pub fn has_clock(&self) -> bool {
        !matches!(self, Runner::Inline)
    }

    pub fn now(&self) -> Instant {
        match self {
            Runner::Simulated(clock, _) => clock.now(),
            _ => Instant::now(),
        }
    }

    pub fn sleep(&self, span: Duration) {
        match self {
            Runner::Threads(_) => std::thread::sleep(span),
            Runner::Simulated(clock, _) => drop(clock.pass(span)),
            Runner::Inline => {}
        }
    }

    /// Starts the timeout of a call.
    pub(super) fn watch(&self, progress: u64) -> Watch {
        let (now, timeout) = (self.now(), self.timeout());
        Watch {
            timeout,
            looked: now,
            deadline: now + timeout,
            progress,
        }
    }

    /// Makes a call on this thread. Only a simulation can time it out there.
    pub(super) fn call_inline<T>(
        &self,
        progress: impl Fn() -> u64 + Send + 'static,
        call: impl FnOnce() -> Answer<T>,
    ) -> Answer<T> {
        let Runner::Simulated(clock, timeout) = self else {
            return call();
        };
        let mut watch = self.watch(progress());
        let watcher = Box::new(move |now| watch.check(now, progress()).is_ok());
        (clock.watch(watcher, call)).unwrap_or_else(|| Err(no_answer(*timeout)))
    }

    /// Calls `call` for every item at once. For the calls made before a backend has a link.
    pub fn run_all<I, T>(
        &self,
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
        &self,
        sites: &[Arc<dyn Site>],
        call: impl Fn(Arc<dyn Site>) -> Answer<T> + Clone + Send + 'static,
    ) -> Vec<Answer<T>> {
        let watched = sites.iter().cloned();
        self.run_watched(
            watched.map(|site| (site.clone(), move || site.progress())),
            call,
        )
    }

    /// Each item comes with a counter that rises while its call makes progress.
    pub fn run_watched<I: Send + 'static, T: Send + 'static>(
        &self,
        items: impl Iterator<Item = (I, impl Fn() -> u64 + Send + 'static)>,
        call: impl Fn(I) -> Answer<T> + Clone + Send + 'static,
    ) -> Vec<Answer<T>> {
        if !self.is_threaded() {
            let call = |(item, progress)| self.call_inline(progress, || call(item));
            return items.map(call).collect();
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
            let watch = self.watch(progress());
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
                        watch.check(self.now(), progress())
                    });
                }
            }
        }
        answers.into_iter().flatten().collect()
    }

    pub fn run_on_site<T: Send + 'static>(
        &self,
        site: &Arc<dyn Site>,
        call: impl Fn(Arc<dyn Site>) -> Answer<T> + Clone + Send + 'static,
    ) -> Answer<T> {
        let mut answers = self.run_on_sites(std::slice::from_ref(site), call);
        answers.remove(0)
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

/// Tells a slow backend from a hung one.
pub(super) struct Watch {
    timeout: Duration,
    looked: Instant,
    deadline: Instant,
    progress: u64,
}

impl Watch {
    /// Fails once `progress` has stood still for the timeout.
    pub fn check(&mut self, now: Instant, progress: u64) -> Answer<()> {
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
pub(super) fn poll<T>(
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
pub(super) fn receive<T>(
    receiver: &Receiver<T>,
    patience: Duration,
) -> std::result::Result<T, RecvTimeoutError> {
    let mut select = Select::new();
    select.recv(receiver);
    let ready = select.select_timeout(patience);
    Ok(ready.or(Err(RecvTimeoutError::Timeout))?.recv(receiver)?)
}
