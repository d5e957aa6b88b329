//! Drives the filesystem, with no mount, against a reference tree. `MODEL_SEEDS=FIRST..END`
//! replays or extends the run.

mod bench;
mod compare;
mod counting;
mod directed;
mod driver;
mod quotas;
mod sending;
mod snapshots;

use std::ops::Range;

use bench::{BACKENDS, Bench, Settings};
use driver::Driver;
use kit::assert_empty;
use mubfs::pool::Control;
use mubfs_backends::Algorithm;

const ROUNDS: usize = 6;
const STEPS_PER_ROUND: usize = 150;

fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("MODEL_SEEDS") else {
        return 0..24;
    };
    let (first, end) = range.split_once("..").expect("MODEL_SEEDS=FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn run(seed: u64) {
    // No call here depends on the host or the checksum, so most seeds take the fastest of each.
    let is_realistic = seed.is_multiple_of(11);
    let settings = Settings {
        block_bytes: [32 << 10, 4 << 10, 8 << 10][seed as usize % 3],
        log_bytes: [512 << 10, 8 << 20][seed as usize / 2 % 2],
        background: seed % 2 == 1,
        checksum: [Algorithm::Crc64, Algorithm::Blake3][usize::from(is_realistic)],
        on_host: is_realistic,
    };
    println!("seed {seed}: {settings:?}");
    fastrand::seed(seed);
    let mut driver = Driver::new(Bench::new(settings), seed);
    driver.takes_snapshots = seed % 8 >= 3;
    let mut losses = fastrand::choose_multiple(0..BACKENDS, 2);
    for _ in 0..ROUNDS {
        (0..STEPS_PER_ROUND).for_each(|_| driver.step());
        driver.compare();
        let loss = (fastrand::u32(..3) == 0).then(|| losses.pop()).flatten();
        let lose = |bench: &Bench| loss.into_iter().for_each(|lost| bench.lose_backend(lost));
        if fastrand::bool() {
            driver.bench.while_unmounted(lose);
        } else {
            lose(&driver.bench);
            (0..STEPS_PER_ROUND).for_each(|_| driver.step());
            if settings.background {
                driver.bench.remount();
            } else {
                driver.bench.sync().unwrap();
                driver.bench.crash();
            }
        }
        driver.tree.end_holds();
        driver.compare();
        if fastrand::bool() {
            driver.roll_back();
        }
    }
    driver.bench.remount();
    driver.compare_totals();
    driver.delete_snapshots();
    driver.empty_files();
    driver.bench.remount();
    driver.compare_totals();
    driver.remove_everything();
    (driver.bench).while_unmounted(|bench| assert_empty(bench.survivor()));
}

#[test]
fn random_operations_match_the_reference_through_remounts_and_losses() {
    seeds().for_each(run);
}

fn run_with_quotas(seed: u64) {
    let settings = Settings {
        block_bytes: [32 << 10, 4 << 10, 8 << 10][seed as usize % 3],
        log_bytes: 512 << 10,
        background: seed % 4 == 3,
        checksum: Algorithm::Crc64,
        on_host: true,
    };
    println!("seed {seed}, with quotas: {settings:?}");
    fastrand::seed(seed);
    let mut driver = Driver::new(Bench::new(settings), seed);
    (driver.takes_snapshots, driver.quotas.are_used) = (!seed.is_multiple_of(5), true);
    let finish_reshape =
        |driver: &Driver| (driver.bench.finish_reshape(&Control::default())).unwrap();
    (0..60).for_each(|_| driver.change_names());
    for _ in 0..4 {
        (0..60).for_each(|_| driver.step());
        if fastrand::u32(..4) == 0 {
            driver.reshape();
            // A move in the background would change the sums while the reference adds them up.
            if settings.background {
                finish_reshape(&driver);
            }
        }
        for _ in 0..60 {
            driver.step();
            if !settings.background && fastrand::u32(..8) == 0 {
                driver.bench.step_reshape().unwrap();
            }
        }
        if settings.background {
            driver.bench.remount();
        } else {
            driver.bench.sync().unwrap();
            driver.bench.crash();
        }
        driver.tree.end_holds();
        driver.compare_quotas();
        finish_reshape(&driver);
        if fastrand::bool() {
            driver.roll_back();
        }
        driver.compare_quotas();
    }
    driver.compare();
    if !settings.background && fastrand::bool() {
        return driver.crash_unsynced_with_quotas();
    }
    driver.delete_snapshots();
    driver.end_quotas();
    driver.remove_everything();
    (driver.bench).while_unmounted(|bench| assert_empty(bench.survivor()));
}

#[test]
fn random_quotas_stay_exact_through_crashes_snapshots_rollbacks_and_reshapes() {
    seeds().for_each(run_with_quotas);
}

#[test]
fn random_snapshots_are_received_as_they_are_from_any_other_and_after_any_cut() {
    // This one repeats a first pass that has parked a link, and then moved its directory.
    seeds().chain([756]).for_each(sending::run);
}
