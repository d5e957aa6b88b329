//! Moving data so that disks of different sizes fill evenly.
//!
//! The pool chooses a few groups for each *round*, and `round` moves their blocks as packing does. A *lap* is a
//! series of rounds that looks at each group once. Nothing is stored, since the groups show what is left to do.
//!
//! A round holds back some free space. So a writer that finds the pool full takes the round to its end, and
//! tries again before the next begins.
//!
//! Lock order: `work`, the packer's, a file's, and then those of `commit`, or a view and the state lock.

mod round;
mod run;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use self::round::Mover;
use self::run::Run;
use crate::fs::Result;
use crate::fs::commit::Committer;
use crate::fs::data::FileData;
use crate::pool::{Control, Operation, Pool, UnderWay};

/// How long to wait for a writer's turn to end before looking for a cancellation.
const TURN_WAIT: Duration = Duration::from_millis(100);

pub(super) struct Rebalancer {
    mover: Mover,
    work: Mutex<Option<Run>>,
    /// Whether `work` has a run. Writers do not take that lock otherwise.
    is_running: AtomicBool,
}

/// Keeps the next round from beginning.
pub(super) struct BetweenRounds<'a> {
    _work: MutexGuard<'a, Option<Run>>,
}

impl Rebalancer {
    pub fn new(pool: Arc<Pool>, committer: Arc<Committer>, data: Arc<FileData>) -> Self {
        Self {
            mover: Mover {
                pool,
                committer,
                data,
            },
            work: Mutex::default(),
            is_running: AtomicBool::new(false),
        }
    }

    pub fn start(self: &Arc<Self>, control: &Control) -> Result<Rebalance> {
        let pool = &self.mover.pool;
        pool.wait_until_writable()?;
        let under_way = pool.begin_operation(Operation::Rebalance, control)?;
        pool.check_all_online()?;
        self.mover.committer.flush()?;
        *self.work.lock() = Some(Run::new(pool, control));
        self.is_running.store(true, Ordering::Release);
        Ok(Rebalance {
            rebalancer: self.clone(),
            control: control.clone(),
            moved_bytes: 0,
            _under_way: under_way,
        })
    }

    pub fn is_running(&self) -> bool {
        self.is_running.load(Ordering::Acquire)
    }

    /// Takes the round that is under way to its end, for a writer that holds no file's lock.
    pub fn end_round(&self) -> BetweenRounds<'_> {
        let mut work = self.work.lock();
        if let Some(run) = &mut *work {
            // An error ends the round too. If it lasts, the rebalance meets it by itself.
            while run.is_in_round() && run.step(&self.mover).is_ok() {}
        }
        BetweenRounds { _work: work }
    }
}

/// A rebalance that goes a step at a time. Dropping it ends it, which must come before the filesystem is closed.
#[doc(hidden)]
pub struct Rebalance {
    rebalancer: Arc<Rebalancer>,
    control: Control,
    moved_bytes: u64,
    _under_way: UnderWay,
}

impl Rebalance {
    /// Moves up to 1 MiB, or waits a moment for the rate or a writer. Says whether more is left.
    pub fn step(&mut self) -> Result<bool> {
        let Some(mut work) = self.rebalancer.work.try_lock_for(TURN_WAIT) else {
            return Ok(self.control.check().map(|()| true)?);
        };
        let run = work.as_mut().expect("only dropping this ends the run");
        if !run.owes_room() {
            self.control.check()?;
        }
        if let Some(pause) = run.pause() {
            drop(work);
            std::thread::sleep(pause);
            return Ok(true);
        }
        let outcome = run.step(&self.rebalancer.mover);
        self.moved_bytes = run.moved_bytes;
        MutexGuard::unlock_fair(work);
        outcome
    }

    /// The data that has moved so far.
    pub fn moved_bytes(&self) -> u64 {
        self.moved_bytes
    }
}

impl Drop for Rebalance {
    fn drop(&mut self) {
        *self.rebalancer.work.lock() = None;
        self.rebalancer.is_running.store(false, Ordering::Release);
    }
}
