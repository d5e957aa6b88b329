//! A pool at rest: its jobs sleep, and it notices faults all the same.

use std::fs;
use std::time::Duration;

use kit::{Host, Rig, files_in, wait_until, wait_until_steady};

use crate::solo::thread_use;

const SLEEPERS: [&str; 11] = [
    "resume", "returns", "peers", "repair", "index", "events", "reshape", "evacuate", "scrub",
    "spares", "quotas",
];

/// A pool on disks of its own, whose free space nothing else changes.
fn resting_pool() -> Rig {
    let mut rig = Rig::on_disks(Host::PlainExt4, &[128; 3], 3);
    rig.write("file", 1);
    let pid = rig.pid();
    wait_until_steady("the jobs sleep", Duration::from_secs(3), || {
        let uses = SLEEPERS.map(|name| thread_use(pid, name));
        assert!(uses.iter().all(|own| own.len() == 1), "{uses:?}");
        uses
    });
    rig
}

/// Waits for `condition`, and asserts that the fault woke the background jobs: by themselves they sleep for a minute.
fn assert_soon(what: &str, condition: impl Fn() -> bool) {
    let started = std::time::Instant::now();
    wait_until(what, condition);
    assert!(started.elapsed() < Duration::from_secs(30), "{what}");
}

#[test]
fn a_lost_backend_ends_the_rest_and_is_taken_back() {
    let rig = resting_pool();
    let has_event = |kind| rig.events().iter().any(|event| event["event"] == kind);
    rig.take_away(1);
    assert_soon("the loss is announced", || has_event("backend-lost"));
    rig.bring_back(1);
    assert_soon("the return is announced", || has_event("backend-back"));
    rig.verify();
}

#[test]
fn a_deleted_segment_ends_the_rest_and_is_healed() {
    let rig = resting_pool();
    let mut files = files_in(&rig.backends[0]).into_iter();
    let segment = files.find(|file| file.ends_with("segment.00000000"));
    let segment = segment.unwrap();
    fs::remove_file(&segment).unwrap();
    assert_soon("the segment is back", || segment.exists());
    rig.verify();
}
