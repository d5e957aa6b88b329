//! The main job on real mounts: writing, losing backends, rebuilding and crashing.
//!
//! `scripts/acceptance` does the same at full size.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use kit::{MIB, PAGE_BYTES, Rig, noise, read_bytes, run, wait_until};
use serde_json::Value;

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");

const FILE: &str = "tracked";

fn overwrite_unaligned(pool: &mut Rig) {
    let offsets = (123..pool.files[FILE].len() - 5000).step_by(300_007);
    pool.patch_all(FILE, offsets, 5000);
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn fio(pool: &Rig, phase: &str) {
    for size in ["4k", "64k", "1M"] {
        let mut fio = pool.program("fio");
        fio.args([format!("--name=fio-{size}"), format!("--bs={size}")]);
        fio.args([
            "--directory=mnt",
            "--size=8M",
            "--rw=randwrite",
            "--verify=crc32c",
        ]);
        run(fio.args(["--verify_fatal=1", phase])).succeeds();
    }
}

fn lose_and_rebuild(pool: &Rig, lost: &[usize]) -> Value {
    lost.iter().for_each(|index| pool.lose(*index));
    let traffic = pool.json("rebuild");
    assert_eq!(pool.status()["state"], "healthy");
    traffic
}

#[test]
fn a_tree_and_fio_survive_two_losses_and_then_two_others() {
    let mut pool = Rig::mounted(6, &[]);
    run(pool.program("cp").args(["-a", SOURCES, "mnt/tree"])).succeeds();
    pool.write(FILE, 32 * MIB + 77);
    fio(&pool, "--end_fsync=1");
    let verify_all = |pool: &Rig| {
        run(pool.program("diff").args(["-r", SOURCES, "mnt/tree"])).succeeds();
        fio(pool, "--verify_only");
        pool.verify();
    };

    pool.lose(0);
    pool.lose(3);
    pool.lose_index();
    verify_all(&pool);
    overwrite_unaligned(&mut pool);
    fio(&pool, "--end_fsync=1");
    pool.json("rebuild");
    pool.unmount();

    pool.lose(1);
    pool.lose(5);
    // The daemon may not have made a new index since the last was deleted.
    let _ = fs::remove_dir_all(pool.root.join("index"));
    pool.mount().says("degraded").says("/b1").says("/b5");
    verify_all(&pool);
    overwrite_unaligned(&mut pool);
    pool.unmount();

    pool.json("rebuild");
    pool.lose(2);
    pool.lose(4);
    pool.mount();
    verify_all(&pool);
    pool.json("rebuild");
    pool.scrub_clean();
}

#[test]
fn every_pair_of_backends_may_be_left_out() {
    let mut pool = Rig::mounted(6, &[]);
    pool.write(FILE, 2 * MIB + 1);
    overwrite_unaligned(&mut pool);
    let (expected, all) = (pool.files[FILE].clone(), pool.backends.clone());
    pool.unmount();
    for (first, second) in (0..6).flat_map(|second| (0..second).map(move |first| (first, second))) {
        pool.backends = all.iter().rev().cloned().collect();
        pool.backends
            .retain(|path| *path != all[first] && *path != all[second]);
        pool.mount_with(&["-o", "ro"]);
        assert!(
            fs::read(pool.path(FILE)).unwrap() == expected,
            "without {first} and {second}"
        );
        pool.unmount();
    }
    pool.backends = all;
    pool.scrub_clean();
}

#[test]
fn a_loss_under_an_idle_mount_shows_within_three_seconds() {
    let pool = Rig::mounted(6, &[]);
    pool.lose(2);
    assert!(pool.wait_for_state("degraded") < Duration::from_secs(3));
    let status = pool.online("status", &["--json"]).exits(3).json();
    for (index, backend) in status["backends"].as_array().unwrap().iter().enumerate() {
        assert_eq!(backend["index"], index);
        assert_eq!(backend["path"], pool.backends[index].to_str().unwrap());
        assert_eq!(
            backend["state"],
            if index == 2 { "missing" } else { "online" }
        );
    }
    pool.json("rebuild");
    pool.scrub_clean();
}

/// Overwrites a part of every seventh 32 KiB. Returns the bytes shipped, and read by the daemon,
/// for each byte.
fn scattered_overwrites(flags: &[&str], length: usize) -> (f64, f64) {
    let mut pool = Rig::mounted(6, flags);
    pool.write(FILE, 24 * MIB);
    pool.remount();
    let (pid, count) = (pool.pid(), 96);
    let read_before = read_bytes(pid);
    pool.patch_all(
        FILE,
        (0..count).map(|turn| ((turn * 7) << 15) + turn * length % (1 << 15)),
        length,
    );
    let read = (read_bytes(pid) - read_before) as f64;
    let (update, data_bytes) = (pool.json("stats")["update"].take(), (count * length) as f64);
    assert_eq!(number(&update["data_bytes"]), data_bytes);
    assert_eq!(number(&update["reed_solomon_bytes"]), 2.0 * data_bytes);
    pool.verify();
    pool.scrub_clean();
    (
        number(&update["shipped_bytes"]) / data_bytes,
        read / data_bytes,
    )
}

#[test]
fn block_overwrites_ship_the_bound_and_read_no_other_column() {
    let (shipped, read) = scattered_overwrites(&[], 32 << 10);
    assert_eq!(shipped, 1.25);
    // The new bytes from the kernel and the old from their owner. One more column would make it 3.
    assert!(read < 2.9, "the daemon read {read} bytes per byte");
}

#[test]
fn page_overwrites_ship_less_than_reed_solomon() {
    let (shipped, _) = scattered_overwrites(&[], PAGE_BYTES);
    assert!((1.65..1.85).contains(&shipped), "{shipped}");
    assert_eq!(
        scattered_overwrites(&["--block-size", "4K"], PAGE_BYTES).0,
        1.25
    );
}

#[test]
fn a_rebuild_downloads_half_of_each_survivor() {
    for flags in [&[][..], &["--block-size", "4K"]] {
        let mut pool = Rig::mounted(6, flags);
        pool.write(FILE, 24 * MIB);
        let pid = pool.pid();
        for lost in 0..6 {
            pool.scrub_clean();
            let read_before = read_bytes(pid);
            let traffic = lose_and_rebuild(&pool, &[lost]);
            let read = (read_bytes(pid) - read_before) as f64;
            let rebuilt = number(&traffic["rebuilt_bytes"]);
            assert!(rebuilt >= 6.0 * MIB as f64, "{traffic}");
            assert_eq!(number(&traffic["downloaded_bytes"]), 2.5 * rebuilt);
            assert_eq!(number(&traffic["reed_solomon_bytes"]), 4.0 * rebuilt);
            let allowed = 2.5 * rebuilt..1.1 * 2.5 * rebuilt + number(&traffic["metadata_bytes"]);
            assert!(
                !flags.is_empty() || allowed.contains(&read),
                "read {read} for {traffic}"
            );
        }
        // One pass over four survivors gives two columns.
        let traffic = lose_and_rebuild(&pool, &[1, 4]);
        assert_eq!(
            number(&traffic["downloaded_bytes"]),
            2.0 * number(&traffic["rebuilt_bytes"])
        );
        assert_eq!(traffic["bound_ratio"], 2.0);
        // Six columns at 2.5, and two at 2.
        assert_eq!(pool.json("stats")["repair"]["bound_ratio"], 2.375);
        pool.verify();
        pool.scrub_clean();
    }
}

#[test]
fn other_geometries_make_the_same_round_trip() {
    for (needed, parity) in [(2, 1), (2, 2), (3, 2), (6, 2), (10, 2), (6, 3), (1, 1)] {
        let mut pool = Rig::mounted(needed + parity, &["--parity", &parity.to_string()]);
        pool.write(FILE, 4 * MIB + 4321);
        overwrite_unaligned(&mut pool);
        (0..parity).for_each(|index| pool.lose(index));
        overwrite_unaligned(&mut pool);
        pool.verify();
        pool.json("rebuild");
        pool.unmount();
        (needed..needed + parity).for_each(|index| pool.lose(index));
        pool.lose_index();
        pool.mount();
        pool.verify();
        pool.json("rebuild");
        pool.scrub_clean();
    }
}

#[test]
fn a_kill_loses_no_synced_overwrite_even_with_two_losses() {
    const PAGES: u64 = 1024;
    // Write number `turn` goes to this page, with bytes that tell it from every other.
    let place = |turn: u64| (turn * 37 % PAGES) as usize * PAGE_BYTES;
    let mut pool = Rig::mounted(6, &[]);
    pool.write(FILE, PAGES as usize * PAGE_BYTES);
    let mut expected = pool.files[FILE].clone();
    let mut first = 0;
    for lost in [&[][..], &[0, 1], &[2, 5]] {
        let file = File::options().write(true).open(pool.path(FILE)).unwrap();
        let unsynced = AtomicU64::new(first);
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let write = |turn| file.write_all_at(&noise(turn, PAGE_BYTES), place(turn) as u64);
                while write(unsynced.load(Ordering::SeqCst))
                    .and_then(|()| file.sync_data())
                    .is_ok()
                {
                    unsynced.fetch_add(1, Ordering::SeqCst);
                }
            });
            wait_until("writes are synced", || {
                writer.is_finished() || unsynced.load(Ordering::SeqCst) > first + 40
            });
            pool.kill();
        });
        let last = unsynced.into_inner();
        assert!(last > first + 40, "the writer failed before the kill");
        lost.iter().for_each(|index| pool.lose(*index));
        pool.mount();
        let found = fs::read(pool.path(FILE)).unwrap();
        let has_last = found[place(last)..][..PAGE_BYTES] == noise(last, PAGE_BYTES);
        for turn in first..last + u64::from(has_last) {
            expected[place(turn)..][..PAGE_BYTES].copy_from_slice(&noise(turn, PAGE_BYTES));
        }
        assert!(
            found == expected,
            "writes {first} to {last}, then without {lost:?}"
        );
        first = last + 1;
        pool.json("rebuild");
        pool.scrub_clean();
    }
}

#[test]
fn with_three_gone_mount_names_them_and_changes_nothing() {
    let mut pool = Rig::mounted(6, &[]);
    pool.write(FILE, MIB);
    pool.unmount();
    let away = |index: usize| pool.root.join(format!("away{index}"));
    for index in [0, 2, 5] {
        fs::rename(&pool.backends[index], away(index)).unwrap();
    }
    let listing = || {
        let mut find = pool.program("find");
        run(find.args(["b1", "b3", "b4", "-printf", "%p %s %T@ %C@\\n"]))
            .succeeds()
            .stdout
    };
    let before = listing();
    pool.try_mount(&[])
        .exits(1)
        .says("/b0")
        .says("/b2")
        .says("/b5")
        .says("salvage");
    assert_eq!(
        pool.offline("status", &["--json"]).exits(4).json()["state"],
        "failed"
    );
    pool.offline("rebuild", &[]).exits(4);
    pool.offline("scrub", &[]).exits(4);
    pool.mount_with(&["-o", "salvage"]).says("too few");
    assert_eq!(fs::metadata(pool.path(FILE)).unwrap().len(), MIB as u64);
    assert!(fs::write(pool.path("new"), "").is_err());
    pool.unmount();
    assert_eq!(listing(), before);
    for index in [0, 2, 5] {
        assert!(!pool.backends[index].exists());
        fs::rename(away(index), &pool.backends[index]).unwrap();
    }
    pool.mount();
    pool.verify();
    pool.scrub_clean();
}

#[test]
fn wrong_backends_each_get_a_clear_error() {
    let pool = Rig::blank(3);
    let mubfs = |name, words: &[&str]| run(&mut pool.command(name, words));
    fs::create_dir_all(pool.root.join("full/of files")).unwrap();
    for (words, complaint) in [
        (&["b0"][..], "2 to 32 backends"),
        (&["--parity", "2", "b0", "b1"], "parity must be"),
        (&["--parity", "0", "b0", "b1"], "parity must be"),
        (&["--code", "coupled", "b0", "b1"], "coupled code needs"),
        (&["--block-size", "3K", "b0", "b1"], "block size must be"),
        (&["b0", "b1", "./b0/"], "given twice"),
        (&["b0", "b1", "b0/inner"], "is inside"),
        (&["b0", "b1", "full"], "not empty"),
    ] {
        mubfs("create", words).exits(1).says(complaint);
        assert!(!pool.backends[0].exists(), "{words:?} left a directory");
    }
    pool.offline("create", &[])
        .succeeds()
        .says("share a device");
    pool.offline("create", &[]).exits(1).says("holds a backend");
    mubfs("create", &["other0", "other1"]).succeeds();
    pool.try_mount(&["other0"])
        .exits(1)
        .says("other0 belongs to another pool");
    pool.mount();
    fs::create_dir(pool.root.join("second")).unwrap();
    mubfs("mount", &["b0", "b1", "b2", "second"])
        .exits(1)
        .says("already mounted at");
    pool.scrub_clean();
}
