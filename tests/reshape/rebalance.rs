//! `mubfs reshape --rebalance`, after disks were swapped for larger ones.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use kit::{Disk, Host, MIB, Rig, Running, annotate, noise, run, wait_until};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::process::Signal;
use serde_json::Value;

const REBALANCE: &[&str] = &["--rebalance", "--json"];

fn number(json: &Value, name: &str) -> f64 {
    json[name]
        .as_f64()
        .unwrap_or_else(|| panic!("no {name} in {json}"))
}

/// What `mubfs plan` says of disks of these sizes.
fn planned_bytes(rig: &Rig, disk_mib: &[u64]) -> f64 {
    let sizes = disk_mib.iter().map(|mib| format!("{mib}M"));
    let plan = run(rig.command("plan", &["--json"]).args(sizes));
    number(&plan.succeeds().json(), "usable_bytes")
}

/// Makes the disks this large, as swapping them does.
fn grow(rig: &Rig, disk_mib: &[u64]) {
    rig.while_unmounted(|rig| {
        for (disk, mib) in rig.disks.iter().zip(disk_mib) {
            disk.remount(&format!("size={mib}m"));
        }
    });
}

/// Rebalances, and checks the space against `plan` and the forecast. Returns the bytes moved.
#[track_caller]
fn rebalance(rig: &Rig, disk_mib: &[u64]) -> f64 {
    let forecast = rig.run("reshape", &[REBALANCE, &["--dry-run"]].concat());
    let forecast = forecast.succeeds().json();
    let result = rig.run("reshape", REBALANCE).succeeds().json();
    let (usable, planned) = (
        number(&result, "usable_bytes"),
        planned_bytes(rig, disk_mib),
    );
    println!("{disk_mib:?}: planned {planned}, foretold {forecast}, got {result}");
    assert!(usable >= 0.97 * planned, "{usable} of {planned}");
    assert!((number(&forecast, "usable_bytes") / usable - 1.0).abs() < 0.03);
    number(&result, "moved_bytes")
}

/// A rebalance that has moved its first group, and would take minutes for the rest.
fn begin_slowly(rig: &Rig) -> Running {
    let running = rig.start_online("reshape", &["--rebalance", "--rate", "100K"]);
    wait_until("some data has moved", || {
        rig.status()["progress"]["done_bytes"].as_u64() > Some(0)
    });
    running
}

/// A full 2+1 pool on disks of 24 MiB, of which two have become twice as large.
fn small_and_lopsided() -> Rig {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[24; 3], 3);
    rig.fill("all");
    grow(&rig, &[48, 48, 24]);
    rig
}

#[test]
fn a_full_pool_with_three_disks_swapped_gains_what_plan_says() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[48, 48, 48, 48, 48, 48, 96, 96, 96], 6);
    let old_bytes = rig.fill("all") as f64;
    (rig.online("reshape", &["--rebalance"]).succeeds()).prints("balanced already");
    for disk in 0..3 {
        let [old, new] = [disk, disk + 6].map(|own| rig.backend_on(own));
        let [old, new] = [&old, &new].map(|path| path.to_str().unwrap());
        rig.online("rebuild", &["--replace", old, "--onto", new])
            .succeeds();
        rig.name_disks(&[disk + 6], &[disk]);
    }
    assert!(rig.free_bytes() < 4 * MIB);
    (rig.online("reshape", &["--rebalance", "--dry-run"])
        .succeeds())
    .prints("would gain");
    assert!(rig.free_bytes() < 4 * MIB);
    let sizes = [96, 96, 96, 48, 48, 48];
    let moved = rebalance(&rig, &sizes);
    // Each group that is emptied moves six blocks a stripe, and makes room for nine. Rounding may add four groups.
    let gained = rig.fill("more") as f64;
    assert!(old_bytes + gained >= 0.97 * planned_bytes(&rig, &sizes));
    assert!(
        moved <= 2.0 * gained + (12 * MIB) as f64,
        "{moved} for {gained}"
    );
    (rig.online("reshape", &["--rebalance"]).succeeds()).prints("balanced already");
    rig.scrub_clean();
    rig.verify_without(2);
}

/// The least data that leaves full disks of `before` for the best use of `after`, with `parity`. For each disk, the
/// groups that bear data on it, and those that do not, must each come down to their number in the best mix.
fn least_bytes(before: &[u64], after: &[u64], parity: usize) -> f64 {
    let (columns, needed) = (before.len() as f64, before.len() - parity);
    // In MiB of data in one column: all groups, and those that bear data on each disk.
    let mix = |disk_mib: &[u64]| {
        let mut sizes = Vec::from_iter(disk_mib.iter().map(|mib| *mib as f64 - 5.5));
        let (own, share) = (sizes.clone(), parity as f64 / needed as f64);
        sizes.sort_by(f64::total_cmp);
        let groups = (sizes[needed - 1] / (1.0 + share)).min(sizes[0] / share);
        let bearing = own
            .into_iter()
            .map(move |size| groups.min(size - groups * share));
        (groups, Vec::from_iter(bearing))
    };
    let ((groups, bearing), (best_groups, best_bearing)) = (mix(before), mix(after));
    let narrowest = bearing.iter().filter(|own| **own > groups - 0.01).count() as f64;
    let is_even = narrowest == columns;
    let excess = |(own, best): (&f64, &f64)| match is_even {
        true => (own - best) * columns,
        false => ((groups - own) - (best_groups - best)) * narrowest,
    };
    bearing
        .iter()
        .zip(&best_bearing)
        .map(excess)
        .fold(0.0, f64::max)
        * MIB as f64
}

#[test]
fn each_mix_of_sizes_gets_its_space_and_moves_little_more_than_it_must() {
    let mixes: [(&[u64], &[u64], usize); 5] = [
        (&[32; 6], &[32, 44, 64, 64, 64, 64], 2),
        (&[48, 48, 48, 28, 28, 28], &[48; 6], 2),
        (&[32; 4], &[32, 48, 48, 48], 2),
        (&[32; 3], &[32, 100, 100], 1),
        (&[48, 48, 48, 28, 28], &[48; 5], 2),
    ];
    for (before, after, parity) in mixes {
        let mut rig = Rig::on_disks(Host::Tmpfs, before, before.len());
        rig.fill("all");
        grow(&rig, after);
        let (moved, least) = (rebalance(&rig, after), least_bytes(before, after, parity));
        assert!(
            moved <= 1.1 * least + (3 * MIB) as f64,
            "{moved} for {least}"
        );
        rig.verify_healthy();
    }
}

#[test]
fn the_emptiest_groups_move_and_only_once() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[48; 3], 3);
    let (length, group_bytes) = (rig.fill("all"), 3 * MIB / 2);
    let file = File::options().write(true).open(rig.path("all")).unwrap();
    // Two thirds of each group in the second half.
    for start in (length / 2..length - group_bytes).step_by(group_bytes) {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let start = start / 4096 * 4096;
        fallocate(&file, flags, start as u64, MIB as u64).unwrap();
        rig.files.get_mut("all").unwrap()[start..start + MIB].fill(0);
    }
    drop(file);
    let sizes = [48, 84, 84];
    grow(&rig, &sizes);
    let (moved, least) = (
        rebalance(&rig, &sizes),
        least_bytes(&[48; 3], &sizes, 1) / 3.0,
    );
    assert!(moved <= 1.1 * least + MIB as f64, "{moved} for {least}");
    rig.verify_healthy();
}

#[test]
fn an_encrypted_pool_of_small_files_snapshots_and_promises_is_rebalanced_unmounted() {
    let mut rig = Rig::blank_on([32; 3].map(Disk::tmpfs), 3);
    rig.create_encrypted();
    rig.mount();
    let promised = File::create(rig.path("promised")).unwrap();
    fallocate(&promised, FallocateFlags::empty(), 0, 3 * MIB as u64).unwrap();
    drop(promised);
    for number in 0..300 {
        rig.write_unsynced(&number.to_string(), 1 + number * 97);
    }
    rig.write("kept", 10 * MIB);
    rig.take_snapshot("before");
    let kept = rig.files["kept"].clone();
    rig.patch("kept", MIB, 100_000);
    rig.remove("kept");
    rig.fill("rest");
    let sizes = [32, 64, 64];
    grow(&rig, &sizes);
    rig.unmount();
    let flags = [REBALANCE, &["--key-file", "pool.key"]].concat();
    let result = rig.offline("reshape", &flags).succeeds().json();
    assert!(number(&result, "usable_bytes") >= 0.95 * planned_bytes(&rig, &sizes));
    rig.mount();
    assert!(rig.fill("more") > 20 * MIB);
    let bytes = noise(1, 3 * MIB);
    rig.overwrite("promised", 0, &bytes).unwrap();
    rig.files.insert("promised".into(), bytes);
    rig.assert_past("before/kept", &kept);
    rig.verify_healthy();
    rig.scrub_clean();
}

#[test]
fn a_pool_that_is_full_of_metadata_too_is_rebalanced() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[24; 3], 3);
    rig.fill("all");
    let mut paths = (0..).map(|number| rig.path(number.to_string()));
    let refusal = paths.find_map(|path| fs::write(&path, "").and_then(|()| annotate(&path)).err());
    assert_eq!(refusal.unwrap().raw_os_error(), Some(libc::ENOSPC));
    grow(&rig, &[48, 48, 24]);
    rig.online("reshape", &["--rebalance"]).succeeds();
    assert!(rig.fill("more") > 12 * MIB);
    rig.verify_healthy();
}

#[test]
fn writers_go_on_and_take_the_space_as_it_comes() {
    let mut rig = small_and_lopsided();
    let running = rig.start_online("reshape", &["--rebalance", "--rate", "30M"]);
    let (file, mut grown) = (File::create(rig.path("grown")).unwrap(), Vec::new());
    while !running.has_ended() {
        let offset = rig.rng.usize(..30 * MIB);
        rig.patch_unsynced("all", [offset], 70_000);
        let bytes = noise(grown.len() as u64, 1 << 16);
        match file.write_at(&bytes, grown.len() as u64) {
            Ok(length) => grown.extend(&bytes[..length]),
            Err(error) => assert_eq!(error.raw_os_error(), Some(libc::ENOSPC)),
        }
    }
    drop(file);
    running.finish().succeeds();
    assert!(!grown.is_empty());
    rig.files.insert("grown".into(), grown);
    assert!(number(&rig.status(), "total_bytes") >= 0.97 * planned_bytes(&rig, &[48, 48, 24]));
    rig.verify_healthy();
    rig.scrub_clean();
}

#[test]
fn it_goes_on_after_an_interrupt_an_unmount_and_a_crash() {
    let rig = small_and_lopsided();
    let has_ended = || wait_until("it has ended", || rig.status()["progress"].is_null());
    let running = begin_slowly(&rig);
    kit::Process::new(running.id()).signal(Signal::INT);
    running.finish().exits(1).says("the same command goes on");
    has_ended();
    let running = begin_slowly(&rig);
    rig.remount();
    running.finish().exits(1).says("unmount");
    let running = begin_slowly(&rig);
    rig.crash();
    running.finish().exits(1);
    let sizes = [48, 48, 24];
    assert!(rebalance(&rig, &sizes) < least_bytes(&[24; 3], &sizes, 1));
    rig.verify_healthy();
}

#[test]
fn it_gives_way_to_a_rebuild_and_refuses_what_cannot_overlap() {
    let mut rig = small_and_lopsided();
    let running = begin_slowly(&rig);
    for flags in [
        &["--rebalance"][..],
        &["--rebalance", "--dry-run"],
        &["--parity", "2"],
    ] {
        (rig.online("reshape", flags).exits(1)).says("cannot begin during a rebalance");
    }
    rig.take_snapshot("during");
    rig.scrub_clean();
    rig.lose(0);
    rig.wait_for_state("degraded");
    rig.online("rebuild", &[]).succeeds();
    running.finish().exits(1).says("stopped by a rebuild");
    rig.take_away(1);
    rig.wait_for_state("degraded");
    (rig.online("reshape", &["--rebalance"]).exits(1)).says("is not online");
    rig.bring_back(1);
    rig.wait_for_state("healthy");
    rig.online("reshape", &["--rebalance", "--parity", "2"])
        .exits(2);
    rebalance(&rig, &[48, 48, 24]);
    rig.remount_with("ro");
    (rig.online("reshape", &["--rebalance"]).exits(1)).says("read-only");
    assert!(fs::read(rig.past("during/all")).unwrap() == rig.files["all"]);
}
