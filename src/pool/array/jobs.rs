//! The steps of an array's background jobs.

use std::sync::Arc;

use super::Array;
use crate::background::{ARRAY_JOBS, ArrayJob, step_each};
use crate::index::Urgency;
use crate::pool::PoolError;
use crate::pool::error::{Result, system};

impl Array {
    pub(super) fn start_jobs(self: &Arc<Self>) -> Result<()> {
        if !self.members.is_threaded() {
            return Ok(());
        }
        self.members.set_returning(&[]);
        let array = Arc::downgrade(self);
        let step = move |job| match array.upgrade().map(|array| array.step(job)) {
            // The pool has logged why it stopped.
            None | Some(Err(PoolError::Failed(_))) => Ok(false),
            Some(outcome) => outcome,
        };
        let array = Arc::downgrade(self);
        let rest_of = move |job| array.upgrade()?.rest_of(job);
        (self.background.start(&ARRAY_JOBS, step, rest_of)).map_err(system("start a thread"))
    }

    /// Takes one step of each job, and says whether more is waiting.
    pub fn tend(&self) -> Result<bool> {
        self.members.probe_all();
        step_each(&ARRAY_JOBS, |job| self.step(job))
    }

    fn step(&self, job: ArrayJob) -> Result<bool> {
        match job {
            ArrayJob::Resume => self.repair.try_to_resume()?,
            ArrayJob::Watch => self.watch()?,
            // In an outage, a refill would wait for the backends.
            ArrayJob::Index => return Ok(self.members.check().is_ok() && self.index.tend()),
            _ if !self.members.is_writable() => {}
            ArrayJob::Returns => self.repair.look_for_returns()?,
            ArrayJob::Peers => self.members.introduce(),
            ArrayJob::Repair => {
                self.members.check_writable()?;
                self.allocator.finish_opening();
                self.allocator.release_spare(!self.members.is_threaded());
                return self.repair.step();
            }
        }
        Ok(false)
    }

    fn watch(&self) -> Result<()> {
        self.index.save_journal(Urgency::Routine);
        (self.members.check()).inspect_err(|_| self.rest.observe(None))?;
        if self.members.is_threaded() {
            self.members.poll_probes();
            self.rest.observe(self.activity_digest());
        }
        if self.members.check_writable().is_ok() {
            self.writer.start_folds();
            self.writer.start_sweeps();
            self.reader.recent.allow_more();
        }
        Ok(())
    }
}

#[cfg(test)]
impl Array {
    /// Leaves all further steps to `tend`.
    pub fn stop_jobs(&self) {
        self.background.stop(|_| true);
    }
}
