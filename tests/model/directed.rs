//! Cases that random operations seldom reach.

use std::ffi::OsStr;
use std::path::PathBuf;

use kit::{PAGE_BYTES, damage_marked_pages};
use mubfs::fs::{FileKind, FsError, InodeNumber, MAX_FILE_BYTES, NewNode, Owner, SpaceChange};

use crate::bench::{BACKENDS, Bench, Settings};

const ROOT: InodeNumber = InodeNumber::ROOT;
const BLOCK_BYTES: usize = 32 << 10;

fn create(bench: &Bench, directory: InodeNumber, name: &str, kind: FileKind) -> InodeNumber {
    let node = NewNode::new(kind, 0o700);
    bench.create(directory, name.as_ref(), node).unwrap().inode
}

fn used_bytes(bench: &Bench) -> u64 {
    let usage = bench.usage().unwrap();
    usage.total_bytes - usage.free_bytes
}

/// A file with more extents than one transaction can free, on a pool of one-page blocks.
fn fragmented_file() -> (Bench, InodeNumber, u64) {
    let bench = Bench::new(Settings {
        block_bytes: PAGE_BYTES as u64,
        ..Settings::TIGHT
    });
    let (file, extents) = (create(&bench, ROOT, "file", FileKind::File), 2000);
    for extent in 0..extents {
        let offset = (2 * extent + 1) * PAGE_BYTES as u64;
        bench.write(file, offset, &[1; PAGE_BYTES]).unwrap();
    }
    bench.sync().unwrap();
    (bench, file, 2 * extents * PAGE_BYTES as u64)
}

#[test]
fn a_deletion_cut_short_is_finished_by_the_next_mount() {
    let (mut bench, _, _) = fragmented_file();
    let before_bytes = used_bytes(&bench);
    bench.unlink(ROOT, "file".as_ref()).unwrap();
    bench.sync().unwrap();
    assert!((1..before_bytes).contains(&bench.crash_with_used_bytes()));
    assert_eq!((bench.usage().unwrap().inodes, used_bytes(&bench)), (1, 0));
}

#[test]
fn a_truncation_or_punch_cut_short_leaves_no_old_bytes() {
    for punches in [false, true] {
        let (mut bench, file, size_bytes) = fragmented_file();
        if punches {
            let punch = SpaceChange::PunchHole;
            bench.change_space(file, 0, size_bytes, punch).unwrap();
        } else {
            bench.truncate(file, 0).unwrap();
        }
        // The last step is not committed.
        assert!(bench.crash_with_used_bytes() > 0);
        bench.truncate(file, size_bytes + 1).unwrap();
        assert!(matches!(bench.seek_data(file, 0), Err(FsError::PastEnd)));
        assert_eq!(used_bytes(&bench), 0);
    }
}

#[test]
fn preallocated_ranges_are_freed_in_steps_that_a_crash_can_cut_short() {
    let (mut bench, file, size_bytes) = fragmented_file();
    let (page, allocate) = (PAGE_BYTES as u64, SpaceChange::Allocate { keep_size: true });
    bench.change_space(file, 0, size_bytes, allocate).unwrap();
    for range in 1..=2000 {
        (bench.change_space(file, size_bytes + 2 * range * page, page, allocate)).unwrap();
    }
    bench.sync().unwrap();
    assert_eq!(used_bytes(&bench), size_bytes + 2000 * page);
    assert_eq!(bench.seek_data(file, 0).unwrap(), page);
    bench.truncate(file, 10 * page).unwrap();
    bench.crash();
    assert_eq!(bench.attributes(file).unwrap().allocated_bytes, 10 * page);
    bench.sync().unwrap();
    assert_eq!(used_bytes(&bench), 10 * page);
}

#[test]
fn punching_to_the_end_of_a_file_keeps_what_is_preallocated_past_it() {
    let bench = Bench::new(Settings::TIGHT);
    let (file, block) = (
        create(&bench, ROOT, "log", FileKind::File),
        BLOCK_BYTES as u64,
    );
    let allocate = SpaceChange::Allocate { keep_size: true };
    bench.change_space(file, 0, 4 * block, allocate).unwrap();
    bench.write(file, 0, &[1; BLOCK_BYTES + 100]).unwrap();
    (bench.change_space(file, 0, block + 100, SpaceChange::PunchHole)).unwrap();
    assert_eq!(bench.attributes(file).unwrap().allocated_bytes, 3 * block);
}

#[test]
fn a_growing_file_doubles_its_run_and_a_small_one_takes_only_its_pages() {
    let bench = Bench::new(Settings::TIGHT);
    let file = create(&bench, ROOT, "log", FileKind::File);
    let append = |page: usize| {
        let offset = (page * PAGE_BYTES) as u64;
        bench.write(file, offset, &[1; PAGE_BYTES]).unwrap();
        bench.sync().unwrap();
        bench.attributes(file).unwrap().allocated_bytes as usize / PAGE_BYTES
    };
    let pages: Vec<_> = (0..10).map(append).collect();
    assert_eq!(pages, [1, 2, 4, 4, 8, 8, 8, 8, 9, 10]);
}

const MARK: u8 = 0xA5;

#[test]
fn damage_is_named_and_whole_blocks_can_be_written_over_it() {
    let mut bench = Bench::new(Settings::TIGHT);
    let outer = create(&bench, ROOT, "outer", FileKind::Directory);
    let inner = create(&bench, outer, "inner", FileKind::Directory);
    let file = create(&bench, inner, "file", FileKind::File);
    bench.write(file, 0, &[MARK; 24 * BLOCK_BYTES]).unwrap();
    assert!(bench.damaged_files().unwrap().is_empty());
    bench.while_unmounted(|bench| {
        (0..BACKENDS).for_each(|number| damage_marked_pages(&bench.backend(number), MARK));
        (0..2).for_each(|number| bench.lose_backend(number));
    });
    assert!(matches!(bench.read(file, 0, 1), Err(FsError::Pool(_))));
    let damaged = bench.damaged_files().unwrap();
    assert_eq!(damaged, [PathBuf::from("outer/inner/file")]);

    assert!(matches!(bench.write(file, 1, b"x"), Err(FsError::Pool(_))));
    bench.write(file, 0, &[2; PAGE_BYTES]).unwrap();
    assert!(matches!(bench.sync_inode(file), Err(FsError::WriteLost)));
    bench.write(file, 0, &[3; BLOCK_BYTES]).unwrap();
    bench.sync_inode(file).unwrap();
    bench.crash();
    assert!(bench.read(file, 0, BLOCK_BYTES).unwrap() == [3; BLOCK_BYTES]);
}

#[test]
fn requests_past_a_limit_are_refused() {
    let bench = Bench::new(Settings::TIGHT);
    let file = create(&bench, ROOT, "file", FileKind::File);
    let node = NewNode::new(FileKind::File, 0);
    for name in ["", ".", "..", "a/b", "a\0"] {
        let outcome = bench.create(ROOT, name.as_ref(), node);
        assert!(matches!(outcome, Err(FsError::Invalid(_))), "{name:?}");
    }
    let long = "n".repeat(4096);
    let outcome = bench.symlink(ROOT, OsStr::new("link"), long.as_ref(), Owner::default());
    assert!(matches!(outcome, Err(FsError::NameTooLong)));
    for offset in [MAX_FILE_BYTES, u64::MAX] {
        let outcome = bench.write(file, offset, b"x");
        assert!(matches!(outcome, Err(FsError::FileTooLarge)));
        assert!(bench.read(file, offset, usize::MAX).unwrap().is_empty());
    }
    let outcome = bench.truncate(file, MAX_FILE_BYTES + 1);
    assert!(matches!(outcome, Err(FsError::FileTooLarge)));
    bench.close().unwrap();
    assert!(matches!(bench.attributes(file), Err(FsError::Closed)));
}

#[test]
fn concurrent_writers_of_one_file_keep_each_others_bytes() {
    let mut bench = Bench::new(Settings {
        background: true,
        ..Settings::TIGHT
    });
    let file = create(&bench, ROOT, "shared", FileKind::File);
    let (writers, records, record_bytes) = (4, 300, 1500);
    std::thread::scope(|scope| {
        for writer in 0..writers {
            let bench = &bench;
            scope.spawn(move || {
                for record in (writer..records * writers).step_by(writers) {
                    let (offset, data) = (record * record_bytes, vec![record as u8; record_bytes]);
                    bench.write(file, offset as u64, &data).unwrap();
                    if record % 7 == 0 {
                        bench.sync().unwrap();
                    }
                    assert!(bench.read(file, offset as u64, record_bytes).unwrap() == data);
                }
            });
        }
    });
    bench.remount();
    let expected = (0..records * writers).flat_map(|record| vec![record as u8; record_bytes]);
    assert!(
        bench
            .read(file, 0, usize::MAX)
            .unwrap()
            .into_iter()
            .eq(expected)
    );
}

#[test]
fn scattered_overwrites_commit_sooner_than_a_long_one() {
    const BLOCKS: usize = 640;
    let bench = Bench::new(Settings {
        log_bytes: 128 << 20,
        ..Settings::TIGHT
    });
    let file = create(&bench, ROOT, "file", FileKind::File);
    let updated_bytes_after = |step: usize, byte: u8| {
        for block in (0..BLOCKS).step_by(step) {
            let offset = (block * BLOCK_BYTES) as u64;
            bench.write(file, offset, &[byte; BLOCK_BYTES]).unwrap();
        }
        let updated_bytes = bench.pool().stats().update.data_bytes;
        bench.sync().unwrap();
        updated_bytes
    };
    updated_bytes_after(1, 1);
    assert_eq!(updated_bytes_after(1, 2), 0);
    let before_bytes = bench.pool().stats().update.data_bytes;
    assert_eq!(updated_bytes_after(2, 3) - before_bytes, 8 << 20);
}
