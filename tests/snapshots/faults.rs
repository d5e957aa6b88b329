//! Snapshots through kills, losses and damage.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use rustix::fs::{XattrFlags, setxattr};
use serde_json::json;

use crate::common::{noise, read_uncached, wait_until};
use crate::rig::{MIB, Rig};

/// A snapshot whose file `gone` has since been deleted, and whose file `shared` has not.
fn with_snapshot() -> Rig {
    let rig = Rig::new();
    fs::create_dir(rig.path("directory")).unwrap();
    fs::write(rig.path("directory/gone"), noise(1, 4 * MIB)).unwrap();
    fs::write(rig.path("shared"), noise(2, 4 * MIB)).unwrap();
    rig.take("first");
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
    rig.try_mount(&["-o", "salvage"]).succeeds();
    rig.assert_past("first/directory/gone", &noise(1, 4 * MIB));
    rig.assert_past("first/shared", &noise(2, 4 * MIB));
}

#[test]
fn damaged_files_in_them_are_named() {
    let rig = with_snapshot();
    rig.take("second");
    rig.unmount();
    for backend in &rig.backends[..3] {
        let segment = fs::File::options()
            .write(true)
            .open(backend.join("segment.00000000"))
            .unwrap();
        segment.write_all_at(&noise(3, 3 * MIB), 4096).unwrap();
    }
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
        .for_each(|name| rig.purge(name));
    rig.scrub_clean();
}

#[test]
fn a_kill_neither_loses_one_nor_stops_a_deletion() {
    let rig = Rig::new();
    rig.shell("mkdir many; cd many; seq 8000 | split -l 1 -a 4");
    rig.take("first");
    rig.kill();
    rig.mount();
    assert_eq!(
        rig.shell("rm -r many; cat .mubfs/snapshots/first/many/* | cksum"),
        rig.shell("seq 8000 | cksum")
    );
    rig.snapshot(&["delete", "first"]).succeeds();
    rig.kill();
    rig.mount();
    assert!(rig.names().is_empty());
    rig.unmount();
    rig.mount();
    assert_eq!(rig.used_bytes(), 0);
}

/// Kills a rollback to `target` once it is decided, and says whether that was before it had ended.
fn interrupt_rollback(rig: &Rig, target: &str) -> bool {
    let mut command = rig.command("snapshot", &["rollback", target]);
    command.args(&rig.backends).env("RUST_LOG", "info");
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("rolling back")));
    child.kill().unwrap();
    child.wait().unwrap();
    let notice = format!("the rollback to the snapshot {target} is unfinished");
    rig.snapshot(&["list"]).succeeds().stderr.contains(&notice)
}

#[test]
fn an_interrupted_rollback_is_named_and_outlasts_full_disks() {
    // More metadata than the logs and the reserves take.
    const FILES: usize = 350;
    let rig = Rig::small();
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
    rig.take("many");
    rig.shell("rm file-*");
    rig.take("none");
    rig.unmount();
    // A kill that comes late leaves nothing to do.
    wait_until("a rollback is cut short", || {
        interrupt_rollback(&rig, "many") || {
            rig.snapshot(&["rollback", "none"]).succeeds();
            false
        }
    });
    rig.disks.iter().for_each(|disk| disk.leave_free(0));
    for options in ["ro", "rw"] {
        rig.try_mount(&["-o", options]).succeeds();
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
