//! From 2+1 up to 6+3 and down again, on disks of mixed sizes and under load.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use kit::{Change, Host, MIB, Rig, Running, run, start, wait_until};
use rustix::fs::{SeekFrom, seek};

const DISK_MIB: [u64; 9] = [128, 128, 160, 192, 128, 160, 192, 256, 160];
const STEPS: [(Change, &str); 5] = [
    ((&[3], &[], &[]), "3+1, base"),
    ((&[4, 5], &[], &["--parity", "2"]), "4+2, coupled"),
    ((&[6, 7], &[], &[]), "6+2, coupled"),
    ((&[8], &[], &["--parity", "3"]), "6+3, coupled"),
    ((&[], &[0, 4, 7], &["--parity", "2"]), "4+2, coupled"),
];
const HOLE_BYTES: u64 = 8 << 20;

/// All that `stat` and the holes show of the files that nothing writes.
fn facts(rig: &Rig) -> Vec<[i64; 7]> {
    let of = |name: &str| {
        let file = File::open(rig.path(name)).unwrap();
        let own = file.metadata().unwrap();
        let hole = seek(&file, SeekFrom::Hole(0)).unwrap();
        let data = seek(&file, SeekFrom::Data(hole)).unwrap_or(0);
        let (changed, modified) = (
            own.ctime_nsec() + own.ctime(),
            own.mtime_nsec() + own.mtime(),
        );
        let [inode, blocks, size] =
            [own.ino(), own.blocks(), own.size()].map(|number| number as i64);
        [
            inode,
            blocks,
            size,
            changed,
            modified,
            hole as i64,
            data as i64,
        ]
    };
    ["sparse", "small 3", "small 40"].map(of).into()
}

fn fio(rig: &Rig, flags: &[&str]) -> Running {
    let mut command = rig.program("fio");
    command.args([
        "--name=load",
        "--size=16M",
        "--rw=randwrite",
        "--bsrange=4k-64k",
    ]);
    command
        .args(["--verify=crc32c", "--verify_fatal=1", "--fsync=64"])
        .args(flags);
    start(command.arg("--directory").arg(&rig.mountpoint))
}

/// Overwrites single blocks of an old file, and returns the bytes shipped for each byte.
fn update_ratio(rig: &mut Rig) -> f64 {
    let counters = |rig: &Rig| {
        rig.sync();
        let update = &rig.json("stats")["update"];
        ["shipped_bytes", "data_bytes"].map(|name| update[name].as_f64().unwrap())
    };
    let (before, block) = (
        counters(rig),
        rig.status()["block_size"].as_u64().unwrap() as usize,
    );
    rig.patch_unsynced("large", (0..16).map(|number| number * 2 * MIB), block);
    let after = counters(rig);
    assert_eq!(after[1] - before[1], 16.0 * block as f64);
    (after[0] - before[0]) / (after[1] - before[1])
}

/// What `plan` says of the pool's present disks.
fn plan(rig: &Rig) -> serde_json::Value {
    let parity = rig.status()["parity"].to_string();
    let own = (0..rig.disks.len()).filter(|disk| rig.backends.contains(&rig.backend_on(*disk)));
    let mut command = rig.command("plan", &["--json", "--parity", &parity]);
    command.args(own.map(|disk| rig.disks[disk].initial_bytes.to_string()));
    run(&mut command).succeeds().json()
}

#[track_caller]
fn verify_space(rig: &Rig) {
    let total = rig.status()["total_bytes"].as_f64().unwrap();
    let planned = plan(rig)["usable_bytes"].as_f64().unwrap();
    assert!((total / planned - 1.0).abs() < 0.03, "{total} of {planned}");
}

fn repair_ratio(rig: &Rig) -> f64 {
    rig.lose(rig.backends.len() - 1);
    let rebuilt = rig.json("rebuild");
    rebuilt["downloaded_bytes"].as_f64().unwrap() / rebuilt["rebuilt_bytes"].as_f64().unwrap()
}

#[test]
fn each_step_keeps_the_files_and_gives_a_new_pools_figures() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &DISK_MIB, 3);
    rig.write_unsynced("large", 48 * MIB);
    (0..100)
        .for_each(|number| drop(rig.write_unsynced(&format!("small {number}"), 1 + number * 700)));
    rig.write_unsynced("sparse", 5000);
    let sparse = File::options()
        .write(true)
        .open(rig.path("sparse"))
        .unwrap();
    sparse.write_all_at(b"end", HOLE_BYTES).unwrap();
    rig.files
        .insert("sparse".into(), fs::read(rig.path("sparse")).unwrap());
    drop(sparse);
    fio(&rig, &[]).finish().succeeds();
    rig.remount();
    let before = facts(&rig);
    for ((add, remove, flags), shape) in STEPS {
        let (commits, load) = (
            rig.json("stats")["commits"].as_u64(),
            fio(&rig, &["--loops=3"]),
        );
        wait_until("fio runs", || {
            rig.json("stats")["commits"].as_u64() > commits
        });
        rig.reshape((add, remove, flags)).succeeds().prints(shape);
        load.finish().succeeds();
        assert_eq!(rig.status()["state"], "healthy");
        verify_space(&rig);
        let plan = plan(&rig);
        let [update, repair] =
            ["update_ratio", "repair_ratio"].map(|name| plan[name].as_f64().unwrap());
        assert!(
            (update_ratio(&mut rig) / update - 1.0).abs() < 0.03,
            "{shape}"
        );
        assert!(repair_ratio(&rig) < repair * 1.03, "{shape}");
        rig.verify_without(plan["parity"].as_u64().unwrap() as usize);
        assert_eq!(facts(&rig), before, "{shape}");
        fio(&rig, &["--verify_only"]).finish().succeeds();
        assert!(remove.iter().all(|disk| rig.names_on(*disk).is_empty()));
    }
    rig.scrub_clean();
}
