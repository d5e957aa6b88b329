//! What a [`Pool`] says and does about the share of the data that each disk bears.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::alloc::{RebalancePlan, Rebalancing};
use super::error::Result;
use super::{BackendState, Operation, Pool, PoolError};
use crate::text::printable;

impl Pool {
    /// How much more the pool would hold after [a rebalance](crate::fs::Filesystem::rebalance). Zero if that is too
    /// little to advise one, or if one would be refused. It looks at no group, and never waits for a backend.
    pub fn rebalance_gain_bytes(&self) -> u64 {
        match self.check_can_rebalance().is_ok() && self.current().allocator.has_room_to_rebalance()
        {
            true => self.advisable_gain_bytes(),
            false => 0,
        }
    }

    /// Like `rebalance_gain_bytes`, without the check that a rebalance could begin, so it also works during
    /// one.
    pub(crate) fn advisable_gain_bytes(&self) -> u64 {
        self.current().allocator.advisable_gain_bytes()
    }

    fn check_can_rebalance(&self) -> Result<()> {
        self.check_operation(Operation::Rebalance)?;
        self.check_all_online()
    }

    /// Fails unless every backend is online. An absent backend's disk size is unknown, and that backend would
    /// have no part of the data that moves.
    pub(crate) fn check_all_online(&self) -> Result<()> {
        let backends = self.current().members.statuses();
        match (backends.iter()).find(|own| own.state != BackendState::Online) {
            Some(absent) => Err(PoolError::RebalanceDegraded {
                name: printable(OsStr::from_bytes(&absent.path)),
            }),
            None => Ok(()),
        }
    }

    /// What a rebalance would do, or why it would be refused.
    pub(crate) fn plan_rebalance(&self) -> Result<RebalancePlan> {
        self.check_can_rebalance()?;
        Ok(self.current().allocator.plan_rebalance())
    }

    /// The caller has begun `Operation::Rebalance`.
    pub(crate) fn start_rebalancing(&self) -> Rebalancing {
        self.current().allocator.start_rebalancing()
    }

    /// The data in a group that has some on every column.
    pub(crate) fn group_data_bytes(&self) -> u64 {
        let shape = self.shape();
        u64::from(shape.columns) * u64::from(shape.group_stripes) * u64::from(shape.block_bytes)
    }
}
