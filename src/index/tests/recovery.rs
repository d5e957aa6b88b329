//! When the local copy is used, and how the index gets by without it and returns to it.

use std::fs;

use super::*;

#[test]
fn a_copy_with_a_damaged_file_is_loaded_again() {
    let bench = Bench::with_entries(2000);
    let was_loaded = || {
        let index = bench.open();
        bench.verify(&index);
        let was_loaded = bench.was_read();
        bench.await_disk(&index);
        index.close();
        was_loaded
    };
    assert!(was_loaded());
    assert!(!was_loaded());
    for name in ["leaves", "stamp"] {
        let mut bytes = fs::read(bench.file(name)).unwrap();
        bytes[70] ^= 1;
        fs::write(bench.file(name), bytes).unwrap();
        assert!(was_loaded(), "a flipped bit in {name}");
    }
    fs::remove_dir_all(bench.file("sled")).unwrap();
    assert!(was_loaded(), "no branches");
    fs::write(bench.file("stamp"), "b 0123456789abcdef\n").unwrap();
    assert!(was_loaded(), "the stamp of version 0.1");
}

#[test]
fn valid_older_files_under_the_right_manifest_are_not_believed() {
    for name in ["sled", "leaves"] {
        let bench = Bench::with_entries(2000);
        bench.open().close();
        let older = harm::back_up(&bench.file(name));
        let index = bench.open();
        index.put(&key(5), b"changed");
        index.delete(&key(900));
        (2000..2200).for_each(|number| index.put(&key(number), &[1; 100]));
        bench.commit(&index);
        index.write_back(0);
        index.close();
        let _ = fs::remove_dir_all(bench.file(name));
        harm::restore(&older);
        bench.was_read();
        let index = bench.open();
        assert!(!bench.was_read(), "nothing is wrong until it is read");
        bench.verify(&index);
        assert!(bench.was_read());
        bench.await_disk(&index);
    }
}

#[test]
fn a_failed_reload_is_tried_again_by_the_next_call() {
    let bench = Bench::with_entries(2000);
    let index = bench.open();
    fail_disk(&index);
    bench.truth.is_down.store(true, Relaxed);
    assert!(matches!(index.get(&key(0)), Err(IndexError::Source(_))));
    bench.truth.is_down.store(false, Relaxed);
    assert_eq!(index.get(&key(0)).unwrap(), Some(vec![0; 100]));
    bench.await_disk(&index);
}

#[test]
fn a_panic_in_sled_costs_a_reload() {
    let bench = Bench::with_entries(2000);
    let index = bench.open();
    (index.replica.store).inject(Duration::from_secs(60), || panic!("injected"));
    bench.verify(&index);
    bench.await_disk(&index);
}

#[test]
fn a_disk_that_hangs_is_left_behind_by_reads_writes_and_the_close() {
    let bench = Bench::with_entries(20_000);
    let (_release, released) = crossbeam::channel::bounded::<()>(0);
    let hang = |index: &Index| {
        let released = released.clone();
        let wait = move || released.recv().map_err(std::io::Error::other);
        (index.replica.store).inject(Duration::from_millis(50), wait);
    };
    let index = bench.open();
    hang(&index);
    bench.verify(&index);
    bench.await_disk(&index);
    hang(&index);
    (20_000..25_000).for_each(|number| index.put(&key(number), &[1; 2000]));
    bench.commit(&index);
    index.write_back(0);
    bench.verify(&index);
    bench.await_disk(&index);
    hang(&index);
    index.close();
    bench.verify(&bench.open());
}

#[test]
fn without_a_usable_directory_memory_stays_bounded_until_there_is_one() {
    let bench = Bench::with_entries(5000);
    fs::write(bench.directory(), "in the way").unwrap();
    let index = bench.open();
    for number in (0..10_000).step_by(7) {
        index.put(&key(number), &[2; 300]);
        bench.commit(&index);
        index.write_back(0);
        assert_eq!(index.get(&key(number)).unwrap(), Some(vec![2; 300]));
        assert_eq!(
            index.recent.lock().memory_bytes + index.backlog.lock().bytes(),
            0
        );
        let memory = index.replica.records.memory.lock();
        assert!(memory.leaves.bytes() + memory.branches.bytes() <= SMALL.cache_bytes);
        assert!(memory.sections.len() < 1000);
    }
    bench.verify(&index);
    fs::remove_file(bench.directory()).unwrap();
    bench.await_disk(&index);
    index.close();
    bench.verify(&bench.open());
    assert!(!bench.was_read());
}
