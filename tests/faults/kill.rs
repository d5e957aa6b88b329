//! `kill -9` under load, followed by losses. `scripts/kill-rounds` runs more rounds.

use std::sync::atomic::Ordering;
use std::time::Duration;

use kit::{Rig, setting};

use crate::load::Load;
use crate::pools::on_one_disk;

/// The first `early` of `lost` go before the kill, and the others after it.
fn round(rig: &mut Rig, load: &mut Load, lost: &[usize], early: usize) {
    let delay = Duration::from_micros(rig.rng.u64(..300_000));
    load.errors_during(|counter| {
        for index in &lost[..early] {
            counter.wait_for_syncs(1);
            rig.lose(*index);
        }
        counter.wait_for_syncs(4);
        std::thread::sleep(delay);
        rig.kill();
    });
    lost[early..].iter().for_each(|index| rig.lose(*index));
    rig.mount();
    load.check();
    rig.verify();
    rig.run("rebuild", &[]).succeeds();
    rig.scrub_clean();
    load.rewind();
}

fn rounds(mut rig: Rig) {
    let (count, seed) = (setting("MUBFS_KILL_ROUNDS", 3), setting("MUBFS_SEED", 1));
    rig.rng.seed(seed);
    rig.churn();
    let mut load = Load::new(&rig);
    for number in 0..count {
        let mut order = [0, 1, 2, 3, 4, 5];
        rig.rng.shuffle(&mut order);
        let early = number as usize % 3;
        let lost = &order[..if number % 7 == 6 { early } else { 2 }];
        println!("seed {seed}, round {number}: losing {lost:?}, {early} before the kill");
        round(&mut rig, &mut load, lost, early);
    }
    rig.prove_without([0, 3]);
    load.check();
    let syncs = load.syncs.load(Ordering::Relaxed);
    println!("{count} rounds kept all of {syncs} acknowledged syncs");
}

#[test]
fn kills_lose_nothing_with_small_logs() {
    rounds(on_one_disk(6));
}

#[test]
fn kills_lose_nothing_on_the_host_disk() {
    rounds(Rig::mounted(6, &[]));
}
