//! `mubfs stats --watch`.

use std::time::{Duration, Instant};

use mubfs::pool::{BackendStatus, Stats};
use mubfs::text::printable;

use super::json::to_json;
use super::routes::routes_of;
use crate::common::failure::Result;
use crate::common::health::{path_of, read_time, word};
use crate::common::mount_table::{self, Mount};
use crate::common::output::{bytes, print, ratio};
use crate::control::Client;
use crate::control::requests::Report;

const INTERVAL: Duration = Duration::from_secs(1);
const HEADING: [&str; 8] = [
    "FRESH/s",
    "UPDATED/s",
    "SHIPPED/s",
    "PER BYTE",
    "REBUILT/s",
    "FETCHED/s",
    "COMMITS/s",
    "READ/s",
];
const ROUTE_HEADING: [&str; 3] = ["OUT/s", "IN/s", "BETWEEN/s"];
const ROUTE_LEGEND: &str = "  of writes and rebuilds: the client's, and between backends";
const BACKEND_HEADING: [&str; 5] = ["#", "STATE", "READ/s", "WRITTEN/s", "READ TIME"];

/// Ends when the pool is unmounted or the reader has gone.
pub fn run(mount: &Mount, mut before: Report, as_json: bool) -> Result<()> {
    let mut measured = Instant::now();
    loop {
        std::thread::sleep(INTERVAL);
        let mut report = match Client::status(mount) {
            Err(_) if mount_table::of_device(&mount.device)?.as_ref() != Some(mount) => {
                return Ok(());
            }
            answer => answer?.0,
        };
        // A reader of these lines takes differences, which a reset must not disturb.
        report.reset = None;
        let elapsed = std::mem::replace(&mut measured, Instant::now()).elapsed();
        let text = match as_json {
            true => to_json(&report).to_string(),
            false => to_text(&before, &report, elapsed),
        };
        if !print(text)? {
            return Ok(());
        }
        before = report;
    }
}

fn line<const N: usize>(cells: [impl std::fmt::Display; N]) -> String {
    cells.map(|cell| format!("{cell:>11}")).join(" ")
}

fn rate(before: u64, after: u64, elapsed: Duration) -> u64 {
    (after.saturating_sub(before) as f64 / elapsed.as_secs_f64()).round() as u64
}

fn to_text(before: &Report, after: &Report, elapsed: Duration) -> String {
    let mut lines = vec![
        line(HEADING),
        line(pool_rates(&before.stats, &after.stats, elapsed)),
        line(BACKEND_HEADING) + "  BACKEND",
    ];
    for now in &after.status.backends {
        let then = before.status.backends.iter().find(|own| own.id == now.id);
        let rates = backend_rates(then.unwrap_or(now), now, elapsed);
        lines.push(format!("{}  {}", line(rates), printable(path_of(now))));
    }
    let routes = route_rates(&before.stats, &after.stats, elapsed);
    lines.extend([line(ROUTE_HEADING), line(routes) + ROUTE_LEGEND]);
    lines.join("\n") + "\n"
}

fn pool_rates(before: &Stats, after: &Stats, elapsed: Duration) -> [String; 8] {
    let rate = |counter: fn(&Stats) -> u64| rate(counter(before), counter(after), elapsed);
    let updated = rate(|stats| stats.update.data_bytes);
    let shipped = rate(|stats| stats.update.shipped_bytes);
    [
        bytes(rate(|stats| stats.fresh_bytes)),
        bytes(updated),
        bytes(shipped),
        ratio(shipped, updated),
        bytes(rate(|stats| stats.repair.rebuilt_bytes)),
        bytes(rate(|stats| stats.repair.downloaded_bytes)),
        rate(|stats| stats.commits).to_string(),
        bytes(rate(|stats| stats.read_bytes)),
    ]
}

fn route_rates(before: &Stats, after: &Stats, elapsed: Duration) -> [String; 3] {
    let total = |stats, route: usize| routes_of(stats).iter().map(|own| own[route]).sum();
    [0, 1, 2].map(|route| bytes(rate(total(before, route), total(after, route), elapsed)))
}

fn backend_rates(before: &BackendStatus, after: &BackendStatus, elapsed: Duration) -> [String; 5] {
    [
        after.index.to_string(),
        word(after.state),
        bytes(rate(before.read_bytes, after.read_bytes, elapsed)),
        bytes(rate(before.written_bytes, after.written_bytes, elapsed)),
        read_time(after),
    ]
}
