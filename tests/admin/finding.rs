//! `list`, a bare `status`, `--find` and patterns in fstab.

use std::fs;

use serde_json::{Value, json};

use crate::common::{TestPool, run};
use crate::rig::Rig;

/// The entry of `pool` in the JSON of a command that shows those of other tests too.
fn entry(pool: &TestPool, id: &Value, command: &str, words: &[&str]) -> Value {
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
    let rig = Rig::new();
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
        rig.shell(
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
    rig.shell("mubfs list nowhere").exits(1).says("nowhere");
}

#[test]
fn find_follows_a_rebuild_and_a_reshape() {
    let pool = TestPool::create(4, &[]);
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
fn the_first_field_of_fstab_takes_patterns() {
    let mut pool = TestPool::blank(0);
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
