//! How much an index reads and stores, and who waits for whom.

use std::fs;

use super::worker::{LANES, Lane};
use super::*;

fn large_bench() -> Bench {
    let tuning = Tuning {
        cache_bytes: 1 << 20,
        ..Tuning::USUAL
    };
    Bench {
        tuning,
        ..Bench::with_entries(60_000)
    }
}

fn leaves_bytes(bench: &Bench) -> u64 {
    std::os::unix::fs::MetadataExt::blocks(&bench.file("leaves").metadata().unwrap()) * 512
}

/// All that the workers have read.
fn read_bytes(index: &Index) -> u64 {
    let store = &index.replica.store;
    let count = |lane| {
        let read = |_: &_| fs::read_to_string("/proc/thread-self/io");
        let counters = store
            .call((store.generation().unwrap(), lane), read)
            .unwrap();
        let bytes: u64 = counters.split_whitespace().nth(1).unwrap().parse().unwrap();
        bytes
    };
    LANES.into_iter().map(count).sum()
}

#[test]
fn a_mount_after_a_crash_and_a_search_read_little_of_the_copy() {
    let bench = large_bench();
    let index = bench.open();
    bench.await_disk(&index);
    // Each of these has a tag that 234 others have too.
    let expected = find(&index, &[7]).unwrap();
    index.delete(&expected[0]);
    bench.commit(&index);
    drop(index);
    // On opening, sled reads all that was written since it was last opened.
    drop(bench.open());
    let index = bench.open();
    assert!(read_bytes(&index) < leaves_bytes(&bench) / 5);
    assert_eq!(find(&index, &[7]).unwrap(), expected[1..]);
    assert!(read_bytes(&index) < leaves_bytes(&bench) / 3);
    assert!(!bench.was_read());
}

#[test]
fn the_copy_stays_under_twice_the_metadata_through_rewrites_and_deletions() {
    let bench = large_bench();
    let (index, mut rng) = (bench.open(), fastrand::Rng::with_seed(1));
    bench.await_disk(&index);
    for round in 0..12 {
        for number in 0..60_000 {
            match rng.u8(..20) {
                0..4 if round >= 4 => index.delete(&key(number)),
                4 if round < 4 => index.put(&key(number), &vec![1; rng.usize(100..400)]),
                _ => {}
            }
        }
        bench.commit(&index);
        index.write_back(0);
        let metadata_bytes = index.bytes_between(&[], &[0xff]).unwrap();
        let bytes = leaves_bytes(&bench);
        assert!(
            bytes < 2 * metadata_bytes,
            "{round}: {bytes} for {metadata_bytes}"
        );
    }
}

#[test]
fn reads_and_commits_do_not_wait_for_a_write_back_whose_disk_is_busy() {
    let bench = Bench::with_entries(2000);
    let (index, (release, released)) = (bench.open(), crossbeam::channel::bounded::<()>(0));
    index.put(&key(0), b"changed");
    bench.commit(&index);
    let (store, (begin, begun)) = (&index.replica.store, crossbeam::channel::bounded(0));
    let busy = move |_: &_| Ok((begin.send(()), released.recv()));
    bench.was_read();
    std::thread::scope(|scope| {
        scope.spawn(|| store.call((store.generation().unwrap(), Lane::Bulk), busy));
        begun.recv().unwrap();
        let writing = scope.spawn(|| index.write_back(0));
        while !index.applier.is_locked() {
            std::thread::yield_now();
        }
        index.put(&key(1), b"changed");
        bench.commit(&index);
        index.save_journal(Urgency::Durable);
        bench.verify(&index);
        assert!(!writing.is_finished() && !bench.was_read());
        drop(release);
    });
}
