//! Snapshots that are taken and read while programs write.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering};

use kit::{MIB, SetOnDrop, noise, start, wait_until};

use crate::pools::large_pool;

const ROUNDS: usize = 6;

#[test]
fn a_copy_of_a_busy_database_is_sound() {
    for mode in ["wal", "delete"] {
        let rig = large_pool();
        rig.shell(&format!(
            "sqlite3 bank 'pragma journal_mode={mode}; create table account(id integer primary key, balance, pad);
            create index by_balance on account(balance); create table moves(count); insert into moves values(0);
            insert into account select value, 100, randomblob(500) from generate_series(0, 4999)'"
        ));
        let transfer = "begin; update account set balance = balance + 2 * (id % 2) - 1, pad = randomblob(500) \
            where id / 40 = (select abs(random()) % 125); update moves set count = count + 1; commit;";
        let script =
            format!("while [ ! -e stop ]; do echo '{transfer}'; done | sqlite3 -bail mnt/bank");
        let writer = start(rig.program("sh").args(["-c", &script]));
        let (mut moves, mut round) = (Vec::new(), 0);
        wait_until("the snapshots have seen several states", || {
            round += 1;
            rig.take_snapshot(&round.to_string());
            let found = rig.shell(&format!(
                "mkdir ../{round}; cp .mubfs/snapshots/{round}/bank* ../{round}
                sqlite3 ../{round}/bank 'pragma integrity_check; select sum(balance) from account; select * from moves'"
            ));
            moves.push(found.strip_prefix("ok\n500000\n").expect(&found).to_owned());
            moves.dedup();
            moves.len() >= ROUNDS
        });
        fs::write(rig.root.join("stop"), "").unwrap();
        writer.finish().succeeds();
    }
}

#[test]
fn a_snapshot_stays_as_it_was_while_its_pages_are_overwritten() {
    const LENGTH: usize = 2 * MIB;
    let rig = large_pool();
    fs::write(rig.path("file"), noise(0, LENGTH)).unwrap();
    let has_ended = AtomicBool::new(false);
    let write = |seed| {
        let file = File::options().write(true).open(rig.path("file")).unwrap();
        let mut rng = fastrand::Rng::with_seed(seed);
        while !has_ended.load(Ordering::Relaxed) {
            let bytes = noise(rng.u64(..), rng.usize(1..12_000));
            file.write_all_at(&bytes, rng.usize(..LENGTH - bytes.len()) as u64)
                .unwrap();
            file.sync_data().unwrap();
        }
    };
    std::thread::scope(|scope| {
        let _stop = SetOnDrop(&has_ended);
        (1..4).for_each(|seed| _ = scope.spawn(move || write(seed)));
        for round in 0..ROUNDS {
            rig.take_snapshot(&round.to_string());
            let mut options = File::options();
            options.read(true).custom_flags(libc::O_DIRECT);
            let file = options.open(rig.past(&format!("{round}/file"))).unwrap();
            let read = || {
                let mut bytes = vec![0; LENGTH];
                file.read_exact_at(&mut bytes, 0).map(|()| bytes).unwrap()
            };
            let first = read();
            assert!(
                (0..60).all(|_| read() == first),
                "snapshot {round} has changed"
            );
        }
    });
}
