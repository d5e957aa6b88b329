//! Setting the feature flag of preallocation on every member, before any metadata needs it.
//!
//! The first use flags the members of that time. Any other becomes a member through a new epoch,
//! and is flagged before that starts.

use std::sync::atomic::Ordering;

use mubfs_backends::Backend;

use super::Members;
use super::link::Lane;
use crate::pool::error::Result;

impl Members {
    /// Whether every member can take the flag, which one behind an older server cannot.
    pub fn supports_preallocation(&self) -> Result<bool> {
        if self.uses_preallocation.load(Ordering::SeqCst) {
            return Ok(true);
        }
        let ask = |backend: &dyn Backend| Ok(backend.supports_preallocation());
        let answers = self.require(&self.live(), Lane::Read, |_| ask);
        self.check_writes()?;
        Ok(answers.iter().all(|(_, supports)| *supports))
    }

    /// From now on, `flag_members` asks for the flag.
    pub fn note_preallocation(&self) {
        self.uses_preallocation.store(true, Ordering::SeqCst);
    }

    /// Flags the members that may lack a flag which the pool needs, and faults those that fail to.
    pub fn flag_members(&self) {
        if !self.uses_preallocation.load(Ordering::SeqCst) {
            return;
        }
        let mut members = self.live();
        members.retain(|member| !member.is_flagged.load(Ordering::Acquire));
        let flag = |backend: &dyn Backend| backend.flag_preallocation();
        for (member, ()) in self.require(&members, Lane::Write, |_| flag) {
            member.is_flagged.store(true, Ordering::Release);
        }
    }
}
