//! Rebuilding while a file is damaged beyond repair.

use kit::{Host, MIB, PAGE_BYTES, Rig, wait_until};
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
