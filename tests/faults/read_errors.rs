//! Disks whose reads fail, for a while or for good.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use kit::{
    Fault, GROUP_BYTES, Injected, PAGE_BYTES, Rig, STRIPE_BYTES, comes_true, read_uncached,
    wait_until,
};

use crate::pools::with_shim;

/// Overwrites a page in each of twelve stripes. One sync keeps them all in the logs together.
fn overwrite_twelve_pages(rig: &mut Rig, name: &str) {
    let offsets = (0..12).map(|stripe| stripe * STRIPE_BYTES + stripe * 4 * PAGE_BYTES);
    rig.patch_all(name, offsets, PAGE_BYTES);
}

fn fold_through_errors(fault: Fault) {
    let mut rig = with_shim();
    rig.write("large", GROUP_BYTES);
    rig.scrub_clean();
    overwrite_twelve_pages(&mut rig, "large");
    let superblocks = |index: usize| {
        ["superblock.0", "superblock.1"]
            .map(|name| fs::read(rig.backends[index].join(name)).unwrap())
    };
    let unfolded = [3, 4, 5].map(superblocks);
    let faults = [0, 1, 2].map(|index| rig.inject(index, fault));
    // An idle pool folds its logs, unless the errors stop it first. A fold ends with a superblock.
    wait_until("the folds have met the errors", || {
        let has_folded = (3..6).all(|index| superblocks(index) != unfolded[index - 3]);
        faults.iter().all(Injected::has_struck) && (has_folded || rig.status()["state"] == "failed")
    });
    // The errors outlast a few retries.
    sleep(Duration::from_secs(1));
    drop(faults);
    if !comes_true(|| read_uncached(&rig.path("large")).is_ok()) {
        let lost = rig.unreadable_pages("large").len();
        panic!("{lost} of 768 pages are lost, though no disk was harmed");
    }
    rig.verify();
    rig.wait_for_state("healthy");
    rig.prove_without([3, 4]);
}

#[test]
fn a_fold_loses_nothing_while_three_disks_cannot_read_cells() {
    fold_through_errors(Fault::CellReads);
}

#[test]
fn a_fold_loses_nothing_while_three_disks_cannot_read_segments() {
    fold_through_errors(Fault::SegmentReads);
}

#[test]
fn a_fold_loses_nothing_while_three_disks_cannot_read_at_all() {
    fold_through_errors(Fault::Reads);
}

fn scrub_a_disk_that_only_writes(fault: Fault) {
    let mut rig = with_shim();
    rig.write("large", GROUP_BYTES);
    rig.scrub_clean();
    let fault = rig.inject(0, fault);
    rig.run("scrub", &[]);
    assert!(fault.has_struck());
    let is_faulted = comes_true(|| rig.status()["backends"][0]["state"] == "faulted");
    assert!(is_faulted, "{}", rig.status());
    // A faulted backend is tried again after a few seconds, and is no better then.
    for _ in 0..25 {
        assert_ne!(rig.status()["state"], "healthy");
        sleep(Duration::from_millis(200));
    }
    rig.verify();
    rig.lose(0);
    drop(fault);
    rig.run("rebuild", &[]).succeeds();
    rig.prove_without([1, 2]);
}

#[test]
fn a_disk_that_takes_writes_and_reads_no_segment_is_faulted() {
    scrub_a_disk_that_only_writes(Fault::SegmentReads);
}

#[test]
fn a_disk_that_cannot_read_back_its_repaired_cells_is_faulted() {
    scrub_a_disk_that_only_writes(Fault::CellReads);
}
