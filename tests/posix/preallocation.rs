//! `fallocate` sets space aside without writing it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use kit::{Mapping, noise};
use rustix::fs::{FallocateFlags, OFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use crate::data::{open, size_and_allocated};
use crate::full::fill;
use crate::pools::{pool_on_disks, small_pool};

const MIB: u64 = 1 << 20;
const BLOCK: u64 = 32 << 10;
const PLAIN: FallocateFlags = FallocateFlags::empty();
const KEEP_SIZE: FallocateFlags = FallocateFlags::KEEP_SIZE;
const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(KEEP_SIZE);

/// What `df` says is used.
fn used_bytes(path: &Path) -> u64 {
    let usage = rustix::fs::statvfs(path).unwrap();
    (usage.f_blocks - usage.f_bfree) * usage.f_frsize
}

#[test]
fn allocating_writes_nothing_and_is_counted_until_it_is_freed() {
    let mount = pool_on_disks(512);
    let file = open(&mount, "file", OFlags::empty());
    let host_bytes = used_bytes(&mount.disks[0].path);
    fallocate(&file, PLAIN, 0, 500 * MIB).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 400 * MIB, 600 * MIB).unwrap();
    for _ in 0..2 {
        fallocate(&file, KEEP_SIZE, 0, 1500 * MIB).unwrap();
    }
    assert_eq!(fallocate(&file, PLAIN, 0, 2000 * MIB), Err(Errno::NOSPC));
    file.write_all_at(b"x", 5 * MIB).unwrap();
    file.sync_all().unwrap();
    assert!(used_bytes(&mount.disks[0].path) < host_bytes + 8 * MIB);
    drop(file);
    mount.crash();

    let file = open(&mount, "file", OFlags::empty());
    let assert_takes = |size, allocated| {
        file.sync_all().unwrap();
        assert_eq!(size_and_allocated(&file), (size, allocated));
        assert_eq!(used_bytes(&mount.mountpoint), allocated);
    };
    assert_takes(1000 * MIB, 1500 * MIB);
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(5 * MIB));
    assert_eq!(seek(&file, SeekFrom::Hole(5 * MIB)), Ok(5 * MIB + BLOCK));
    assert_eq!(seek(&file, SeekFrom::Data(6 * MIB)), Err(Errno::NXIO));
    let mut page = [1; 4096];
    file.read_exact_at(&mut page, 900 * MIB).unwrap();
    assert_eq!(page, [0; 4096]);
    fallocate(&file, PUNCH, MIB, 100 * MIB).unwrap();
    assert_takes(1000 * MIB, 1400 * MIB);
    file.set_len(300 * MIB).unwrap();
    assert_takes(300 * MIB, 200 * MIB);
    drop(file);
    fs::remove_file(mount.path("file")).unwrap();
    mount.remount();
    assert_eq!(used_bytes(&mount.mountpoint), 0);
}

/// Calls `write` for each piece of `data`, in random order.
fn scatter(data: &[u8], piece_bytes: usize, write: impl Fn(usize, &[u8])) {
    let mut pieces = Vec::from_iter((0..).step_by(piece_bytes).zip(data.chunks(piece_bytes)));
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    (pieces.into_iter()).for_each(|(offset, piece)| write(offset, piece));
}

#[test]
fn a_full_pool_takes_random_mapped_and_appended_writes_to_allocated_space_after_a_crash() {
    let mount = small_pool();
    let data = noise(1, 24 * MIB as usize + 100);
    let names = ["4k", "16k", "mapped", "appended"];
    for (name, mode) in names.into_iter().zip([PLAIN, PLAIN, PLAIN, KEEP_SIZE]) {
        let file = File::create(mount.path(name)).unwrap();
        fallocate(&file, mode, 0, data.len() as u64).unwrap();
    }
    fill(&mount.path("filler"), &noise(2, MIB as usize));
    mount.crash();
    for name in names {
        fill(&mount.path(format!("before {name}")), &[3; BLOCK as usize]);
        let file = open(&mount, name, OFlags::empty());
        let write = |offset, piece: &[u8]| file.write_all_at(piece, offset as u64).unwrap();
        match name {
            "4k" => scatter(&data, 4 << 10, write),
            "16k" => scatter(&data, 16 << 10, write),
            "mapped" => {
                let mapping = Mapping::of(&file);
                scatter(&data, 4 << 10, |offset, piece| mapping.store(offset, piece));
            }
            _ => {
                ((0..).step_by(5000).zip(data.chunks(5000))).for_each(|(at, part)| write(at, part))
            }
        }
        file.sync_all().unwrap();
    }
    mount.remount();
    for name in names {
        assert!(fs::read(mount.path(name)).unwrap() == data, "{name}");
    }
    mount.shell("rm ./*");
    mount.remount();
    assert_eq!(used_bytes(&mount.mountpoint), 0);
}
