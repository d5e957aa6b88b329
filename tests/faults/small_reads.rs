//! Reads of single pages, which go to their disk on the thread that received them.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicU64, Ordering};

use kit::{PAGE_BYTES, Process, Rig, files_in, uncache};
use rustix::process::Signal;

use crate::pools::on_one_disk;

/// Past the kernel's cache and readahead.
fn open_direct(rig: &Rig, name: &str) -> File {
    let mut options = File::options();
    options.read(true).write(true).custom_flags(libc::O_DIRECT);
    options.open(rig.path(name)).unwrap()
}

#[track_caller]
fn verify_in_pieces(rig: &Rig, name: &str, piece_bytes: usize) {
    let file = open_direct(rig, name);
    for (number, expected) in rig.files[name].chunks(piece_bytes).enumerate() {
        let mut found = vec![0; piece_bytes];
        let length = file.read_at(&mut found, (number * piece_bytes) as u64);
        assert!(found[..length.unwrap()] == *expected, "piece {number}");
    }
}

#[test]
fn they_return_exact_bytes_and_decode_around_damage() {
    let mut rig = on_one_disk(6);
    rig.write("file", 1_000_001);
    rig.unmount();
    rig.deface(2, 20_000, &[7; 100_000]);
    rig.mount();
    rig.patch("file", 700_000, 5000);
    for piece_bytes in [PAGE_BYTES, 1000, 3 * PAGE_BYTES] {
        verify_in_pieces(&rig, "file", piece_bytes);
    }
    assert_ne!(rig.status()["backends"][2]["checksum_errors"], 0);
}

#[test]
fn they_never_go_back_in_time_while_pages_are_updated_moved_and_folded() {
    const PAGES: u64 = 96;
    const ROUNDS: u64 = 150;
    let mut rig = on_one_disk(6);
    rig.write("file", 0);
    let file = open_direct(&rig, "file");
    let page = |number: u64, round: u64| (round * PAGES + number).to_le_bytes().repeat(512);
    let write_all = |round| {
        let pages: Vec<_> = (0..PAGES).flat_map(|number| page(number, round)).collect();
        // Whole stripes move to fresh ones, and shorter pieces are updated in place.
        let step = if round % 3 == 0 {
            pages.len()
        } else {
            5 * PAGE_BYTES
        };
        for (number, piece) in pages.chunks(step).enumerate() {
            file.write_all_at(piece, (number * step) as u64).unwrap();
            file.sync_data().unwrap();
        }
    };
    write_all(0);
    let finished = AtomicU64::new(0);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 1..=ROUNDS {
                write_all(round);
                finished.store(round, Ordering::Release);
            }
        });
        while !writer.is_finished() {
            let (number, oldest) = (rig.rng.u64(..PAGES), finished.load(Ordering::Acquire));
            let mut found = vec![0; PAGE_BYTES];
            let offset = number * PAGE_BYTES as u64;
            file.read_exact_at(&mut found, offset).unwrap();
            let mut rounds = oldest..=finished.load(Ordering::Acquire) + 1;
            assert!(rounds.any(|round| found == page(number, round)));
        }
    });
    for backend in rig.status()["backends"].as_array().unwrap() {
        assert_eq!(backend["checksum_errors"], 0, "{backend}");
    }
}

/// Backend 0 lies in another mount, whose daemon is stopped.
#[test]
fn one_that_hangs_is_answered_and_holds_up_neither_commits_nor_the_unmount() {
    let host = Rig::mounted(2, &[]);
    let mut pool = Rig::blank(6);
    pool.backends[0] = host.path("backend");
    let mut rig = pool.start();
    rig.write("file", 48 * PAGE_BYTES);
    rig.unmount();
    rig.mount_with(&["-o", "timeout=4"]);
    for path in files_in(&rig.backends[0]) {
        uncache(&File::open(path).unwrap());
    }
    let stopped = Process::new(host.pid());
    stopped.signal(Signal::STOP);
    verify_in_pieces(&rig, "file", PAGE_BYTES);
    rig.wait_for_backend(0, "faulted");
    rig.churn();
    rig.verify();
    rig.unmount();
    stopped.signal(Signal::CONT);
}
