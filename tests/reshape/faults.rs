//! Interruptions, crashes, lost backends and damage in the middle of a reshape.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use kit::{HURRY, Host, MIB, Rig, blocking_call, read_uncached, start, wait_until};
use mubfs::fs::{Filesystem, Options};
use mubfs::pool::{Control, OpenOptions, Pool, ReshapeOptions};
use rustix::process::Signal;

/// A 2+2 pool with some files, and three spare disks.
fn two_two() -> Rig {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64; 7], 4);
    (0..6).for_each(|number| drop(rig.write_unsynced(&number.to_string(), 4 * MIB + 1000)));
    rig.sync();
    rig
}

#[test]
fn after_ctrl_c_a_mounted_pool_goes_on() {
    let mut rig = two_two();
    let running = rig.begin((&[4], &[], &[]));
    let moved = |rig: &Rig| rig.status()["progress"]["done_bytes"].as_u64();
    wait_until("a second has passed", || moved(&rig) > Some(512 << 10));
    running.process.signal(Signal::INT);
    running
        .finish()
        .exits(1)
        .says("interrupted")
        .says("/etc/fstab");
    let before = moved(&rig);
    wait_until("more has moved", || moved(&rig) > before);
    (rig.online("status", &[]).succeeds())
        .prints("reshaping")
        .prints("mubfs reshape");
    rig.reshape((&[5], &[], &[])).exits(1).says("under way");
    rig.reshape((&[4], &[], &["--rate", "1T"]))
        .succeeds()
        .prints("3+2");
    rig.verify_without(2);
}

#[test]
fn after_a_kill_and_two_losses_it_resumes() {
    let mut rig = two_two();
    let running = rig.begin((&[4, 5], &[0], &[]));
    rig.write_unsynced("new", MIB);
    rig.sync();
    rig.kill();
    running.finish().exits(1);
    [1, 2].into_iter().for_each(|index| rig.lose(index));
    rig.mount().says("degraded");
    wait_until("it is done", || rig.status()["reshape"].is_null());
    rig.verify();
    rig.remount();
    rig.name_disks(&[], &[0]);
    rig.unmount();
    rig.offline("rebuild", &[]).succeeds();
    rig.mount();
    rig.verify_without(2);
}

#[test]
fn an_unmounted_pool_is_reshaped_and_taken_up_again() {
    let mut rig = two_two();
    let running = rig.begin((&[4], &[], &[]));
    rig.unmount();
    running.finish().exits(1);
    rig.offline("status", &[])
        .succeeds()
        .prints("next writable mount");
    // The same command, which does not name the new backend among the pool's.
    rig.name_disks(&[], &[4]);
    rig.reshape((&[4], &[], &[])).succeeds().prints("3+2");
    rig.name_disks(&[], &[1]);
    rig.reshape((&[5, 6], &[1], &[])).succeeds().prints("4+2");
    assert!(rig.names_on(1).is_empty());
    rig.mount();
    assert_eq!(rig.status()["state"], "healthy");
    rig.verify_without(2);
}

#[test]
fn a_backend_is_lost_and_rebuilt_meanwhile() {
    let mut rig = two_two();
    let _running = rig.begin((&[4], &[], &[]));
    rig.lose(1);
    rig.wait_for_state("degraded");
    let spare = rig.backend_on(5);
    (rig.online("rebuild", &["--onto", spare.to_str().unwrap()])).succeeds();
    let status = rig.status();
    assert_eq!(status["state"], "healthy");
    assert_eq!(status["reshape"]["spare_backends"], 2);
    rig.name_disks(&[5], &[1]);
    rig.scrub_clean();
    rig.unmount();
    rig.mount_with(&["-o", "ro"]);
    assert!(!rig.status()["reshape"].is_null());
    rig.verify_without(2);
}

#[test]
fn removing_a_dead_backend_restores_redundancy() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64; 6], 6);
    rig.write_unsynced("file", 20 * MIB);
    rig.sync();
    rig.lose(2);
    rig.wait_for_state("degraded");
    rig.reshape((&[], &[3], &[])).exits(1).says("--remove");
    rig.reshape((&[], &[2], &[])).succeeds().prints("3+2");
    rig.online("status", &[])
        .succeeds()
        .prints("any 2 may be lost");
    assert!(!rig.backend_on(2).exists());
    rig.verify_without(2);
}

#[test]
fn a_mount_without_enough_new_backends_is_refused_and_changes_nothing() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64; 6], 3);
    rig.write_unsynced("file", 20 * MIB);
    let _running = rig.begin((&[3, 4, 5], &[], &[]));
    rig.unmount();
    let superblocks = |rig: &Rig| {
        ["superblock.0", "array.1/superblock.0"]
            .map(|name| fs::read(rig.backend_on(0).join(name)).unwrap())
    };
    let before = superblocks(&rig);
    rig.name_disks(&[], &[3, 4, 5]);
    rig.try_mount(&[])
        .exits(1)
        .says(rig.backend_on(5).to_str().unwrap());
    assert_eq!(superblocks(&rig), before);
    rig.name_disks(&[3, 4, 5], &[]);
    rig.mount();
    rig.verify();
}

#[test]
fn data_beyond_repair_is_named_and_kept_until_it_is_deleted() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64; 4], 3);
    rig.write_unsynced("damaged", 4 * MIB);
    rig.sync();
    rig.write_unsynced("intact", 4 * MIB);
    rig.unmount();
    (0..2).for_each(|index| rig.deface(index, 16 << 10, &[7; 8192]));
    rig.mount();
    rig.reshape((&[3], &[], &[]))
        .exits(4)
        .says("restore or delete");
    rig.name_disks(&[3], &[]);
    assert_eq!(
        rig.status()["damaged_files"],
        serde_json::json!(["damaged"])
    );
    assert!(read_uncached(&rig.path("damaged")).is_err());
    let (mut tail, file) = (vec![0; MIB], File::open(rig.path("damaged")).unwrap());
    file.read_exact_at(&mut tail, 3 << 20).unwrap();
    assert!(tail == rig.files["damaged"][3 * MIB..]);
    drop(file);
    rig.remove("damaged");
    wait_until("the reshape ends", || rig.reshape(HURRY).code == 0);
    rig.verify_without(1);
}

#[test]
fn the_closing_advice_follows_a_rebuild_onto_another_backend() {
    let mut rig = two_two();
    let running = rig.begin((&[4], &[0], &["--json"]));
    rig.lose(1);
    let target = rig.backend_on(0);
    // That disk has a column of the old array already, so only the new array is made whole.
    let onto = ["--onto", target.to_str().unwrap()];
    rig.online("rebuild", &onto).exits(1).says("stale");
    rig.reshape(HURRY).succeeds();
    let result = running.finish().succeeds().json();
    let backends = [0, 2, 3, 4].map(|disk| rig.backend_on(disk));
    assert_eq!(result["backends"], serde_json::json!(backends));
    assert_eq!(result["removed"], serde_json::json!([]));
}

#[test]
fn a_command_that_waits_for_a_reshape_finds_the_new_array() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64; 5], 4);
    rig.reshape((&[4], &[], &[])).succeeds();
    rig.unmount();
    let sites = rig.sites();
    let pool = Pool::open(&sites, &OpenOptions::default()).unwrap();
    let tree = Filesystem::open(pool, Options::default()).unwrap();
    let waiting = start(&mut rig.reshape_command((&[], &[], &[])));
    // It lists the arrays, and then sleeps between its tries for their locks.
    wait_until("it waits for the locks", || {
        blocking_call(waiting.id()) == Some(libc::SYS_clock_nanosleep)
    });
    let mut options = ReshapeOptions::default();
    options.settings.parity = Some(1);
    tree.start_reshape(&options).unwrap();
    tree.finish_reshape(&Control::default()).unwrap();
    tree.close().unwrap();
    tree.pool().close().unwrap();
    waiting.finish().succeeds().prints("4+1");
}
