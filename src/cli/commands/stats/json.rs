//! `mubfs stats --json`.

use mubfs::pool::BackendStatus;
use serde_json::{Value, json};

use crate::common::health::path_of;
use crate::common::output::json_path;
use crate::control::requests::Report;

pub fn to_json(report: &Report) -> Value {
    let (mut value, layout) = (json!(report.stats), report.layout);
    value["update"]["bound_ratio"] = json!(layout.update_bound_of(&report.stats.update));
    value["repair"]["bound_ratio"] = json!(layout.bound_of(&report.stats.repair));
    value["reset_unix_seconds"] = json!(report.reset.as_ref().map(|own| own.unix_seconds));
    let backend = |own: &BackendStatus| {
        json!({
            "index": own.index,
            "path": json_path(path_of(own)),
            "read_bytes": own.read_bytes,
            "written_bytes": own.written_bytes,
        })
    };
    value["backends"] = report.status.backends.iter().map(backend).collect();
    value
}
