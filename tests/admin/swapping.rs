//! Taking a backend offline, and what becomes of its disk.

use std::fs;

use kit::{MIB, Rig, run, wait_until};

use crate::pools::{advised, assert_nothing_is_advised, pool_with_a_file, rot, spare};

/// Unmounts a disk, which fails while any of its files is open. Its contents stay at `bay`.
fn pull(rig: &Rig, index: usize) {
    let line = "mkdir bay && mount --bind \"$0\" bay";
    run(rig
        .program("sh")
        .args(["-c", line])
        .arg(&rig.disks[index].path))
    .succeeds();
    let descriptors = fs::read_dir(format!("/proc/{}/fd", rig.pid()))
        .unwrap()
        .flatten();
    let mut open = descriptors.filter_map(|entry| fs::read_link(entry.path()).ok());
    assert_eq!(
        open.find(|path| path.starts_with(&rig.disks[index].path)),
        None
    );
    // Another test's `mubfs list` may be searching the disk.
    wait_until("it unmounts", || {
        run(rig.program("umount").arg(&rig.disks[index].path)).code == 0
    });
}

#[test]
fn an_offline_disk_can_be_unmounted_and_comes_back_wherever_it_is_mounted() {
    let mut rig = pool_with_a_file();
    rig.online("offline", &[rig.name(2)])
        .succeeds()
        .prints("1 more may be lost");
    pull(&rig, 2);
    let status = rig.online("status", &["--json"]).exits(3).json();
    let own = &status["backends"][2];
    assert!(
        own["state"] == "missing" && own["offline"] == true && own["io_errors"] == 0,
        "{own}"
    );
    rig.patch("file", MIB, MIB);
    rig.online("online", &[rig.name(2)])
        .exits(1)
        .says("mount its disk");
    rig.backends[2] = rig.root.join("bay/pool");
    rig.online("online", &[rig.name(2)])
        .succeeds()
        .prints("6 of 6");
    assert_nothing_is_advised(&rig);
    rig.prove_without([0, 1]);
    rig.bash("umount -l bay").succeeds();
}

#[test]
fn a_disk_is_swapped_in_its_bay() {
    let mut rig = pool_with_a_file();
    rig.online("offline", &[rig.name(4)]).succeeds();
    pull(&rig, 4);
    rig.bash("umount -l bay").succeeds();
    let rebuild = advised(&rig, "is offline", 2).remove(1);
    rig.bash(&rebuild).exits(1).says("mount the new disk first");
    run(rig
        .program("mount")
        .args(["-ttmpfs", "none"])
        .arg(&rig.disks[4].path))
    .succeeds();
    rig.bash(&rebuild).succeeds();
    rig.remount();
    assert_nothing_is_advised(&rig);
    rig.prove_without([0, 1]);
}

#[test]
fn a_backend_stays_offline_over_crashes_and_rebuilds_until_it_is_asked_back() {
    let mut rig = pool_with_a_file();
    rig.online("offline", &[rig.name(0)]).succeeds();
    rig.crash();
    rig.patch("file", 0, MIB);
    let refusal = rig.online("rebuild", &[]).exits(1).says("is offline");
    assert!(!refusal.stderr.contains("--onto"), "{}", refusal.stderr);
    rig.unmount();
    rig.offline("offline", &[rig.name(1)])
        .succeeds()
        .prints("one more loss would stop");
    rig.offline("offline", &[rig.name(2)])
        .exits(1)
        .says("the pool would stop");
    rig.offline("offline", &["nowhere"])
        .exits(1)
        .says("`mubfs status` lists the backends");
    rig.bash(&advised(&rig, "is offline", 3)[0]).succeeds();
    rig.mount();
    rig.bash(&advised(&rig, "Backend 1 is offline", 2)[0])
        .succeeds();
    rig.remount();
    assert_nothing_is_advised(&rig);
}

#[test]
fn a_backend_that_damaged_data_or_a_reshape_needs_stays_online() {
    let rig = pool_with_a_file();
    let slow = rig.start_online("reshape", &["--parity", "1", "--rate", "64K"]);
    wait_until("the reshape has begun", || {
        !rig.status()["reshape"].is_null()
    });
    rig.online("offline", &[rig.name(0)])
        .exits(1)
        .says("a reshape is under way");
    drop(slow);

    let rig = pool_with_a_file();
    (0..3).for_each(|index| rot(&rig, index));
    rig.online("scrub", &[]).exits(4);
    rig.online("offline", &[rig.name(5)])
        .exits(1)
        .says("damaged on other backends");
}

#[test]
fn a_replaced_disk_is_said_to_keep_its_data() {
    let rig = pool_with_a_file();
    let new = spare(&rig);
    let replaced = rig.online(
        "rebuild",
        &["--replace", rig.name(3), "--onto", new.to_str().unwrap()],
    );
    let words = format!(
        "{} is no longer part of the pool, but still holds its data",
        rig.name(3)
    );
    replaced.succeeds().prints(&words);
}

#[test]
fn two_offline_disks_may_come_back_in_each_others_places() {
    let mut rig = pool_with_a_file();
    for index in 0..2 {
        rig.online("offline", &[rig.name(index)]).succeeds();
    }
    let (first, second) = (rig.name(0), rig.name(1));
    rig.bash(&format!(
        "mv {first} aside && mv {second} {first} && mv aside {second}"
    ))
    .succeeds();
    rig.patch("file", 0, MIB);
    for index in 0..2 {
        rig.online("online", &[rig.name(index)]).succeeds();
    }
    assert_nothing_is_advised(&rig);
}

#[test]
fn the_offline_half_of_a_mirror_says_so_if_it_is_mounted_alone() {
    let mut rig = Rig::mounted(2, &[]);
    rig.online("offline", &[rig.name(0)]).succeeds();
    rig.unmount();
    rig.backends.truncate(1);
    rig.mount().says("was taken offline");
}
