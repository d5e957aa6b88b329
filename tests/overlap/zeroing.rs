//! Snapshots beside the zeroing of a file, on pools with no room for a copy of it.

use std::fs;
use std::ops::Range;
use std::process::Command;

use kit::{Calls, Rig, Running, free_bytes, start};

use crate::pools::gated_rig;

fn start_fallocate(rig: &Rig, mode: &str, range: Range<usize>) -> Running {
    let (mut command, path) = (Command::new("fallocate"), rig.path("file"));
    command.args([
        mode,
        "-o",
        &range.start.to_string(),
        "-l",
        &range.len().to_string(),
    ]);
    start(command.arg(path))
}

fn start_snapshot(rig: &Rig) -> Running {
    rig.start_online("snapshot", &["create", "meanwhile"])
}

/// Checks the file past the kernel's cache, and in the snapshot.
fn verify(rig: &Rig) {
    rig.verify();
    let kept = fs::read(rig.path(".mubfs/snapshots/meanwhile/file")).unwrap();
    assert!(kept == rig.files["file"], "the snapshot differs");
}

#[test]
fn a_snapshot_waits_for_a_range_to_be_zeroed() {
    let (mut rig, gate) = gated_rig(&[24; 4], 4);
    let length = free_bytes(&rig.mountpoint) as usize * 4 / 5;
    rig.write_unsynced("file", length);
    rig.remount();
    gate.hold(Calls::Writes, "/log", 10);
    let zeroing = start_fallocate(&rig, "--zero-range", 0..length);
    assert!(gate.stops(&zeroing));
    let snapshot = start_snapshot(&rig);
    gate.open_behind(&snapshot);
    zeroing.finish().succeeds();
    snapshot.finish().succeeds();
    rig.files.get_mut("file").unwrap().fill(0);
    verify(&rig);
}

#[test]
fn a_punch_during_a_snapshot_changes_nothing_if_only_one_end_can_be_kept() {
    let (mut rig, gate) = gated_rig(&[16; 4], 4);
    let block_bytes = rig.status()["block_size"].as_u64().unwrap() as usize;
    rig.write_unsynced("spare", block_bytes);
    rig.fill("file");
    rig.remove("spare");
    rig.remount();
    // The first snapshot flags the backends, with all changes paused.
    gate.hold(Calls::Writes, "/superblock", 1);
    let snapshot = start_snapshot(&rig);
    assert!(gate.stops(&snapshot));
    let punch = start_fallocate(&rig, "--punch-hole", 1..10 * block_bytes - 1);
    gate.open_behind(&punch);
    snapshot.finish().succeeds();
    punch.finish().exits(1).says("No space left");
    verify(&rig);
}
