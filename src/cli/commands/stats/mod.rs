//! `mubfs stats`.

mod json;
mod prometheus;
mod reset;
mod routes;
mod watch;

use std::path::PathBuf;

use clap::{Args, ValueHint};
use mubfs::pool::Stats;

use self::routes::routes_of;
use crate::common::failure::{Exit, Result};
use crate::common::mount_table;
use crate::common::output::{bytes, print, print_json, ratio, table, utc};
use crate::control::Client;
use crate::control::requests::Report;

/// Show the traffic of updates and repairs, beside Reed-Solomon and the bound
///
/// Counts the bytes that went to and from the backends since the pool was mounted, or since the last
/// --reset. The bound is the least that any code needs to update a whole block on as many backends, or
/// to rebuild as many backends at once from as many helpers. A second table shows how much of all
/// traffic passed through this machine, and how much went straight between backends.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// Print the counters as JSON; with --watch, a line of it every second
    #[arg(long)]
    json: bool,
    /// Print the counters and the pool's health in Prometheus's text format
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    prometheus: bool,
    /// Print the rates of the pool and of each backend every second, until interrupted
    #[arg(long)]
    watch: bool,
    /// Print the counters, and count from zero again for all who ask, except with --watch and
    /// --prometheus. Root and the user who mounted the pool may do this
    #[arg(long, conflicts_with_all = ["prometheus", "watch"])]
    reset: bool,
    /// Where the pool is mounted
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
}

const EXAMPLES: &str = "\
Examples:
  mubfs stats /mnt/pool
  mubfs stats --reset /mnt/pool; ./benchmark; mubfs stats /mnt/pool
  mubfs stats --watch /mnt/pool
  mubfs stats --prometheus /mnt/pool > mubfs.prom";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let path = &arguments.mountpoint;
    let mount = mount_table::around(path)?.map_or_else(|| mount_table::require(path), Ok)?;
    let mut report = match arguments.reset {
        true => reset::ask(&mount)?,
        false => Client::status(&mount)?.0,
    };
    if arguments.watch {
        watch::run(&mount, report, arguments.json)?;
    } else if arguments.prometheus {
        print(prometheus::to_text(&report).trim_end())?;
    } else {
        report = reset::apply(report);
        match arguments.json {
            true => print_json(&json::to_json(&report))?,
            false => print(to_text(&report))?,
        };
        if arguments.reset && !arguments.json {
            print("The counters now start from zero.")?;
        }
    }
    Ok(Exit::Done)
}

fn to_text(report: &Report) -> String {
    let since = (report.reset.as_ref()).map_or("the mount".to_owned(), |reset| {
        format!("the reset at {}", utc(reset.unix_seconds))
    });
    format!(
        "{}\n\n{}\n\nAlso since {since}: {} read, {} healed, {} commits.",
        comparison(report),
        routes(&report.stats),
        bytes(report.stats.read_bytes),
        bytes(report.stats.healed_bytes),
        report.stats.commits,
    )
}

/// The code's own traffic, whichever way it went.
fn comparison(report: &Report) -> String {
    let Stats { update, repair, .. } = report.stats;
    let row = |name: &str, data_bytes, moved_bytes, reed_solomon_bytes, bound: f64| {
        [
            name.to_owned(),
            bytes(data_bytes),
            bytes(moved_bytes),
            ratio(moved_bytes, data_bytes),
            ratio(reed_solomon_bytes, data_bytes),
            format!("{bound:.2}"),
        ]
    };
    let rows = [
        ["", "DATA", "TRAFFIC", "PER BYTE", "REED-SOLOMON", "BOUND"].map(str::to_owned),
        row(
            "updated in place",
            update.data_bytes,
            update.shipped_bytes,
            update.reed_solomon_bytes,
            report.layout.update_bound_of(&update),
        ),
        row(
            "rebuilt",
            repair.rebuilt_bytes,
            repair.downloaded_bytes,
            repair.reed_solomon_bytes,
            report.layout.bound_of(&repair),
        ),
    ];
    table(b"<>>>>>", &rows)
}

/// Which way the bytes went, and in brackets how many that is for each byte of data.
fn routes(stats: &Stats) -> String {
    let row = |name: &str, data_bytes, counts: [u64; 3]| {
        // Whatever is written is sent or forwarded. So with no such count, the daemon is too old to keep one.
        let [sent, fetched, between] = counts.map(|count| match counts {
            [0, 0, 0] => "-".to_owned(),
            _ => format!("{} ({})", bytes(count), ratio(count, data_bytes)),
        });
        [name.to_owned(), bytes(data_bytes), sent, fetched, between]
    };
    let ([updates, repairs, fresh], Stats { update, repair, .. }) = (routes_of(stats), stats);
    let rows = [
        [
            "",
            "DATA",
            "CLIENT SENT",
            "CLIENT FETCHED",
            "BETWEEN BACKENDS",
        ]
        .map(str::to_owned),
        row("updated in place", update.data_bytes, updates),
        row("rebuilt", repair.rebuilt_bytes, repairs),
        row("fresh stripes", stats.fresh_bytes, fresh),
    ];
    table(b"<>>>>", &rows)
}
