//! `mubfs stats`.

mod json;
mod prometheus;
mod watch;

use std::path::PathBuf;

use clap::{Args, ValueHint};
use mubfs::pool::Stats;

use crate::common::failure::{Exit, Result};
use crate::common::mount_table;
use crate::common::output::{bytes, print, print_json, ratio, table};
use crate::control::Client;
use crate::control::requests::Report;

/// Show the traffic of updates and repairs, beside Reed-Solomon and the bound
///
/// Counts the bytes that went to and from the backends since the pool was mounted, for committed
/// transactions. The bound is the least that any code needs to update a whole block, or to rebuild
/// as many backends at once from as many helpers.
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
    /// Where the pool is mounted
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
}

const EXAMPLES: &str = "\
Examples:
  mubfs stats /mnt/pool
  mubfs stats --watch /mnt/pool
  mubfs stats --prometheus /mnt/pool > mubfs.prom";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let mount = mount_table::require(&arguments.mountpoint)?;
    let report = Client::status(&mount)?;
    if arguments.watch {
        watch::run(&mount, report, arguments.json)?;
    } else if arguments.json {
        print_json(&json::to_json(&report))?;
    } else if arguments.prometheus {
        print(prometheus::to_text(&report).trim_end())?;
    } else {
        print(to_text(&report))?;
    }
    Ok(Exit::Done)
}

fn to_text(report: &Report) -> String {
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
            report.layout.update_bound(),
        ),
        row(
            "rebuilt",
            repair.rebuilt_bytes,
            repair.downloaded_bytes,
            repair.reed_solomon_bytes,
            report.layout.bound_of(&repair),
        ),
    ];
    format!(
        "{}\n\nAlso since the mount: {} read, {} written as fresh stripes, {} healed, {} commits.",
        table(b"<>>>>>", &rows),
        bytes(report.stats.read_bytes),
        bytes(report.stats.fresh_bytes),
        bytes(report.stats.healed_bytes),
        report.stats.commits,
    )
}
