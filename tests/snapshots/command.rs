//! `mubfs snapshot`, mounted and not.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::time::SystemTime;

use kit::{MIB, NOBODY, binary, noise, run, search_path};
use mubfs::fs::{Filesystem, MAX_SNAPSHOTS, Options};
use mubfs::pool::{OpenOptions, Pool};

use crate::pools::{large_pool, small_pool};

#[test]
fn the_commands_work_mounted_and_not() {
    let rig = large_pool();
    for _ in ["mounted", "not"] {
        rig.snapshot(&["list"]).succeeds().prints("no snapshots");
        ["a-1", "b-1", "a-3", "a-2"]
            .into_iter()
            .for_each(|name| rig.take_snapshot(name));
        let taken = rig.snapshot_list()["snapshots"][0]["created_unix_seconds"]
            .as_u64()
            .unwrap();
        assert!(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() - taken < 600);
        rig.snapshot(&["create", "a-1"]).exits(1).says("already");
        rig.snapshot(&["delete", "c"])
            .exits(1)
            .says("no snapshot called c");
        rig.snapshot(&["prune", "--keep", "1", "a-"])
            .succeeds()
            .prints("2 snapshots");
        assert_eq!(rig.snapshot_names(), ["b-1", "a-2"]);
        rig.snapshot(&["delete", "b-1"]).succeeds();
        assert_eq!(rig.status()["snapshots"], 1);
        rig.snapshot(&["prune", "--keep", "0", ""]).succeeds();
        if rig.is_mounted() {
            rig.unmount();
        }
    }
}

#[test]
fn names_are_text_that_is_safe_in_a_path() {
    let rig = large_pool();
    let long = [b'x'; 256];
    let bad: [&[u8]; 8] = [
        b"", b".", b"..", b"a/b", b"a\nb", b"\x1b[2J", b"\xff", &long,
    ];
    for name in bad.into_iter().chain(["\u{202e}".as_bytes()]) {
        let mut command = rig.command("snapshot", &["create"]);
        run(command.arg(OsStr::from_bytes(name)).arg(&rig.mountpoint))
            .exits(1)
            .says("255 bytes");
    }
    let good = [
        "@GMT-2026.01.02-03.04.05",
        "$(touch x) \"caf\u{e9}\"",
        "-rf",
        &"x".repeat(255),
    ];
    for name in good {
        rig.snapshot(&["create", "--", name]).succeeds();
        assert!(rig.past(name).is_dir());
    }
    assert_eq!(rig.snapshot_names(), good);
}

#[test]
fn the_count_has_a_limit() {
    let rig = small_pool();
    rig.unmount();
    let sites = rig.sites();
    let pool = Pool::open(&sites, &OpenOptions::default()).unwrap();
    let tree = Filesystem::open(pool, Options::default()).unwrap();
    (0..MAX_SNAPSHOTS)
        .for_each(|number| tree.create_snapshot(number.to_string().as_ref()).unwrap());
    tree.close().unwrap();
    tree.pool().close().unwrap();
    rig.snapshot(&["rollback", "0"]).exits(1).says("10000");
    rig.mount();
    rig.snapshot(&["create", "more"])
        .exits(1)
        .says("10000")
        .says("prune");
    assert_eq!(fs::read_dir(rig.past("")).unwrap().count(), MAX_SNAPSHOTS);
    rig.snapshot(&["prune", "--keep", "1", ""]).succeeds();
    rig.take_snapshot("more");
}

#[test]
fn other_users_may_neither_create_nor_delete() {
    let rig = large_pool();
    rig.take_snapshot("kept");
    let copy = rig.root.join("mubfs");
    // `cp` makes it, since it cannot be executed while another test's child has it open for writing.
    run(rig.program("cp").arg(binary()).arg(&copy)).succeeds();
    for pool in [vec![rig.mountpoint.clone()], rig.backends.clone()] {
        for words in [["create", "new"], ["delete", "kept"]] {
            let mut command = rig.program(&copy);
            command.arg("snapshot").args(words).args(&pool);
            run(command.uid(NOBODY).gid(NOBODY))
                .exits(1)
                .says("ermission denied");
        }
        if rig.is_mounted() {
            rig.unmount();
        }
    }
    assert_eq!(rig.snapshot_names(), ["kept"]);
}

#[test]
fn a_rollback_keeps_every_snapshot_and_can_be_undone() {
    let rig = large_pool();
    fs::write(rig.path("large"), noise(1, 8 * MIB)).unwrap();
    rig.shell("mkdir directory; seq 9999 > directory/file");
    let describe = || {
        rig.shell("find . -printf '%p %i %m %s %T@\\n' | sort; find . -type f | sort | xargs cksum")
    };
    let first = describe();
    rig.take_snapshot("first");
    (0..100).for_each(|step| rig.overwrite("large", step * 70_000, b"changed").unwrap());
    rig.take_snapshot("second");
    rig.shell("rm -r directory; echo new > new; truncate -s 5000000 large");
    let last = describe();
    rig.snapshot(&["rollback", "first"])
        .exits(1)
        .says("mubfs unmount");
    let used_bytes = rig.used_bytes();
    rig.unmount();
    rig.snapshot(&["rollback", "third"])
        .exits(1)
        .says("no snapshot called third");
    rig.snapshot(&["rollback", "first"])
        .succeeds()
        .prints("before-rollback-");
    rig.mount();
    assert_eq!((describe(), rig.used_bytes()), (first, used_bytes));
    rig.unmount();
    rig.snapshot(&["rollback", &rig.snapshot_names()[2]])
        .succeeds();
    rig.mount();
    assert_eq!((describe(), rig.snapshot_names().len()), (last, 4));
    rig.assert_past("first/large", &noise(1, 8 * MIB));
    rig.scrub_clean();
}

#[test]
fn the_commands_of_the_timers_take_and_prune() {
    let rig = large_pool();
    for kind in ["hourly", "daily"] {
        rig.take_snapshot(&format!("{kind}-old"));
        let unit = format!(
            "{}/packaging/mubfs-snapshot-{kind}@.service",
            env!("CARGO_MANIFEST_DIR")
        );
        let unit = fs::read_to_string(unit).unwrap();
        for line in unit
            .lines()
            .filter_map(|line| line.strip_prefix("ExecStart="))
        {
            let line = line
                .replace("%f", "mnt")
                .replace("%%", "%")
                .replace("$$", "$");
            run(rig
                .program("sh")
                .args(["-c", &line])
                .env("KEEP", "1")
                .env("PATH", search_path()))
            .succeeds();
        }
    }
    let names = rig.snapshot_names();
    assert!(
        matches!(&names[..], [a, b] if a.starts_with("hourly-2") && b.starts_with("daily-2")),
        "{names:?}"
    );
}
