//! The records which say that a pool has had snapshots, or an extension. Each stands for a feature flag.

use mubfs_backends::{Extension, GroupId};

use super::Array;
use crate::pool::error::{PoolError, Result};
use crate::pool::layout::{Kind, records};
use crate::pool::members::Feature;

const RECORDS: [(Extension, Kind); 3] = [
    (Extension::Holds, Kind::Holds),
    (Extension::Quotas, Kind::Quotas),
    (Extension::Settings, Kind::HasSettings),
];

impl Array {
    pub fn has_had_snapshots(&self) -> Result<bool> {
        self.has_record(Kind::Snapshots)
    }

    /// The extensions that `allow` has been called for.
    pub fn extensions(&self) -> Result<Vec<Extension>> {
        let mut used = Vec::new();
        for (extension, kind) in RECORDS {
            used.extend(self.has_record(kind)?.then_some(extension));
        }
        Ok(used)
    }

    /// Flags the members and commits the record, unless that has been done.
    pub fn allow_snapshots(&self) -> Result<()> {
        if self.has_had_snapshots()? {
            return Ok(());
        }
        match (self.members).find_lacking(|backend| backend.supports_snapshots())? {
            Some(name) => Err(PoolError::NoSnapshotSupport { name }),
            None => self.enable(Feature::Snapshots, Kind::Snapshots),
        }
    }

    /// Like `allow_snapshots`.
    pub fn allow(&self, extension: Extension) -> Result<()> {
        let record = RECORDS.iter().find(|(own, _)| *own == extension);
        let (_, kind) = *record.expect("each extension has a record");
        if self.has_record(kind)? {
            return Ok(());
        }
        self.check_support(extension)?;
        self.enable(Feature::Extension(extension), kind)
    }

    /// Fails if a member's server is too old for `extension`.
    pub fn check_support(&self, extension: Extension) -> Result<()> {
        let lacking = (self.members).find_lacking(|backend| backend.supports_extensions())?;
        lacking.map_or(Ok(()), |name| Err(PoolError::NoSupport { name, extension }))
    }

    fn has_record(&self, kind: Kind) -> Result<bool> {
        Ok(records::get::<()>(&self.index, kind, GroupId(0))?.is_some())
    }

    fn enable(&self, feature: Feature, kind: Kind) -> Result<()> {
        self.patiently(|| {
            self.members.enable(feature);
            self.writer.commit_records(records::change(kind, &()))
        })
    }
}
