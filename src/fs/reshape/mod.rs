//! Taking the tree to a pool's new shape.
//!
//! 1. `survey` works out what the files would take there, and the pool checks that they fit.
//! 2. `copy` gives the new array the metadata while changes go on. It then pauses them, brings the copy
//!    up to date, and has the pool hand over. All extents are now *unmoved* ones.
//! 3. `moving` copies their pages in address order, as ordinary new blocks. Once that is committed, it
//!    has the pool free the groups behind it.
//!
//! Whoever needs the move takes a step of it: the background thread, a caller that waits for the end,
//! or a writer that has run out of space. Nothing of its state is stored, other than the extents.
//!
//! Lock order: `work`, the packer's, all files', and then those of `commit`, or a view and the state
//! lock, or `rate`.

mod batch;
mod copy;
mod moving;
mod preallocations;
mod survey;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use self::moving::Pass;
use crate::background::RateLimit;
use crate::fs::commit::Committer;
use crate::fs::data::FileData;
use crate::fs::packing::Packer;
use crate::fs::state::StateLock;
use crate::fs::{FsError, Options, Result};
use crate::pool::{
    Control, Operation, Pool, Proposal, ReshapeOptions, ReshapePlan, Successor, UnderWay,
};

/// How long to wait for another thread's step before looking for a cancellation.
const TURN_WAIT: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Work {
    /// The new array, until the pool has been handed over to it.
    successor: Option<(Successor, UnderWay)>,
    pass: Option<Pass>,
}

pub(super) struct Reshaper {
    pool: Arc<Pool>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    data: Arc<FileData>,
    packer: Arc<Packer>,
    has_background: bool,
    work: Mutex<Work>,
    rate: Mutex<RateLimit>,
    is_closed: AtomicBool,
}

impl Reshaper {
    pub fn new(
        pool: Arc<Pool>,
        state: Arc<StateLock>,
        committer: Arc<Committer>,
        data: Arc<FileData>,
        packer: Arc<Packer>,
        options: &Options,
    ) -> Self {
        Self {
            pool,
            state,
            committer,
            data,
            packer,
            has_background: options.background,
            work: Mutex::default(),
            rate: Mutex::default(),
            is_closed: AtomicBool::new(false),
        }
    }

    /// Takes up the move that the pool was opened in the middle of.
    pub fn resume(&self) -> Result<()> {
        if self.pool.arrays().is_moving() {
            self.count_unmoved(|_, _| {})?;
        }
        Ok(())
    }

    fn propose(&self, options: &ReshapeOptions) -> Result<Proposal> {
        let arrays = self.pool.arrays();
        arrays.settle_space()?;
        let target = arrays.aim(options)?;
        let demand = self.demand(target.block_pages())?;
        Ok(arrays.fit(target, demand)?)
    }

    pub fn plan(&self, options: &ReshapeOptions) -> Result<ReshapePlan> {
        self.committer.flush()?;
        if let Some(present) = self.pool.arrays().plan_if_met(options)? {
            return Ok(present);
        }
        self.pool.check_operation(Operation::Reshape)?;
        Ok(self.propose(options)?.plan)
    }

    pub fn start(&self, options: &ReshapeOptions) -> Result<ReshapePlan> {
        self.pool.wait_until_writable()?;
        let control = &options.control;
        // This waits for a reshape that is copying the metadata, since only then can a repeat of it be recognised.
        let mut work = self.work.lock();
        if work.successor.is_none()
            && let Some(present) = self.pool.arrays().plan_if_met(options)?
        {
            self.committer.finish_deletions()?;
            if control.rate_bytes.is_some() {
                *self.rate.lock() = RateLimit::new(control.rate_bytes);
            }
            return Ok(present);
        }
        let under_way = self.pool.begin_operation(Operation::Reshape, control)?;
        self.committer.finish_deletions()?;
        let proposal = self.propose(options)?;
        let plan = proposal.plan.clone();
        *self.rate.lock() = RateLimit::new(control.rate_bytes);
        let successor = self.copy_metadata(proposal, control)?;
        work.successor = successor.map(|successor| (successor, under_way));
        Ok(plan)
    }

    /// Does a bounded piece of the reshape, and says whether more is left.
    pub fn step(&self) -> Result<bool> {
        self.take_step(self.work.lock())
    }

    fn take_step(&self, mut work: MutexGuard<'_, Work>) -> Result<bool> {
        if self.is_closed.load(Ordering::Relaxed) {
            return Err(FsError::Closed);
        }
        if let Some((successor, _under_way)) = work.successor.take() {
            return self.hand_over(successor, None).map(|()| true);
        }
        if !self.pool.arrays().is_moving() {
            return Ok(false);
        }
        let outcome = self.move_some(&mut work.pass);
        // After a stall it takes several steps to fail again, so only real progress clears the stall from the status.
        let pass = work.pass.as_ref();
        if !matches!(outcome, Ok(true)) || pass.is_some_and(|pass| pass.has_progressed) {
            let stall = outcome.as_ref().err().map(FsError::to_string);
            self.pool.arrays().set_stall(stall);
        }
        outcome
    }

    /// The same for the background job, which keeps to the rate and does nothing before the hand-over.
    pub fn step_if_due(&self) -> Result<bool> {
        if !self.pool.arrays().is_moving() {
            return Ok(false);
        }
        self.try_step_in_turn().unwrap_or(Ok(true))
    }

    /// Takes the next step if the rate allows it and nobody else is taking one. If not, waits a moment.
    fn try_step_in_turn(&self) -> Option<Result<bool>> {
        let work = self.work.try_lock_for(TURN_WAIT)?;
        let pause = self.rate.lock().pause();
        let Some(pause) = pause.filter(|_| self.pool.arrays().is_moving()) else {
            return Some(self.take_step(work));
        };
        drop(work);
        std::thread::sleep(pause);
        None
    }

    /// Takes steps, within the rate, until the reshape is done.
    pub fn finish(&self, control: &Control) -> Result<()> {
        loop {
            control.check()?;
            if self.try_step_in_turn().transpose()? == Some(false) {
                return Ok(());
            }
        }
    }

    /// Makes all further steps fail, and abandons a reshape that has not handed over.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        if let Some((successor, _under_way)) = self.work.lock().successor.take() {
            self.abandon(successor);
        }
    }
}
