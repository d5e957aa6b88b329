//! `mubfs stats --prometheus`.

use std::fmt::Write;

use mubfs::pool::{BackendState, BackendStatus, State, Stats};

use crate::common::health::{path_of, word};
use crate::common::output::json_path;
use crate::control::requests::Report;

/// Prometheus's text format, with the pool as a label of every sample.
struct Exposition<'a> {
    pool: &'a str,
    text: String,
}

impl Exposition<'_> {
    /// Adds a metric whose samples each have further labels, or none.
    fn add(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let _ = writeln!(
            self.text,
            "# HELP mubfs_{name} {help}\n# TYPE mubfs_{name} {kind}"
        );
        for (labels, value) in samples {
            let _ = writeln!(
                self.text,
                "mubfs_{name}{{pool=\"{}\"{labels}}} {value}",
                self.pool
            );
        }
    }
}

fn label(name: &str, value: &str) -> String {
    let value = value
        .replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n");
    format!(",{name}=\"{value}\"")
}

#[rustfmt::skip]
fn pool_metrics(report: &Report) -> [(&'static str, &'static str, u64); 17] {
    let Stats { update, repair, fresh_bytes, healed_bytes, commits, read_bytes, .. } = report.stats;
    let scrubbed = report.status.last_scrub.map_or(0, |scrub| scrub.finished_unix_seconds);
    [
        ("update_data_bytes_total", "Pages updated in place.", update.data_bytes),
        ("update_shipped_bytes_total", "Intermediates sent for those.", update.shipped_bytes),
        ("update_reed_solomon_bytes_total", "What Reed-Solomon sends.", update.reed_solomon_bytes),
        ("repair_rebuilt_bytes_total", "Columns restored.", repair.rebuilt_bytes),
        ("repair_downloaded_bytes_total", "Shares fetched for those.", repair.downloaded_bytes),
        ("repair_disk_read_bytes_total", "What the survivors read.", repair.disk_read_bytes),
        ("repair_metadata_bytes_total", "Metadata copied.", repair.metadata_bytes),
        ("repair_reed_solomon_bytes_total", "What Reed-Solomon fetches.", repair.reed_solomon_bytes),
        ("repair_bound_bytes_total", "The least for those helpers.", repair.bound_bytes),
        ("fresh_bytes_total", "Pages written as fresh stripes.", fresh_bytes),
        ("read_bytes_total", "Pages read.", read_bytes),
        ("healed_bytes_total", "Columns rewritten after damage.", healed_bytes),
        ("commits_total", "Transactions committed.", commits),
        ("size_bytes", "The data that the pool can hold.", report.total_bytes),
        ("free_bytes", "The data that it can still take.", report.free_bytes),
        ("damaged_files", "Files that are damaged beyond repair.", report.damaged_files.len() as u64),
        ("last_scrub_timestamp_seconds", "When a scrub last finished, or 0.", scrubbed),
    ]
}

pub fn to_text(report: &Report) -> String {
    let mut exposition = Exposition {
        pool: &report.pool,
        text: String::new(),
    };
    for (name, help, value) in pool_metrics(report) {
        exposition.add(name, help, [(String::new(), value)]);
    }
    let states = [
        State::Healthy,
        State::Degraded,
        State::Rebuilding,
        State::Failed,
    ];
    let sample = |state| {
        (
            label("state", &word(state)),
            u64::from(state == report.status.state),
        )
    };
    exposition.add(
        "state",
        "1 for the state that the pool is in.",
        states.map(sample),
    );
    let mut add_for_backends = |name, help, value: fn(&BackendStatus) -> Option<u64>| {
        let samples = report.status.backends.iter().filter_map(|backend| {
            let labels = label("index", &backend.index.to_string())
                + &label("path", &json_path(path_of(backend)));
            Some((labels, value(backend)?))
        });
        exposition.add(name, help, samples);
    };
    add_for_backends(
        "backend_online",
        "1 if it holds every transaction.",
        |backend| Some((backend.state == BackendState::Online).into()),
    );
    add_for_backends(
        "backend_free_bytes",
        "Its share of its disk's free space.",
        |backend| backend.free_bytes,
    );
    add_for_backends(
        "backend_checksum_errors_total",
        "Reads that met damage.",
        |backend| Some(backend.checksum_errors),
    );
    add_for_backends(
        "backend_io_errors_total",
        "Requests that failed or hung.",
        |backend| Some(backend.io_errors),
    );
    add_for_backends(
        "backend_healed_bytes_total",
        "Damaged cells rewritten.",
        |backend| Some(backend.healed_bytes),
    );
    add_for_backends(
        "backend_read_bytes_total",
        "Pages and parity handed over.",
        |backend| Some(backend.read_bytes),
    );
    add_for_backends(
        "backend_written_bytes_total",
        "Columns and frames sent.",
        |backend| Some(backend.written_bytes),
    );
    exposition.text
}
