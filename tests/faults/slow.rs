//! Disks that are slow and not dead, and one that is dead and does not say so.

use std::process::Command;
use std::time::Duration;

use kit::{Fault, Injected, PAGE_BYTES, Rig, comes_true, files_in, run, wait_until_steady};

use crate::pools::{with_one_ext4, with_shim};

#[track_caller]
fn assert_never_faulted(rig: &Rig) {
    let status = rig.status();
    assert_eq!(status["state"], "healthy", "{status}");
    for backend in status["backends"].as_array().unwrap() {
        assert_eq!(backend["io_errors"], 0, "{status}");
    }
}

#[test]
fn disks_that_seek_outlast_the_timeout_in_one_batch_of_reads() {
    let mut rig = with_shim();
    rig.write("large", 12 << 20);
    rig.unmount();
    rig.mount_with(&["-o", "timeout=3"]);
    let faults = rig.inject_everywhere(Fault::Seeks);
    // These all lie on one backend, four to a stripe.
    let pages = (0..256).map(|number| number / 4 * 48 + number % 4 * 2);
    rig.patch_all("large", pages.map(|page| page * PAGE_BYTES), PAGE_BYTES);
    assert!(faults.iter().any(Injected::has_struck));
    drop(faults);
    assert_never_faulted(&rig);
    rig.verify();
}

#[test]
fn a_log_is_replayed_however_long_that_takes() {
    let mut rig = with_shim();
    rig.write("small", 64 * PAGE_BYTES);
    (0..70).for_each(|number| rig.patch("small", number % 64 * PAGE_BYTES, 1));
    rig.kill();
    let faults = rig.inject_everywhere(Fault::Seeks);
    rig.mount_with(&["-o", "timeout=3"]);
    assert!(faults.iter().all(|fault| fault.strikes() > 140));
    drop(faults);
    assert_never_faulted(&rig);
    rig.verify();
}

#[test]
fn reads_go_around_a_slow_disk_and_status_shows_it() {
    let mut rig = with_shim();
    rig.write("large", 40 << 20);
    rig.scrub_clean();
    rig.remount();
    let fault = rig.inject(2, Fault::LongSeeks);
    rig.verify();
    // Reading its share would take three calls for each of at least 40 requests.
    assert!((1..60).contains(&fault.strikes()), "{}", fault.strikes());
    let latency = &rig.status()["backends"][2]["read_latency_seconds"];
    assert!(latency.as_f64() >= Some(0.15), "{latency}");
    drop(fault);
    assert_never_faulted(&rig);
}

#[test]
fn an_idle_pool_notices_a_filesystem_that_has_shut_down() {
    let mut rig = with_one_ext4();
    rig.churn();
    rig.scrub_clean();
    let written_at = || {
        let files = files_in(&rig.backends[0]).into_iter();
        files
            .filter_map(|file| file.metadata().ok()?.modified().ok())
            .max()
    };
    // Longer than an idle pool takes to fold its logs.
    wait_until_steady(
        "nothing more is written",
        Duration::from_secs(3),
        written_at,
    );
    let mut command = Command::new("xfs_io");
    run(command
        .args(["-x", "-c", "shutdown"])
        .arg(&rig.disks[0].path))
    .succeeds();
    let is_faulted = || rig.status()["backends"][0]["state"] == "faulted";
    assert!(comes_true(is_faulted), "{}", rig.status());
    rig.verify();
}
