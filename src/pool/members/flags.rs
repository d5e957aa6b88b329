//! Setting feature flags on every member, before any metadata needs them.
//!
//! The first use flags the members of that time. Any other becomes a member through a new epoch,
//! and is flagged before that starts.

use mubfs_backends::Backend;

use super::Members;
use super::link::Lane;
use crate::pool::error::Result;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::pool) struct Flags {
    preallocation: bool,
    /// For the flag of reshaping, whether the log is lent too.
    reshape: Option<bool>,
}

impl Members {
    /// Whether every member can take the flag, which one behind an older server cannot.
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
            (wanted.reshape).map_or(Ok(()), |lends_log| backend.flag_reshape(lends_log))
        };
        for (member, ()) in self.require(&members, Lane::Write, |_| flag) {
            *member.flags.lock() = wanted;
        }
    }
}
