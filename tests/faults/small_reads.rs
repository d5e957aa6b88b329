//! Reads of single pages, which go straight to their disk, many at once.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicU64, Ordering};

use kit::{Fault, Injected, MIB, PAGE_BYTES, Process, Rig, files_in, uncache, wait_until};
use rustix::process::Signal;

use crate::pools::{on_one_disk, with_shim};
use crate::solo::thread_use;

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

#[test]
fn many_reach_the_disks_at_once_and_their_threads_end_afterwards() {
    const DEPTH: u64 = 60;
    let mut rig = with_shim();
    rig.write("file", 4 * MIB);
    let threads = format!("--numjobs={DEPTH} --thread --io_size=4k");
    let queue = format!("--ioengine=libaio --iodepth={DEPTH}");
    for (options, how) in [("rw", &threads), ("ro", &queue), ("async_dio", &queue)] {
        rig.remount_with(options);
        let (pid, path) = (rig.pid(), rig.path("file"));
        let paused = rig.inject_everywhere(Fault::Pause);
        let readers = rig.start_bash(&format!(
            "fio --name=file --filename={} --readonly --rw=randread --bs=4k --direct=1 {how}",
            path.display()
        ));
        wait_until("all the reads are at the disks", || {
            paused.iter().map(Injected::strikes).sum::<u64>() >= DEPTH
        });
        assert!(!rig.path("absent").exists() && !readers.has_ended());
        assert!(!thread_use(pid, "fuse-unqueued").is_empty());
        drop(paused);
        readers.finish().succeeds();
    }
    let pid = rig.pid();
    wait_until("the threads have ended", || {
        thread_use(pid, "fuse-unqueued").is_empty()
    });
}

/// Backend 0 lies in another mount, whose daemon is stopped.
#[test]
fn those_that_hang_are_answered_and_hold_up_neither_commits_nor_the_unmount() {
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
    // More readers than may wait on request threads, or at one disk.
    std::thread::scope(|scope| {
        for _ in 0..40 {
            scope.spawn(|| verify_in_pieces(&rig, "file", PAGE_BYTES));
        }
    });
    rig.wait_for_backend(0, "faulted");
    rig.churn();
    rig.verify();
    rig.unmount();
    stopped.signal(Signal::CONT);
}
