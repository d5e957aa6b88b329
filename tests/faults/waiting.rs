//! Outages: all disks pause, or too many are taken away, and then they come back.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use kit::{
    Disk, Fault, Frozen, Host, Mapping, Process, Rig, TIMEOUT, comes_true, is_errno, noise,
    read_uncached,
};
use rustix::process::Signal;

use crate::load::Load;
use crate::pools::{on_one_disk, with_shim};

/// Every backend is on a disk that can be frozen.
fn freezable(options: &str) -> Rig {
    let mut rig = Rig::on_disks(Host::PlainExt4, &[128; 6], 6);
    rig.churn();
    rig.unmount();
    rig.mount_with(&["-o", options]);
    rig
}

/// Every backend can be paused, in its reads too.
pub fn pausable(options: &str) -> Rig {
    let mut rig = with_shim();
    rig.churn();
    rig.unmount();
    rig.mount_with(&["-o", options]);
    rig
}

fn freeze_all(rig: &Rig) -> Vec<Frozen> {
    rig.disks.iter().map(Disk::freeze).collect()
}

#[test]
fn writers_outwait_a_pause_of_all_disks() {
    let mut rig = freezable("timeout=3");
    let mut load = Load::new(&rig);
    load.during(|counter| {
        let frozen = freeze_all(&rig);
        rig.wait_for_outage(true);
        rig.run("status", &[]).exits(4).prints("waits");
        drop(frozen);
        rig.wait_for_state("healthy");
        counter.wait_for_syncs(20);
    });
    rig.prove_without([0, 3]);
    load.check();
}

#[test]
fn an_idle_pool_goes_on_after_a_pause_of_all_disks() {
    let mut rig = pausable("timeout=3");
    let paused = rig.inject_everywhere(Fault::Pause);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| rig.verify());
        rig.wait_for_outage(true);
        assert!(!reader.is_finished());
        drop(paused);
    });
    rig.wait_for_state("healthy");
    rig.churn();
    rig.prove_without([1, 2]);
}

#[test]
fn accepted_writes_outlive_the_wait() {
    let mut rig = freezable("timeout=3,wait=2");
    let frozen = freeze_all(&rig);
    // An empty file needs no new space, which a frozen disk would not give.
    let file = File::create(rig.path("empty")).unwrap();
    rig.files.insert("empty".to_owned(), Vec::new());
    assert!(is_errno(&file.sync_all(), libc::EIO));
    rig.wait_for_outage(false);
    assert!(is_errno(&file.write_all_at(b"refused", 0), libc::EIO));
    drop((frozen, file));
    rig.wait_for_state("healthy");
    rig.churn();
    rig.prove_without([4, 5]);
}

#[test]
fn nobody_waits_for_backends_that_are_gone_and_the_pool_goes_on_if_they_return() -> io::Result<()> {
    let mut rig = on_one_disk(6);
    rig.churn();
    let file = rig.write_unsynced("accepted", 100_000);
    (0..3).for_each(|index| rig.take_away(index));
    rig.wait_for_outage(false);
    assert!(is_errno(&read_uncached(&rig.path("large")), libc::EIO));
    (0..3).for_each(|index| rig.bring_back(index));
    rig.wait_for_state("healthy");
    file.sync_all()?;
    drop(file);
    rig.prove_without([3, 4]);
    Ok(())
}

#[test]
fn an_unmount_returns_during_a_pause_and_the_daemon_then_saves_the_last_writes() {
    let mut rig = freezable("timeout=3");
    let frozen = freeze_all(&rig);
    fs::create_dir(rig.path("last")).unwrap();
    rig.wait_for_outage(true);
    rig.unmount().says("not saved yet");
    drop(frozen);
    rig.mount();
    assert!(rig.path("last").is_dir());
    rig.wait_for_state("healthy");
    rig.prove_without([0, 1]);
}

#[test]
fn a_signal_during_a_pause_saves_what_was_stored_to_a_mapping() {
    let mut rig = pausable("timeout=3");
    rig.write("mapped", 8 << 20);
    let file = File::options()
        .read(true)
        .write(true)
        .open(rig.path("mapped"));
    let (mapping, bytes) = (Mapping::of(&file.unwrap()), noise(9, 8 << 20));
    mapping.store(0, &bytes);
    rig.files.insert("mapped".to_owned(), bytes);
    let (daemon, paused) = (Process::new(rig.pid()), rig.inject_everywhere(Fault::Pause));
    fs::create_dir(rig.path("last")).unwrap();
    rig.wait_for_outage(true);
    daemon.signal(Signal::TERM);
    assert!(!daemon.ends_within(Duration::from_secs(4)));
    drop(paused);
    assert!(daemon.ends_within(TIMEOUT));
    drop(mapping);
    rig.mount();
    rig.verify();
}

#[test]
fn a_command_on_the_backends_of_a_stopped_pool_does_not_take_them_over() {
    let mut rig = on_one_disk(6);
    let _file = rig.write_unsynced("accepted", 100_000);
    (0..3).for_each(|index| rig.take_away(index));
    rig.wait_for_outage(false);
    let status = rig.offline("status", &["--json"]).json();
    assert_eq!(status["pid"], rig.pid());
    (0..3).for_each(|index| rig.bring_back(index));
    rig.offline("scrub", &[]);
    rig.wait_for_state("healthy");
    rig.verify();
}

#[test]
fn the_kernel_forgets_what_a_change_has_touched_before_it_failed() {
    let rig = pausable("timeout=3,wait=0,sync");
    let (old, new) = (rig.path("large"), rig.path("renamed"));
    assert!(old.exists() && !new.exists());
    let paused = rig.inject_everywhere(Fault::Pause);
    assert!(is_errno(&fs::rename(&old, &new), libc::EIO));
    drop(paused);
    rig.wait_for_state("healthy");
    assert!(comes_true(|| new.exists() && !old.exists()));
    rig.sync();

    let file = File::options().write(true).open(&new).unwrap();
    assert_eq!(fs::read(&new).unwrap(), rig.files["large"]);
    let paused = rig.inject_everywhere(Fault::Pause);
    assert!(is_errno(&file.set_len(4096), libc::EIO));
    drop(paused);
    rig.wait_for_state("healthy");
    assert!(comes_true(|| file.metadata().unwrap().len() == 4096));
    file.set_len(8192).unwrap();
    assert_eq!(fs::read(&new).unwrap()[4096..], [0; 4096]);
}
