//! Disks whose reads fail, for a while or for good.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread::sleep;
use std::time::Duration;

use crate::common::{read_uncached, wait_until};
use crate::damage::unreadable_pages;
use crate::rig::{GROUP_BYTES, PAGE_BYTES, Rig, STRIPE_BYTES, comes_true};
use crate::shim::{Fault, Injected};

/// Overwrites a page in each of twelve stripes. One sync keeps them all in the logs together.
fn overwrite_twelve_pages(rig: &mut Rig, name: &str) {
    let file = File::options().write(true).open(rig.pool.path(name));
    let (file, contents) = (file.unwrap(), rig.files.get_mut(name).unwrap());
    for stripe in 0..12 {
        let offset = stripe * STRIPE_BYTES + stripe * 4 * PAGE_BYTES;
        let page = &mut contents[offset..][..PAGE_BYTES];
        rig.rng.fill(page);
        file.write_all_at(page, offset as u64).unwrap();
    }
    file.sync_all().unwrap();
}

fn fold_through_errors(fault: Fault) {
    let mut rig = Rig::with_shim();
    rig.write("large", GROUP_BYTES);
    rig.pool.scrub_clean();
    overwrite_twelve_pages(&mut rig, "large");
    let faults = [0, 1, 2].map(|index| rig.inject(index, fault));
    // The logs are folded once the pool has been idle for two seconds.
    sleep(Duration::from_secs(3));
    wait_until("a read fails", || faults.iter().any(Injected::has_struck));
    sleep(Duration::from_secs(1));
    drop(faults);
    if !comes_true(|| read_uncached(&rig.pool.path("large")).is_ok()) {
        let lost = unreadable_pages(&rig, "large").len();
        panic!("{lost} of 768 pages are lost, though no disk was harmed");
    }
    rig.verify();
    rig.pool.wait_for_state("healthy");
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
    let mut rig = Rig::with_shim();
    rig.write("large", GROUP_BYTES);
    rig.pool.scrub_clean();
    let fault = rig.inject(0, fault);
    rig.pool.run("scrub", &[]);
    assert!(fault.has_struck());
    let is_faulted = comes_true(|| rig.pool.status()["backends"][0]["state"] == "faulted");
    assert!(is_faulted, "{}", rig.pool.status());
    // A faulted backend is tried again after a few seconds, and is no better then.
    for _ in 0..25 {
        assert_ne!(rig.pool.status()["state"], "healthy");
        sleep(Duration::from_millis(200));
    }
    rig.verify();
    rig.pool.lose(0);
    drop(fault);
    rig.pool.run("rebuild", &[]).succeeds();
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
