//! `list`, a bare `status`, `--find` and patterns in fstab.

use std::fs;
use std::path::Path;

use kit::{Rig, run};
use serde_json::{Value, json};

use crate::pools::pool_with_a_file;

/// The entry of `pool` in a command's JSON, which also lists the pools of other tests.
fn entry(pool: &Rig, id: &Value, command: &str, words: &[&str]) -> Value {
    let all = run(pool.command(command, &["--json"]).args(words)).json();
    all["pools"]
        .as_array()
        .unwrap()
        .iter()
        .find(|own| own["pool"] == *id)
        .expect("it is listed")
        .clone()
}

#[test]
fn list_shows_the_command_that_mounts_each_pool() {
    let rig = pool_with_a_file();
    let id = rig.status()["pool"].take();
    assert_eq!(
        entry(&rig, &id, "list", &["."])["mountpoint"],
        json!(rig.mountpoint)
    );
    assert_eq!(entry(&rig, &id, "status", &[])["state"], "healthy");
    rig.unmount();
    let disk = rig.disks[0].path.to_str().unwrap();
    for (words, count) in [(&[][..], 6), (&[disk], 1)] {
        let listed = entry(&rig, &id, "list", words);
        assert_eq!(listed["backends"].as_array().unwrap().len(), count);
        rig.bash(
            &listed["command"]
                .as_str()
                .unwrap()
                .replace("MOUNTPOINT", "mnt"),
        )
        .succeeds();
        rig.adopt_daemon();
        assert_eq!(rig.status()["state"], "healthy");
        rig.unmount();
    }
    rig.bash("mubfs list nowhere").exits(1).says("nowhere");
}

#[test]
fn find_follows_a_rebuild_and_a_reshape() {
    let pool = Rig::create(4, &[]);
    let mubfs = |name, line: &str| run(pool.command(name, &[]).args(line.split(' '))).succeeds();
    mubfs("rebuild", "--replace b0 --onto new0 b0 b1 b2 b3");
    pool.lose(1);
    mubfs("rebuild", "--onto new1 --find b2");
    mubfs("reshape", "--add new4 --remove b3 --add new5 --find b2");
    for first in ["b2", "new5"] {
        assert_eq!(mubfs("mount", &format!("--find {first} mnt")).stderr, "");
        pool.adopt_daemon();
        pool.online("status", &[]).succeeds().prints("5 of 5");
        pool.unmount();
    }
    fs::rename(pool.root.join("new4"), pool.root.join("away")).unwrap();
    mubfs("mount", "--find b2 mnt").says("degraded");
    pool.adopt_daemon();
    fs::rename(pool.root.join("away"), pool.root.join("new4")).unwrap();
    pool.wait_for_state("healthy");
}

#[test]
fn a_pool_is_not_mixed_with_its_copy() {
    let pool = Rig::create(4, &[]);
    let mubfs = |name, line: &str| run(pool.command(name, &[]).args(line.split(' ')));
    let sets = || {
        let listed = mubfs("list", "--json .").json();
        let names = |entry: &Value| {
            let paths = entry["backends"].as_array().unwrap().iter();
            let own =
                paths.filter_map(|path| Path::new(path.as_str()?).strip_prefix(&pool.root).ok());
            Vec::from_iter(own.map(|name| name.to_str().unwrap())).join(" ")
        };
        let mut sets = Vec::from_iter(listed["pools"].as_array().unwrap().iter().map(names));
        sets.retain(|set| !set.is_empty());
        sets.sort();
        sets
    };
    // Sorted by name, the copies lie on both sides of the originals.
    let copy = "cp -a b0 a0; cp -a b1 a1; cp -a b2 c2; cp -a b3 c3; ln -s . link";
    run(pool.program("sh").args(["-ec", copy])).succeeds();
    mubfs("mount", "--find a0 mnt").exits(1).says("a copy of");
    mubfs("scrub", "--find a0 a1 c2").exits(1).says("a copy of");
    mubfs("status", "--find link/b0").succeeds();
    assert_eq!(sets(), ["a0 a1 c2 c3", "b0 b1 b2 b3"]);
    mubfs("scrub", "--find a0 a1 c2 c3").succeeds();
    mubfs("status", "--find a0").succeeds().prints("c3");
    mubfs("rebuild", "--replace b0 --onto d0 --find b1").succeeds();
    assert_eq!(sets(), ["a0 a1 c2 c3", "b0", "b1 b2 b3 d0"]);
}

#[test]
fn the_first_field_of_fstab_takes_patterns() {
    let mut pool = Rig::blank(0);
    pool.backends = ["disk1/pool", "disk2/pool", "a,b", "[x]"]
        .map(|name| pool.root.join(name))
        .into();
    pool.offline("create", &[]).succeeds();
    let root = pool.root.display();
    run(&mut pool.command(
        &format!(",{root}/disk*/pool,{root}/a?b,{root}/[x]"),
        &["mnt"],
    ))
    .succeeds();
    pool.adopt_daemon();
    assert_eq!(pool.status()["state"], "healthy");
}
