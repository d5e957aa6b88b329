//! `mubfs rebuild`.

use std::ffi::OsString;
use std::path::Path;

use clap::{Args, ValueHint};
use mubfs::pool::{BackendStatus, RepairTraffic};
use mubfs::text::printable;
use serde_json::json;

use crate::cli::access::PoolArguments;
use crate::cli::progress;
use crate::common::failure::{Exit, Result, fail};
use crate::common::output::{bytes, json_paths, print, print_json, ratio};
use crate::common::size::parse_bytes;
use crate::common::{health, places};
use crate::control::requests::Request;

/// Restore lost backends, or replace one that works
///
/// Works on a pool that is mounted or not, and returns when it is done. Without --onto, it writes to
/// the empty or missing directories named to it or to the mount, and failing that to where the lost
/// backends were. It refuses such a directory if its disk seems not to be mounted. A backend that was
/// only left out is taken back in.
///
/// It is safe to interrupt: a mounted pool goes on rebuilding, and one that is not resumes later.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// An empty or missing directory to write to; repeat it for each backend
    #[arg(long, value_name = "BACKEND", value_hint = ValueHint::DirPath)]
    onto: Vec<OsString>,
    /// A working backend that stays in use until its --onto is complete
    #[arg(long, value_name = "BACKEND", value_hint = ValueHint::DirPath, requires = "onto")]
    replace: Vec<OsString>,
    /// Restore at most this much a second
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    rate: Option<u64>,
    /// Have each remote target fetch from the other hosts itself, as under mount -o forward
    #[arg(long)]
    forward: bool,
    #[command(flatten)]
    pool: PoolArguments,
}

const EXAMPLES: &str = "\
Examples:
  mubfs rebuild /mnt/pool
  mubfs rebuild --onto /disk7/pool --rate 50M /mnt/pool
  mubfs rebuild --replace /disk2/pool --onto /disk7/pool /mnt/pool
  mubfs rebuild /disk{1..6}/pool
  mubfs rebuild --forward ssh://host{1..6}/srv/pool";

const IF_INTERRUPTED: &str = "a mounted pool goes on rebuilding; otherwise the next mount or rebuild resumes, if it is given the new backend too";

const NOTHING_FORWARDED: &str = "nothing was forwarded: the target and most helpers must be remote, have this release, and reach each other; a mounted pool's log names those that did not";

pub fn run(arguments: Arguments) -> Result<Exit> {
    for name in &arguments.replace {
        if name.to_str().is_some_and(|text| text.parse::<u8>().is_ok()) && !Path::new(name).exists()
        {
            return fail(
                "--replace takes a backend's path, not its number; `mubfs status` shows both",
            );
        }
    }
    places::warn_of_commas(&places::sites(&arguments.onto)?);
    let replaced = places::full_names(&arguments.replace)?;
    let request = Request::Rebuild {
        takes_notes: true,
        forward: arguments.forward,
        onto: places::full_names(&arguments.onto)?,
        replace: replaced.clone(),
        rate_bytes: arguments.rate,
    };
    let answer = progress::follow(&arguments.pool, request, IF_INTERRUPTED, None)?;
    let report = &answer.report;
    let bound = report.layout.bound_of(&report.rebuilt);
    if arguments.json {
        let mut value = json!(report.rebuilt);
        value["bound_ratio"] = json!(bound);
        value["damaged_files"] = json!(json_paths(&report.damaged_files));
        value["replaced"] = json!(json_paths(&replaced));
        print_json(&value)?;
    } else {
        print(summary(&report.rebuilt, bound))?;
        if arguments.forward || report.rebuilt.forwarded_bytes > 0 {
            print(routes(&report.rebuilt))?;
        }
        if !arguments.onto.is_empty() {
            print("Name the new backend from now on, in /etc/fstab too.")?;
        }
        for name in replaced.iter().map(printable) {
            print(format!(
                "{name} is no longer part of the pool, but still holds its data. \
                 Delete that directory, or wipe the disk before it leaves your hands."
            ))?;
        }
        print(health::redundancy(&report.status, report.layout) + ".")?;
        if !report.damaged_files.is_empty() {
            print(health::damage_text(&report.damaged_files))?;
        }
    }
    if arguments.forward && report.rebuilt.forwarded_bytes == 0 && report.rebuilt.rebuilt_bytes > 0
    {
        log::warn!("{NOTHING_FORWARDED}");
    }
    let absences = health::absences(&report.status);
    if !absences.is_empty() {
        let (absences, pool) = (absences.join("; "), &answer.pool_words);
        let may_return = |own: &BackendStatus| own.offline || health::is_host_away(own);
        let advice = match health::uncovered(&report.status).all(may_return) {
            true => format!("`mubfs status {pool}` says what to do"),
            false => format!("run `mubfs rebuild --onto NEW_DIRECTORY {pool}`"),
        };
        log::error!("not everything was restored: {absences}; {advice}");
    }
    match (report.damaged_files.is_empty(), absences.is_empty()) {
        (false, _) => Ok(Exit::Unreadable),
        (true, false) => Ok(Exit::Failed),
        (true, true) => Ok(Exit::Done),
    }
}

fn routes(traffic: &RepairTraffic) -> String {
    format!(
        "{} went straight between backends. This machine sent {} and fetched {}.",
        bytes(traffic.forwarded_bytes),
        bytes(traffic.client_sent_bytes),
        bytes(traffic.client_fetched_bytes),
    )
}

fn summary(traffic: &RepairTraffic, bound: f64) -> String {
    let (rebuilt_bytes, metadata) = (traffic.rebuilt_bytes, bytes(traffic.metadata_bytes));
    match (rebuilt_bytes, traffic.metadata_bytes) {
        (0, 0) => "There was nothing to rebuild.".to_owned(),
        (0, _) => format!("Rebuilt {metadata} of metadata; there was no data to rebuild."),
        _ => format!(
            "Rebuilt {} and {metadata} of metadata.\nDownloaded {}: {} bytes per byte (Reed-Solomon: {}). The bound for these helpers is {bound:.2}.",
            bytes(rebuilt_bytes),
            bytes(traffic.downloaded_bytes),
            ratio(traffic.downloaded_bytes, rebuilt_bytes),
            ratio(traffic.reed_solomon_bytes, rebuilt_bytes),
        ),
    }
}
