//! The threads that write and read during one round.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;
use kit::wait_until;

use crate::reader;
use crate::tracked::Access::{Buffered, Direct, Evicting};
use crate::writer::Writer;

/// The pause between steps, which leaves processor time for the daemon's background work on a small machine.
const REST: Duration = Duration::from_millis(2);

/// What the workers have done, over all rounds.
#[derive(Debug, Default)]
pub struct Totals {
    pub syncs: AtomicU64,
    pub pages_read: AtomicU64,
    /// Changes that found the pool full.
    pub refusals: AtomicU64,
    /// Unless this is set, such a change fails the test.
    pub is_full: AtomicBool,
}

#[derive(Default)]
struct Signals {
    stop: AtomicBool,
    /// Until this is set, any error fails the test.
    is_killing: AtomicBool,
}

/// They are not joined on a panic, as they may be stuck in the mount until its daemon is ended.
pub struct Workers {
    threads: Vec<JoinHandle<()>>,
    signals: Arc<Signals>,
    totals: Arc<Totals>,
}

impl Workers {
    pub fn start(writers: &Arc<[Writer]>, totals: &Arc<Totals>, rng: &mut Rng) -> Workers {
        let mut workers = Workers {
            threads: Vec::new(),
            signals: Arc::default(),
            totals: totals.clone(),
        };
        for index in (0..writers.len()).filter(|&index| writers[index].style.has_thread()) {
            let (name, writers) = (
                format!("{:?} writer", writers[index].style),
                writers.clone(),
            );
            let mut rng = rng.fork();
            workers.spawn(name, move |totals| {
                let was_full = totals.is_full.load(SeqCst);
                let has_synced = writers[index].step(&mut rng, || {
                    totals.refusals.fetch_add(1, SeqCst);
                    was_full || totals.is_full.load(SeqCst)
                })?;
                Ok(totals.syncs.fetch_add(has_synced.into(), SeqCst))
            });
        }
        for access in [Direct, Direct, Buffered, Evicting] {
            let (writers, mut rng) = (writers.clone(), rng.fork());
            workers.spawn(format!("{access:?} reader"), move |totals| {
                let pages = reader::step(&writers, access, &mut rng)?;
                Ok(totals.pages_read.fetch_add(pages, SeqCst))
            });
        }
        workers
    }

    fn spawn(
        &mut self,
        name: String,
        mut step: impl FnMut(&Totals) -> io::Result<u64> + Send + 'static,
    ) {
        let (signals, totals) = (self.signals.clone(), self.totals.clone());
        let work = move || {
            while !signals.stop.load(SeqCst) {
                if let Err(error) = step(&totals) {
                    assert!(signals.is_killing.load(SeqCst), "{error}");
                    return;
                }
                thread::sleep(REST);
            }
        };
        let thread = thread::Builder::new().name(name).spawn(work);
        self.threads.push(thread.unwrap());
    }

    /// Fails if a worker has, or if they get nowhere.
    #[track_caller]
    pub fn wait_for_syncs(&self, count: u64) {
        let wanted = self.totals.syncs.load(SeqCst) + count;
        wait_until("the writers have synced", || {
            let has_failed = self.threads.iter().any(JoinHandle::is_finished);
            assert!(!has_failed, "a worker failed, as shown above");
            self.totals.syncs.load(SeqCst) >= wanted
        });
    }

    /// Runs `kill` while the workers are busy. The errors that they then meet are no failure.
    pub fn stop_by(self, kill: impl FnOnce()) {
        self.signals.is_killing.store(true, SeqCst);
        kill();
        self.stop();
    }

    pub fn stop(mut self) {
        self.signals.stop.store(true, SeqCst);
        wait_until("the workers have stopped", || {
            self.threads.iter().all(JoinHandle::is_finished)
        });
        let has_failed = self.threads.drain(..).any(|thread| thread.join().is_err());
        assert!(!has_failed, "a worker failed, as shown above");
    }
}

impl Drop for Workers {
    /// After a panic the daemon is ended, and the errors from that would bury the first one.
    fn drop(&mut self) {
        self.signals.is_killing.store(true, SeqCst);
        self.signals.stop.store(true, SeqCst);
    }
}
