//! Interruptions, crashes, lost backends and damage in the middle of a reshape.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use mubfs::fs::{Filesystem, Options};
use mubfs::pool::{Control, OpenOptions, Pool, ReshapeOptions};
use rustix::process::Signal;

use crate::common::{read_uncached, start, wait_until};
use crate::disk::Host;
use crate::rig::{HURRY, MIB, Rig};

/// A 2+2 pool with some files, and three spare disks.
fn two_two() -> Rig {
    let mut rig = Rig::mounted(Host::Tmpfs, &[64; 7], 4);
    (0..6).for_each(|number| rig.write(&number.to_string(), 4 * MIB + 1000));
    rig.sync();
    rig
}

#[test]
fn after_ctrl_c_a_mounted_pool_goes_on() {
    let mut rig = two_two();
    let running = rig.begin((&[4], &[], &[]));
    let moved = |rig: &Rig| rig.pool.status()["progress"]["done_bytes"].as_u64();
    wait_until("a second has passed", || moved(&rig) > Some(512 << 10));
    running.process.signal(Signal::INT);
    running
        .finish()
        .exits(1)
        .says("interrupted")
        .says("/etc/fstab");
    let before = moved(&rig);
    wait_until("more has moved", || moved(&rig) > before);
    (rig.pool.online("status", &[]).succeeds())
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
    rig.write("new", MIB);
    rig.sync();
    rig.pool.kill();
    running.finish().exits(1);
    [1, 2].into_iter().for_each(|index| rig.pool.lose(index));
    rig.pool.mount().says("degraded");
    wait_until("it is done", || rig.pool.status()["reshape"].is_null());
    rig.verify();
    rig.pool.unmount();
    rig.pool.mount();
    rig.name(&[], &[0]);
    rig.pool.unmount();
    rig.pool.offline("rebuild", &[]).succeeds();
    rig.pool.mount();
    rig.verify_without(2);
}

#[test]
fn an_unmounted_pool_is_reshaped_and_taken_up_again() {
    let mut rig = two_two();
    let running = rig.begin((&[4], &[], &[]));
    rig.pool.unmount();
    running.finish().exits(1);
    rig.pool
        .offline("status", &[])
        .succeeds()
        .prints("next writable mount");
    // The same command, which does not name the new backend among the pool's.
    rig.name(&[], &[4]);
    rig.reshape((&[4], &[], &[])).succeeds().prints("3+2");
    rig.name(&[], &[1]);
    rig.reshape((&[5, 6], &[1], &[])).succeeds().prints("4+2");
    assert!(rig.names_on(1).is_empty());
    rig.pool.mount();
    assert_eq!(rig.pool.status()["state"], "healthy");
    rig.verify_without(2);
}

#[test]
fn a_backend_is_lost_and_rebuilt_meanwhile() {
    let mut rig = two_two();
    let _running = rig.begin((&[4], &[], &[]));
    rig.pool.lose(1);
    rig.pool.wait_for_state("degraded");
    let spare = rig.backend(5);
    (rig.pool
        .online("rebuild", &["--onto", spare.to_str().unwrap()]))
    .succeeds();
    let status = rig.pool.status();
    assert_eq!(status["state"], "healthy");
    assert_eq!(status["reshape"]["spare_backends"], 2);
    rig.name(&[5], &[1]);
    rig.pool.scrub_clean();
    rig.pool.unmount();
    rig.pool.try_mount(&["-o", "ro"]).succeeds();
    assert!(!rig.pool.status()["reshape"].is_null());
    rig.verify_without(2);
}

#[test]
fn removing_a_dead_backend_restores_redundancy() {
    let mut rig = Rig::mounted(Host::Tmpfs, &[64; 6], 6);
    rig.write("file", 20 * MIB);
    rig.sync();
    rig.pool.lose(2);
    rig.pool.wait_for_state("degraded");
    rig.reshape((&[], &[3], &[])).exits(1).says("--remove");
    rig.reshape((&[], &[2], &[])).succeeds().prints("3+2");
    rig.pool
        .online("status", &[])
        .succeeds()
        .prints("any 2 may be lost");
    assert!(!rig.backend(2).exists());
    rig.verify_without(2);
}

#[test]
fn a_mount_without_enough_new_backends_is_refused_and_changes_nothing() {
    let mut rig = Rig::mounted(Host::Tmpfs, &[64; 6], 3);
    rig.write("file", 20 * MIB);
    let _running = rig.begin((&[3, 4, 5], &[], &[]));
    rig.pool.unmount();
    let superblocks = |rig: &Rig| {
        ["superblock.0", "array.1/superblock.0"]
            .map(|name| fs::read(rig.backend(0).join(name)).unwrap())
    };
    let before = superblocks(&rig);
    rig.name(&[], &[3, 4, 5]);
    rig.pool
        .try_mount(&[])
        .exits(1)
        .says(rig.backend(5).to_str().unwrap());
    assert_eq!(superblocks(&rig), before);
    rig.name(&[3, 4, 5], &[]);
    rig.pool.mount();
    rig.verify();
}

#[test]
fn data_beyond_repair_is_named_and_kept_until_it_is_deleted() {
    let mut rig = Rig::mounted(Host::Tmpfs, &[64; 4], 3);
    rig.write("damaged", 4 * MIB);
    rig.sync();
    rig.write("intact", 4 * MIB);
    rig.pool.unmount();
    for disk in 0..2 {
        let segment = rig.backend(disk).join("segment.00000000");
        let segment = File::options().write(true).open(segment).unwrap();
        segment.write_all_at(&[7; 8192], 16 << 10).unwrap();
    }
    rig.pool.mount();
    rig.reshape((&[3], &[], &[]))
        .exits(4)
        .says("restore or delete");
    rig.name(&[3], &[]);
    assert_eq!(
        rig.pool.status()["damaged_files"],
        serde_json::json!(["damaged"])
    );
    assert!(read_uncached(&rig.pool.path("damaged")).is_err());
    let (mut tail, file) = (vec![0; MIB], File::open(rig.pool.path("damaged")).unwrap());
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
    rig.pool.lose(1);
    let target = rig.backend(0);
    // That disk has a column of the old array already, so only the new array is made whole.
    let onto = ["--onto", target.to_str().unwrap()];
    rig.pool.online("rebuild", &onto).exits(1).says("stale");
    rig.reshape(HURRY).succeeds();
    let result = running.finish().succeeds().json();
    let backends = [0, 2, 3, 4].map(|disk| rig.backend(disk));
    assert_eq!(result["backends"], serde_json::json!(backends));
    assert_eq!(result["removed"], serde_json::json!([]));
}

#[test]
fn a_command_that_waits_for_a_reshape_finds_the_new_array() {
    let mut rig = Rig::mounted(Host::Tmpfs, &[64; 5], 4);
    rig.reshape((&[4], &[], &[])).succeeds();
    rig.pool.unmount();
    let sites = Vec::from_iter(rig.pool.backends.iter().map(mubfs_backends::directory));
    let pool = Pool::open(&sites, &OpenOptions::default()).unwrap();
    let tree = Filesystem::open(pool, Options::default()).unwrap();
    let waiting = start(&mut rig.command((&[], &[], &[])));
    // Time to list the arrays. If it takes longer, it finds the new one at once.
    std::thread::sleep(Duration::from_millis(500));
    let mut options = ReshapeOptions::default();
    options.settings.parity = Some(1);
    tree.start_reshape(&options).unwrap();
    tree.finish_reshape(&Control::default()).unwrap();
    tree.close().unwrap();
    tree.pool().close().unwrap();
    waiting.finish().succeeds().prints("4+1");
}
