//! Folds, and the parity that they have deferred: under losses, damage and a pool that fills.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use kit::{
    Calls, Disk, GROUP_BYTES, Gate, Host, PAGE_BYTES, Rig, comes_true, files_in, flip_bit,
    is_errno, read_uncached, wait_until,
};

use crate::pools::on_one_disk;

const GROUPS: usize = 20;

/// An unmounted pool with three runs on every backend.
fn with_runs(mut rig: Rig) -> Rig {
    rig.write("large", GROUPS * GROUP_BYTES);
    rig.unmount();
    for _ in 0..3 {
        rig.mount();
        let pages = GROUPS * GROUP_BYTES / PAGE_BYTES;
        let offsets = Vec::from_iter((0..15 * GROUPS).map(|_| rig.rng.usize(..pages) * PAGE_BYTES));
        rig.patch_unsynced("large", offsets, PAGE_BYTES);
        rig.unmount();
    }
    assert!((0..6).all(|index| runs(&rig, index).len() >= 3));
    rig
}

fn runs(rig: &Rig, index: usize) -> Vec<PathBuf> {
    let mut files = files_in(&rig.backends[index]);
    files.retain(|path| path.file_stem().is_some_and(|stem| stem == "parity"));
    files
}

#[test]
fn a_rebuild_adds_the_runs_and_still_downloads_halves() {
    let mut rig = with_runs(on_one_disk(6));
    rig.lose(2);
    rig.mount();
    rig.verify();
    let traffic = rig.json("rebuild");
    let bytes = |name: &str| traffic[name].as_u64().unwrap();
    assert_eq!(2 * bytes("downloaded_bytes"), 5 * bytes("rebuilt_bytes"));
    rig.prove_without([0, 1]);
}

#[test]
fn deleted_and_damaged_runs_are_healed() {
    let mut rig = with_runs(on_one_disk(6));
    fs::remove_file(runs(&rig, 0).pop().unwrap()).unwrap();
    let damaged = runs(&rig, 1).pop().unwrap();
    for offset in [0, damaged.metadata().unwrap().len() / 2] {
        flip_bit(&damaged, offset).unwrap();
    }
    rig.mount();
    wait_until("the loss is healed unasked", || {
        rig.json("stats")["healed_bytes"].as_u64() > Some(0) && rig.status()["state"] == "healthy"
    });
    rig.run("scrub", &[]).succeeds();
    rig.prove_without([4, 5]);
}

#[test]
fn runs_do_not_show_in_df_and_give_way_to_new_data() {
    fill_beside_runs(Rig::on_disks(Host::Tmpfs, &[48; 6], 6));
}

#[test]
fn runs_give_way_to_the_neighbours_on_a_shared_disk() {
    fill_beside_runs(Rig::blank_sharing(Disk::tmpfs(6 * 48), 6).start());
}

fn fill_beside_runs(rig: Rig) {
    let mut rig = with_runs(rig);
    rig.mount();
    let free_bytes = rig.status()["free_bytes"].as_u64().unwrap();
    let mut file = File::create(rig.path("filler")).unwrap();
    let outcome = std::iter::repeat_with(|| file.write_all(&[1; 1 << 16])).find(Result::is_err);
    assert!(is_errno(&outcome.unwrap(), libc::ENOSPC));
    // The new file's metadata may cost one group. The runs took the room of about two.
    let written = file.metadata().unwrap().len();
    assert!((written..=written + GROUP_BYTES as u64).contains(&free_bytes));
    drop(file);
    rig.patch("large", 0, PAGE_BYTES);
    rig.prove_without([0, 3]);
}

#[test]
fn an_idle_pool_sweeps_its_runs() {
    let mut rig = with_runs(on_one_disk(6));
    rig.mount();
    let deferred_bytes = || rig.status()["backends"][5]["deferred_bytes"].as_u64();
    wait_until("the runs are counted", || deferred_bytes() > Some(0));
    wait_until("they are swept", || {
        (0..6).all(|index| runs(&rig, index).is_empty())
    });
    rig.prove_without([2, 3]);
}

#[test]
fn a_run_that_is_cut_short_while_mounted_is_noticed() {
    let mut rig = with_runs(on_one_disk(6));
    rig.mount();
    File::create(runs(&rig, 0).pop().unwrap()).unwrap();
    assert!(comes_true(
        || rig.json("stats")["healed_bytes"].as_u64() > Some(0)
    ));
    rig.wait_for_state("healthy");
    rig.prove_without([4, 5]);
}

#[test]
fn readers_do_not_wait_for_a_fold() {
    let mut rig = Rig::blank_sharing(Disk::tmpfs(256 * 6), 6);
    let gate = Gate::install(&mut rig);
    let mut rig = rig.start();
    rig.write("folded", GROUP_BYTES);
    rig.write("beside", GROUP_BYTES);
    rig.remount();
    let segment = rig.backends[0].join("segment");
    // The fold reads the header, the entries and the page, and then writes the page.
    for (call, name) in [(3, "folded"), (4, "beside")] {
        rig.patch("folded", 0, PAGE_BYTES);
        gate.hold(Calls::ReadsAndWrites, segment.to_str().unwrap(), call);
        wait_until("the fold is held", || gate.count() >= call);
        read_uncached(&rig.path(name)).unwrap();
        assert_eq!(rig.status()["state"], "healthy");
        gate.open();
        rig.remount();
    }
    rig.prove_without([4, 5]);
}
