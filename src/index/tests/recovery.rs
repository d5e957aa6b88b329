//! When the local copy is used, and how the index gets by without it and returns to it.

use std::fs;

use super::*;

#[test]
fn a_copy_is_used_only_as_it_was_closed() {
    let bench = Bench::with_entries(2000);
    let was_loaded = |stamp, close: bool| {
        let index = bench.open(stamp);
        bench.verify(&index);
        if close {
            index.close(stamp).unwrap();
        }
        bench.was_read()
    };
    assert!(was_loaded("a", true));
    assert!(!was_loaded("a", true));
    assert!(was_loaded("b", false), "another transaction");
    assert!(was_loaded("b", true), "an unclean stop");
    for name in ["sled/db", "stamp"] {
        let file = bench.directory().join("pool.0").join(name);
        let mut bytes = fs::read(&file).unwrap();
        bytes[70] ^= 1;
        fs::write(file, bytes).unwrap();
        assert!(was_loaded("b", true), "a flipped bit in {name}");
    }
    let stamp = bench.directory().join("pool.0/stamp");
    fs::write(stamp, "b 0123456789abcdef\n").unwrap();
    assert!(was_loaded("b", true), "the stamp of version 0.1");
}

#[test]
fn a_valid_older_database_under_the_right_manifest_is_not_believed() {
    let bench = Bench::with_entries(2000);
    bench.open("a").close("a").unwrap();
    let place = bench.directory().join("pool.0");
    let older = harm::back_up(&place);
    let index = bench.open("a");
    index.put(&key(5), b"changed");
    index.delete(&key(900));
    (2000..2200).for_each(|number| index.put(&key(number), &[1; 100]));
    bench.commit(&index);
    index.close("b").unwrap();
    bench.change_unseen("b", || {
        fs::remove_dir_all(&place).unwrap();
        harm::restore(&older);
    });
    bench.was_read();
    let index = bench.open("b");
    assert!(!bench.was_read(), "sled finds no fault with it");
    bench.verify(&index);
    bench.await_sled(&index);
}

#[test]
fn opening_a_clean_copy_reads_little_of_it() {
    let bench = Bench::with_entries(60_000);
    // On opening, sled reads all that was written since it was last opened.
    (0..2).for_each(|_| bench.open("a").close("a").unwrap());
    let index = bench.open("a");
    // The new worker has opened sled, and has done nothing else.
    let (sender, counters) = crossbeam::channel::bounded(1);
    let count =
        move |_: &mut _| fs::read_to_string("/proc/thread-self/io").map(|own| _ = sender.send(own));
    (index.leaves.lock().store()).inject(Duration::from_secs(60), count);
    let counters = counters.recv().unwrap();
    let read_bytes: u64 = counters.split_whitespace().nth(1).unwrap().parse().unwrap();
    let copy_bytes = bench
        .directory()
        .join("pool.0/sled/db")
        .metadata()
        .unwrap()
        .len();
    assert!(read_bytes < copy_bytes / 4, "{read_bytes} of {copy_bytes}");
}

#[test]
fn a_failed_reload_is_tried_again_by_the_next_call() {
    let bench = Bench::with_entries(2000);
    let index = bench.open("a");
    fail_sled(&index);
    bench.truth.is_down.store(true, Relaxed);
    assert!(matches!(index.get(&key(0)), Err(IndexError::Source(_))));
    bench.truth.is_down.store(false, Relaxed);
    assert_eq!(index.get(&key(0)).unwrap(), Some(vec![0; 100]));
    bench.await_sled(&index);
}

#[test]
fn a_panic_in_sled_costs_a_reload() {
    let bench = Bench::with_entries(2000);
    let index = bench.open("a");
    (index.leaves.lock().store()).inject(Duration::from_secs(60), |_| panic!("injected"));
    bench.verify(&index);
    bench.await_sled(&index);
}

#[test]
fn a_sled_that_hangs_is_left_behind_by_reads_writes_and_the_close() {
    let bench = Bench::with_entries(20_000);
    let (_release, released) = crossbeam::channel::bounded::<()>(0);
    let hang = |index: &Index| {
        let released = released.clone();
        let wait = move |_: &mut _| released.recv().map_err(std::io::Error::other);
        (index.leaves.lock().store()).inject(Duration::from_millis(50), wait);
    };
    let index = bench.open("a");
    hang(&index);
    bench.verify(&index);
    bench.await_sled(&index);
    hang(&index);
    // These all go to the last leaf, which is in memory, so nothing is read.
    (20_000..25_000).for_each(|number| index.put(&key(number), &[1; 2000]));
    bench.commit(&index);
    index.write_back(0).unwrap();
    bench.verify(&index);
    bench.await_sled(&index);
    hang(&index);
    index.close("b").unwrap();
    bench.verify(&bench.open("b"));
}

#[test]
fn without_a_usable_directory_memory_stays_bounded_until_there_is_one() {
    let bench = Bench::with_entries(5000);
    fs::write(bench.directory(), "in the way").unwrap();
    let index = bench.open("a");
    for number in (0..10_000).step_by(7) {
        index.put(&key(number), &[2; 300]);
        bench.commit(&index);
        index.write_back(0).unwrap();
        assert_eq!(index.get(&key(number)).unwrap(), Some(vec![2; 300]));
        assert_eq!(index.recent.lock().memory_bytes, 0);
        assert!(index.leaves.lock().cached_bytes() <= SMALL_CACHE_BYTES);
    }
    bench.verify(&index);
    fs::remove_file(bench.directory()).unwrap();
    bench.await_sled(&index);
    index.close("b").unwrap();
    bench.verify(&bench.open("b"));
    assert!(!bench.was_read());
}
