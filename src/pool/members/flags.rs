//! Setting feature flags on every member, before any metadata needs them.
//!
//! The first use of a feature flags the members of that time. Any other backend becomes a member
//! through a new epoch, and is flagged before that starts.

use mubfs_backends::Backend;

use super::Members;
use super::link::Lane;
use crate::pool::error::{PoolError, Result};
use crate::text::printable;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::pool) struct Flags {
    preallocation: bool,
    snapshots: bool,
    /// For the flag of reshaping, whether the log is lent too.
    reshape: Option<bool>,
}

impl Members {
    /// Whether every member can take the flag of preallocation. One with an older server cannot.
    pub fn supports_preallocation(&self) -> Result<bool> {
        if self.uses_preallocation() {
            return Ok(true);
        }
        let ask = |backend: &dyn Backend| Ok(backend.supports_preallocation());
        let answers = self.require(&self.live(), Lane::Read, |_| ask);
        self.check_writes()?;
        Ok(answers.iter().all(|(_, supports)| *supports))
    }

    /// From now on, `flag_members` asks for the flag of preallocation.
    pub fn note_preallocation(&self) {
        self.flags.lock().preallocation = true;
    }

    /// The same for the flag of reshaping.
    pub fn note_reshape(&self, lends_logs: bool) {
        self.flags.lock().reshape = Some(lends_logs);
    }

    /// The same for the flag of snapshots.
    pub fn note_snapshots(&self) {
        self.flags.lock().snapshots = true;
    }

    /// Fails unless every member can take the flag of snapshots.
    pub fn check_snapshot_support(&self) -> Result<()> {
        let ask = |backend: &dyn Backend| Ok(backend.supports_snapshots());
        let answers = self.require(&self.live(), Lane::Read, |_| ask);
        self.check_writes()?;
        match answers.iter().find(|(_, supports)| !supports) {
            Some((member, _)) => Err(PoolError::NoSnapshotSupport {
                name: printable(member.site.name()),
            }),
            None => Ok(()),
        }
    }

    pub fn uses_preallocation(&self) -> bool {
        self.flags.lock().preallocation
    }

    pub fn lends_logs(&self) -> bool {
        self.flags.lock().reshape == Some(true)
    }

    /// Flags the members that may lack a flag which the pool needs, and faults those that fail to.
    pub fn flag_members(&self) {
        let (wanted, mut members) = (*self.flags.lock(), self.live());
        members.retain(|member| *member.flags.lock() != wanted);
        let flag = move |backend: &dyn Backend| {
            if wanted.preallocation {
                backend.flag_preallocation()?;
            }
            if wanted.snapshots {
                backend.flag_snapshots()?;
            }
            (wanted.reshape).map_or(Ok(()), |lends_log| backend.flag_reshape(lends_log))
        };
        for (member, ()) in self.require(&members, Lane::Write, |_| flag) {
            *member.flags.lock() = wanted;
        }
    }
}
