//! `mubfs stats --prometheus`.

use mubfs::pool::{BackendState, BackendStatus, State, Stats};

use crate::common::health::{path_of, word};
use crate::common::output::json_path;
use crate::control::requests::Report;

/// A metric in Prometheus's text format. Each sample has its labels and its value.
fn metric(name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) -> String {
    let is_counter = name.ends_with("_total");
    let kind = if is_counter { "counter" } else { "gauge" };
    let line = |(labels, value)| format!("mubfs_{name}{{{labels}}} {value}\n");
    let lines = String::from_iter(samples.into_iter().map(line));
    format!("# HELP mubfs_{name} {help}\n# TYPE mubfs_{name} {kind}\n{lines}")
}

fn label(name: &str, value: &str) -> String {
    let value = value
        .replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n");
    format!(",{name}=\"{value}\"")
}

#[rustfmt::skip]
fn pool_metrics(report: &Report) -> [(&'static str, &'static str, u64); 26] {
    let Stats { update, repair, fresh_bytes, healed_bytes, commits, read_bytes, .. } = report.stats;
    let scrubbed = report.status.last_scrub.map_or(0, |scrub| scrub.finished_unix_seconds);
    [
        ("update_data_bytes_total", "Pages updated in place.", update.data_bytes),
        ("update_shipped_bytes_total", "Intermediates sent for those.", update.shipped_bytes),
        ("update_reed_solomon_bytes_total", "What Reed-Solomon sends.", update.reed_solomon_bytes),
        ("update_bound_bytes_total", "The least for those backends.", update.bound_bytes),
        ("update_forwarded_bytes_total", "Intermediates sent between backends.", update.forwarded_bytes),
        ("update_peer_fetched_bytes_total", "Fetched by backends for an absent one.", update.peer_fetched_bytes),
        ("update_client_sent_bytes_total", "What the client sent for updates.", update.client_sent_bytes),
        ("update_client_fetched_bytes_total", "What it fetched for them.", update.client_fetched_bytes),
        ("repair_rebuilt_bytes_total", "Columns restored.", repair.rebuilt_bytes),
        ("repair_downloaded_bytes_total", "Shares fetched for those.", repair.downloaded_bytes),
        ("repair_disk_read_bytes_total", "What the survivors read.", repair.disk_read_bytes),
        ("repair_metadata_bytes_total", "Metadata copied.", repair.metadata_bytes),
        ("repair_reed_solomon_bytes_total", "What Reed-Solomon fetches.", repair.reed_solomon_bytes),
        ("repair_bound_bytes_total", "The least for those helpers.", repair.bound_bytes),
        ("repair_forwarded_bytes_total", "Shares sent between backends.", repair.forwarded_bytes),
        ("repair_client_sent_bytes_total", "What the client sent for repairs.", repair.client_sent_bytes),
        ("repair_client_fetched_bytes_total", "What it fetched for them.", repair.client_fetched_bytes),
        ("fresh_bytes_total", "Pages written as fresh stripes.", fresh_bytes),
        ("fresh_sent_bytes_total", "Data and parity sent for those.", report.stats.fresh_sent_bytes),
        ("read_bytes_total", "Pages read.", read_bytes),
        ("healed_bytes_total", "Columns rewritten after damage.", healed_bytes),
        ("commits_total", "Transactions committed.", commits),
        ("size_bytes", "The data that the pool can hold.", report.total_bytes),
        ("free_bytes", "The data that it can still take.", report.free_bytes),
        ("damaged_files", "Files that are damaged beyond repair.", report.damaged_count() as u64),
        ("last_scrub_timestamp_seconds", "When a scrub last finished, or 0.", scrubbed),
    ]
}

type BackendValue = fn(&BackendStatus) -> Option<u64>;

#[rustfmt::skip]
const BACKEND_METRICS: [(&str, &str, BackendValue); 7] = [
    ("backend_online", "1 if it holds every transaction.", |b| Some((b.state == BackendState::Online).into())),
    ("backend_free_bytes", "Its share of its disk's free space.", |b| b.free_bytes),
    ("backend_checksum_errors_total", "Reads that met damage.", |b| Some(b.checksum_errors)),
    ("backend_io_errors_total", "Requests that failed or hung.", |b| Some(b.io_errors)),
    ("backend_healed_bytes_total", "Damaged cells rewritten.", |b| Some(b.healed_bytes)),
    ("backend_read_bytes_total", "Pages and parity handed over.", |b| Some(b.read_bytes)),
    ("backend_written_bytes_total", "Columns and frames sent.", |b| Some(b.written_bytes)),
];

pub fn to_text(report: &Report) -> String {
    let (pool, mut text) = (format!("pool=\"{}\"", report.pool), String::new());
    for (name, help, value) in pool_metrics(report) {
        text += &metric(name, help, [(pool.clone(), value)]);
    }
    let states = [
        State::Healthy,
        State::Degraded,
        State::Rebuilding,
        State::Failed,
    ];
    let samples = states.map(|state| {
        let labels = pool.clone() + &label("state", &word(state));
        (labels, u64::from(state == report.status.state))
    });
    text += &metric("state", "1 for the state that the pool is in.", samples);
    for (name, help, value) in BACKEND_METRICS {
        let samples = report.status.backends.iter().filter_map(|backend| {
            let index = label("index", &backend.index.to_string());
            let path = label("path", &json_path(path_of(backend)));
            Some((format!("{pool}{index}{path}"), value(backend)?))
        });
        text += &metric(name, help, samples);
    }
    text
}
