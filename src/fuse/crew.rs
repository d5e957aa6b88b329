//! Threads that are started when there is work for them, and end when there has been none for a while.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

const LINGER: Duration = Duration::from_secs(2);

type CrewJob = Box<dyn FnOnce() + Send>;

pub(super) struct Crew {
    name: &'static str,
    max_threads: usize,
    roster: Mutex<Roster>,
    /// Notified whenever no job is left.
    finished: Condvar,
}

#[derive(Default)]
struct Roster {
    waiting: VecDeque<CrewJob>,
    /// The jobs that wait or run.
    unfinished: usize,
    threads: usize,
    /// What each idle thread sleeps on. The last is woken first, so that the spare ones can end.
    idle: Vec<Arc<Condvar>>,
}

impl Crew {
    pub(super) fn new(name: &'static str, max_threads: usize) -> Arc<Self> {
        Arc::new(Self {
            name,
            max_threads,
            roster: Mutex::default(),
            finished: Condvar::new(),
        })
    }

    /// Returns at once. Jobs begin in order, and wait only while all the threads allowed are busy.
    pub(super) fn run(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        let mut roster = self.roster.lock();
        roster.waiting.push_back(Box::new(job));
        roster.unfinished += 1;
        if let Some(sleeper) = roster.idle.pop() {
            drop(roster);
            sleeper.notify_one();
        } else if roster.threads < self.max_threads {
            roster.threads += 1;
            drop(roster);
            self.add_thread();
        }
    }

    /// Waits until every job has ended.
    pub(super) fn finish(&self) {
        (self.finished).wait_while(&mut self.roster.lock(), |roster| roster.unfinished > 0);
    }

    fn add_thread(self: &Arc<Self>) {
        let (crew, thread) = (Arc::clone(self), std::thread::Builder::new());
        if let Err(error) = thread.name(self.name.into()).spawn(move || crew.work()) {
            log::debug!("cannot start another {} thread: {error}", self.name);
            let mut roster = self.roster.lock();
            roster.threads -= 1;
            if roster.threads == 0 {
                self.take_jobs(&mut roster);
            }
        }
    }

    fn work(&self) {
        let (bell, mut roster) = (Arc::new(Condvar::new()), self.roster.lock());
        loop {
            self.take_jobs(&mut roster);
            roster.idle.push(Arc::clone(&bell));
            let timed_out = bell.wait_for(&mut roster, LINGER).timed_out();
            roster.idle.retain(|other| !Arc::ptr_eq(other, &bell));
            if timed_out && roster.waiting.is_empty() {
                roster.threads -= 1;
                return;
            }
        }
    }

    fn take_jobs(&self, roster: &mut MutexGuard<Roster>) {
        while let Some(job) = roster.waiting.pop_front() {
            // A job that panics drops its reply, which then answers EIO.
            MutexGuard::unlocked(roster, || drop(catch_unwind(AssertUnwindSafe(job))));
            roster.unfinished -= 1;
        }
        if roster.unfinished == 0 {
            self.finished.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use crossbeam::channel;

    use super::*;

    #[test]
    fn threads_come_up_to_the_limit_and_end_when_idle() {
        let (crew, (began, beginnings)) = (Crew::new("test", 3), channel::unbounded());
        let (holds, held) = channel::bounded::<()>(0);
        for _ in 0..5 {
            let (began, held) = (began.clone(), held.clone());
            crew.run(move || _ = (began.send(()), held.recv()));
        }
        assert_eq!(beginnings.iter().take(3).count(), 3);
        assert_eq!(crew.roster.lock().waiting.len(), 2);
        drop(holds);
        crew.finish();
        assert_eq!(beginnings.try_iter().count(), 2);
        while crew.roster.lock().threads > 0 {
            std::thread::sleep(LINGER / 20);
        }
        crew.run(move || began.send(()).unwrap());
        beginnings.recv().unwrap();
    }
}
