//! `mubfs status`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use clap::Args;
use indicatif::HumanDuration;
use mubfs::pool::{BackendState, BackendStatus, State, Status};
use mubfs::text::printable;
use serde_json::{Value, json};

use super::access::{Answer, PoolArguments};
use super::failure::{Exit, Result};
use super::output::{bytes, counted, json_path, json_paths, print, print_json, table};
use super::progress;
use super::requests::{Report, Request};

/// Show the state of a pool, and what to do next
///
/// Exits with 0 if the pool is healthy, 3 if it is degraded or rebuilding, and 4 if some data is
/// unreadable. It writes nothing to any backend.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pool: PoolArguments,
}

/// A pool is nearly full with no more than this share of it free.
const NEARLY_FULL_DIVISOR: u64 = 20;

const EXAMPLES: &str = "\
Examples:
  mubfs status /mnt/pool
  mubfs status --json /disk{1..6}/pool";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let answer = arguments.pool.ask(Request::Status, &mut |_| true)?;
    match arguments.json {
        true => print_json(&to_json(&answer))?,
        false => print(to_text(&answer))?,
    };
    Ok(match answer.report.status.state {
        _ if !answer.report.damaged_files.is_empty() => Exit::Unreadable,
        State::Failed => Exit::Unreadable,
        State::Degraded | State::Rebuilding => Exit::Degraded,
        State::Healthy => Exit::Done,
    })
}

/// The word for a state, as JSON has it.
pub fn word(state: impl serde::Serialize) -> String {
    json!(state).as_str().unwrap_or_default().to_owned()
}

pub fn path_of(backend: &BackendStatus) -> &OsStr {
    OsStr::from_bytes(&backend.path)
}

/// A clause for each column that no online backend holds, and that the pool is to keep.
pub fn absences(status: &Status) -> Vec<String> {
    let describe = |backend: &BackendStatus| {
        let (path, state) = (printable(path_of(backend)), word(backend.state));
        format!(
            "backend {} ({path}) is {state}{}",
            backend.index,
            cause(backend)
        )
    };
    let staying = uncovered(status).filter(|backend| !backend.leaving);
    staying.map(describe).collect()
}

/// Whether an online backend has damage that is not healed yet.
pub fn has_damage(status: &Status) -> bool {
    (status.backends.iter())
        .any(|backend| backend.state == BackendState::Online && backend.reason.is_some())
}

fn uncovered(status: &Status) -> impl Iterator<Item = &BackendStatus> {
    let is_covered = |index| {
        (status.backends.iter())
            .any(|other| other.index == index && other.state == BackendState::Online)
    };
    status
        .backends
        .iter()
        .filter(move |backend| !is_covered(backend.index))
}

/// Why a backend is faulted, or what damage an online one has. The other states explain themselves.
fn cause(backend: &BackendStatus) -> String {
    let reason = backend
        .reason
        .as_ref()
        .filter(|_| matches!(backend.state, BackendState::Faulted | BackendState::Online));
    reason.map_or(String::new(), |reason| format!(": {reason}"))
}

pub fn warn_unless_healthy(status: &Status) {
    let absences = absences(status).join("; ");
    match status.state {
        _ if absences.is_empty() => {}
        State::Failed => log::warn!("too few backends are left to read everything: {absences}"),
        _ => log::warn!("the pool is degraded: {absences}; `mubfs status` says what to do"),
    }
}

pub fn damage_text(files: &[OsString]) -> String {
    if files.is_empty() {
        return "No file is known to be damaged.".to_owned();
    }
    let lines: String = files
        .iter()
        .map(|file| format!("\n  {}", printable(file)))
        .collect();
    format!(
        "Damaged beyond repair, in {}:{lines}",
        counted(files.len(), "file")
    )
}

fn to_json(Answer { report, daemon, .. }: &Answer) -> Value {
    let backend = |backend: &BackendStatus| {
        let mut value = json!(backend);
        value["path"] = json!(json_path(path_of(backend)));
        value
    };
    let mut value = json!(report.status);
    let more = json!({
        "backends": report.status.backends.iter().map(backend).collect::<Vec<_>>(),
        "block_size": report.layout.block_bytes,
        "code": report.layout.code(),
        "damaged_files": json_paths(&report.damaged_files),
        "free_bytes": report.free_bytes,
        "mountpoint": daemon.as_ref().map(|(_, path)| json_path(path)),
        "parity": report.layout.parity,
        "pid": daemon.as_ref().map(|(pid, _)| pid),
        "pool": report.pool,
        "snapshot_bytes": report.snapshot_usage.map(|usage| usage.held_bytes),
        "snapshots": report.snapshot_usage.map(|usage| usage.count),
        "total_bytes": report.total_bytes,
    });
    for (name, field) in more.as_object().into_iter().flatten() {
        value[name] = field.clone();
    }
    value
}

fn to_text(answer: &Answer) -> String {
    let report = &answer.report;
    let mount = match &answer.daemon {
        Some((pid, path)) => {
            let access = if report.is_writable {
                ""
            } else {
                ", read-only"
            };
            format!("{}{access} (process {pid})", printable(path))
        }
        None => "not mounted".to_owned(),
    };
    let used = bytes(report.total_bytes.saturating_sub(report.free_bytes));
    let mut fields = vec![
        ("pool:", format!("{} ({})", report.pool, report.layout)),
        ("mount:", mount),
        ("state:", sentence(report)),
    ];
    let steps = next_steps(answer).into_iter().enumerate();
    fields.extend(steps.map(|(line, step)| (if line == 0 { "next:" } else { "" }, step)));
    fields.extend(
        report
            .status
            .progress
            .map(|now| ("now:", progress::describe(now))),
    );
    if report.status.state != State::Failed {
        fields.push((
            "space:",
            format!(
                "{used} used, {} free{}",
                bytes(report.free_bytes),
                snapshot_space(report)
            ),
        ));
    }
    fields.push(("scrub:", last_scrub(&report.status)));
    let fields: Vec<_> = fields
        .into_iter()
        .map(|(name, text)| [name.to_owned(), text])
        .collect();
    let mut parts = vec![table(b"><", &fields), backend_table(&report.status)];
    if report.status.state != State::Failed || !report.damaged_files.is_empty() {
        parts.push(damage_text(&report.damaged_files));
    }
    parts.join("\n\n")
}

fn snapshot_space(report: &Report) -> String {
    let usage = report.snapshot_usage.unwrap_or_default();
    let held = bytes(usage.held_bytes);
    match (usage.count, usage.is_deleting) {
        (0, false) => String::new(),
        (0, true) => format!("; {held} of deleted snapshots is yet to be freed"),
        (count, _) => format!("; {held} is held by {} alone", counted(count, "snapshot")),
    }
}

fn sentence(report: &Report) -> String {
    let mut lost: Vec<_> = uncovered(&report.status)
        .filter(|backend| !backend.leaving)
        .map(|backend| backend.index)
        .collect();
    lost.dedup();
    let (layout, state) = (report.layout, report.status.state);
    let online = layout.backends.saturating_sub(lost.len());
    let count = format!("{online} of {} backends are online", layout.backends);
    let reshape = report.status.reshape.as_ref();
    let spare = reshape.map_or(online.saturating_sub(layout.needed()), |own| {
        own.spare_backends
    });
    let margin = match spare {
        _ if has_damage(&report.status) => "some of them are damaged".to_owned(),
        0 => "one more loss would stop the pool".to_owned(),
        spare if reshape.is_some() => format!("{spare} may be lost until the reshape ends"),
        spare if lost.is_empty() => format!("any {spare} may be lost"),
        spare => format!("{spare} more may be lost"),
    };
    let damage = if report.damaged_files.is_empty() {
        ""
    } else {
        ", with damaged files"
    };
    match (state, &report.status.failure) {
        (State::Failed, Some(failure)) => format!("failed: {failure}"),
        (State::Failed, None) if reshape.is_some() && online >= layout.needed() => {
            "failed: too few of the backends from before the reshape are online".to_owned()
        }
        (State::Failed, None) => format!("failed: {count}, and {} are needed", layout.needed()),
        _ => format!("{}{damage}: {count}, and {margin}", word(state)),
    }
}

/// Advice, each followed by its command.
fn next_steps(answer: &Answer) -> Vec<String> {
    let (report, pool) = (&answer.report, &answer.pool_words);
    let any = |states: &[BackendState]| {
        uncovered(&report.status).any(|own| !own.leaving && states.contains(&own.state))
    };
    let is_mounted = answer.daemon.is_some();
    let mut steps = Vec::new();
    let mut advise = |advice: &str, command: String| {
        steps.extend([advice.to_owned(), format!("  mubfs {command}")])
    };
    if report.status.state == State::Failed {
        let names = report
            .status
            .backends
            .iter()
            .map(|backend| super::output::shell_word(path_of(backend)));
        let backends = if is_mounted {
            names.collect::<Vec<_>>().join(" ")
        } else {
            pool.clone()
        };
        let mountpoint = if is_mounted { pool } else { "MOUNTPOINT" };
        if is_mounted && report.status.resumable {
            advise(
                "Bring backends back. The pool then goes on, with all that it has accepted:",
                format!("status {pool}"),
            );
            advise(
                "Or unmount it, which may lose the writes that no sync has covered:",
                format!("unmount {pool}"),
            );
        } else if is_mounted {
            advise("Unmount the pool:", format!("unmount {pool}"));
        }
        advise(
            "Bring backends back, and mount it:",
            format!("mount {backends} {mountpoint}"),
        );
        advise(
            "Or read what is left:",
            format!("mount -o salvage {backends} {mountpoint}"),
        );
        return steps;
    }
    if is_mounted && !report.is_writable && report.status.state != State::Healthy {
        advise(
            "A read-only mount cannot rebuild. Unmount it first:",
            format!("unmount {pool}"),
        );
        return steps;
    }
    if any(&[BackendState::Missing, BackendState::Faulted]) {
        advise(
            "Reconnect what is lost, or mount an empty disk in its place, and run:",
            format!("rebuild {pool}"),
        );
        advise(
            "Or rebuild somewhere else:",
            format!("rebuild --onto NEW_DIRECTORY {pool}"),
        );
    } else if any(&[BackendState::Stale]) {
        advise(
            "Bring the stale backends up to date:",
            format!("rebuild {pool}"),
        );
    } else if report.status.state == State::Rebuilding {
        advise(
            "Nothing is needed. To wait for the rebuild:",
            format!("rebuild {pool}"),
        );
    }
    if let Some(reshape) = &report.status.reshape {
        let advice = match (&reshape.stall, is_mounted && report.is_writable) {
            (Some(cause), _) => format!("The reshape has stalled: {cause}. Mend that, and run:"),
            (None, true) => "The reshape goes on by itself. To wait for it:".to_owned(),
            (None, false) => "The reshape goes on at the next writable mount, or with:".to_owned(),
        };
        advise(&advice, format!("reshape {pool}"));
    }
    let has_snapshots = report.snapshot_usage.is_some_and(|usage| usage.count > 0);
    if has_snapshots && report.free_bytes <= report.total_bytes / NEARLY_FULL_DIVISOR {
        advise(
            "The pool is nearly full, and snapshots hold on to what is deleted or overwritten. Choose some to delete:",
            format!("snapshot list {pool}"),
        );
    }
    if !report.damaged_files.is_empty() {
        advise(
            match has_snapshots {
                true => {
                    "Restore or delete the files below, delete the snapshots that are named, and run:"
                }
                false => "Restore the files below from a backup, or delete them, and run:",
            },
            format!("scrub {pool}"),
        );
    } else if report.status.state == State::Degraded && has_damage(&report.status) {
        advise("Heal the damage:", format!("scrub {pool}"));
    }
    steps
}

fn last_scrub(status: &Status) -> String {
    let Some(scrub) = status.last_scrub else {
        return "never".to_owned();
    };
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let age = HumanDuration(now.saturating_sub(Duration::from_secs(scrub.finished_unix_seconds)));
    let (checked, repaired) = (bytes(scrub.checked_bytes), bytes(scrub.repaired_bytes));
    format!("{age} ago, checked {checked} and repaired {repaired}")
}

fn backend_table(status: &Status) -> String {
    let heading = [
        "#",
        "STATE",
        "USED",
        "FREE",
        "CHECKSUM ERRORS",
        "I/O ERRORS",
        "READ TIME",
        "BACKEND",
    ];
    let rows = status.backends.iter().map(|backend| {
        [
            match backend.leaving {
                true => "leaving".to_owned(),
                false => backend.index.to_string(),
            },
            word(backend.state),
            bytes(backend.used_bytes),
            backend.free_bytes.map_or("-".to_owned(), bytes),
            backend.checksum_errors.to_string(),
            backend.io_errors.to_string(),
            (backend.read_latency_seconds)
                .map_or("-".to_owned(), |time| format!("{:.1} ms", time * 1e3)),
            printable(path_of(backend)) + &cause(backend),
        ]
    });
    let rows: Vec<_> = [heading.map(str::to_owned)]
        .into_iter()
        .chain(rows)
        .collect();
    table(b"><>>>>><", &rows)
}
