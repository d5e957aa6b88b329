//! Writes that are refused, which the kernel has put in its cache by then.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::mpsc;

use kit::{
    MIB, Mapping, Process, Rig, TIMEOUT, fill_unsynced, noise, run, start, uncache, wait_until,
};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::pools::small_pool;

const PAGE: usize = 4096;
/// Offsets and lengths: within a page, whole pages, and with part of a page at either end or both.
const WRITES: [(usize, usize); 6] = [
    (100, 5),
    (2 * PAGE, PAGE),
    (16 * PAGE, 16 * PAGE),
    (40 * PAGE, 3 * PAGE + 1),
    (50 * PAGE - 1, 3 * PAGE + 1),
    (60 * PAGE + 7, 20_000),
];

fn open(rig: &Rig, path: &str) -> File {
    let mut options = File::options();
    options.read(true).write(true).open(rig.path(path)).unwrap()
}

/// A pool with no room, whose snapshot `past` has `file` with these contents, and the hole `sparse`.
fn full_pool() -> (Rig, Vec<u8>) {
    let (rig, contents) = (small_pool(), noise(1, MIB));
    fs::write(rig.path("file"), &contents).unwrap();
    rig.shell("truncate -s 1M sparse");
    rig.take_snapshot("past");
    fs::write(rig.path("spare"), noise(2, MIB)).unwrap();
    fill_unsynced(&rig.path("filler"));
    let mut small = (0..).map(|number| fs::write(rig.path(format!("small-{number}")), "x"));
    small.find(Result::is_err);
    (rig, contents)
}

#[track_caller]
fn assert_reads(file: &File, offset: usize, expected: &[u8]) {
    let mut found = vec![0; expected.len()];
    file.read_exact_at(&mut found, offset as u64).unwrap();
    assert!(found == expected, "wrong bytes from {offset} on");
}

/// Reads at once after each write, with the file cached before it and not.
fn assert_writes_leave_no_trace(file: &File, contents: &[u8], errno: i32) {
    for (round, (offset, length)) in WRITES.into_iter().cycle().take(120).enumerate() {
        match round / WRITES.len() % 2 {
            0 => assert_reads(file, 0, contents),
            _ => uncache(file),
        }
        let outcome = file.write_at(&vec![0xee; length], offset as u64);
        assert_reads(file, offset, &contents[offset..][..length]);
        assert_eq!(outcome.unwrap_err().raw_os_error(), Some(errno));
    }
}

#[test]
fn a_refused_write_is_never_read() {
    let (rig, contents) = full_pool();
    assert_writes_leave_no_trace(&open(&rig, "file"), &contents, libc::ENOSPC);
    assert_writes_leave_no_trace(&open(&rig, "sparse"), &[0; MIB], libc::ENOSPC);
    let past = open(&rig, ".mubfs/snapshots/past/file");
    assert_writes_leave_no_trace(&past, &contents, libc::EROFS);
}

#[test]
fn a_short_write_shows_only_the_bytes_that_it_counts() {
    let (rig, mut contents) = (small_pool(), noise(1, MIB));
    fs::write(rig.path("file"), &contents).unwrap();
    rig.take_snapshot("past");
    rig.overwrite("file", 0, &contents[..16 * PAGE]).unwrap();
    fill_unsynced(&rig.path("filler"));
    let (file, new) = (open(&rig, "file"), noise(2, MIB));
    assert_reads(&file, 0, &contents);
    let written = file.write_at(&new, 0).unwrap();
    assert!((16 * PAGE..MIB).contains(&written), "{written}");
    contents[..written].copy_from_slice(&new[..written]);
    assert_reads(&file, 0, &contents);
}

#[test]
fn a_later_store_to_its_page_does_not_save_a_refused_write() {
    let (rig, mut contents) = full_pool();
    let file = open(&rig, "file");
    assert_reads(&file, 0, &contents);
    file.write_at(&[0xee; 1000], 100).unwrap_err();
    fs::remove_file(rig.path("spare")).unwrap();
    Mapping::of(&file).store(2000, b"stored");
    contents[2000..][..6].copy_from_slice(b"stored");
    file.sync_all().unwrap();
    uncache(&file);
    assert_reads(&file, 0, &contents);
}

/// The daemon's eviction of the refused bytes then waits for a page that the write has locked.
#[test]
fn a_daemon_that_is_killed_while_it_refuses_writes_ends() {
    let rig = small_pool();
    fs::write(rig.path("file"), noise(1, MIB)).unwrap();
    rig.take_snapshot("past");
    for _ in 0..8 {
        let file = open(&rig, ".mubfs/snapshots/past/file");
        let (refused, refusals) = mpsc::channel();
        let writer = std::thread::spawn(move || {
            while file.write_at(b"x", 1).unwrap_err().raw_os_error() == Some(libc::EROFS) {
                refused.send(()).unwrap();
            }
        });
        refusals.recv().unwrap();
        stop_in_a_wait(rig.pid());
        rig.kill();
        writer.join().unwrap();
        rig.mount();
    }
}

/// Stops the daemon at a moment when one of its threads is in an uninterruptible wait.
fn stop_in_a_wait(pid: u32) {
    let daemon = Process::new(pid);
    let has_state = |state: &str| {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let mut lines = threads.flat_map(|own| fs::read_to_string(own.path().join("stat")));
        lines.any(|line| line.contains(state))
    };
    wait_until("an eviction waits", || {
        daemon.signal(Signal::STOP);
        wait_until("it has stopped", || {
            !has_state(") R ") && !has_state(") S ")
        });
        let waits = has_state(") D ");
        if !waits {
            daemon.signal(Signal::CONT);
        }
        waits
    });
}

/// The eviction then waits for a request that the daemon has not read.
#[test]
fn a_daemon_that_is_killed_while_it_refuses_stores_to_a_mapping_ends() {
    let rig = small_pool();
    fs::write(rig.path("file"), noise(1, MIB)).unwrap();
    rig.take_snapshot("past");
    // A process of its own, since a store to a dead mount ends in SIGBUS.
    let script = "import mmap, os, sys
pages = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
while True:
    pages[::4096] = bytes(256)
    try: pages.flush()
    except OSError: pass";
    for _ in 0..4 {
        let (pid, file) = (rig.pid(), rig.past("past/file"));
        let daemon = Process::new(pid);
        let storers =
            [(); 2].map(|()| start(rig.program("python3").args(["-c", script]).arg(&file)));
        stop_in_a_wait(pid);
        daemon.signal(Signal::KILL);
        let has_ended = daemon.ends_within(TIMEOUT / 6);
        if !has_ended {
            run(rig.program("umount").arg("-flci").arg(&rig.mountpoint));
        }
        assert!(has_ended, "the daemon outlives SIGKILL");
        drop(storers);
        rig.mount();
    }
}

#[test]
fn a_rename_with_a_whiteout_cannot_move_the_directory_of_snapshots() {
    let rig = small_pool();
    rig.take_snapshot("past");
    let (from, to) = (rig.path(".mubfs"), rig.path("moved"));
    let renamed = renameat_with(CWD, from, CWD, to, RenameFlags::WHITEOUT);
    assert_eq!(renamed, Err(Errno::ROFS));
}
