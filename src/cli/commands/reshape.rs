//! `mubfs reshape`.

use std::ffi::OsString;

use clap::{Args, ValueHint};
use mubfs::text::printable;
use serde_json::{Value, json};

use super::fstab;
use crate::cli::access::{Answer, PoolArguments};
use crate::cli::progress;
use crate::common::failure::{Exit, Result, fail};
use crate::common::layout::{Layout, LayoutArguments};
use crate::common::output::{bytes, json_paths, print, print_json, shell_words, table};
use crate::common::size::parse_bytes;
use crate::common::{health, places};
use crate::control::requests::{Request, Reshape, Reshaped};

/// Add or remove backends, or change the parity, code or block size
///
/// Works on a pool that is mounted or not, makes all the changes in one pass over the data, and returns
/// when that is done. What cannot fit is refused before any work. With no change named, it waits for
/// the reshape under way.
///
/// It is safe to interrupt: a mounted pool goes on reshaping, and one that is not resumes later. Once
/// begun, a reshape cannot be called off, and the pool needs the old backends and the new until it ends.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("parity", |own| own.help("How many backends may be lost [default: as now]")))]
#[command(mut_arg("block_size", |own| own.help(BLOCK_SIZE_HELP)))]
#[command(mut_arg("code", |own| own.help(CODE_HELP)))]
pub struct Arguments {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Show the space, the traffic and the data to move, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Move at most this much a second
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    rate: Option<u64>,
    /// An empty or missing directory to make a backend of; repeat it for each
    #[arg(long, value_name = "BACKEND", value_hint = ValueHint::DirPath)]
    add: Vec<OsString>,
    /// A backend to do without, working or lost; repeat it for each
    #[arg(long, value_name = "BACKEND", value_hint = ValueHint::DirPath)]
    remove: Vec<OsString>,
    #[command(flatten)]
    layout: LayoutArguments,
    #[command(flatten)]
    pool: PoolArguments,
}

const BLOCK_SIZE_HELP: &str =
    "The cheapest unit to overwrite [default: as create picks it, unless it was chosen by hand]";
const CODE_HELP: &str =
    "The erasure code [default: as create picks it, unless it was chosen by hand]";

const EXAMPLES: &str = "\
Examples:
  mubfs reshape --dry-run --add /disk4/pool /mnt/pool
  mubfs reshape --add /disk5/pool --add /disk6/pool --parity 2 /mnt/pool
  mubfs reshape --remove /disk2/pool --rate 50M /mnt/pool
  mubfs reshape /disk{1..6}/pool";

const IF_INTERRUPTED: &str = "if `mubfs status` shows that the reshape has begun, a mounted pool goes \
    on with it; otherwise the next mount or reshape resumes, if it is given the new backends too";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let request = Reshape {
        add: places::full_names(&arguments.add)?,
        remove: places::full_names(&arguments.remove)?,
        layout: arguments.layout,
        rate_bytes: arguments.rate,
        is_dry_run: arguments.dry_run,
    };
    let news = (!request.add.is_empty() && !arguments.dry_run).then(|| {
        let added = list(&request.add);
        format!("mubfs: from now on every mount must name {added} too; edit /etc/fstab now")
    });
    let request = Request::Reshape(request);
    let answer = progress::follow(&arguments.pool, request, IF_INTERRUPTED, news)?;
    let Some(reshaped) = &answer.report.reshaped else {
        return fail("the daemon has not said how the reshape went");
    };
    (reshaped.warnings.iter()).for_each(|warning| log::warn!("{warning}"));
    let mountpoint = answer.daemon.as_ref().map(|(_, path)| path.as_path());
    let table = std::fs::read("/etc/fstab").unwrap_or_default();
    let line = fstab::line_for(&table, &reshaped.backends, mountpoint);
    match (arguments.json, arguments.dry_run) {
        (true, is_dry_run) => print_json(&to_json(reshaped, is_dry_run, line)),
        _ if !reshaped.is_change => print(format!("The pool is {} already.", reshaped.layout)),
        (_, true) => print(forecast(reshaped, &answer)),
        (_, false) => print(summary(reshaped, line)),
    }?;
    if !arguments.dry_run {
        health::warn_unless_healthy(&answer.report.status);
    }
    Ok(Exit::Done)
}

fn list(names: &[OsString]) -> String {
    Vec::from_iter(names.iter().map(printable)).join(", ")
}

fn to_json(reshaped: &Reshaped, is_dry_run: bool, fstab_line: Option<String>) -> Value {
    let layout = reshaped.layout;
    json!({
        "backends": json_paths(&reshaped.backends),
        "block_size": layout.block_bytes,
        "code": layout.code(),
        "dry_run": is_dry_run,
        "free_bytes": reshaped.free_bytes,
        "fstab": fstab_line,
        "moved_bytes": reshaped.moved_bytes,
        "parity": layout.parity,
        "removed": json_paths(&reshaped.leaving),
        "repair_ratio": layout.repair_ratio(),
        "update_ratio": layout.update_bound(),
        "usable_bytes": reshaped.usable_bytes,
    })
}

fn forecast(reshaped: &Reshaped, Answer { report, .. }: &Answer) -> String {
    let row = |name: &str, layout: Layout, usable_bytes, free_bytes| {
        [
            name.to_owned(),
            layout.to_string(),
            bytes(usable_bytes),
            bytes(free_bytes),
            format!("{:.2}", layout.update_bound()),
            format!("{:.2}", layout.repair_ratio()),
        ]
    };
    let mut rows = vec![["", "SHAPE", "USABLE", "FREE", "UPDATE", "REPAIR"].map(str::to_owned)];
    if reshaped.is_new {
        rows.push(row(
            "now",
            reshaped.before,
            report.total_bytes,
            report.free_bytes,
        ));
    }
    rows.push(row(
        "after",
        reshaped.layout,
        reshaped.usable_bytes,
        reshaped.free_bytes,
    ));
    let leaving = match &reshaped.leaving[..] {
        [] => String::new(),
        names => format!(" The pool could then do without {}.", list(names)),
    };
    format!(
        "{}\n\n\
         UPDATE: bytes sent to other backends for each byte of a block that is overwritten.\n\
         REPAIR: bytes fetched for each byte of a lost backend.\n\
         {} would move.{leaving} Nothing was changed.",
        table(b"<<>>>>", &rows),
        bytes(reshaped.moved_bytes),
    )
}

fn summary(reshaped: &Reshaped, fstab_line: Option<String>) -> String {
    let mut lines = vec![format!(
        "Moved {}. The pool is now {}, with {} free of {}.",
        bytes(reshaped.moved_bytes),
        reshaped.layout,
        bytes(reshaped.free_bytes),
        bytes(reshaped.usable_bytes),
    )];
    if !reshaped.leaving.is_empty() {
        lines.push(format!(
            "These may be taken out: {}",
            list(&reshaped.leaving)
        ));
    }
    lines.push(format!(
        "Mount it with:\n  mubfs mount {} MOUNTPOINT",
        shell_words(&reshaped.backends)
    ));
    lines.extend(
        fstab_line.map(|line| {
            format!("Or in /etc/fstab, with an x-systemd.after for each disk:\n  {line}")
        }),
    );
    lines.join("\n")
}
