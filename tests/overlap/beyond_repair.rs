//! Rebuilding while a file is damaged beyond repair.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::common::{start, uncache, wait_until};
use crate::disk::Host;
use crate::rig::{MIB, Rig};

const PAGE_BYTES: usize = 4096;

/// A 2+1 pool that has lost backend 2, and some pages of backend 0.
fn damaged_and_degraded() -> Rig {
    let mut rig = Rig::mounted(Host::Tmpfs, &[24; 3], 3);
    rig.write("file", MIB);
    rig.pool.unmount();
    let segment = rig.backend(0).join("segment.00000000");
    let segment = File::options().write(true).open(segment).unwrap();
    segment.write_all_at(&[7; 128 << 10], 64 << 10).unwrap();
    rig.pool.lose(2);
    rig.pool.mount();
    rig
}

/// The pages that cannot be read. The others must be right.
fn lost_pages(rig: &Rig) -> Vec<usize> {
    let (file, mut page) = (File::open(rig.pool.path("file")).unwrap(), [0; PAGE_BYTES]);
    uncache(&file);
    let is_lost = |number: &usize| {
        let read = file.read_exact_at(&mut page, (number * PAGE_BYTES) as u64);
        assert!(read.is_err() || rig.files["file"][number * PAGE_BYTES..].starts_with(&page));
        read.is_err()
    };
    (0..MIB / PAGE_BYTES).filter(is_lost).collect()
}

#[test]
fn a_rebuild_that_ends_in_the_background_gives_the_intact_blocks_their_parity_back() {
    let rig = damaged_and_degraded();
    let rebuild = start(
        rig.pool
            .command("rebuild", &["--rate", "1K"])
            .arg(&rig.pool.mountpoint),
    );
    wait_until("it has begun", || {
        rig.pool.status()["backends"][2]["state"] == "rebuilding"
    });
    rebuild.process.signal(Signal::INT);
    rebuild.finish().exits(1).says("interrupted");
    wait_until("blocks have moved", || {
        rig.pool.json("stats")["fresh_bytes"].as_u64() > Some(0)
    });
    let lost = lost_pages(&rig);
    assert!(!lost.is_empty());
    rig.pool.unmount();
    rig.pool.lose(1);
    rig.pool.mount();
    // A block with a lost page stays where it is.
    let block_pages = rig.pool.status()["block_size"].as_u64().unwrap() as usize / PAGE_BYTES;
    let is_damaged = |page: &usize| {
        lost.iter()
            .any(|own| own / block_pages == page / block_pages)
    };
    let now = lost_pages(&rig);
    assert!(now.iter().all(is_damaged), "{now:?} after {lost:?}");
}

#[test]
fn a_new_disk_is_not_blamed_for_what_could_not_be_rebuilt() {
    let mut rig = damaged_and_degraded();
    let [bad, new] = [0, 2].map(|disk| format!("--replace {}", rig.backend(disk).display()));
    let check = |rig: &Rig| {
        let advice = rig.pool.online("status", &[]).prints(&bad).stdout;
        assert!(!advice.contains(&new), "{advice}");
        assert_eq!(rig.pool.status()["backends"][2]["checksum_errors"], 0);
    };
    rig.pool.online("rebuild", &[]).exits(4);
    for _ in 0..2 {
        assert!(!lost_pages(&rig).is_empty());
        rig.pool.online("scrub", &[]).exits(4);
        check(&rig);
        rig.pool.unmount();
        rig.pool.mount();
    }
    rig.remove("file");
    rig.pool.wait_until_no_file_is_damaged();
    rig.pool.online("scrub", &[]).succeeds();
    check(&rig);
}
