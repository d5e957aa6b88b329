//! That the kernel's size, pages and holes agree with the daemon's, in races and after errors.

use std::fs::{self, File};
use std::io::{IoSlice, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use kit::{
    MIB, Mapping, Rig, SetOnDrop, damage_marked_pages, noise, read_uncached, uncache, wait_until,
};
use rustix::fs::{Advice, FallocateFlags, OFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use crate::data::{open, size_and_allocated};
use crate::full::fill;
use crate::pools::{mounted, small_pool};

const PAGE: usize = 4096;
const BLOCK: usize = 32 << 10;
/// By default the kernel waits for each request of a direct write. With `async_dio` it does not.
const DIRECT_OPTIONS: [&str; 2] = ["", "async_dio"];
const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

/// Runs `work` while two threads repeat `step`.
fn beside(step: impl Fn() + Sync, work: impl FnOnce()) {
    let stopped = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = SetOnDrop(&stopped);
        for _ in 0..2 {
            scope.spawn(|| {
                while !stopped.load(Ordering::Relaxed) {
                    step();
                }
            });
        }
        work();
    });
}

/// The kernel sends a direct write from such memory in parts of exactly one MiB.
fn from_page_start(memory: &[u8]) -> &[u8] {
    &memory[memory.as_ptr().align_offset(PAGE)..]
}

/// The total and the free bytes that `df` shows.
fn df(mount: &Rig) -> (u64, u64) {
    let usage = rustix::fs::statvfs(mount.path("")).unwrap();
    let unit = usage.f_frsize;
    (usage.f_blocks * unit, usage.f_bavail * unit)
}

#[test]
fn readers_keep_no_old_pages_after_asynchronous_direct_writes() {
    for options in DIRECT_OPTIONS {
        overwrite_beside_readers(&mounted(options));
    }
}

fn overwrite_beside_readers(mount: &Rig) {
    let path = mount.path("file");
    fs::write(&path, vec![0; 10 * MIB]).unwrap();
    let read = || fs::read(&path).unwrap();
    let overwrite = || {
        for byte in 1..=6 {
            mount.shell(&format!(
                "fio --name=file --filename=file --size=10m --rw=write --bs=640k --direct=1 \
                 --ioengine=libaio --iodepth=8 --invalidate=0 --buffer_pattern={byte:#04x}"
            ));
            let stale = read().into_iter().filter(|found| *found != byte).count();
            assert_eq!(stale, 0, "old bytes after round {byte}");
        }
    };
    beside(|| drop(read()), overwrite);
}

#[test]
fn a_fallocate_that_runs_out_of_room_changes_nothing() {
    let mount = small_pool();
    // `df` counts the pages that these leave free in their blocks, which no large file can use.
    for number in 0..200 {
        fs::write(mount.path(format!("small{number}")), [1; 5 * PAGE]).unwrap();
    }
    for (name, mode) in [
        ("allocated", FallocateFlags::empty()),
        ("zeroed", FallocateFlags::ZERO_RANGE),
    ] {
        let mut expected = noise(1, BLOCK + 100);
        let mut file = open(&mount, name, OFlags::APPEND);
        file.write_all(&expected).unwrap();
        file.sync_all().unwrap();
        let (before, (_, free_bytes)) = (size_and_allocated(&file), df(&mount));
        let length = free_bytes - MIB as u64 / 2;
        let allocate = || assert_eq!(fallocate(&file, mode, 0, length), Err(Errno::NOSPC));
        let look = || {
            size_and_allocated(&file);
            std::thread::yield_now();
        };
        beside(look, allocate);

        assert_eq!(size_and_allocated(&file), before);
        assert!(df(&mount).1 > free_bytes / 10 * 9, "the pool stays full");
        file.write_all(b"appended").unwrap();
        expected.extend(b"appended");
        assert!(fs::read(mount.path(name)).unwrap() == expected);
        assert!(read_uncached(&mount.path(name)).unwrap() == expected);
    }
}

#[test]
fn a_short_write_leaves_the_size_that_it_reports() {
    let mount = small_pool();
    let (data, mut sizes) = (noise(1, 16 * MIB), Vec::new());
    let filler_bytes = fill(&mount.path("filler"), &data[..MIB]);
    let cases = [("cached", OFlags::empty()), ("direct", OFlags::DIRECT)];
    for (step, (name, flags)) in (1..).zip(cases) {
        let filler = open(&mount, "filler", OFlags::empty());
        let kept_bytes = filler_bytes - step * 5 * MIB / 2;
        filler.set_len(kept_bytes as u64).unwrap();
        let written = open(&mount, name, flags).write(&data).unwrap();
        assert!((1..data.len()).contains(&written));
        assert!(fs::read(mount.path(name)).unwrap() == data[..written]);
        sizes.push((name, written));
    }
    mount.remount();
    for (name, written) in sizes {
        assert!(fs::read(mount.path(name)).unwrap() == data[..written]);
    }
}

#[test]
fn under_async_dio_a_direct_write_that_does_not_fit_fails_and_leaves_the_size() {
    let mut mount = small_pool();
    mount.remount_with("async_dio");
    let data = noise(1, 16 * MIB);
    let filler_bytes = fill(&mount.path("filler"), &data[..MIB]);
    let filler = open(&mount, "filler", OFlags::empty());
    filler.set_len((filler_bytes - MIB / 2) as u64).unwrap();
    let file = open(&mount, "file", OFlags::DIRECT | OFlags::APPEND);
    let data = from_page_start(&data);
    for length in [MIB, 8 * MIB] {
        assert_eq!(rustix::io::write(&file, &data[..length]), Err(Errno::NOSPC));
    }
    assert_eq!(rustix::io::write(&file, b"appended"), Ok(8));
    assert_eq!(read_uncached(&mount.path("file")).unwrap(), b"appended");
}

/// A mount whose `file` has a MiB of ones, and then a MiB that is beyond repair.
fn half_damaged(options: &'static str) -> Rig {
    let mount = mounted(options);
    fs::write(mount.path("file"), [[1; MIB], [0xA5; MIB]].concat()).unwrap();
    mount.while_unmounted(|pool| {
        // With no redundancy left, a flipped byte loses its page.
        (0..2).for_each(|number| pool.lose(number));
        (pool.backends[2..].iter()).for_each(|backend| damage_marked_pages(backend, 0xA5));
    });
    mount
}

#[test]
fn a_punch_zeroing_or_truncation_that_meets_damage_changes_nothing() {
    let mount = half_damaged("");
    let file = open(&mount, "file", OFlags::empty());
    let start_is_intact = || {
        let mut start = [0; 2 * BLOCK];
        file.read_exact_at(&mut start, 0).unwrap();
        start == [1; 2 * BLOCK]
    };
    let (before, damaged_offset) = (size_and_allocated(&file), 3 * MIB as u64 / 2 + 5);
    for mode in [PUNCH, FallocateFlags::ZERO_RANGE] {
        let outcome = fallocate(&file, mode, 100, damaged_offset - 100);
        assert_eq!(outcome, Err(Errno::IO));
        assert!(start_is_intact());
        uncache(&file);
        assert!(start_is_intact(), "the kernel's pages were stale");
    }
    assert_eq!(rustix::fs::ftruncate(&file, damaged_offset), Err(Errno::IO));
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    assert_eq!(size_and_allocated(&file), before);
}

/// The kernel drops no pages after a write that has failed.
#[test]
fn under_async_dio_readers_keep_no_old_pages_of_a_write_that_fails_in_a_later_part() {
    const WATCHED_BYTES: usize = MIB / 2;
    let mount = half_damaged("async_dio");
    let [cached, direct] = [OFlags::empty(), OFlags::DIRECT].map(|own| open(&mount, "file", own));
    let read = || {
        let mut start = vec![0; WATCHED_BYTES];
        cached.read_exact_at(&mut start, 0).unwrap();
        start
    };
    // Readahead would meet the damage.
    rustix::fs::fadvise(&cached, 0, None, Advice::Random).unwrap();
    let overwrite = || {
        for byte in 2..100 {
            let memory = vec![byte; 2 * MIB];
            let ends_in_damage = &from_page_start(&memory)[..3 * MIB / 2 + 5];
            direct.write_at(ends_in_damage, 0).unwrap_err();
            assert!(read() == [byte; WATCHED_BYTES], "round {byte}");
        }
    };
    beside(|| drop(read()), overwrite);
}

#[test]
fn under_async_dio_the_attributes_show_a_write_once_it_has_ended() {
    let mount = mounted("async_dio");
    let file = open(&mount, "file", OFlags::empty());
    let allocated_bytes = || size_and_allocated(&file).1;
    let fill_holes = || {
        for _ in 0..5 {
            file.set_len(0).unwrap();
            file.set_len(8 * MIB as u64).unwrap();
            mount.shell(
                "fio --name=file --filename=file --size=8m --rw=write --bs=1m --direct=1 \
                 --ioengine=libaio --iodepth=8 --invalidate=0 --fallocate=none",
            );
            assert_eq!(allocated_bytes(), 8 * MIB as u64);
        }
    };
    beside(|| _ = allocated_bytes(), fill_holes);
}

#[test]
fn a_lost_write_fails_the_next_sync_and_not_a_truncation() {
    let mount = half_damaged("sync");
    let file = open(&mount, "file", OFlags::empty());
    let damaged_offset = 3 * MIB / 2;
    // From a constant that is not paged in, the kernel would write a part of the page, which is refused.
    let (mapping, page) = (Mapping::of(&file), noise(2, PAGE));
    // The write is lost, but leaves its page in the cache for the mapping, until the kernel drops it.
    wait_until("the page is mapped", || {
        (file.write_all_at(&page, damaged_offset as u64)).unwrap_err();
        mapping.pin(damaged_offset)
    });
    mapping.store(damaged_offset, b"lost");
    drop(mapping);
    file.set_len(3 * MIB as u64).unwrap();
    assert_eq!(rustix::fs::fsync(&file), Err(Errno::IO));
    assert_eq!(size_and_allocated(&file).0, 3 * MIB as u64);
}

#[test]
fn copies_have_what_was_stored_through_a_live_mapping() {
    let mount = mounted("");
    // A page that a reader has cached is stored to with no request at all.
    for (name, prelude) in [
        ("new", "true"),
        ("read", "cksum read"),
        ("sought", "cp sought c"),
    ] {
        let file = open(&mount, name, OFlags::empty());
        file.set_len(4 * MIB as u64).unwrap();
        mount.shell(prelude);
        let (mapping, mut expected) = (Mapping::of(&file), vec![0; 4 * MIB]);
        // Closing it later, here or in a child, would have the kernel send its pages.
        drop(file);
        for offset in [5, 3 * MIB] {
            mapping.store(offset, b"stored");
            expected[offset..][..6].copy_from_slice(b"stored");
        }
        let blocks = mount.path(name).metadata().unwrap().blocks();
        mount.shell(&format!("cp {name} copy"));
        assert!(fs::read(mount.path("copy")).unwrap() == expected, "{name}");
        assert!(blocks > 0, "tar would see one hole");
    }
}

#[test]
fn a_page_that_a_punch_leaves_in_the_cache_is_no_hole() {
    let mount = mounted("");
    let mut file = open(&mount, "file", OFlags::empty());
    file.write_all(&[1; BLOCK + 100]).unwrap();
    fs::read(mount.path("file")).unwrap();
    fallocate(&file, PUNCH, 0, BLOCK as u64 + 100).unwrap();
    let mapping = Mapping::of(&file);
    mapping.store(BLOCK, b"stored");
    assert!(seek(&file, SeekFrom::Data(0)).unwrap() <= BLOCK as u64);
}

#[test]
fn holes_survive_copying_and_return_when_the_kernel_drops_them() {
    let mount = mounted("");
    let file = open(&mount, "sparse", OFlags::empty());
    let (data, offsets) = (noise(1, 2 * MIB), [0, 1 << 30, 1 << 39]);
    for offset in offsets {
        file.write_all_at(&data, offset).unwrap();
    }
    uncache(&file);
    mount.shell("cp sparse copy");
    let (copy, mut found) = (open(&mount, "copy", OFlags::empty()), vec![1; data.len()]);
    assert_eq!(size_and_allocated(&copy), size_and_allocated(&file));
    copy.read_exact_at(&mut found, offsets[2]).unwrap();
    assert!(found == data);

    let hole = data.len() as u64;
    assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(hole));
    file.read_exact_at(&mut found, hole).unwrap();
    assert!(found == vec![0; data.len()]);
    // Readahead that is still on its way can reach the daemon after the first punch or truncation.
    // The kernel waits for it before that call returns, so the second meets none.
    for _ in 0..2 {
        fallocate(&file, PUNCH, hole, 64 * MIB as u64).unwrap();
    }
    assert_eq!(seek(&file, SeekFrom::Data(hole)), Ok(offsets[1]));
    file.read_exact_at(&mut found, hole).unwrap();
    for _ in 0..2 {
        file.set_len(hole).unwrap();
        file.set_len(1 << 30).unwrap();
    }
    assert_eq!(seek(&file, SeekFrom::Data(hole)), Err(Errno::NXIO));
}

#[test]
fn the_total_in_df_is_steady_while_a_large_file_is_written_and_deleted() {
    let mount = small_pool();
    let (total_bytes, _) = df(&mount);
    let largest_change = AtomicUsize::new(0);
    let watch = || {
        largest_change.fetch_max(
            df(&mount).0.abs_diff(total_bytes) as usize,
            Ordering::Relaxed,
        );
    };
    beside(watch, || {
        mount.shell("dd if=/dev/zero of=large bs=1M count=190 conv=fsync; rm large");
        let disk = || rustix::fs::statvfs(&mount.disks[0].path).unwrap();
        wait_until("the disks have their space back", || {
            disk().f_bfree > disk().f_blocks / 4 * 3
        });
    });
    let largest_change = largest_change.into_inner();
    assert!(largest_change <= 4 * MIB, "it moved by {largest_change}");
}

/// Has `write` overwrite a file with one byte after another, beside commits, until a crash.
fn crash_while_overwriting(mount: &Rig, write: impl Fn(&File, u8) -> bool + Sync) {
    let file = open(mount, "file", OFlags::DIRECT);
    let directory = File::open(mount.path("")).unwrap();
    let rounds = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        scope.spawn(|| while write(&file, rounds.fetch_add(1, Ordering::Relaxed) as u8) {});
        wait_until("the file is being overwritten", || {
            directory.sync_all().unwrap();
            rounds.load(Ordering::Relaxed) > 2
        });
        directory.sync_all().unwrap();
        mount.kill();
    });
    drop((file, directory));
    mount.crash();
}

#[test]
fn a_crash_tears_no_page_of_a_direct_write_from_unaligned_memory() {
    let mount = mounted("");
    for piece_bytes in [8 * MIB, 3000].repeat(4) {
        crash_while_overwriting(&mount, |file, byte| {
            let memory = vec![byte; 8 * MIB + PAGE];
            let unaligned = &memory[(memory.as_ptr().align_offset(PAGE) + 100) % PAGE..];
            let pieces = unaligned[..8 * MIB].chunks(piece_bytes).take(1024);
            let pieces: Vec<_> = pieces.map(IoSlice::new).collect();
            rustix::io::pwritev(file, &pieces, 0).is_ok()
        });
        let contents = fs::read(mount.path("file")).unwrap();
        let is_torn = |page: &[u8]| page.iter().any(|byte| *byte != page[0]);
        assert!(contents.len() >= 1024 * 3000);
        assert_eq!(contents.chunks(PAGE).position(is_torn), None);
    }
}

#[test]
fn synchronous_direct_writes_are_whole_and_durable_however_they_are_sent() {
    for options in DIRECT_OPTIONS {
        crash_after_synchronous_writes(&mounted(options));
    }
}

fn crash_after_synchronous_writes(mount: &Rig) {
    let (data, flags) = (noise(1, 3 * MIB + 777), OFlags::DIRECT | OFlags::DSYNC);
    let written = open(mount, "unaligned", flags).write(&data[1..]).unwrap();
    assert_eq!(written, data.len() - 1);
    mount.crash();
    assert!(fs::read(mount.path("unaligned")).unwrap() == data[1..]);

    mount.shell(
        "fio --name=file --filename=unaligned --size=1m --rw=write --bs=256k --direct=1 \
         --sync=dsync --ioengine=libaio --iodepth=4 --buffer_pattern=0x07",
    );
    mount.crash();
    assert!(fs::read(mount.path("unaligned")).unwrap()[..MIB] == [7; MIB]);
}
