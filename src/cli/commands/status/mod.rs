//! `mubfs status`.

mod advice;
mod forwarding;
mod json;
mod spares;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::Args;
use indicatif::HumanDuration;
use mubfs::pool::{BackendState, BackendStatus, State, Status};
use mubfs::text::printable;
use mubfs_backends::Label;
use serde_json::json;

use self::json::to_json;
use crate::cli::access::{Answer, LABEL_TIMEOUT, PoolArguments};
use crate::cli::{progress, search};
use crate::common::domains::Domains;
use crate::common::failure::{Exit, Result, fail};
use crate::common::health::{
    cause, damage_text, online_count, path_of, read_time, redundancy, state_word, uncovered, word,
};
use crate::common::mount_table;
use crate::common::output::{bytes, counted, print, print_json, table};
use crate::control::requests::{Report, Request};

/// Show the state of a pool, and what to do next
///
/// Exits with 0 if the pool is healthy, 3 if it is degraded or rebuilding, and 4 if some data is
/// unreadable. It writes nothing to any backend. With no pool, it reports on all that are mounted.
/// Any path in a mounted pool will do, and any user may ask. Only root and the user who mounted it see
/// the names of damaged files.
#[derive(Args)]
#[command(after_help = EXAMPLES, mut_arg("names", |own| own.required(false)))]
pub struct Arguments {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pool: PoolArguments,
}

const EXAMPLES: &str = "\
Examples:
  mubfs status
  mubfs status /mnt/pool
  mubfs status --json /disk{1..6}/pool";

pub fn run(arguments: Arguments) -> Result<Exit> {
    if arguments.pool.is_empty() {
        return run_on_all(arguments.json);
    }
    let answer = arguments.pool.ask(Request::Status, &mut |_| true)?;
    let left_out = left_out(&answer.report);
    if answer.daemon.is_none() {
        check_enough_were_seen(&answer, &left_out)?;
    }
    match arguments.json {
        true => print_json(&to_json(&answer))?,
        false => print(to_text(&answer, &left_out))?,
    };
    Ok(exit_for(&answer.report))
}

/// Exits as for the pool that is worst off.
fn run_on_all(as_json: bool) -> Result<Exit> {
    let (mut answers, mut exits) = (Vec::new(), Vec::new());
    for mount in mount_table::pools()? {
        let path = printable(&mount.path);
        let asked = Answer::status_of(mount);
        let answer = (asked.inspect_err(|failure| log::error!("{path}: {failure}"))).ok();
        exits.push((answer.as_ref()).map_or(Exit::Failed, |own| exit_for(&own.report)));
        answers.extend(answer);
    }
    let texts = answers
        .iter()
        .map(|answer| to_text(answer, &left_out(&answer.report)));
    match (as_json, exits.is_empty()) {
        (true, _) => print_json(&json!({ "pools": Vec::from_iter(answers.iter().map(to_json)) })),
        (false, true) => print("No pool is mounted. `mubfs list` looks for those that are not."),
        (false, false) => print(Vec::from_iter(texts).join("\n\n\n")),
    }?;
    let worst = exits.into_iter().max_by_key(|exit| *exit as u8);
    Ok(worst.unwrap_or(Exit::Done))
}

fn exit_for(report: &Report) -> Exit {
    match report.status.state {
        _ if report.damaged_count() > 0 => Exit::Unreadable,
        State::Failed => Exit::Unreadable,
        State::Degraded | State::Rebuilding => Exit::Degraded,
        State::Healthy => Exit::Done,
    }
}

/// The backends that are missing only because they were not named. One on another machine is
/// assumed to be there, since mubfs connects to no host that the user has not named.
fn left_out(report: &Report) -> Vec<&BackendStatus> {
    let unnamed = Vec::from_iter(
        uncovered(&report.status).filter(|own| own.unnamed && !own.path_in_doubt && !own.offline),
    );
    let paths = unnamed.iter().map(|own| PathBuf::from(path_of(own)));
    let labels = search::at_once(paths, LABEL_TIMEOUT, |path| search::label_at(&path));
    let is_there = |(backend, label): &(&BackendStatus, Option<Option<Label>>)| {
        backend.path.starts_with(b"ssh://")
            || label.flatten().is_some_and(|own| own.id.0 == backend.id)
    };
    unnamed
        .into_iter()
        .zip(labels)
        .filter(is_there)
        .map(|(backend, _)| backend)
        .collect()
}

/// A pool has not failed just because this command could not see enough of it.
fn check_enough_were_seen(answer: &Answer, left_out: &[&BackendStatus]) -> Result<()> {
    let (status, layout) = (&answer.report.status, answer.report.layout);
    if let Some(backend) = status.backends.iter().find(|own| own.denied) {
        return fail(format!(
            "{}{}; run this as the pool's owner or as root",
            printable(path_of(backend)),
            cause(backend)
        ));
    }
    let online = online(status).count();
    if status.state == State::Failed
        && online < layout.needed()
        && online + left_out.len() >= layout.needed()
    {
        return fail(format!(
            "{} of the pool's {} backends were not named, so its state is unknown; run `mubfs status --find {}`",
            left_out.len(),
            layout.backends,
            answer.pool_words
        ));
    }
    Ok(())
}

fn to_text(answer: &Answer, left_out: &[&BackendStatus]) -> String {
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
    let encrypted = if report.is_encrypted {
        ", encrypted"
    } else {
        ""
    };
    let mut fields = vec![
        (
            "pool:",
            format!("{} ({}{encrypted})", report.pool, report.layout),
        ),
        ("mount:", mount),
        ("state:", sentence(report)),
    ];
    let (settings, spares) = (&report.settings, spares::of(report));
    if !settings.name.is_empty() {
        fields.insert(0, ("name:", printable(&settings.name)));
    }
    fields.extend(under("note:", Domains::in_use(&report.status).notes()));
    fields.extend(under(
        "next:",
        advice::next_steps(answer, left_out, &spares),
    ));
    fields.extend((report.status.progress).map(|now| ("now:", progress::describe(now))));
    if report.status.state != State::Failed {
        let (free, snapshots) = (bytes(report.free_bytes), snapshot_space(report));
        fields.push(("space:", format!("{used} used, {free} free{snapshots}")));
    }
    fields.push(("scrub:", last_scrub(&report.status)));
    fields.extend(under(
        "spares:",
        spares.iter().map(|own| own.to_text(report)),
    ));
    fields
        .extend((!settings.options.is_empty()).then(|| ("options:", printable(&settings.options))));
    fields.extend(forwarding::summary(&report.status).map(|text| ("forward:", text)));
    let fields: Vec<_> = fields
        .into_iter()
        .map(|(name, text)| [name.to_owned(), text])
        .collect();
    let mut parts = vec![
        table(b"><", &fields),
        backend_table(&report.status, left_out),
    ];
    parts.extend(forwarding::details(&report.status));
    if !report.damaged_files.is_empty()
        || (report.status.state != State::Failed && report.withheld_names == 0)
    {
        parts.push(damage_text(&report.damaged_files));
    }
    if report.withheld_names > 0 {
        let count = counted(report.withheld_names, "file");
        parts.push(format!(
            "Damaged beyond repair, and not named here: {count}. Root sees all names, in the daemon's network namespace."
        ));
    }
    parts.join("\n\n")
}

/// The rows of a field that has several lines.
fn under(
    name: &str,
    lines: impl IntoIterator<Item = String>,
) -> impl Iterator<Item = (&str, String)> {
    [name].into_iter().chain(std::iter::repeat("")).zip(lines)
}

fn online(status: &Status) -> impl Iterator<Item = &BackendStatus> {
    (status.backends.iter()).filter(|own| own.state == BackendState::Online)
}

fn snapshot_space(report: &Report) -> String {
    let usage = report.snapshot_usage.unwrap_or_default();
    let held = bytes(usage.held_bytes + usage.held_metadata_bytes);
    match (usage.count, usage.is_deleting) {
        (0, false) => String::new(),
        (0, true) => format!("; {held} of deleted snapshots is yet to be freed"),
        (count, _) => format!("; {held} is held by {} alone", counted(count, "snapshot")),
    }
}

fn sentence(report: &Report) -> String {
    let (layout, state) = (report.layout, report.status.state);
    let (online, reshape) = (online_count(&report.status, layout), &report.status.reshape);
    let count = format!("{online} of {} backends are online", layout.backends);
    let damage = match report.damaged_count() {
        0 => "",
        _ => ", with damaged files",
    };
    match (state, &report.status.failure) {
        (State::Failed, Some(failure)) => format!("failed: {failure}"),
        (State::Failed, None) if reshape.is_some() && online >= layout.needed() => {
            "failed: too few of the backends from before the reshape are online".to_owned()
        }
        (State::Failed, None) => format!("failed: {count}, and {} are needed", layout.needed()),
        _ => format!(
            "{}{damage}: {}",
            word(state),
            redundancy(&report.status, layout)
        ),
    }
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

fn backend_table(status: &Status, left_out: &[&BackendStatus]) -> String {
    let heading = [
        "#",
        "STATE",
        "USED",
        "FREE",
        "CHECKSUM ERRORS",
        "HEALED",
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
            match left_out.iter().any(|own| own.id == backend.id) {
                true => "not named".to_owned(),
                false => state_word(backend),
            },
            bytes(backend.used_bytes),
            backend.free_bytes.map_or("-".to_owned(), bytes),
            backend.checksum_errors.to_string(),
            bytes(backend.healed_bytes),
            backend.io_errors.to_string(),
            read_time(backend),
            printable(path_of(backend)) + &cause(backend),
        ]
    });
    let rows = Vec::from_iter([heading.map(str::to_owned)].into_iter().chain(rows));
    table(b"><>>>>>><", &rows)
}
