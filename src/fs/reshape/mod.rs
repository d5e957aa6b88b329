//! Taking the tree to a pool's new shape.
//!
//! 1. `survey` works out what the files would take there, and the pool checks that they fit.
//! 2. `copy` gives the new array the metadata while changes go on. It then pauses them, brings the copy
//!    up to date, and has the pool hand over. All extents are now *unmoved* ones.
//! 3. `moving` copies their pages in address order, as ordinary new blocks. Once that is committed, it
//!    has the pool free the groups behind it.
//!
//! Whoever needs the move takes a step of it: the background thread, a caller who waits for the end,
//! or a writer who has run out of space. Nothing of its state is stored, other than the extents.
//!
//! Lock order: `work`, the mover's, all files', and then those of `commit`, or a view and the state
//! lock, or `pace`. `threads` is held alone.

mod batch;
mod copy;
mod moving;
mod pace;
mod preallocations;
mod survey;
mod thread;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use parking_lot::{Mutex, MutexGuard};

use self::moving::Pass;
use self::pace::Pace;
use crate::fs::commit::Committer;
use crate::fs::data::FileData;
use crate::fs::mover::Mover;
use crate::fs::state::StateLock;
use crate::fs::{FsError, Options, Result};
use crate::pool::{
    Aim, Control, Pool, PoolError, Proposal, ReshapeOptions, ReshapePlan, Successor,
};

#[derive(Default)]
struct Work {
    /// The new array, until the pool has been handed over to it.
    successor: Option<Successor>,
    pass: Option<Pass>,
}

pub(super) struct Reshaper {
    pool: Arc<Pool>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    data: Arc<FileData>,
    mover: Arc<Mover>,
    has_background: bool,
    work: Mutex<Work>,
    pace: Mutex<Pace>,
    is_closed: AtomicBool,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Reshaper {
    pub fn new(
        pool: Arc<Pool>,
        state: Arc<StateLock>,
        committer: Arc<Committer>,
        data: Arc<FileData>,
        mover: Arc<Mover>,
        options: &Options,
    ) -> Self {
        Self {
            pool,
            state,
            committer,
            data,
            mover,
            has_background: options.background,
            work: Mutex::default(),
            pace: Mutex::default(),
            is_closed: AtomicBool::new(false),
            threads: Mutex::default(),
        }
    }

    /// Takes up the move that the pool was opened in the middle of.
    pub fn resume(self: &Arc<Self>) -> Result<()> {
        if self.pool.arrays().is_moving() {
            self.count_unmoved(|_, _| {})?;
            self.start_thread()?;
        }
        Ok(())
    }

    /// The plan, and how to carry it out if it is a new one.
    fn propose(&self, options: &ReshapeOptions) -> Result<(ReshapePlan, Option<Proposal>)> {
        let arrays = self.pool.arrays();
        match arrays.aim(options)? {
            Aim::Same(plan) => Ok((plan, None)),
            Aim::Change(target) => {
                let demand = self.demand(target.block_pages())?;
                let proposal = arrays.fit(*target, demand)?;
                Ok((proposal.plan.clone(), Some(proposal)))
            }
        }
    }

    pub fn plan(&self, options: &ReshapeOptions) -> Result<ReshapePlan> {
        self.committer.flush()?;
        Ok(self.propose(options)?.0)
    }

    pub fn start(self: &Arc<Self>, options: &ReshapeOptions) -> Result<ReshapePlan> {
        self.pool.wait_until_writable()?;
        let mut work = self.work.lock();
        if work.successor.is_some() {
            return Err(PoolError::ReshapeRunning.into());
        }
        self.committer.finish_deletions()?;
        let (plan, proposal) = self.propose(options)?;
        if plan.is_new || options.control.rate_bytes.is_some() {
            self.pace.lock().set_rate(options.control.rate_bytes);
        }
        if let Some(proposal) = proposal {
            work.successor = self.copy_metadata(proposal, &options.control)?;
            drop(work);
            self.start_thread()?;
        }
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
        if let Some(successor) = work.successor.take() {
            return self.hand_over(successor, None).map(|()| true);
        }
        if !self.pool.arrays().is_moving() {
            return Ok(false);
        }
        let outcome = self.move_some(&mut work.pass);
        // A try that follows a stall takes several steps to fail again.
        let pass = work.pass.as_ref();
        if !matches!(outcome, Ok(true)) || pass.is_some_and(|pass| pass.has_progressed) {
            let stall = outcome.as_ref().err().map(FsError::to_string);
            self.pool.arrays().set_stall(stall);
        }
        outcome
    }

    /// Takes steps, within the rate, until the reshape is done.
    pub fn finish(&self, control: &Control) -> Result<()> {
        let interrupted = || Err(PoolError::Interrupted.into());
        while (self.step_in_turn(|| control.check().is_ok())).unwrap_or_else(interrupted)? {}
        Ok(())
    }

    /// Runs `attempt`, and again after a step of the move while that holds the space which it needs.
    pub fn with_room<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            let (was_moving, outcome) = (self.pool.arrays().is_moving(), attempt());
            if !matches!(outcome, Err(FsError::Full))
                || !(was_moving || self.pool.arrays().is_moving())
            {
                return outcome;
            }
            if !self.pool.arrays().lacks_room_beside_move() {
                // Another's step may have made room since.
                match attempt() {
                    Err(FsError::Full) if self.pool.arrays().lacks_room_beside_move() => {}
                    outcome => return outcome,
                }
            }
            while self.pool.arrays().lacks_room_beside_move() {
                if self.step().is_err() {
                    return attempt();
                }
            }
        }
    }

    /// Stops the background thread, and abandons a reshape that has not handed over.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        self.stop_threads();
        if let Some(successor) = self.work.lock().successor.take() {
            self.abandon(successor);
        }
    }
}
