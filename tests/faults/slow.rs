//! Disks that are slow and not dead, and one that is dead and does not say so.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;

use crate::common::run;
use crate::disks::Disk;
use crate::rig::{PAGE_BYTES, Rig, comes_true};
use crate::shim::{Fault, Injected};

#[track_caller]
fn assert_never_faulted(rig: &Rig) {
    let status = rig.pool.status();
    assert_eq!(status["state"], "healthy", "{status}");
    for backend in status["backends"].as_array().unwrap() {
        assert_eq!(backend["io_errors"], 0, "{status}");
    }
}

#[test]
fn disks_that_seek_outlast_the_timeout_in_one_batch_of_reads() {
    let mut rig = Rig::with_shim();
    rig.write("large", 12 << 20);
    rig.unmount();
    rig.mount(&["-o", "timeout=3"]);
    let faults: Vec<_> = (0..6)
        .map(|index| rig.inject(index, Fault::Seeks))
        .collect();
    let file = File::options().write(true).open(rig.pool.path("large"));
    let (file, contents) = (file.unwrap(), rig.files.get_mut("large").unwrap());
    // These all lie on one backend, four to a stripe.
    for page in (0..256).map(|number| number / 4 * 48 + number % 4 * 2) {
        let bytes = &mut contents[page * PAGE_BYTES..][..PAGE_BYTES];
        rig.rng.fill(bytes);
        file.write_all_at(bytes, (page * PAGE_BYTES) as u64)
            .unwrap();
    }
    file.sync_all().unwrap();
    assert!(faults.iter().any(Injected::has_struck));
    drop((file, faults));
    assert_never_faulted(&rig);
    rig.verify();
}

#[test]
fn a_log_is_replayed_however_long_that_takes() {
    let mut rig = Rig::with_shim();
    rig.write("small", 64 * PAGE_BYTES);
    (0..70).for_each(|number| rig.patch("small", number % 64 * PAGE_BYTES, 1));
    rig.pool.kill();
    let faults: Vec<_> = (0..6)
        .map(|index| rig.inject(index, Fault::Seeks))
        .collect();
    rig.mount(&["-o", "timeout=3"]);
    assert!(faults.iter().all(|fault| fault.strikes() > 140));
    drop(faults);
    assert_never_faulted(&rig);
    rig.verify();
}

#[test]
fn reads_go_around_a_slow_disk_and_status_shows_it() {
    let mut rig = Rig::with_shim();
    rig.write("large", 40 << 20);
    rig.pool.scrub_clean();
    rig.unmount();
    rig.mount(&[]);
    let fault = rig.inject(2, Fault::LongSeeks);
    rig.verify();
    // Reading its share would take three calls for each of at least 40 requests.
    assert!((1..60).contains(&fault.strikes()), "{}", fault.strikes());
    let latency = &rig.pool.status()["backends"][2]["read_latency_seconds"];
    assert!(latency.as_f64() >= Some(0.15), "{latency}");
    drop(fault);
    assert_never_faulted(&rig);
}

#[test]
fn an_idle_pool_notices_a_filesystem_that_has_shut_down() {
    let others = (1..6).map(|_| Disk::tmpfs(128));
    let mut rig = Rig::on([Disk::ext4(128)].into_iter().chain(others).collect());
    rig.churn();
    rig.pool.scrub_clean();
    // By then the logs are folded, and nothing more is written.
    std::thread::sleep(std::time::Duration::from_secs(4));
    let mut command = Command::new("xfs_io");
    run(command
        .args(["-x", "-c", "shutdown"])
        .arg(&rig.disks[0].path))
    .succeeds();
    let is_faulted = || rig.pool.status()["backends"][0]["state"] == "faulted";
    assert!(comes_true(is_faulted), "{}", rig.pool.status());
    rig.verify();
}
