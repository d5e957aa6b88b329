//! Snapshots beside the zeroing of a file, on pools with no room for a copy of it.

use std::fs;
use std::ops::Range;
use std::process::Command;

use crate::common::{Running, start};
use crate::disk::free_bytes;
use crate::gate::{Calls, gated_rig};
use crate::rig::Rig;

fn start_fallocate(rig: &Rig, mode: &str, range: Range<usize>) -> Running {
    let (mut command, path) = (Command::new("fallocate"), rig.pool.path("file"));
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
    let mut command = rig.pool.command("snapshot", &["create", "meanwhile"]);
    start(command.arg(&rig.pool.mountpoint))
}

/// Checks the file past the kernel's cache, and in the snapshot.
fn verify(rig: &Rig) {
    rig.verify();
    let kept = fs::read(rig.pool.path(".mubfs/snapshots/meanwhile/file")).unwrap();
    assert!(kept == rig.files["file"], "the snapshot differs");
}

#[test]
fn a_snapshot_waits_for_a_range_to_be_zeroed() {
    let (mut rig, gate) = gated_rig(&[24; 4], 4);
    let length = free_bytes(&rig.pool.mountpoint) as usize * 4 / 5;
    rig.write("file", length);
    rig.pool.unmount();
    rig.pool.mount();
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
    let block_bytes = rig.pool.status()["block_size"].as_u64().unwrap() as usize;
    rig.write("spare", block_bytes);
    rig.fill("file");
    rig.remove("spare");
    rig.pool.unmount();
    rig.pool.mount();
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
