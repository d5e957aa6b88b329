//! Snapshots through kills, losses and damage.

use std::fs;

use kit::{Calls, Gate, MIB, Rig, noise, read_uncached, start};
use rustix::fs::{XattrFlags, setxattr};
use rustix::process::Signal;
use serde_json::json;

use crate::pools::{large_pool, small_pool};

/// A snapshot whose file `gone` has since been deleted, and whose file `shared` has not.
fn with_snapshot() -> Rig {
    let rig = large_pool();
    fs::create_dir(rig.path("directory")).unwrap();
    fs::write(rig.path("directory/gone"), noise(1, 4 * MIB)).unwrap();
    fs::write(rig.path("shared"), noise(2, 4 * MIB)).unwrap();
    rig.take_snapshot("first");
    fs::remove_dir_all(rig.path("directory")).unwrap();
    rig
}

#[test]
fn a_rebuild_and_a_salvage_cover_them() {
    let rig = with_snapshot();
    for lost in [[0, 1], [2, 3]] {
        rig.unmount();
        lost.into_iter().for_each(|index| rig.lose(index));
        rig.offline("rebuild", &[]).succeeds();
        rig.mount();
    }
    rig.unmount();
    [4, 5].into_iter().for_each(|index| rig.lose(index));
    rig.mount_with(&["-o", "salvage"]);
    rig.assert_past("first/directory/gone", &noise(1, 4 * MIB));
    rig.assert_past("first/shared", &noise(2, 4 * MIB));
}

#[test]
fn damaged_files_in_them_are_named() {
    let rig = with_snapshot();
    rig.take_snapshot("second");
    rig.unmount();
    (0..3).for_each(|index| rig.deface(index, 4096, &noise(3, 3 * MIB)));
    rig.mount();
    let named = rig.online("scrub", &["--json"]).exits(4).json();
    let paths = ["first/directory/gone", "first/shared", "second/shared"];
    let paths = paths.map(|path| format!(".mubfs/snapshots/{path}"));
    assert_eq!(
        named["damaged_files"],
        json!([&paths[..], &["shared".to_owned()]].concat())
    );
    read_uncached(&rig.past("first/directory/gone")).unwrap_err();
    // New data takes the place of lost pages that a snapshot has.
    rig.overwrite("shared", 0, &noise(4, 4 * MIB)).unwrap();
    rig.sync();
    assert!(read_uncached(&rig.path("shared")).unwrap() == noise(4, 4 * MIB));
    assert_eq!(rig.status()["damaged_files"], json!(paths));
    ["first", "second"]
        .into_iter()
        .for_each(|name| rig.purge_snapshot(name));
    rig.scrub_clean();
}

#[test]
fn a_kill_neither_loses_one_nor_stops_a_deletion() {
    let rig = large_pool();
    rig.shell("mkdir many; cd many; seq 8000 | split -l 1 -a 4");
    rig.take_snapshot("first");
    rig.kill();
    rig.mount();
    assert_eq!(
        rig.shell("rm -r many; cat .mubfs/snapshots/first/many/* | cksum"),
        rig.shell("seq 8000 | cksum")
    );
    rig.snapshot(&["delete", "first"]).succeeds();
    rig.kill();
    rig.mount();
    assert!(rig.snapshot_names().is_empty());
    rig.remount();
    assert_eq!(rig.used_bytes(), 0);
}

/// Kills a rollback to `target` at its first write to a log after it is decided.
fn interrupt_rollback(rig: &mut Rig, target: &str) {
    let gate = Gate::install(rig);
    gate.hold(Calls::Writes, &format!("{}/log", rig.name(0)), 1);
    let mut command = rig.command("snapshot", &["rollback", target]);
    let rollback = start(command.args(&rig.backends).env("RUST_LOG", "info"));
    while gate.stops(&rollback) && !rollback.has_said("rolling back") {
        gate.hold_next();
    }
    rollback.process.signal(Signal::KILL);
    rollback.finish();
    let notice = format!("the rollback to the snapshot {target} is unfinished");
    rig.snapshot(&["list"]).succeeds().says(&notice);
}

#[test]
fn an_interrupted_rollback_is_named_and_outlasts_full_disks() {
    // More metadata than the logs and the reserves take.
    const FILES: usize = 350;
    let mut rig = small_pool();
    for number in 0..FILES {
        let path = rig.path(format!("file-{number}"));
        fs::write(&path, "text").unwrap();
        setxattr(
            &path,
            "user.a",
            &noise(number as u64, 20_000),
            XattrFlags::empty(),
        )
        .unwrap();
    }
    rig.take_snapshot("many");
    rig.shell("rm file-*");
    rig.take_snapshot("none");
    rig.unmount();
    interrupt_rollback(&mut rig, "many");
    rig.disks.iter().for_each(|disk| disk.leave_free(0));
    for options in ["ro", "rw"] {
        rig.mount_with(&["-o", options]);
        assert_eq!(rig.shell("cat file-*"), "text".repeat(FILES));
        rig.unmount();
    }
    assert!(
        !rig.snapshot(&["list"])
            .succeeds()
            .stderr
            .contains("unfinished")
    );
    (rig.disks.iter()).for_each(|disk| fs::write(disk.filler(), "").unwrap());
    rig.scrub_clean();
}
