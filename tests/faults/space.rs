//! Disks that fill up, through the pool or behind its back.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Arc;

use kit::{Host, PAGE_BYTES, Rig, files_in, fill_file, is_errno, noise, used_bytes, wait_until};
use mubfs::pool::{Control, OpenOptions, PageAddress, Pool};

fn small_pool() -> Rig {
    Rig::on_disks(Host::Tmpfs, &[64; 6], 6)
}

fn backends_bytes(rig: &Rig) -> u64 {
    rig.backends.iter().map(|path| used_bytes(path)).sum()
}

/// Proves the full pool, deletes everything, and waits until the backends have shrunk.
fn prove_and_empty(rig: &mut Rig, empty_bytes: u64) {
    rig.prove_without([2, 5]);
    rig.remount();
    for path in files_in(&rig.mountpoint) {
        fs::remove_file(path).unwrap();
    }
    rig.files.clear();
    wait_until("du falls back", || {
        backends_bytes(rig) < empty_bytes + (1 << 20)
    });
    println!(
        "du: {empty_bytes} when new, and {} now",
        backends_bytes(rig)
    );
}

#[test]
fn a_pool_filled_by_a_large_file_is_intact_and_can_be_filled_again() {
    let mut rig = small_pool();
    let (empty_bytes, predicted) = (backends_bytes(&rig), rig.free_bytes());
    let accepted = fill_file(&rig.path("large"));
    let length = accepted.len();
    println!("{length} bytes fit, and df predicted {predicted}");
    assert!(length > 220 << 20 && length.abs_diff(predicted) < 4 << 20);
    rig.files.insert("large".to_owned(), accepted);
    // Overwriting needs no room.
    rig.patch("large", 1_000_000, 8 << 20);
    prove_and_empty(&mut rig, empty_bytes);
    assert!(fill_file(&rig.path("again")).len() + (4 << 20) > length);
    rig.scrub_clean();
}

fn write_small_file(rig: &mut Rig, name: String) -> io::Result<()> {
    let bytes = noise(rig.rng.u64(..), rig.rng.usize(1..60_000));
    let mut file = File::create(rig.path(&name))?;
    let accepted = rig.files.entry(name).or_default();
    while accepted.len() < bytes.len() {
        let rest = &bytes[accepted.len()..];
        accepted.extend_from_slice(&rest[..file.write(rest)?]);
    }
    Ok(())
}

#[test]
fn a_pool_filled_by_small_files_is_intact_and_can_be_filled_again() {
    let mut rig = small_pool();
    let empty_bytes = backends_bytes(&rig);
    let mut outcomes = (0..).map(|number| write_small_file(&mut rig, format!("{number}")));
    let refused = outcomes.find(Result::is_err).unwrap();
    assert!(is_errno(&refused, libc::ENOSPC), "{refused:?}");
    let stored_bytes: usize = rig.files.values().map(Vec::len).sum();
    println!("{} files with {stored_bytes} bytes fit", rig.files.len());
    assert!(stored_bytes > 190 << 20);
    // The gaps that scattered deletions leave take new files.
    (0..400).for_each(|number| {
        rig.remove(&format!("{}", number * 9));
        rig.sync();
    });
    (0..200).for_each(|number| write_small_file(&mut rig, format!("new-{number}")).unwrap());
    prove_and_empty(&mut rig, empty_bytes);
    wait_until("df shows the room", || rig.free_bytes() > 220 << 20);
    rig.churn();
    rig.scrub_clean();
}

#[test]
fn a_block_reserved_in_a_stripe_that_turns_out_damaged_does_not_stop_a_full_pool() {
    let rig = Rig::on_disks(Host::Tmpfs, &[8; 6], 6);
    rig.unmount();
    let sites = rig.sites();
    let pool = Pool::open(&sites, &OpenOptions::default()).unwrap();
    let (pages, contents) = (pool.block_pages(), Arc::new([1; PAGE_BYTES]));
    let store = |room| {
        let mut transaction = pool.begin().unwrap();
        let start = transaction.place(vec![(room, pages)]).unwrap()[0];
        (start.0..start.0 + pages)
            .for_each(|a| transaction.write(PageAddress(a), contents.clone()));
        transaction.commit().unwrap();
    };
    let mut rooms = Vec::from_iter(std::iter::from_fn(|| pool.reserve(pages).ok()));
    store(rooms.pop().unwrap());
    for backend in &rig.backends[..3] {
        fs::remove_file(backend.join("segment.00000000")).unwrap();
    }
    pool.scrub(&Control::default()).unwrap();
    assert!(!pool.damaged().is_empty());
    rooms.into_iter().for_each(store);
    pool.close().unwrap();
}

#[test]
fn disks_filled_by_others_cost_no_data() {
    let mut rig = small_pool();
    rig.churn();
    rig.write("spare", 8 << 20);
    let junk: Vec<_> = rig
        .disks
        .iter()
        .map(|disk| disk.path.join("junk"))
        .collect();
    junk.iter().for_each(|path| drop(fill_file(path)));
    match File::create(rig.path("late")) {
        Ok(_) => _ = rig.fill("late"),
        refused => assert!(is_errno(&refused, libc::ENOSPC), "{refused:?}"),
    }
    // Enough to go round the logs several times.
    (0..3000).for_each(|step| rig.patch("spare", step % 2048 * PAGE_BYTES, PAGE_BYTES));
    rig.kill();
    rig.mount();
    rig.verify();
    rig.run("status", &[]).succeeds();
    rig.remove("spare");
    rig.sync();
    junk.iter().for_each(|path| fs::remove_file(path).unwrap());
    rig.write("after", 32 << 20);
    rig.prove_without([0, 1]);
}
