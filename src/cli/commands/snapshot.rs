//! `mubfs snapshot`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use jiff::Timestamp;
use mubfs::fs::FsError;
use mubfs::text::printable;
use serde_json::{Value, json};

use crate::cli::access::{Answer, PoolArguments};
use crate::cli::copies::{self, Halt};
use crate::common::failure::{Exit, Result, fail};
use crate::common::output::{self, bytes, counted, json_path, print, print_json, table, utc};
use crate::control::backup_requests::BackupRequest;
use crate::control::requests::Request;
use crate::control::snapshot_requests::{ListedSnapshot, SnapshotReport, SnapshotRequest};

/// Take, list and delete read-only snapshots of the whole tree, or roll back to one
///
/// A snapshot is read at .mubfs/snapshots/NAME under the mount point, with the permissions that its
/// files had. A name is 1 to 255 bytes of UTF-8 with no slash and no control character. A pool can have
/// 10,000 snapshots.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(subcommand)]
    command: Action,
}

const EXAMPLES: &str = "\
Examples:
  mubfs snapshot create before-upgrade /mnt/pool
  cp -a /mnt/pool/.mubfs/snapshots/before-upgrade/notes.txt /mnt/pool/
  mubfs snapshot list /mnt/pool
  mubfs snapshot delete before-upgrade /mnt/pool";

#[derive(Subcommand)]
enum Action {
    /// Take a snapshot
    ///
    /// It has every write that has returned. Stores to shared mappings need an msync first.
    #[command(after_help = "Examples:\n  mubfs snapshot create \"daily-$(date +%F)\" /mnt/pool")]
    Create(NamedSnapshot),
    /// Show each snapshot's time, and the space that deleting it would free
    ///
    /// Data that several snapshots share counts for none of them until the others are deleted.
    #[command(after_help = "Examples:\n  mubfs snapshot list --json /mnt/pool")]
    List {
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        pool: PoolArguments,
    },
    /// Show the paths that were added, removed, changed or renamed since a snapshot
    ///
    /// Each line starts with +, -, M or R. A directory ends in a slash, and counts as changed only if its
    /// mode, owner or extended attributes have. What lies in a renamed directory is not named again.
    #[command(after_help = "Examples:\n  mubfs snapshot diff --from before-upgrade /mnt/pool")]
    Diff {
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
        /// The snapshot to compare with
        #[arg(long, value_name = "OLD")]
        from: OsString,
        /// The snapshot to compare [default: the live tree]
        #[arg(long, value_name = "NEW")]
        to: Option<OsString>,
        #[command(flatten)]
        pool: PoolArguments,
    },
    /// Delete a snapshot
    ///
    /// A mounted pool frees its space in the background.
    #[command(after_help = "Examples:\n  mubfs snapshot delete before-upgrade /mnt/pool")]
    Delete(NamedSnapshot),
    /// Keep a snapshot from being deleted or pruned
    ///
    /// Once a pool has held a snapshot, releases 0.1 and 0.2 refuse it.
    #[command(after_help = "Examples:\n  mubfs snapshot hold before-upgrade /mnt/pool")]
    Hold(NamedSnapshot),
    /// End the hold on a snapshot
    #[command(after_help = "Examples:\n  mubfs snapshot release before-upgrade /mnt/pool")]
    Release(NamedSnapshot),
    /// Delete all but the newest of the snapshots whose names start alike
    ///
    /// It spares those that are held.
    #[command(after_help = "Examples:\n  mubfs snapshot prune --keep 24 hourly- /mnt/pool")]
    Prune {
        /// How many of them to keep
        #[arg(long, value_name = "COUNT")]
        keep: usize,
        /// Show what would be deleted, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// What their names start with
        prefix: OsString,
        #[command(flatten)]
        pool: PoolArguments,
    },
    /// Make the tree of an unmounted pool equal to a snapshot
    ///
    /// It keeps every snapshot, and first takes one of the present, so it can be undone. If it is
    /// interrupted, the next writable mount finishes it.
    #[command(after_help = "Examples:\n  mubfs snapshot rollback before-upgrade /disk{1..6}/pool")]
    Rollback(NamedSnapshot),
}

#[derive(Args)]
struct NamedSnapshot {
    /// The name of the snapshot
    name: OsString,
    #[command(flatten)]
    pool: PoolArguments,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    match arguments.command {
        Action::Create(NamedSnapshot { name, pool }) => {
            let (report, answer) = ask(&pool, SnapshotRequest::Create(name.clone()))?;
            let path = shown_directory(&report, &answer).join(name);
            print(format!("Took the snapshot {}", printable(path)))
        }
        Action::List { json, pool } => {
            let (report, answer) = ask(&pool, SnapshotRequest::List)?;
            match json {
                true => print_json(&to_json(&report, &answer)),
                false => print(to_text(&report, &answer)),
            }
        }
        Action::Diff {
            json,
            from,
            to,
            pool,
        } => {
            let request = BackupRequest::Diff {
                old: from,
                new: to,
                as_json: json,
            };
            match copies::put_out(&pool, request, &mut output::unbuffered()?, &mut |_| ()) {
                Err(Halt::Output(error)) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
                outcome => Ok(outcome.map(|_| true)?),
            }
        }
        Action::Delete(NamedSnapshot { name, pool }) => {
            ask(&pool, SnapshotRequest::Delete(name.clone()))?;
            print(format!("Deleted the snapshot {}", printable(name)))
        }
        Action::Hold(NamedSnapshot { name, pool }) => {
            ask(&pool, SnapshotRequest::Hold(name.clone()))?;
            print(format!("The snapshot {} is held", printable(name)))
        }
        Action::Release(NamedSnapshot { name, pool }) => {
            ask(&pool, SnapshotRequest::Release(name.clone()))?;
            print(format!(
                "The snapshot {} is no longer held",
                printable(name)
            ))
        }
        Action::Prune {
            keep,
            dry_run,
            prefix,
            pool,
        } => prune(&pool, prefix, keep, dry_run),
        Action::Rollback(NamedSnapshot { name, pool }) => roll_back(&name, &pool),
    }?;
    Ok(Exit::Done)
}

fn ask(pool: &PoolArguments, request: SnapshotRequest) -> Result<(SnapshotReport, Answer)> {
    let mut answer = pool.ask(Request::Snapshot(request), &mut |_| true)?;
    match answer.report.snapshots.take() {
        Some(report) => Ok((report, answer)),
        None => fail("the daemon has not said how it went"),
    }
}

fn prune(pool: &PoolArguments, prefix: OsString, keep: usize, is_dry_run: bool) -> Result<bool> {
    if prefix.is_empty() {
        log::warn!("the prefix is empty, so this concerns every snapshot that is not held");
    }
    let (request, verbs) = match is_dry_run {
        true => (
            SnapshotRequest::PlanPrune { prefix, keep },
            ["Would delete", "Would spare"],
        ),
        false => (
            SnapshotRequest::Prune { prefix, keep },
            ["Deleted", "Spared"],
        ),
    };
    let (report, _) = ask(pool, request)?;
    let list = |verb: &str, noun: &str, names: &[String]| {
        let lines = names.iter().map(|name| format!("\n  {}", printable(name)));
        print(format!(
            "{verb} {}{}",
            counted(names.len(), noun),
            String::from_iter(lines)
        ))
    };
    list(verbs[0], "snapshot", &report.deleted)?;
    Ok(report.spared.is_empty() || list(verbs[1], "held snapshot", &report.spared)?)
}

fn roll_back(target: &OsString, pool: &PoolArguments) -> Result<bool> {
    let present = pool.alone("rolled back", |filesystem| {
        let stem = format!(
            "before-rollback-{}",
            Timestamp::now().strftime("%Y-%m-%d-%H%M%S")
        );
        let (taken, mut present) = (filesystem.snapshots()?, stem.clone());
        for number in 2.. {
            if taken.iter().all(|snapshot| snapshot.name != present) {
                break;
            }
            present = format!("{stem}-{number}");
        }
        match filesystem.roll_back(target, present.as_ref()) {
            Err(FsError::Full) => fail(
                "the pool is full, and a rollback needs room to record the present tree; nothing was \
                 changed. Delete another snapshot, or add a backend with `mubfs reshape`",
            ),
            outcome => Ok(outcome.map(|()| present)?),
        }
    })?;
    let target = printable(target);
    print(format!(
        "Rolled back to {target}. The tree as it was is in the snapshot {present}."
    ))
}

/// Relative to the pool's root, unless it is mounted.
fn shown_directory(report: &SnapshotReport, answer: &Answer) -> PathBuf {
    let root = answer.mountpoint().unwrap_or(Path::new(""));
    root.join(&report.directory)
}

fn to_json(report: &SnapshotReport, answer: &Answer) -> Value {
    let directory = shown_directory(report, answer);
    let describe = |own: &ListedSnapshot| {
        json!({
            "created": utc(own.unix_seconds),
            "created_unix_seconds": own.unix_seconds,
            "held": own.is_held,
            "name": own.name,
            "path": json_path(directory.join(&own.name)),
            "unique_bytes": own.unique_bytes,
            "unique_metadata_bytes": own.unique_metadata_bytes,
        })
    };
    let usage = answer.report.snapshot_usage.unwrap_or_default();
    json!({
        "deleting": usage.is_deleting,
        "directory": json_path(&directory),
        "held_bytes": usage.held_bytes,
        "held_metadata_bytes": usage.held_metadata_bytes,
        "snapshots": Vec::from_iter(report.listed.iter().map(describe)),
    })
}

fn to_text(report: &SnapshotReport, answer: &Answer) -> String {
    if report.listed.is_empty() {
        return "The pool has no snapshots.".to_owned();
    }
    let row = |own: &ListedSnapshot| {
        [
            utc(own.unix_seconds),
            bytes(own.unique_bytes + own.unique_metadata_bytes),
            printable(&own.name) + if own.is_held { "  (held)" } else { "" },
        ]
    };
    let mut rows = vec![["TAKEN", "WOULD FREE", "NAME"].map(str::to_owned)];
    rows.extend(report.listed.iter().map(row));
    let usage = answer.report.snapshot_usage.unwrap_or_default();
    format!(
        "{}\n\nTogether they hold {} that the live tree does not, and their metadata takes {}. They are in {}",
        table(b"<><", &rows),
        bytes(usage.held_bytes),
        bytes(usage.held_metadata_bytes),
        printable(shown_directory(report, answer)),
    )
}
