//! Replacements and rebuilds while other backends come and go.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use kit::{Fault, PAGE_BYTES, Rig, STRIPE_BYTES, delete_tree, wait_until};
use serde_json::json;

use crate::pools::with_shim;

/// Reads past the kernel's cache, which would hide an error by trying again.
fn read_until(stop: &AtomicBool, path: &Path, expected: &[u8], seed: u64) -> io::Result<()> {
    let mut options = File::options();
    let file = options.read(true).custom_flags(libc::O_DIRECT).open(path)?;
    let (mut rng, mut found) = (fastrand::Rng::with_seed(seed), vec![0; STRIPE_BYTES]);
    while !stop.load(Ordering::Relaxed) {
        let offset = rng.usize(..(expected.len() - found.len()) / PAGE_BYTES) * PAGE_BYTES;
        file.read_exact_at(&mut found, offset as u64)?;
        assert!(expected[offset..].starts_with(&found), "wrong bytes");
    }
    Ok(())
}

/// Moves backend 2 to a new directory.
fn replace(rig: &mut Rig, round: usize) {
    let old = rig.backends[2].clone();
    let new = old.with_file_name(format!("successor-{round}"));
    // Reads are then still queued for the old backend at the switch.
    let _slow = rig.inject(2, Fault::Slow);
    let [from, to] = [&old, &new].map(|path| path.to_str().unwrap());
    // Its exit code says only that the other two are still away.
    let outcome = rig.run("rebuild", &["--replace", from, "--onto", to]);
    let backend = &rig.status()["backends"][2];
    let is_done = backend["path"] == to && backend["state"] == "online";
    assert!(is_done, "{backend} after {outcome:#?}");
    delete_tree(&old);
    rig.backends[2] = new;
}

#[test]
fn readers_do_not_notice_a_replacement_while_two_others_are_away() {
    let mut rig = with_shim();
    rig.write("large", 4 * STRIPE_BYTES);
    for index in [0, 1] {
        rig.take_away(index);
        rig.wait_for_backend(index, "missing");
    }
    // The readers are not scoped: should this thread panic, the daemon's end stops them.
    let stop = Arc::new(AtomicBool::new(false));
    let readers = [0, 1, 2, 3, 4, 5, 6, 7].map(|seed| {
        let (path, expected) = (rig.path("large"), rig.files["large"].clone());
        let stop = stop.clone();
        std::thread::spawn(move || read_until(&stop, &path, &expected, seed))
    });
    (0..4).for_each(|round| replace(&mut rig, round));
    stop.store(true, Ordering::Relaxed);
    let errors = readers.map(|reader| reader.join().unwrap().err());
    let damaged = &rig.status()["damaged_files"];
    assert!(
        errors.iter().all(Option::is_none) && *damaged == json!([]),
        "the readers met {errors:?}, and the damaged files are {damaged}"
    );
    [0, 1].into_iter().for_each(|index| rig.bring_back(index));
    rig.wait_for_state("healthy");
    rig.prove_without([4, 5]);
}

#[test]
fn a_rebuild_succeeds_right_after_a_backend_dropped_out_while_catching_up() {
    let mut rig = with_shim();
    rig.churn();
    // This folds the logs, so that the next metadata that backend 0 writes is the pool's copy.
    rig.unmount();
    rig.take_away(0);
    rig.mount();
    rig.churn();
    let fault = rig.inject(0, Fault::MetadataWrites);
    rig.bring_back(0);
    wait_until("the copy of the metadata fails", || fault.has_struck());
    rig.wait_for_backend(0, "faulted");
    drop(fault);
    rig.run("rebuild", &[]).succeeds();
    rig.prove_without([1, 2]);
}
