//! Running many seeds, and checking that together they reach every kind of event.

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::machine::Coverage;
use crate::rig::{LAYOUTS, WIDE_LAYOUTS};
use crate::run::{Family, simulate};

const USUAL_SEEDS: Range<u64> = 0..1000;
const USUAL_RESHAPING_SEEDS: Range<u64> = 0..500;
const USUAL_SNAPSHOT_SEEDS: Range<u64> = 0..400;
const USUAL_ENCRYPTED_SEEDS: Range<u64> = 0..300;
const USUAL_SWAPPING_SEEDS: Range<u64> = 0..120;
/// A run stops after this many failures.
const MAX_FAILURES: usize = 10;

/// An event that is only a phase's name counts the backend calls that succeeded in that phase.
const EXPECTED_EVENTS: &[&str] = &[
    "crash in Format",
    "crash in Recovery",
    "crash in Completion",
    "crash in Membership",
    "crash in Join",
    "crash in FreshWrite",
    "crash in Commit",
    "crash in Fold",
    "crash in Sweep",
    "crash in Repair",
    "crash in Settle",
    "crash in Import",
    "crash in Space",
    "crash in Audit",
    "crash in all folds",
    "crash at superblock",
    "crash at log",
    "crash at segment",
    "crash at metadata",
    "crash at parity",
    "crash at directory",
    "kill",
    "power loss",
    "torn superblock",
    "torn log",
    "torn segment",
    "torn metadata",
    "torn segment mended",
    "Completion",
    "written ahead",
    "direct write",
    "old page at hand",
    "fetched ahead",
    "spread by the owner",
    "spread by a stand-in",
    "block left to the daemon",
    "fetched from a peer",
    "frame assembled",
    "frame refused",
    "parcel Lost",
    "parcel Corrupted",
    "parcel Unacknowledged",
    "parcel Late",
    "parcel Forgotten",
    "order to Copy",
    "order to Shares",
    "order to Decode",
    "order left undone",
    "order with a supplied helper",
    "index loaded",
    "index resumed",
    "index resumed with the logs",
    "journal cut short",
    "older index put back",
    "frame dropped",
    "frame previewed",
    "Join",
    "Import",
    "Repair",
    "repair from shares",
    "failed Read",
    "failed Write",
    "failed Sync",
    "failed Arrange",
    "passing read error in Fold",
    "passing read error in Sweep",
    "passing read error in Recovery",
    "passing read error in Repair",
    "read errors under load",
    "read errors beside faults",
    "log cut short by a read error",
    "bad sector read",
    "bad sector rewritten",
    "partial write refused in Repair",
    "partial write refused in FreshWrite",
    "bad sector in superblock",
    "bad sector in log",
    "bad sector in segment",
    "bad sector in metadata",
    "bad sector in parity",
    "bad sectors under load",
    "suspects stored",
    "health put to the test",
    "Lost write",
    "Misdirected write",
    "disk full",
    "fallocate unsupported",
    "log replaced by a copy",
    "segment replaced by a copy",
    "pool full",
    "copy emptied",
    "blocks packed",
    "range allocated",
    "space accounted for",
    "drive filled by others",
    "column without data",
    "drive Moved",
    "drive Unplugged",
    "directory emptied",
    "directory put back",
    "superblock rotted",
    "superblock cut short",
    "superblock deleted",
    "log rotted",
    "log cut short",
    "log deleted",
    "segment rotted",
    "segment cut short",
    "segment deleted",
    "metadata rotted",
    "metadata cut short",
    "metadata deleted",
    "parity rotted",
    "parity cut short",
    "parity deleted",
    "sweep Advanced",
    "sweep NotDue",
    "sweep Stuck",
    "superblock put back",
    "log put back",
    "segment put back",
    "scrub that repaired",
    "rebuild",
    "rebuild under load",
    "replacement",
    "read-only mount",
    "salvage of all",
    "salvage of a part",
    "pool stopped",
    "slow call",
    "pause outwaited",
    "drive reset",
    "timeout in Commit",
    "timeout in FreshWrite",
    "timeout in Membership",
    "timeout in Recovery",
    "timeout in Fold",
    "timeout in Space",
    "drive vanished in Commit",
    "drive vanished in Membership",
    "error in an outage",
    "resumed after an outage",
    "crash around an outage",
    "beyond r",
    "mount refused",
    "pages lost",
    "write reported lost",
];

/// What the runs that reshape reach besides.
const RESHAPING_EVENTS: &[&str] = &[
    "reshape begun",
    "reshape refused",
    "reshape failed",
    "reshape among interruptions",
    "reshape finished",
    "log lent",
    "crash in Flag",
    "crash in Erase",
    "blocks packed",
];

/// What the runs with snapshots reach besides.
const SNAPSHOT_EVENTS: &[&str] = &[
    "snapshot taken",
    "snapshot deleted",
    "rolled back",
    "crash in a rollback",
    "damage named in a snapshot",
    "nothing left",
    "metadata full",
    "copy emptied",
    "copy emptied on full drives",
    "reshape finished",
    "blocks packed",
    "pool full",
    "salvage of all",
    "error in an outage",
];

/// What the runs with encryption reach besides.
const ENCRYPTED_EVENTS: &[&str] = &[
    "converted",
    "key changed",
    "scrub without the key",
    "searched for clear bytes",
    "old page at hand",
    "spread by the owner",
    "written ahead",
    "rolled back",
    "reshape finished",
    "salvage of all",
];

/// What the runs that swap drives reach besides.
const SWAPPING_EVENTS: &[&str] = &[
    "taken offline",
    "brought online",
    "not ready to come online",
    "spare used",
    "spare without its label",
    "spare during a reshape",
    "crash in a takeover",
];

/// The seeds in `MUBFS_SEEDS`, which is one number or a range such as `0..20000`.
fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("MUBFS_SEEDS").ok()?;
    let number = |text: &str| text.parse().expect("MUBFS_SEEDS is N or FIRST..END");
    Some(match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

fn run_all(seeds: Range<u64>, test: &str, simulate: &(dyn Fn(u64) -> Coverage + Sync)) -> Coverage {
    let next = AtomicU64::new(seeds.start);
    let (total, failures) = (Mutex::new(Coverage::new()), Mutex::new(Vec::new()));
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
            && failures.lock().len() < MAX_FAILURES
        {
            let Ok(coverage) = std::panic::catch_unwind(AssertUnwindSafe(|| simulate(seed))) else {
                eprintln!(
                    "seed {seed} failed; replay it with \
                     MUBFS_SEEDS={seed} RUST_LOG=info cargo test --test simulator {test}"
                );
                failures.lock().push(seed);
                continue;
            };
            for (event, count) in coverage {
                *total.lock().entry(event).or_default() += count;
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    assert_eq!(*failures.lock(), [0u64; 0], "these seeds failed");
    total.into_inner()
}

fn check_seeds(usual: Range<u64>, family: Family, expected: &[&str]) {
    let test = match family {
        Family::Plain => "every_seed",
        Family::Reshaping => "every_reshaping",
        Family::Snapshots => "every_snapshot",
        Family::Encrypted => "every_encrypted",
        Family::Swapping => "every_swapping",
    };
    check_runs(usual, test, &|seed| simulate(seed, family).0, expected);
}

/// Runs the seeds in `MUBFS_SEEDS`, or else the `usual` ones. Unless they are fewer than usual, they must
/// together reach every `expected` event. `test` is the name to give in the command for a replay.
pub fn check_runs(
    usual: Range<u64>,
    test: &str,
    simulate: &(dyn Fn(u64) -> Coverage + Sync),
    expected: &[&str],
) {
    if std::env::var_os("RUST_LOG").is_some() {
        let mut logger = env_logger::builder();
        let logger = logger.format_timestamp(None).format_target(false);
        let _ = logger.is_test(true).try_init();
    }
    let seeds = chosen_seeds().unwrap_or(usual.clone());
    let coverage = run_all(seeds.clone(), test, simulate);
    for (event, count) in &coverage {
        println!("{count:>10} {event}");
    }
    println!("seeds {seeds:?} passed");
    if seeds.end - seeds.start >= usual.end {
        let missed = Vec::from_iter(expected.iter().filter(|e| !coverage.contains_key(**e)));
        assert!(missed.is_empty(), "no seed reached {missed:?}");
    }
}

#[test]
fn every_seed_keeps_the_rules() {
    let layouts = LAYOUTS.iter().chain(&WIDE_LAYOUTS).map(|own| own.name);
    let expected = Vec::from_iter(EXPECTED_EVENTS.iter().copied().chain(layouts));
    check_seeds(USUAL_SEEDS, Family::Plain, &expected);
}

#[test]
fn every_reshaping_seed_keeps_the_rules() {
    check_seeds(USUAL_RESHAPING_SEEDS, Family::Reshaping, RESHAPING_EVENTS);
}

#[test]
fn every_snapshot_seed_keeps_the_rules() {
    check_seeds(USUAL_SNAPSHOT_SEEDS, Family::Snapshots, SNAPSHOT_EVENTS);
}

#[test]
fn every_encrypted_seed_keeps_the_rules() {
    check_seeds(USUAL_ENCRYPTED_SEEDS, Family::Encrypted, ENCRYPTED_EVENTS);
}

#[test]
fn every_swapping_seed_keeps_the_rules() {
    check_seeds(USUAL_SWAPPING_SEEDS, Family::Swapping, SWAPPING_EVENTS);
}

#[test]
fn a_seed_replays_byte_for_byte() {
    let family = |seed| match seed {
        0..18 => Family::Plain,
        18..24 => Family::Reshaping,
        24..30 => Family::Snapshots,
        30..38 => Family::Encrypted,
        _ => Family::Swapping,
    };
    let run = || Vec::from_iter((0..42).map(|seed| simulate(seed, family(seed))));
    let first = run();
    // Anything that depends on the clock's seconds then shows.
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(first, run());
    assert!(first.windows(2).all(|pair| pair[0].1 != pair[1].1));
}
