//! What can be asked of an open pool in order to compare and send its snapshots.
//!
//! A stream or a list of differences has no limit in size, so it goes to the watcher in pieces, as output.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use mubfs::backup::{self, Change, Difference, Output, SendOptions, SnapshotLabel};
use mubfs::fs::{FileKind, Filesystem};
use mubfs::text::printable;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::watcher::{Update, Watcher};
use crate::common::failure::Result;
use crate::common::output::json_path;

const BATCH_BYTES: usize = 32 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BackupRequest {
    Labels,
    Diff {
        old: OsString,
        new: Option<OsString>,
        as_json: bool,
    },
    /// Each note is the path of a file that is skipped, safe to show.
    Send(SendOptions),
    NoteFailure {
        target: OsString,
        cause: String,
    },
}

impl BackupRequest {
    pub fn only_reads(&self) -> bool {
        !matches!(self, BackupRequest::NoteFailure { .. })
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BackupReport {
    /// Empty unless the request was for them.
    pub labels: Vec<SnapshotLabel>,
}

pub fn answer(
    filesystem: &Filesystem,
    request: &BackupRequest,
    watcher: Watcher,
) -> Result<BackupReport> {
    let mut report = BackupReport::default();
    match request {
        BackupRequest::Labels => report.labels = backup::snapshot_labels(filesystem)?,
        BackupRequest::Diff { old, new, as_json } => {
            diff(filesystem, (old, new.as_deref()), *as_json, watcher)?
        }
        BackupRequest::Send(options) => {
            backup::send(filesystem, options, &mut WatchedOutput(watcher))?
        }
        BackupRequest::NoteFailure { target, cause } => {
            filesystem.note_failed_backup(target, cause)
        }
    }
    Ok(report)
}

struct WatchedOutput<'a>(Watcher<'a>);

impl Output for WatchedOutput<'_> {
    fn write(&mut self, bytes: &[u8]) -> bool {
        (self.0)(Update::Output(bytes))
    }

    fn skipped(&mut self, path: &Path) {
        (self.0)(Update::Note(printable(path)));
    }
}

fn diff(
    filesystem: &Filesystem,
    names: (&OsStr, Option<&OsStr>),
    as_json: bool,
    watcher: Watcher,
) -> Result<()> {
    let (mut text, mut separator) = (
        String::from(if as_json { "{\"changes\": [" } else { "" }),
        "",
    );
    backup::diff(filesystem, names, &mut |difference| {
        match as_json {
            true => text += &format!("{separator}\n  {}", to_json(difference)),
            false => text += &to_line(difference),
        }
        separator = ",";
        text.len() < BATCH_BYTES || watcher(Update::Output(std::mem::take(&mut text).as_bytes()))
    })?;
    text += if as_json { "\n]}\n" } else { "" };
    watcher(Update::Output(text.as_bytes()));
    Ok(())
}

/// The letter and the word for a change.
fn describe(change: Change) -> (char, &'static str) {
    match change {
        Change::Added => ('+', "added"),
        Change::Removed => ('-', "removed"),
        Change::RenamedFrom(_) => ('R', "renamed"),
        _ => ('M', "changed"),
    }
}

fn or_top(path: &Path) -> &Path {
    if path.as_os_str().is_empty() {
        Path::new(".")
    } else {
        path
    }
}

fn to_line(
    Difference {
        change, path, kind, ..
    }: Difference,
) -> String {
    let show = |path| printable(or_top(path)) + if kind == FileKind::Directory { "/" } else { "" };
    match change {
        Change::RenamedFrom(old) => format!("R {} -> {}\n", show(old), show(path)),
        _ => format!("{} {}\n", describe(change).0, show(path)),
    }
}

fn to_json(
    Difference {
        change, path, kind, ..
    }: Difference,
) -> serde_json::Value {
    let old_path = match change {
        Change::RenamedFrom(old) => Some(json_path(old)),
        _ => None,
    };
    let kind = match kind {
        FileKind::File => "file",
        FileKind::Directory => "directory",
        FileKind::Symlink => "symlink",
        FileKind::Fifo => "fifo",
        FileKind::Socket => "socket",
        FileKind::CharacterDevice => "character_device",
        FileKind::BlockDevice => "block_device",
    };
    json!({"change": describe(change).1, "kind": kind, "old_path": old_path, "path": json_path(or_top(path))})
}
