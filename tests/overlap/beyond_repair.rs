//! Rebuilding and zeroing while a file is damaged beyond repair.

use std::fs::File;
use std::os::unix::fs::FileExt;

use kit::{Host, MIB, PAGE_BYTES, Rig, wait_until};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use rustix::process::Signal;

/// A 2+1 pool that has lost backend 2, and some pages of backend 0.
fn damaged_and_degraded() -> Rig {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[24; 3], 3);
    rig.write_unsynced("file", MIB);
    rig.unmount();
    rig.deface(0, 64 << 10, &[7; 128 << 10]);
    rig.lose(2);
    rig.mount();
    rig
}

#[test]
fn a_rebuild_that_ends_in_the_background_gives_the_intact_blocks_their_parity_back() {
    let rig = damaged_and_degraded();
    let rebuild = rig.start_online("rebuild", &["--rate", "1K"]);
    wait_until("it has begun", || {
        rig.status()["backends"][2]["state"] == "rebuilding"
    });
    rebuild.process.signal(Signal::INT);
    rebuild.finish().exits(1).says("interrupted");
    wait_until("blocks have moved", || {
        rig.json("stats")["fresh_bytes"].as_u64() > Some(0)
    });
    let lost = rig.unreadable_pages("file");
    assert!(!lost.is_empty());
    rig.unmount();
    rig.lose(1);
    rig.mount();
    // A block with a lost page stays where it is.
    let block_pages = rig.status()["block_size"].as_u64().unwrap() as usize / PAGE_BYTES;
    let is_damaged = |page: &usize| {
        lost.iter()
            .any(|own| own / block_pages == page / block_pages)
    };
    let now = rig.unreadable_pages("file");
    assert!(now.iter().all(is_damaged), "{now:?} after {lost:?}");
}

#[test]
fn a_new_disk_is_not_blamed_for_what_could_not_be_rebuilt() {
    let mut rig = damaged_and_degraded();
    let [bad, new] = [0, 2].map(|disk| format!("--replace {}", rig.backend_on(disk).display()));
    let check = |rig: &Rig| {
        let advice = rig.online("status", &[]).prints(&bad).stdout;
        assert!(!advice.contains(&new), "{advice}");
        assert_eq!(rig.status()["backends"][2]["checksum_errors"], 0);
    };
    rig.online("rebuild", &[]).exits(4);
    for _ in 0..2 {
        assert!(!rig.unreadable_pages("file").is_empty());
        rig.online("scrub", &[]).exits(4);
        check(&rig);
        rig.remount();
    }
    rig.remove("file");
    rig.wait_until_no_file_is_damaged();
    rig.online("scrub", &[]).succeeds();
    check(&rig);
}

#[test]
fn zeroing_changes_nothing_if_it_would_have_to_move_a_lost_page() {
    for mode in [FallocateFlags::PUNCH_HOLE, FallocateFlags::ZERO_RANGE] {
        let mut rig = Rig::mounted(6, &[]);
        rig.write("file", MIB);
        rig.unmount();
        // The third block of each backend, after the header and the checksums.
        (0..6).for_each(|index| rig.deface(index, (12 + 64) << 10, &[7; 32 << 10]));
        rig.mount();
        rig.take_snapshot("before");
        let lost = rig.unreadable_pages("file");
        let block_pages = rig.status()["block_size"].as_u64().unwrap() as usize / PAGE_BYTES;
        let starts_lost_block =
            |page: &&usize| page.is_multiple_of(block_pages) && !lost.contains(&(**page - 1));
        let first = *lost.iter().find(starts_lost_block).unwrap();
        assert!(lost.contains(&(first + 1)));
        // An intact page, and the first of that block. The second is lost too, and would have to move.
        let start = (first - 1) * PAGE_BYTES;
        let file = File::options().write(true).open(rig.path("file")).unwrap();
        let flags = mode | FallocateFlags::KEEP_SIZE;
        let outcome = fallocate(&file, flags, start as u64, 2 * PAGE_BYTES as u64);
        assert_eq!(outcome, Err(Errno::IO));
        drop(file);
        rig.remount();
        let (file, mut found) = (File::open(rig.path("file")).unwrap(), [0; PAGE_BYTES]);
        file.read_exact_at(&mut found, start as u64).unwrap();
        assert!(found == rig.files["file"][start..][..PAGE_BYTES]);
    }
}
