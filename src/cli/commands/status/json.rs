//! `mubfs status --json`.

use mubfs::pool::{BackendState, BackendStatus};
use serde_json::{Value, json};

use super::{forwarding, spares};
use crate::cli::access::Answer;
use crate::common::domains::Domains;
use crate::common::health::{path_of, spare_count};
use crate::common::output::{json_path, json_paths};

/// These only choose the advice, or are shown in another form.
const INNER_FIELDS: [&str; 4] = ["denied", "path_in_doubt", "silent", "whereabouts"];

pub fn to_json(Answer { report, daemon, .. }: &Answer) -> Value {
    let backend = |backend: &BackendStatus| {
        let mut value = json!(backend);
        value["id"] = json!(format!("{:016x}", backend.id));
        value["path"] = json!(json_path(path_of(backend)));
        let place = backend.whereabouts.as_ref();
        value["host"] = json!(place.map(|own| &own.host));
        value["disks"] = json!(place.map(|own| &own.disks));
        value["on_root_disk"] = json!(place.map(|own| own.is_on_root_disk));
        for name in INNER_FIELDS {
            value.as_object_mut().map(|fields| fields.remove(name));
        }
        value
    };
    let mut value = json!(report.status);
    let domains = Domains::of(&report.status, &[BackendState::Online]);
    let (spare, settings) = (spare_count(&report.status, report.layout), &report.settings);
    let more = json!({
        "damaged_file_count": report.damaged_count(),
        "may_lose": {
            "backends": spare,
            "disks": domains.spare_disks(spare),
            "hosts": domains.spare_hosts(spare),
        },
        "name": Some(&settings.name).filter(|name| !name.is_empty()),
        "options": Some(&settings.options).filter(|options| !options.is_empty()),
        "rebalance_gain_bytes": report.rebalance_gain_bytes,
        "spares": Vec::from_iter(spares::of(report).iter().map(spares::Spare::to_json)),
        "backends": report.status.backends.iter().map(backend).collect::<Vec<_>>(),
        "block_size": report.layout.block_bytes,
        "code": report.layout.code(),
        "damaged_files": json_paths(&report.damaged_files),
        "encrypted": report.is_encrypted,
        "forwarding": forwarding::to_json(&report.status),
        "free_bytes": report.free_bytes,
        "index": report.index.as_ref().map(|index| json!({
            "directory": json_path(&index.directory),
            "failure": index.failure,
            "free_bytes": index.free_bytes,
            "used_bytes": index.used_bytes,
        })),
        "locked": report.is_locked,
        "mountpoint": daemon.as_ref().map(|(_, path)| json_path(path)),
        "parity": report.layout.parity,
        "pid": daemon.as_ref().map(|(pid, _)| pid),
        "pool": report.pool,
        "snapshot_bytes": report.snapshot_usage.map(|usage| usage.held_bytes),
        "snapshot_metadata_bytes": report.snapshot_usage.map(|usage| usage.held_metadata_bytes),
        "snapshots": report.snapshot_usage.map(|usage| usage.count),
        "total_bytes": report.total_bytes,
    });
    for (name, field) in more.as_object().into_iter().flatten() {
        value[name] = field.clone();
    }
    value
}
