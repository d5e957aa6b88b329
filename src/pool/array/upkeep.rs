//! What the pool does unasked: noticing loss, folding, sweeping, healing, catching up, resuming and
//! returning space.
//!
//! Four loops share the work, so that a site that hangs delays no probe, rebuild or resumption.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel;
use crossbeam::channel::{RecvTimeoutError, Sender};

use super::Array;
use crate::pool::PoolError;
use crate::pool::error::{Result, system};

const TICK: Duration = Duration::from_millis(500);

/// The threads, which end when `stop` is dropped.
#[derive(Default)]
pub(super) struct Upkeep {
    stop: Option<Sender<()>>,
    threads: Vec<JoinHandle<()>>,
}

/// Does a bounded piece of work, and says whether more is waiting.
type Step = fn(&Array) -> Result<bool>;

/// The loops that call sites which are not in use.
const VISITORS: [&str; 2] = ["resume", "returns"];

const STEPS: [(&str, Step); 4] = [
    ("resume", |array| {
        array.repair.try_to_resume().map(|()| false)
    }),
    ("watch", Array::watch_step),
    ("returns", |array| match array.members.is_writable() {
        true => array.repair.look_for_returns().map(|()| false),
        false => Ok(false),
    }),
    ("repair", Array::repair_step),
];

impl Array {
    pub(super) fn start_upkeep(self: &Arc<Self>) -> Result<()> {
        if !self.members.is_threaded() {
            return Ok(());
        }

        self.members.set_returning(&[]);
        let (stop, stopped) = channel::bounded::<()>(0);
        let mut upkeep = self.upkeep.lock();
        upkeep.stop = Some(stop);
        for (name, step) in STEPS {
            let (array, stopped) = (Arc::downgrade(self), stopped.clone());
            let run = move || {
                let mut pause = TICK;
                while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                    pause = match array.upgrade().map(|array| step(&array)) {
                        None => return,
                        Some(Ok(true)) => Duration::ZERO,
                        Some(Ok(false) | Err(PoolError::Failed(_))) => TICK,
                        Some(Err(error)) => {
                            log::warn!("{error}");
                            20 * TICK
                        }
                    };
                }
            };
            let thread = std::thread::Builder::new().name(name.to_owned()).spawn(run);
            (upkeep.threads).push(thread.map_err(system("start a thread"))?);
        }
        Ok(())
    }

    /// Stops the loops. One that waits on a site that hangs is left behind; it holds no lock on
    /// a backend in use, and finds the pool closed.
    pub(super) fn stop_upkeep(&self) {
        let Upkeep { stop, threads } = std::mem::take(&mut *self.upkeep.lock());
        drop(stop);
        for thread in threads
            .into_iter()
            .filter(|t| !VISITORS.contains(&t.thread().name().unwrap_or_default()))
        {
            let _ = thread.join();
        }
    }

    /// Does one step of each kind of upkeep, and says whether more is waiting.
    pub fn tend(&self) -> Result<bool> {
        self.members.probe_all();
        (STEPS.iter()).try_fold(false, |more, (_, step)| Ok(step(self)? | more))
    }

    fn watch_step(&self) -> Result<bool> {
        self.members.check()?;
        if self.members.is_threaded() {
            self.members.poll_probes();
        }
        if self.members.check_writable().is_ok() {
            self.writer.start_folds();
            self.writer.start_sweeps();
        }
        Ok(false)
    }

    fn repair_step(&self) -> Result<bool> {
        if !self.members.is_writable() {
            return Ok(false);
        }
        self.members.check_writable()?;
        self.index.write_back(1)?;
        self.allocator.release_spare(!self.members.is_threaded());
        self.repair.step()
    }
}
