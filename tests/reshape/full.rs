//! Reshaping with little or no free space.

use std::fs::File;
use std::os::unix::fs::FileExt;

use kit::{HURRY, Host, MIB, Rig, free_bytes, noise, wait_until};
use rustix::fs::{FallocateFlags, fallocate};

#[test]
fn a_pool_that_is_completely_full_grows() {
    for host in [Host::Tmpfs, Host::Ext4, Host::Xfs, Host::Btrfs] {
        let mut rig = Rig::on_disks(host, &[48; 4], 3);
        let old_bytes = rig.fill("all");
        rig.reshape((&[3], &[], &[])).succeeds().prints("3+1");
        assert!(rig.fill("more") > old_bytes * 2 / 5);
        rig.verify_without(1);
        rig.scrub_clean();
    }
}

#[test]
fn a_full_pool_takes_overwrites_while_it_grows_to_larger_blocks() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[48; 6], 3);
    let length = rig.fill("all");
    let running = rig.begin((&[3, 4, 5], &[], &["--parity", "2"]));
    rig.patch_unsynced("all", (0..length - MIB).step_by(100_000).rev(), 5000);
    rig.reshape(HURRY).succeeds();
    running.finish().succeeds();
    rig.verify_without(2);
}

#[test]
fn new_data_leaves_the_move_the_space_that_it_needs() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[48; 4], 4);
    rig.write_unsynced("old", 40 * MIB);
    let running = rig.begin((&[], &[3], &["--parity", "1"]));
    let promised = free_bytes(&rig.mountpoint) as usize;
    assert!(rig.fill("new").abs_diff(promised) < 4 * MIB);
    rig.reshape(HURRY).succeeds();
    running.finish().succeeds();
    rig.name_disks(&[], &[3]);
    rig.verify_without(1);
}

#[test]
fn preallocated_space_is_still_there_afterwards() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[48; 6], 3);
    let file = File::create(rig.path("reserved")).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 20_000_001).unwrap();
    (1..50).for_each(|number| file.write_all_at(b"early", number * 300_000).unwrap());
    rig.reshape((&[3, 4, 5], &[], &["--parity", "2"]))
        .succeeds();
    rig.fill("rest");
    let bytes = noise(1, 20_000_001);
    file.write_all_at(&bytes, 0).unwrap();
    rig.files.insert("reserved".into(), bytes);
    rig.verify();
    drop(file);
    ["reserved", "rest"]
        .into_iter()
        .for_each(|name| rig.remove(name));
    rig.unmount();
    let status = rig.status();
    assert_eq!(status["free_bytes"], status["total_bytes"]);
}

#[test]
fn what_cannot_fit_is_refused_before_any_work() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[48; 5], 4);
    rig.write_unsynced("file", 60 * MIB);
    let superblock = |rig: &Rig| std::fs::read(rig.backend_on(0).join("superblock.0")).unwrap();
    for flags in [&["--dry-run"][..], &[]] {
        (rig.reshape((&[], &[3], flags)).exits(1))
            .says("needs 60 MiB")
            .says("add a backend");
    }
    rig.fill("rest");
    (rig.reshape((&[4], &[], &["--parity", "3"])).exits(1)).says("MiB");
    assert_eq!(superblock(&rig)[12] & 8, 0);
    assert!(rig.names_on(4).is_empty());
    rig.verify();
}

#[test]
fn a_move_that_others_take_the_space_from_stalls_and_goes_on() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[48; 4], 3);
    rig.write_unsynced("file", 30 * MIB);
    let running = rig.begin((&[3], &[], &[]));
    rig.disks[3].leave_free(2 << 20);
    rig.reshape(HURRY).exits(1).says("run out of space");
    running.finish().exits(1);
    rig.online("status", &[]).prints("stalled");
    rig.verify();
    std::fs::remove_file(rig.disks[3].filler()).unwrap();
    rig.reshape(HURRY).succeeds();
    rig.verify_without(1);
}

#[test]
fn a_full_pool_of_short_files_swaps_a_disk() {
    for seed in 0..3 {
        let mut rig = Rig::on_disks(Host::Tmpfs, &[64, 48, 40, 40, 40], 4);
        let mut rng = fastrand::Rng::with_seed(seed);
        for name in (0..).map(|number| number.to_string()) {
            let most = if rng.u8(..10) < 7 { 40_000 } else { MIB };
            let bytes = noise(rng.u64(..), rng.usize(1..most));
            if std::fs::write(rig.path(&name), &bytes).is_err() {
                break;
            }
            rig.files.insert(name, bytes);
        }
        rig.sync();
        // How tightly the files lie depends on when commits fell, so the new array may be too small.
        while let outcome = rig.reshape((&[4], &[3], &["--dry-run"]))
            && outcome.code != 0
        {
            outcome.exits(1).says("MiB");
            let name = rig.files.keys().next().unwrap().clone();
            rig.remove(&name);
        }
        assert!(rig.files.values().map(Vec::len).sum::<usize>() > 60 * MIB);
        rig.reshape((&[4], &[3], &[])).succeeds();
        rig.verify();
    }
}

#[test]
fn a_rebuild_and_the_move_leave_each_other_room() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[40, 40, 64, 48, 40], 4);
    rig.write_unsynced("file", 48 * MIB);
    rig.sync();
    let running = rig.begin((&[4], &[0], &[]));
    rig.lose(1);
    let rebuild = rig.start_online("rebuild", &["--rate", "8M"]);
    let has_joined = || rig.backend_on(1).join("log").exists();
    wait_until("the old array is being rebuilt", has_joined);
    // Disk 1 has no room for its part of this beside all of the old array.
    rig.write_unsynced("more", 18 * MIB);
    rebuild.finish().succeeds();
    rig.reshape(HURRY).succeeds();
    running.finish().succeeds();
    rig.name_disks(&[], &[0]);
    rig.verify_without(2);
}
