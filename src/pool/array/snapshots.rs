//! The record which says that the pool has had snapshots, so that every backend needs their flag.

use mubfs_backends::GroupId;

use super::Array;
use crate::pool::error::Result;
use crate::pool::layout::{Kind, records};
use crate::pool::members::Feature;

impl Array {
    pub fn has_had_snapshots(&self) -> Result<bool> {
        Ok(records::get::<()>(&self.index, Kind::Snapshots, GroupId(0))?.is_some())
    }

    /// Flags the members and commits the record, unless that has been done.
    pub fn allow_snapshots(&self) -> Result<()> {
        if self.has_had_snapshots()? {
            return Ok(());
        }
        self.members.check_snapshot_support()?;
        let key = records::key(Kind::Snapshots, GroupId(0));
        self.patiently(|| {
            self.members.enable(Feature::Snapshots);
            (self.writer).commit_records([(key.clone(), Some(Vec::new()))].into())
        })
    }
}
