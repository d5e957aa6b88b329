//! A pool with no room left, on six disks of 64 MiB.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use kit::{MIB, Rig, TIMEOUT, annotate, free_bytes, noise, wait_until};
use rustix::fs::FallocateFlags;

use crate::pools::{pool_on_disks, small_pool};

/// Appends `piece` until the pool is full, and returns the bytes accepted.
pub fn fill(path: &Path, piece: &[u8]) -> usize {
    let mut file = File::create(path).unwrap();
    let mut accepted = 0;
    loop {
        match file.write(&piece[accepted % piece.len()..]) {
            Ok(written) => accepted += written,
            Err(error) => break assert_eq!(error.kind(), ErrorKind::StorageFull),
        }
    }
    file.sync_all().unwrap();
    accepted
}

#[test]
fn a_full_pool_keeps_what_it_accepted_and_gives_deleted_space_back_at_once() {
    let mount = small_pool();
    let piece = noise(1, MIB + 123);
    let accepted = fill(&mount.path("first"), &piece);
    assert!(accepted > 200 * MIB, "only {accepted} bytes fit");
    mount.remount();
    let stored = fs::read(mount.path("first")).unwrap();
    assert_eq!(stored.len(), accepted);
    assert!(
        stored
            .chunks(piece.len())
            .all(|part| piece.starts_with(part))
    );
    mount.shell("mv first renamed; rm renamed");
    // The space is free only after a commit, for which the next write has to wait by itself.
    wait_until("the kernel has let go of the file", || mount.inodes() == 1);
    assert!(fill(&mount.path("second"), &piece) > accepted / 100 * 98);
}

#[test]
fn df_shows_the_space_of_a_file_as_soon_as_it_is_deleted() {
    let mount = pool_on_disks(24);
    let accepted = fill(&mount.path("large"), &noise(1, MIB));
    fs::remove_file(mount.path("large")).unwrap();
    let mut usage = rustix::fs::statvfs(mount.path("")).unwrap();
    // Without a pause, to be ahead of the commit.
    let started = std::time::Instant::now();
    while usage.f_files - usage.f_ffree > 1 {
        assert!(started.elapsed() < TIMEOUT, "the kernel keeps the file");
        usage = rustix::fs::statvfs(mount.path("")).unwrap();
    }
    assert!((usage.f_bavail * usage.f_frsize) as usize > accepted / 100 * 95);
}

fn assert_df_recovers(mount: &Rig, empty_bytes: usize) {
    mount.shell("find . -mindepth 1 -delete");
    wait_until("df shows an empty pool", || {
        mount.free_bytes() > empty_bytes / 100 * 98
    });
}

#[test]
fn df_recovers_from_a_pool_that_has_refused_many_files() {
    let mount = pool_on_disks(24);
    let empty_bytes = mount.free_bytes();
    let refused = (0..).filter(|number| annotate(&mount.path(number.to_string())).is_err());
    assert_eq!(refused.take(30).count(), 30);
    assert_df_recovers(&mount, empty_bytes);
}

#[test]
fn df_recovers_from_a_few_large_records() {
    let mount = pool_on_disks(64);
    let empty_bytes = mount.free_bytes();
    (0..200).for_each(|number| annotate(&mount.path(number.to_string())).unwrap());
    assert_df_recovers(&mount, empty_bytes);
}

#[test]
fn allocated_space_can_be_written_and_freed_on_a_full_pool() {
    let mount = small_pool();
    let file = File::create(mount.path("allocated")).unwrap();
    let mut data = noise(2, 20 * MIB);
    rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, data.len() as u64).unwrap();
    fill(&mount.path("filler"), &noise(3, MIB));
    file.write_all_at(&data, 0).unwrap();
    data.truncate(10 * MIB + 5);
    file.set_len(data.len() as u64).unwrap();
    fs::write(mount.path("in the freed half"), &data[..5 * MIB]).unwrap();
    drop(file);
    mount.remount();
    assert!(fs::read(mount.path("allocated")).unwrap() == data);
}

fn small_file(number: u64) -> Vec<u8> {
    noise(number, 16 << 10)
}

/// Fills the pool with small files and deletes every other one. Returns how many it made.
fn fragment(mount: &Rig) -> u64 {
    let store = |number: &u64| fs::write(mount.path(number.to_string()), small_file(*number));
    let files = (0..).take_while(|number| store(number).is_ok()).count() as u64;
    for number in (0..files).step_by(2) {
        fs::remove_file(mount.path(number.to_string())).unwrap();
    }
    files
}

#[test]
fn no_writer_is_refused_the_room_that_another_has_packed() {
    let mount = pool_on_disks(40);
    fragment(&mount);
    std::thread::scope(|scope| {
        for path in (0..8).map(|number| mount.path(format!("large {number}"))) {
            scope.spawn(move || {
                fill(&path, &noise(0, 32 << 10));
                assert!(free_bytes(&path) < 12 * MIB as u64);
            });
        }
    });
}

#[test]
fn a_large_file_gets_the_gaps_between_small_ones() {
    let mount = pool_on_disks(40);
    let files = fragment(&mount);
    let describe = "stat -c '%n %i %s %b %y %z' *[13579] | cksum";
    let before = mount.shell(describe);
    mount.remount();
    let (promised, piece) = (mount.free_bytes(), noise(0, MIB));
    assert!(promised > 20 * MIB, "{files} files left {promised} bytes");
    let accepted = fill(&mount.path("large"), &piece);
    assert!(accepted > promised / 100 * 95, "{accepted} of {promised}");
    mount.while_unmounted(|pool| {
        for entry in [0, 3]
            .iter()
            .flat_map(|index| fs::read_dir(&pool.backends[*index]).unwrap())
        {
            fs::remove_file(entry.unwrap().path()).unwrap();
        }
    });
    assert!(mount.shell(describe) == before);
    for number in (1..files).step_by(2) {
        assert!(fs::read(mount.path(number.to_string())).unwrap() == small_file(number));
    }
    let large = fs::read(mount.path("large")).unwrap();
    assert!(large.len() == accepted && large.chunks(MIB).all(|part| piece.starts_with(part)));
}
