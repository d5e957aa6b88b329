//! The steps of a filesystem's background jobs.

use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::commit::Committer;
use super::damage::DamagedFiles;
use super::monitor::Monitor;
use super::reshape::Reshaper;
use super::{Filesystem, FsError, Result};
use crate::background::{FILESYSTEM_JOBS, FilesystemJob, Rest, step_each};
use crate::pool::{BackendStatus, Control, Pool, PoolError};

/// The wait before an interrupted scrub goes on, so that it slows neither a boot nor a short mount.
const SCRUB_DELAY: Duration = Duration::from_secs(300);

pub(super) struct Jobs {
    pub pool: Arc<Pool>,
    pub committer: Arc<Committer>,
    pub monitor: Arc<Monitor>,
    pub reshaper: Arc<Reshaper>,
    pub damage: Arc<DamagedFiles>,
    /// The wall clock, so that time spent suspended counts towards `SCRUB_DELAY`.
    pub clock: fn() -> SystemTime,
    /// Since when an interrupted scrub has waited to go on. Held while it runs.
    pub scrub_waiting: Mutex<Option<SystemTime>>,
    pub scrub_control: Control,
}

impl Jobs {
    fn step(&self, job: FilesystemJob) -> Result<bool> {
        match job {
            FilesystemJob::Events => {
                self.monitor.look(false);
                self.monitor.announce();
            }
            _ if !self.pool.is_writable() || self.pool.has_failed() || self.pool.is_locked() => {}
            FilesystemJob::Reshape => return self.reshaper.step_if_due(),
            FilesystemJob::Evacuate => self.damage.evacuate_if_due()?,
            FilesystemJob::Scrub => self.scrub_if_due()?,
            FilesystemJob::Spares => return self.use_spare_if_due(),
            FilesystemJob::Quotas => return self.committer.count_for_quotas(),
        }
        Ok(false)
    }

    fn rest_of(&self, job: FilesystemJob) -> Option<Arc<Rest>> {
        let watches_clock = job == FilesystemJob::Scrub && self.scrub_waiting.lock().is_some();
        self.pool.rest().filter(|_| !watches_clock)
    }

    fn use_spare_if_due(&self) -> Result<bool> {
        let monitor = self.monitor.clone();
        let announce =
            move |lost: &BackendStatus, spare: &OsStr| monitor.note_takeover(lost, spare);
        Ok(self.pool.tend_spares(Arc::new(announce))?)
    }

    fn scrub_if_due(&self) -> Result<()> {
        let mut waiting = self.scrub_waiting.lock();
        let waited = |since| (self.clock)().duration_since(since);
        if waiting.is_none_or(|since| waited(since).is_ok_and(|time| time < SCRUB_DELAY)) {
            return Ok(());
        }
        log::info!("going on with an interrupted scrub");
        let outcome = self.pool.scrub(&self.scrub_control);
        *waiting = outcome.is_err().then(self.clock);
        Ok(outcome.map(drop)?)
    }
}

impl Filesystem {
    pub(super) fn start_jobs(&self) -> Result<()> {
        if !self.options.background {
            return Ok(());
        }
        self.monitor.look(false);
        let jobs = self.jobs.clone();
        let step = move |job| match jobs.step(job) {
            Err(FsError::Closed | FsError::Pool(PoolError::Interrupted)) => Ok(false),
            outcome => outcome,
        };
        let jobs = self.jobs.clone();
        let started = (self.background).start(&FILESYSTEM_JOBS, step, move |job| jobs.rest_of(job));
        started.map_err(|error| FsError::Thread(Arc::new(error)))
    }

    /// For a filesystem without background threads, on a pool opened with a seed: takes one step of each
    /// background job of both, and says whether more is waiting.
    pub fn tend(&self) -> Result<bool> {
        Ok(self.pool.tend()? | step_each(&FILESYSTEM_JOBS, |job| self.jobs.step(job))?)
    }

    /// Has the background finish an interrupted scrub, if there is one, after five minutes. A machine
    /// that is switched off every night would otherwise never get to the end of its monthly scrub.
    pub fn resume_scrub(&self) {
        let is_unfinished = self.pool.has_unfinished_scrub().unwrap_or(false);
        let mut waiting = self.jobs.scrub_waiting.lock();
        (self.jobs.scrub_control.cancel).store(false, Ordering::Relaxed);
        *waiting = is_unfinished.then(self.jobs.clock);
    }

    /// Ends what [`Self::resume_scrub`] began, and returns once the scrub's position is stored.
    pub fn leave_scrub(&self) {
        (self.jobs.scrub_control.cancel).store(true, Ordering::Relaxed);
        *self.jobs.scrub_waiting.lock() = None;
    }
}

impl Drop for Filesystem {
    /// The jobs share the pool, which keeps its backends locked until they have ended. Those of a writable
    /// pool may be waiting out an outage, and its committer lives on anyway.
    fn drop(&mut self) {
        self.background.stop(|_| !self.pool.is_writable());
    }
}
