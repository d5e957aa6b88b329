//! Setting feature flags on every member, before any metadata needs them.
//!
//! The first use of a feature flags the members of that time. Any other backend becomes a member
//! through a new epoch, and is flagged before that starts.

use std::collections::BTreeSet;

use mubfs_backends::{Backend, BackendError, Extension};

use super::Members;
use super::link::Lane;
use crate::pool::error::Result;
use crate::text::printable;

/// Something on a backend that earlier releases would misread.
#[derive(Clone, Copy)]
pub(in crate::pool) enum Feature {
    Preallocation,
    Snapshots,
    Encryption,
    Extension(Extension),
    /// With `lends_logs`, the unused part of each log gives up its disk space to the reshape.
    Reshape {
        lends_logs: bool,
    },
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(in crate::pool) struct Flags {
    preallocation: bool,
    snapshots: bool,
    encryption: bool,
    extensions: BTreeSet<Extension>,
    /// `lends_logs`, if the flag of reshaping is set.
    reshape: Option<bool>,
}

impl Flags {
    fn set_on(&self, backend: &dyn Backend) -> std::result::Result<(), BackendError> {
        if self.preallocation {
            backend.flag_preallocation()?;
        }
        if self.snapshots {
            backend.flag_snapshots()?;
        }
        for extension in &self.extensions {
            backend.flag_extension(*extension)?;
        }
        if self.encryption {
            backend.flag_encryption()?;
        }
        (self.reshape).map_or(Ok(()), |lends_log| backend.flag_reshape(lends_log))
    }
}

impl Members {
    /// Whether every member can take the flag of preallocation. One with an older server cannot.
    pub fn supports_preallocation(&self) -> Result<bool> {
        if self.uses_preallocation() {
            return Ok(true);
        }
        let lacking = self.find_lacking(|backend| backend.supports_preallocation())?;
        Ok(lacking.is_none())
    }

    /// Sets the flag of `feature` on every member, and on all that join later.
    pub fn enable(&self, feature: Feature) {
        self.note_feature(feature);
        self.flag_members();
    }

    /// Like `enable`, but writes nothing until the next epoch. For an array that is not in use yet.
    pub fn note_feature(&self, feature: Feature) {
        let mut flags = self.flags.lock();
        match feature {
            Feature::Preallocation => flags.preallocation = true,
            Feature::Snapshots => flags.snapshots = true,
            Feature::Encryption => flags.encryption = true,
            Feature::Extension(extension) => _ = flags.extensions.insert(extension),
            Feature::Reshape { lends_logs } => flags.reshape = Some(lends_logs),
        }
    }

    /// The name of a member for which `supports` is false.
    pub fn find_lacking(&self, supports: fn(&dyn Backend) -> bool) -> Result<Option<String>> {
        let ask = move |backend: &dyn Backend| Ok(supports(backend));
        let answers = self.require(&self.live(), Lane::Read, |_| ask);
        self.check_writes()?;
        let lacking = answers.iter().find(|(_, supports)| !supports);
        Ok(lacking.map(|(member, _)| printable(member.site.name())))
    }

    pub fn uses_preallocation(&self) -> bool {
        self.flags.lock().preallocation
    }

    pub fn lends_logs(&self) -> bool {
        self.flags.lock().reshape == Some(true)
    }

    /// Flags the members that may lack a flag which the pool needs, and faults those that fail to.
    pub fn flag_members(&self) {
        let (wanted, mut members) = (self.flags.lock().clone(), self.live());
        members.retain(|member| *member.flags.lock() != wanted);
        let flag = |_: &_| {
            let wanted = wanted.clone();
            move |backend: &dyn Backend| wanted.set_on(backend)
        };
        for (member, ()) in self.require(&members, Lane::Write, flag) {
            *member.flags.lock() = wanted.clone();
        }
    }
}
