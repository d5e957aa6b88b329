//! What can be asked of an open pool about its snapshots, and the answer.

use std::ffi::OsString;

use mubfs::fs::{Filesystem, Snapshot};
use serde::{Deserialize, Serialize};

use crate::common::failure::Result;
use crate::common::output::unix_seconds;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create(OsString),
    List,
    Delete(OsString),
    Prune {
        prefix: OsString,
        keep: usize,
    },
    /// A request of its own, since a daemon of an earlier release would ignore a new field of `Prune`, and delete.
    PlanPrune {
        prefix: OsString,
        keep: usize,
    },
    Hold(OsString),
    Release(OsString),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedSnapshot {
    pub name: String,
    pub unix_seconds: i64,
    pub unique_bytes: u64,
    #[serde(default)]
    pub unique_metadata_bytes: u64,
    #[serde(default)]
    pub is_held: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SnapshotReport {
    /// Relative to the pool's root.
    pub directory: OsString,
    /// Empty unless the request was for that.
    pub listed: Vec<ListedSnapshot>,
    /// What a prune has deleted.
    pub deleted: Vec<String>,
    /// What it has spared, since it is held.
    #[serde(default)]
    pub spared: Vec<String>,
}

pub fn answer(filesystem: &Filesystem, request: &SnapshotRequest) -> Result<SnapshotReport> {
    let mut report = SnapshotReport::default();
    match request {
        SnapshotRequest::Create(name) => filesystem.create_snapshot(name)?,
        SnapshotRequest::List => report
            .listed
            .extend(filesystem.snapshots()?.into_iter().map(listed)),
        SnapshotRequest::Delete(name) => filesystem.delete_snapshot(name)?,
        SnapshotRequest::Prune { prefix, keep } => {
            report.deleted = filesystem.prune_snapshots(prefix, *keep)?;
            report.spared = filesystem.surplus_snapshots(prefix, *keep)?.held;
        }
        SnapshotRequest::PlanPrune { prefix, keep } => {
            let surplus = filesystem.surplus_snapshots(prefix, *keep)?;
            (report.deleted, report.spared) = (surplus.deleted, surplus.held);
        }
        SnapshotRequest::Hold(name) => filesystem.hold_snapshot(name)?,
        SnapshotRequest::Release(name) => filesystem.release_snapshot(name)?,
    }
    report.directory = filesystem.snapshot_directory()?.into();
    Ok(report)
}

fn listed(snapshot: Snapshot) -> ListedSnapshot {
    ListedSnapshot {
        name: snapshot.name,
        unix_seconds: unix_seconds(snapshot.taken),
        unique_bytes: snapshot.unique_bytes,
        unique_metadata_bytes: snapshot.unique_metadata_bytes,
        is_held: snapshot.is_held,
    }
}
