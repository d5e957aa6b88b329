//! A quota that is set on files which are there already, and quotas under concurrent writers.

use std::ffi::OsString;
use std::sync::Barrier;

use mubfs::fs::{FileKind, FsError, InodeNumber, NewNode, QuotaSubject, RenameMode, SpaceChange};
use mubfs::pool::Control;

use crate::bench::{Bench, Settings};

const FILES: u64 = 60;
const USER: QuotaSubject = QuotaSubject::User(7);

fn make(bench: &Bench, directory: InodeNumber, name: impl ToString, kind: FileKind) -> InodeNumber {
    let (name, mut node) = (OsString::from(name.to_string()), NewNode::new(kind, 0o700));
    node.owner.user = 7;
    bench.create(directory, &name, node).unwrap().inode
}

/// A directory with two more in it, each of which has `FILES` files of one page.
fn tree(bench: &Bench) -> [InodeNumber; 3] {
    let top = make(bench, InodeNumber::ROOT, "top", FileKind::Directory);
    let [first, second] =
        ["first", "second"].map(|name| make(bench, top, name, FileKind::Directory));
    for number in 0..2 * FILES {
        let directory = [first, second][(number / FILES) as usize];
        let file = make(bench, directory, number, FileKind::File);
        bench.write(file, 0, b"text").unwrap();
    }
    [top, first, second]
}

fn used_pages(bench: &Bench) -> Vec<u64> {
    let quotas = bench.quotas().unwrap();
    assert!(quotas.iter().all(|quota| !quota.is_counting));
    Vec::from_iter(quotas.iter().map(|quota| quota.used_bytes / 4096))
}

#[test]
fn a_count_misses_nothing_that_moves_behind_it_and_outlasts_a_crash_at_any_step() {
    let mut bench = Bench::new(Settings::TIGHT);
    let [top, first, second] = tree(&bench);
    for subject in [USER, QuotaSubject::Directory(top)] {
        bench.set_quota(subject, Some(1 << 30)).unwrap();
    }
    let mut steps = 0;
    while bench.step_counting().unwrap() {
        let name = OsString::from((2 * FILES - 1 - steps).to_string());
        (bench.rename(second, &name, top, &name, RenameMode::Replace)).unwrap();
        let linked = bench.lookup(top, &name).unwrap().inode;
        bench.link(linked, first, &name).unwrap();
        bench.sync().unwrap();
        // This step is lost.
        bench.step_counting().unwrap();
        bench.crash();
        steps += 1;
    }
    assert!(steps > 20, "the count took only {steps} steps");
    assert_eq!(used_pages(&bench), [2 * FILES; 2]);
}

#[test]
fn the_background_finishes_a_count_that_nobody_waits_for() {
    let background = true;
    let mut bench = Bench::new(Settings {
        background,
        ..Settings::TIGHT
    });
    let [top, ..] = tree(&bench);
    (bench.set_quota(QuotaSubject::Directory(top), Some(1 << 30))).unwrap();
    bench.remount();
    kit::wait_until("it has counted", || !bench.quotas().unwrap()[0].is_counting);
    assert_eq!(used_pages(&bench), [2 * FILES]);
}

#[test]
fn writers_and_allocations_that_race_for_a_quota_never_exceed_it() {
    let background = true;
    let bench = Bench::new(Settings {
        background,
        ..Settings::TIGHT
    });
    let files = [0, 1, 2, 3].map(|name| make(&bench, InodeNumber::ROOT, name, FileKind::File));
    bench.set_quota(USER, Some(1 << 20)).unwrap();
    bench.finish_counting(&Control::default()).unwrap();
    let start = Barrier::new(files.len());
    let grow = |file: InodeNumber| {
        start.wait();
        // The allocation writes zeros to its last block between its check and its record.
        let outcome = match file == files[0] {
            true => bench.write(file, 0, &[1; 600 << 10]).map(drop),
            false => bench.change_space(
                file,
                0,
                580 << 10,
                SpaceChange::Allocate { keep_size: false },
            ),
        };
        assert!(matches!(outcome, Ok(()) | Err(FsError::QuotaExceeded)));
    };
    for _ in 0..30 {
        std::thread::scope(|scope| _ = files.map(|file| scope.spawn(move || grow(file))));
        let used = used_pages(&bench)[0];
        assert!((1..=256).contains(&used), "{used} pages");
        files
            .iter()
            .for_each(|file| _ = bench.truncate(*file, 0).unwrap());
    }
}

#[test]
fn a_file_that_takes_many_commits_to_free_stops_counting_when_it_is_deleted() {
    let bench = Bench::new(Settings::TIGHT);
    let [old, new] =
        ["old", "new"].map(|name| make(&bench, InodeNumber::ROOT, name, FileKind::File));
    let allocate = |file, offset, length| {
        bench.change_space(
            file,
            offset,
            length,
            SpaceChange::Allocate { keep_size: false },
        )
    };
    (0..2000).for_each(|number| allocate(old, number << 16, 32 << 10).unwrap());
    bench.set_quota(USER, Some(2000 << 15)).unwrap();
    bench.finish_counting(&Control::default()).unwrap();
    assert!(matches!(allocate(new, 0, 1), Err(FsError::QuotaExceeded)));
    bench.unlink(InodeNumber::ROOT, "old".as_ref()).unwrap();
    assert!(bench.attributes(old).unwrap().allocated_bytes > 0);
    assert_eq!(used_pages(&bench), [0]);
    allocate(new, 0, 2000 << 15).unwrap();
}

#[test]
fn a_file_under_two_quotas_passes_to_the_other_however_it_leaves_the_first() {
    let mut bench = Bench::new(Settings::TIGHT);
    for way in [
        "unlink",
        "replace",
        "end",
        "end and crash",
        "end and unlink",
    ] {
        let top = make(&bench, InodeNumber::ROOT, way, FileKind::Directory);
        let [first, second] = ["a", "b"].map(|name| make(&bench, top, name, FileKind::Directory));
        let (file, name) = (make(&bench, first, "f", FileKind::File), "f".as_ref());
        bench.write(file, 0, b"text").unwrap();
        make(&bench, first, "empty", FileKind::File);
        for directory in [top, second] {
            bench.link(file, directory, name).unwrap();
        }
        let set = |bench: &Bench, directory, limit_bytes| {
            (bench.set_quota(QuotaSubject::Directory(directory), limit_bytes)).unwrap()
        };
        let finish = |bench: &Bench| bench.finish_counting(&Control::default()).unwrap();
        for directory in [first, second] {
            set(&bench, directory, Some(1 << 20));
            finish(&bench);
        }
        assert_eq!(used_pages(&bench), [1, 0]);

        if way.starts_with("end") {
            set(&bench, first, None);
        }
        match way {
            "unlink" | "end and unlink" => {
                for directory in [top, first] {
                    bench.unlink(directory, name).unwrap();
                }
            }
            "replace" => {
                (bench.rename(first, "empty".as_ref(), first, name, RenameMode::Replace)).unwrap()
            }
            "end and crash" => bench.crash(),
            _ => {}
        }
        finish(&bench);
        let used = used_pages(&bench);
        assert_eq!((used.last(), used.iter().sum()), (Some(&1), 1), "{way}");
        bench.link(file, second, "g".as_ref()).unwrap();
        for directory in [first, second] {
            set(&bench, directory, None);
        }
        finish(&bench);
    }
}
