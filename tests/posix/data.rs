//! Holes, allocation, open flags and locks.

use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use kit::Rig;
use rustix::fs::{FallocateFlags, FlockOperation, OFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use crate::pools::mounted;

const MIB: u64 = 1 << 20;
const BLOCK_BYTES: u64 = 32 << 10;

pub fn open(mount: &Rig, name: &str, flags: OFlags) -> File {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true);
    let options = options.custom_flags(flags.bits() as i32);
    options.open(mount.path(name)).unwrap()
}

pub fn size_and_allocated(file: &File) -> (u64, u64) {
    let metadata = file.metadata().unwrap();
    (metadata.len(), metadata.blocks() * 512)
}

#[test]
fn seeks_and_block_counts_see_buffered_data_as_they_do_committed_data() {
    let mount = mounted("");
    let file = open(&mount, "sparse", OFlags::empty());
    file.set_len(1 << 40).unwrap();
    file.write_all_at(b"x", 5 * MIB + 1).unwrap();
    for _ in ["buffered", "committed"] {
        assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(5 * MIB));
        assert_eq!(
            seek(&file, SeekFrom::Hole(5 * MIB)),
            Ok(5 * MIB + BLOCK_BYTES)
        );
        assert_eq!(seek(&file, SeekFrom::Data(6 * MIB)), Err(Errno::NXIO));
        assert_eq!(size_and_allocated(&file), (1 << 40, BLOCK_BYTES));
        file.sync_all().unwrap();
    }
}

#[test]
fn a_file_can_reach_the_largest_offset() {
    let mount = mounted("");
    let last = i64::MAX as u64 - 1;
    open(&mount, "huge", OFlags::empty())
        .write_all_at(b"x", last)
        .unwrap();
    mount.remount();
    let file = open(&mount, "huge", OFlags::DIRECT);
    let mut byte = [0];
    file.read_exact_at(&mut byte, last).unwrap();
    assert_eq!((&byte, file.metadata().unwrap().len()), (b"x", last + 1));
}

#[test]
fn every_form_of_fallocate_works() {
    let mount = mounted("");
    let file = open(&mount, "file", OFlags::empty());
    let keep = FallocateFlags::KEEP_SIZE;
    fallocate(&file, FallocateFlags::empty(), 0, MIB).unwrap();
    assert_eq!(size_and_allocated(&file), (MIB, MIB));
    fallocate(&file, keep, MIB, MIB).unwrap();
    assert_eq!(size_and_allocated(&file), (MIB, 2 * MIB));

    let mut expected = vec![1; MIB as usize];
    file.write_all_at(&expected, 0).unwrap();
    fallocate(
        &file,
        keep | FallocateFlags::PUNCH_HOLE,
        100,
        2 * BLOCK_BYTES,
    )
    .unwrap();
    expected[100..][..2 * BLOCK_BYTES as usize].fill(0);
    assert_eq!(size_and_allocated(&file), (MIB, 2 * MIB - BLOCK_BYTES));
    fallocate(&file, FallocateFlags::ZERO_RANGE, MIB - 5, 10).unwrap();
    expected.splice(MIB as usize - 5.., [0; 10]);

    assert_eq!(fallocate(&file, keep, 0, 1 << 60), Err(Errno::NOSPC));
    let collapse = fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, BLOCK_BYTES);
    assert_eq!(collapse, Err(Errno::OPNOTSUPP));
    drop(file);
    mount.remount();
    assert!(fs::read(mount.path("file")).unwrap() == expected);
}

#[test]
fn concurrent_appends_never_overlap() {
    let mount = mounted("");
    let (writers, records, record_bytes) = (8, 100, 1000);
    std::thread::scope(|scope| {
        for writer in 0..writers {
            let mut file = open(&mount, "log", OFlags::APPEND);
            let record = vec![writer as u8; record_bytes];
            scope.spawn(move || (0..records).for_each(|_| file.write_all(&record).unwrap()));
        }
    });
    mount.remount();
    let log = fs::read(mount.path("log")).unwrap();
    assert_eq!(log.len(), writers * records * record_bytes);
    let is_whole = |record: &[u8]| record.iter().all(|byte| *byte == record[0]);
    assert!(log.chunks(record_bytes).all(is_whole));
}

#[test]
fn synchronous_writes_survive_a_kill() {
    let mount = mounted("");
    for flags in [OFlags::SYNC, OFlags::DSYNC | OFlags::DIRECT] {
        let data = flags.bits().to_le_bytes().repeat(5000);
        open(&mount, "file", flags).write_all_at(&data, 0).unwrap();
        mount.crash();
        assert!(fs::read(mount.path("file")).unwrap() == data);
    }
}

#[test]
fn direct_and_cached_access_see_each_other() {
    let mount = mounted("");
    let cached = open(&mount, "file", OFlags::empty());
    let direct = open(&mount, "file", OFlags::DIRECT);
    for (writer, reader, byte) in [(&cached, &direct, 1), (&direct, &cached, 2)] {
        let mut found = vec![0; 10_000];
        writer.write_all_at(&[byte; 10_000], 3).unwrap();
        reader.read_exact_at(&mut found, 3).unwrap();
        assert!(found == [byte; 10_000]);
    }
}

#[test]
fn copy_file_range_copies() {
    let mount = mounted("");
    let [from, to] = ["from", "to"].map(|name| open(&mount, name, OFlags::empty()));
    from.write_all_at(b"0123456789", 0).unwrap();
    let copied = rustix::fs::copy_file_range(&from, Some(&mut 4), &to, Some(&mut 2), 100);
    assert_eq!(copied, Ok(6));
    assert_eq!(fs::read(mount.path("to")).unwrap(), b"\x00\x00456789");
}

#[test]
fn a_lock_excludes_until_it_is_released() {
    let mount = mounted("");
    let [first, second] = [(); 2].map(|()| open(&mount, "file", OFlags::empty()));
    let lock = |file| rustix::fs::flock(file, FlockOperation::NonBlockingLockExclusive);
    assert_eq!((lock(&first), lock(&second)), (Ok(()), Err(Errno::AGAIN)));
    rustix::fs::flock(&first, FlockOperation::Unlock).unwrap();
    assert_eq!(lock(&second), Ok(()));
}
