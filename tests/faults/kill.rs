//! `kill -9` under load, followed by losses. `scripts/kill-rounds` runs more rounds.

use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::common::TestPool;
use crate::load::Load;
use crate::rig::Rig;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// The first `early` of `lost` go before the kill, and the others after it.
fn round(rig: &mut Rig, load: &mut Load, lost: &[usize], early: usize) {
    let (pool, rng) = (&rig.pool, &mut rig.rng);
    load.errors_during(|pace| {
        for index in &lost[..early] {
            pace.wait_for_syncs(1);
            pool.lose(*index);
        }
        pace.wait_for_syncs(4);
        std::thread::sleep(Duration::from_micros(rng.u64(..300_000)));
        pool.kill();
    });
    lost[early..].iter().for_each(|index| pool.lose(*index));
    rig.mount(&[]);
    load.check();
    rig.verify();
    rig.pool.run("rebuild", &[]).succeeds();
    rig.pool.scrub_clean();
    load.rewind();
}

fn rounds(mut rig: Rig) {
    let (count, seed) = (setting("MUBFS_KILL_ROUNDS", 3), setting("MUBFS_SEED", 1));
    rig.rng.seed(seed);
    rig.churn();
    let mut load = Load::new(&rig.pool);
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
    rounds(Rig::new(6));
}

#[test]
fn kills_lose_nothing_on_the_host_disk() {
    rounds(Rig::create(TestPool::blank(6), Vec::new()));
}
