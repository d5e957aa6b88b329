//! Backends that missed some transactions, and still hold all that those did not change.

use std::fs::File;
use std::io::Write;

use kit::{
    BLOCK_BYTES, Fault, GROUP_BYTES, Injected, PAGE_BYTES, Rig, STRIPE_BYTES, comes_true,
    copy_backend, noise,
};

use crate::pools::{on_one_disk, with_shim};

#[track_caller]
fn assert_whole(rig: &Rig, name: &str) {
    let lost = rig.unreadable_pages(name).len();
    let pages = rig.files[name].len() / PAGE_BYTES;
    assert!(lost == 0, "{lost} of {pages} pages of {name} give EIO");
}

fn leave(rig: &Rig, index: usize) {
    rig.take_away(index);
    rig.wait_for_backend(index, "missing");
}

#[test]
fn catching_up_keeps_a_column_that_did_not_change() {
    let mut rig = on_one_disk(6);
    rig.write("large", GROUP_BYTES);
    rig.scrub_clean();
    leave(&rig, 0);
    rig.patch("large", 3 * BLOCK_BYTES, PAGE_BYTES);
    leave(&rig, 1);
    rig.patch("large", STRIPE_BYTES + 3 * BLOCK_BYTES, PAGE_BYTES);
    // Any earlier, a fold could meet the flip while there are still enough backends to heal it.
    rig.flip_parity(2, 0);
    // The first stripe now has four whole columns only if backend 1's is counted.
    [1, 0].into_iter().for_each(|index| rig.bring_back(index));
    (0..2).for_each(|index| rig.wait_for_backend(index, "online"));
    assert_whole(&rig, "large");
    rig.run("scrub", &[]).succeeds();
    rig.prove_without([4, 5]);
}

fn append_pages(rig: &mut Rig, name: &str, count: usize) {
    let file = File::options().append(true).open(rig.path(name));
    let mut file = file.unwrap();
    for _ in 0..count {
        let page = noise(rig.rng.u64(..), PAGE_BYTES);
        file.write_all(&page).unwrap();
        file.sync_all().unwrap();
        rig.files.get_mut(name).unwrap().extend(page);
    }
}

#[test]
fn copies_made_one_by_one_hold_a_file_that_never_changed() {
    let mut rig = on_one_disk(6);
    rig.write("still", 2 * GROUP_BYTES);
    rig.write("log", PAGE_BYTES);
    let mut copies = Vec::new();
    for backend in rig.backends.clone() {
        append_pages(&mut rig, "log", 5);
        copies.push(backend.with_extension("copy"));
        copy_backend(&backend, &backend.with_extension("copy"));
    }
    rig.unmount();
    rig.lose_index();
    rig.backends = copies;
    rig.mount_with(&["-o", "salvage"]);
    assert_whole(&rig, "still");
    // The log may be shorter and may give EIO, but this fails if it has wrong bytes.
    let length = rig.path("log").metadata().unwrap().len();
    rig.files.get_mut("log").unwrap().truncate(length as usize);
    rig.unreadable_pages("log");
}

#[test]
fn salvage_decodes_with_a_stale_backend_what_did_not_change() {
    let mut rig = on_one_disk(6);
    rig.write("still", 2 * GROUP_BYTES);
    rig.write("changed", GROUP_BYTES);
    leave(&rig, 0);
    rig.patch("changed", 0, BLOCK_BYTES);
    rig.unmount();
    rig.bring_back(0);
    rig.mount_without(&[1, 2], &["-o", "salvage"]);
    assert_whole(&rig, "still");
    let lost = rig.unreadable_pages("changed");
    assert!(lost.contains(&0), "the stale page has no other source");
}

/// Backend 0 holds the file `old`, and is slowly being given `new`.
fn catching_up() -> (Rig, [Injected; 3]) {
    let mut rig = with_shim();
    rig.write("old", 2 * GROUP_BYTES);
    leave(&rig, 0);
    rig.write("new", 16 * GROUP_BYTES);
    let slow = [3, 4, 5].map(|index| rig.inject(index, Fault::Slow));
    rig.bring_back(0);
    rig.wait_for_backend(0, "rebuilding");
    (rig, slow)
}

#[test]
fn salvage_counts_a_backend_that_was_catching_up() {
    let (mut rig, slow) = catching_up();
    rig.unmount();
    drop(slow);
    assert_ne!(rig.status()["backends"][0]["state"], "online");
    rig.mount_without(&[1, 2], &["-o", "salvage"]);
    assert_whole(&rig, "old");
    assert!(!rig.unreadable_pages("new").is_empty());
}

#[test]
fn a_mount_left_with_k_backends_of_which_one_is_catching_up_reads_and_refuses_writes() {
    let (mut rig, slow) = catching_up();
    [1, 2].into_iter().for_each(|index| rig.take_away(index));
    let is_noticed = comes_true(|| {
        let status = rig.status();
        (1..3).all(|index| status["backends"][index]["state"] != "online")
    });
    assert!(is_noticed, "{}", rig.status());
    drop(slow);
    assert_whole(&rig, "old");
    let stored = File::create(rig.path("more")).and_then(|mut file| {
        file.write_all(b"more")?;
        file.sync_all()
    });
    assert!(stored.is_err(), "a write was acknowledged");
    assert_whole(&rig, "old");
    rig.unmount();
    [1, 2].into_iter().for_each(|index| rig.bring_back(index));
    rig.mount();
    rig.wait_for_state("healthy");
    rig.prove_without([3, 4]);
}
