//! Pools whose metadata fills them.

use std::fs;
use std::io::Write;
use std::process::Command;

use kit::{Disk, MIB, Rig, fill_unsynced, free_bytes, noise, run, wait_until};

use crate::pools::{pool_on_disks, small_pool};

const FILES: usize = 6000;

fn make_small_files(rig: &Rig, count: usize) {
    (1..=count).for_each(|number| fs::write(rig.path(number.to_string()), "kept\n").unwrap());
}

fn read_small_files(rig: &Rig) {
    for number in 1..=FILES {
        assert_eq!(fs::read(rig.path(number.to_string())).unwrap(), b"kept\n");
    }
}

#[test]
fn reading_under_snapshots_does_not_fill_the_pool() {
    let rig = pool_on_disks(&[20; 6]);
    make_small_files(&rig, FILES);
    // `df` counts their metadata only once that has been folded.
    rig.unmount();
    rig.mount_with(&[]);
    let mut large = fs::File::create(rig.path("large")).unwrap();
    while free_bytes(&rig.mountpoint) > 3 * MIB as u64 {
        large.write_all(&noise(1, MIB / 4)).unwrap();
    }
    drop(large);
    for round in 0..6 {
        rig.unmount();
        rig.mount_with(&["-o", "strictatime"]);
        rig.take_snapshot(&round.to_string());
        read_small_files(&rig);
    }
    assert_eq!(rig.status()["snapshot_metadata_bytes"], 0);
    assert!(fill_unsynced(&rig.path("new")).len() > 2 * MIB);
    rig.scrub_clean();
}

/// `scripts/overfill` made the pool. Its logs are full, and its ballasts are gone.
#[test]
fn a_pool_that_release_0_2_has_overfilled_can_be_emptied() {
    let rig = Rig::blank_on([21; 6].map(Disk::tmpfs), 6);
    let archive = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/snapshots/overfull.tar.xz"
    );
    for (number, disk) in rig.disks.iter().enumerate() {
        let mut tar = Command::new("tar");
        tar.args(["-xf", archive, "--strip-components=1", "-C"]);
        run(tar.arg(&disk.path).arg(format!("disk{number}"))).succeeds();
        disk.leave_free(64 << 10);
    }
    rig.mount_with(&["-o", "strictatime"]);
    read_small_files(&rig);
    assert_eq!(rig.shell("cat .mubfs/snapshots/round-1/77"), "kept");
    rig.snapshot(&["prune", "--keep", "0", ""]).succeeds();
    fs::write(rig.path("new"), "text").unwrap();
    rig.shell("find . -mindepth 1 -delete");
    wait_until("df shows an empty pool", || {
        free_bytes(&rig.mountpoint) > 48 * MIB as u64
    });
    assert!(fill_unsynced(&rig.path("again")).len() > 48 * MIB);
    assert_eq!(rig.status()["state"], "healthy");
    rig.scrub_clean();
}

#[test]
fn status_and_list_count_the_metadata_that_snapshots_hold() {
    let rig = small_pool();
    make_small_files(&rig, 2000);
    let settled_free_bytes = || {
        rig.remount();
        free_bytes(&rig.mountpoint)
    };
    let before = settled_free_bytes();
    for name in ["first", "second", "third"] {
        rig.take_snapshot(name);
        rig.shell("touch *");
    }
    let taken = before - settled_free_bytes();
    let (list, held) = (
        rig.snapshot_list(),
        rig.status()["snapshot_metadata_bytes"].as_u64(),
    );
    let held = held.expect("status counts the metadata");
    assert_eq!(list["held_metadata_bytes"], held);
    // `df` goes by whole groups, and also counts what no merge has dropped yet.
    assert!(
        held > 4 * MIB as u64 && held.abs_diff(taken) < 4 * MIB as u64,
        "{held} {taken}"
    );
    assert_eq!(list["snapshots"][1]["unique_metadata_bytes"], held / 3);
    let shown = format!("{:.2} MiB", held as f64 / MIB as f64);
    rig.online("status", &[]).succeeds().prints(&shown);
    rig.snapshot(&["list"]).succeeds().prints(&shown);
    rig.purge_snapshot("second");
    assert_eq!(rig.snapshot_list()["held_metadata_bytes"], held / 3 * 2);
}
