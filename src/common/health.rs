//! How commands describe backends and damage.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use mubfs::pool::{BackendState, BackendStatus, State, Status};
use mubfs::text::printable;
use serde_json::json;

use super::domains::Domains;
use super::layout::Layout;
use super::output::counted;

/// The word for a state, as JSON has it.
pub fn word(state: impl serde::Serialize) -> String {
    json!(state).as_str().unwrap_or_default().to_owned()
}

/// The same for people, who are told when a backend is missing on purpose.
pub fn state_word(backend: &BackendStatus) -> String {
    match backend.offline {
        true => "offline".to_owned(),
        false => word(backend.state),
    }
}

/// Whether all that is known to be wrong with a backend is that its host cannot be reached.
pub fn is_host_away(backend: &BackendStatus) -> bool {
    backend.silent && backend.path.starts_with(b"ssh://")
}

/// How many of the pool's positions have an online backend.
pub fn online_count(status: &Status, layout: Layout) -> usize {
    let lost = uncovered(status).filter(|backend| !backend.leaving);
    let lost = BTreeSet::from_iter(lost.map(|backend| backend.index));
    layout.backends.saturating_sub(lost.len())
}

/// How many more backends may be lost.
pub fn spare_count(status: &Status, layout: Layout) -> usize {
    let usual = online_count(status, layout).saturating_sub(layout.needed());
    (status.reshape.as_ref()).map_or(usual, |reshape| reshape.spare_backends)
}

/// How many backends are online, and what may be lost.
pub fn redundancy(status: &Status, layout: Layout) -> String {
    let (online, spare) = (online_count(status, layout), spare_count(status, layout));
    let plain = match (status.reshape.is_some(), online == layout.backends) {
        (true, _) => format!("{spare} may be lost until the reshape ends"),
        (false, true) => format!("any {spare} may be lost"),
        (false, false) => format!("{spare} more may be lost"),
    };
    let margin = match has_damage(status) {
        true => "some of them are damaged".to_owned(),
        false => Domains::of(status, &[BackendState::Online]).margin(spare, plain),
    };
    format!(
        "{online} of {} backends are online, and {margin}",
        layout.backends
    )
}

pub fn path_of(backend: &BackendStatus) -> &OsStr {
    OsStr::from_bytes(&backend.path)
}

/// A clause for each position in the pool that has no online backend, unless a reshape is removing it.
pub fn absences(status: &Status) -> Vec<String> {
    let describe = |backend: &BackendStatus| {
        let (path, state) = (printable(path_of(backend)), state_word(backend));
        // It may be one that the reshape has added since the list of backends was written.
        if backend.unnamed && status.reshape.is_some() {
            return format!("backend {} ({path}) was not named", backend.index);
        }
        format!(
            "backend {} ({path}) is {state}{}",
            backend.index,
            cause(backend)
        )
    };
    let staying = uncovered(status).filter(|backend| !backend.leaving);
    staying.map(describe).collect()
}

/// Whether an online backend has damage that is not healed yet.
pub fn has_damage(status: &Status) -> bool {
    (status.backends.iter())
        .any(|backend| backend.state == BackendState::Online && backend.reason.is_some())
}

/// The backends of the columns that no online backend holds.
pub fn uncovered(status: &Status) -> impl Iterator<Item = &BackendStatus> {
    let is_covered = |index| {
        (status.backends.iter())
            .any(|other| other.index == index && other.state == BackendState::Online)
    };
    status
        .backends
        .iter()
        .filter(move |backend| !is_covered(backend.index))
}

/// Why a backend is faulted, or what damage an online one has. The other states explain themselves.
pub fn cause(backend: &BackendStatus) -> String {
    let reason = backend
        .reason
        .as_ref()
        .filter(|_| matches!(backend.state, BackendState::Faulted | BackendState::Online));
    reason.map_or(String::new(), |reason| format!(": {reason}"))
}

pub fn warn_unless_healthy(status: &Status) {
    let absences = absences(status).join("; ");
    match status.state {
        _ if absences.is_empty() => {}
        State::Failed => log::warn!("too few backends are left to read everything: {absences}"),
        _ => log::warn!("the pool is degraded: {absences}; `mubfs status` says what to do"),
    }
}

pub fn damage_text(files: &[OsString]) -> String {
    if files.is_empty() {
        return "No file is known to be damaged.".to_owned();
    }
    let lines: String = files
        .iter()
        .map(|file| format!("\n  {}", printable(file)))
        .collect();
    format!(
        "Damaged beyond repair, in {}:{lines}",
        counted(files.len(), "file")
    )
}

pub fn read_time(backend: &BackendStatus) -> String {
    (backend.read_latency_seconds).map_or("-".to_owned(), |time| format!("{:.1} ms", time * 1e3))
}
