//! The records which say that a pool has had snapshots, or has held one. Each stands for a feature flag.

use mubfs_backends::GroupId;

use super::Array;
use crate::pool::error::{PoolError, Result};
use crate::pool::layout::{Kind, records};
use crate::pool::members::Feature;

impl Array {
    pub fn has_had_snapshots(&self) -> Result<bool> {
        self.has_record(Kind::Snapshots)
    }

    pub fn has_had_holds(&self) -> Result<bool> {
        self.has_record(Kind::Holds)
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
    pub fn allow_holds(&self) -> Result<()> {
        if self.has_had_holds()? {
            return Ok(());
        }
        match (self.members).find_lacking(|backend| backend.supports_holds())? {
            Some(name) => Err(PoolError::NoHoldSupport { name }),
            None => self.enable(Feature::Holds, Kind::Holds),
        }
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
