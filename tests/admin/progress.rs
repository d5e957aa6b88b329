//! Long work, and the rates that are shown.

use std::time::{Duration, Instant};

use kit::{MIB, Rig, Running, wait_until};
use rustix::process::Signal;

use crate::pools::{pool_with_a_file, rot};

fn done_bytes(rig: &Rig) -> u64 {
    rig.status()["progress"]["done_bytes"].as_u64().unwrap_or(0)
}

/// The bytes that a scrub checks, and those that it skips because an interrupted scrub checked them.
pub fn scrub(rig: &Rig, flags: &[&str]) -> [u64; 2] {
    let outcome = rig.online("scrub", &[flags, &["--json"]].concat());
    let report = outcome.succeeds().json();
    ["checked_bytes", "earlier_bytes"].map(|name| report[name].as_u64().unwrap())
}

/// Returns once it has checked its first batch of stripes, or is about to.
pub fn start_scrub(rig: &Rig, rate: &str) -> Running {
    let slow = rig.start_online("scrub", &["--rate", rate]);
    wait_until("the scrub has begun", || {
        rig.status()["progress"]["task"] == "scrub"
    });
    slow
}

pub fn interrupt_a_scrub(rig: &Rig) {
    let slow = start_scrub(rig, "1M");
    slow.process.signal(Signal::INT);
    slow.finish().exits(1).says("goes on");
}

#[test]
fn an_interrupted_scrub_goes_on_where_it_was() {
    let rig = pool_with_a_file();
    let [whole, _] = scrub(&rig, &[]);
    interrupt_a_scrub(&rig);
    rig.remount();
    let [rest, earlier] = scrub(&rig, &[]);
    assert!(
        earlier > 8 * MIB as u64 && (rest + earlier).abs_diff(whole) < MIB as u64,
        "{rest} and {earlier} of {whole}"
    );
    assert_eq!(scrub(&rig, &[])[1], 0);
    interrupt_a_scrub(&rig);
    assert_eq!(scrub(&rig, &["--from-start"])[1], 0);
}

#[test]
fn a_scrub_does_not_skip_a_backend_that_was_away_for_its_first_part() {
    for is_interrupted in [true, false] {
        let mut rig = pool_with_a_file();
        rig.unmount();
        rot(&rig, 2);
        rig.mount_without(&[2], &[]);
        if is_interrupted {
            interrupt_a_scrub(&rig);
            rig.remount();
            assert_eq!(scrub(&rig, &[])[1], 0);
        } else {
            let slow = start_scrub(&rig, "6M");
            rig.online("rebuild", &["--onto", rig.name(2)]).succeeds();
            if slow.has_ended() {
                // On a machine that stalls, the backend may be too late for this scrub.
                scrub(&rig, &[]);
            }
            slow.finish().succeeds();
        }
        rig.unmount();
        rig.mount_without(&[0, 1], &[]);
        rig.verify();
    }
}

#[test]
fn a_scrub_leaves_a_rebuild_its_rate() {
    let rig = pool_with_a_file();
    rig.lose(0);
    let started = Instant::now();
    let slow = rig.start_online("rebuild", &["--rate", "2M"]);
    wait_until("the rebuild has begun", || done_bytes(&rig) > 0);
    rig.online("scrub", &[]).succeeds();
    // However fast the machine is, the column's 6 MiB take this long.
    assert!(started.elapsed() >= Duration::from_secs(3));
    slow.finish().succeeds();
}

#[test]
fn stats_count_reads_and_each_backend() {
    let rig = pool_with_a_file();
    rig.verify();
    // Whole blocks, since one that a commit finds half written is read and written again.
    rig.bash("dd if=/dev/urandom of=mnt/more bs=1M count=6 iflag=fullblock conv=fsync")
        .succeeds();
    let stats = rig.json("stats");
    let sum = |name: &str| -> u64 {
        stats["backends"]
            .as_array()
            .unwrap()
            .iter()
            .map(|own| own[name].as_u64().unwrap())
            .sum()
    };
    assert_eq!(stats["read_bytes"].as_u64().unwrap() >> 20, 24);
    assert!(
        (24..26).contains(&(sum("read_bytes") >> 20))
            && (9..12).contains(&(sum("written_bytes") >> 20)),
        "{stats}"
    );
    rig.bash("mubfs stats --watch mnt | head -n 9")
        .prints("READ/s")
        .prints("WRITTEN/s")
        .prints(rig.name(5));
}
