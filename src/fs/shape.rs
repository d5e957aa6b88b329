//! The operations of a [`Filesystem`] that change the shape of its pool, or how its data is spread.

use super::{Filesystem, Rebalance, Result};
use crate::pool::{Control, RebalancePlan, ReshapeOptions, ReshapePlan};

impl Filesystem {
    /// What `start_reshape` would do, or why it would refuse.
    pub fn plan_reshape(&self, options: &ReshapeOptions) -> Result<ReshapePlan> {
        self.reshaper.plan(options)
    }

    /// Makes the new backends and copies the metadata to them. After an error the pool is as it was,
    /// unless it has stopped. If the pool is on its way to that shape already, this only sets any rate given.
    ///
    /// The background then moves the data, and takes that up again whenever the pool is opened. Without
    /// a background, call `step_reshape` or `finish_reshape`: closing before the first step may abandon
    /// the reshape.
    pub fn start_reshape(&self, options: &ReshapeOptions) -> Result<ReshapePlan> {
        (self.reshaper.start(options)).inspect(|_| self.background.wake())
    }

    /// Moves a few MiB, whatever the rate, and says whether more is left.
    pub fn step_reshape(&self) -> Result<bool> {
        self.reshaper.step()
    }

    /// Returns once no reshape is under way, or the one that is cannot go on.
    pub fn finish_reshape(&self, control: &Control) -> Result<()> {
        self.reshaper.finish(control)
    }

    /// What `rebalance` would do, or why it would refuse.
    pub fn plan_rebalance(&self) -> Result<RebalancePlan> {
        self.committer.flush()?;
        Ok(self.pool.plan_rebalance()?)
    }

    /// Moves data until the pool holds what [`plan`](crate::pool::plan) says of its disks, and returns the bytes
    /// moved. Every backend must be online. After a cancellation, an error or a crash, another call goes on.
    pub fn rebalance(&self, control: &Control) -> Result<u64> {
        let mut rebalance = self.start_rebalance(control)?;
        while rebalance.step()? {}
        Ok(rebalance.moved_bytes())
    }

    /// The same, for a caller that takes the steps itself.
    #[doc(hidden)]
    pub fn start_rebalance(&self, control: &Control) -> Result<Rebalance> {
        self.reclaimer.rebalancer.start(control)
    }
}
