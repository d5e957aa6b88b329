//! Key files, the `key` command, and what works with no key.

use std::fs;

use kit::Rig;
use serde_json::json;

use crate::pools::{encrypted, file_digests};

#[test]
fn a_wrong_or_missing_key_is_told_as_such_and_changes_nothing() {
    let mut pool = encrypted();
    pool.write("file", 100_000);
    pool.kill();
    pool.unmount();
    pool.make_key("other.key");
    let before = file_digests(&pool);
    pool.try_mount(&["-o", "key_file=other.key"])
        .exits(1)
        .says("wrong key");
    pool.try_mount(&["-o", "key_file=absent"])
        .exits(1)
        .says("cannot read the key file absent");
    pool.try_mount(&["-o", "key_file=/dev/zero"])
        .exits(1)
        .says("longer than");
    pool.try_mount(&[]).exits(1).says("key_file=FILE");
    let other = ["--key-file", "other.key"];
    for words in [
        &["scrub"][..],
        &["status"],
        &["reshape"],
        &["snapshot", "create", "name"],
        &["key", "add"],
    ] {
        pool.offline(words[0], &[&words[1..], &other].concat())
            .exits(1)
            .says("wrong key");
    }
    assert!(file_digests(&pool) == before);
    let mount = format!(
        "mubfs mount -o key_file=<(cat pool.key) b? {:?}",
        pool.mountpoint
    );
    pool.bash(&mount).succeeds();
    pool.adopt_daemon();
    pool.verify_healthy();
}

#[test]
fn a_key_is_refused_where_it_would_protect_nothing() {
    let mut pool = Rig::blank(2);
    fs::write(pool.root.join("short.key"), [1; 31]).unwrap();
    (pool
        .offline("create", &["--encrypt", "--key-file", "short.key"])
        .exits(1))
    .says("32 bytes");
    pool.make_key("pool.key");
    pool.offline("create", &["--key-file", "pool.key"])
        .exits(2)
        .says("--encrypt");
    pool.offline("create", &[]).succeeds();
    pool.try_mount(&["-o", "key_file=pool.key"])
        .exits(1)
        .says("not encrypted");
    pool.offline("key", &["list"])
        .exits(1)
        .says("reshape --encrypt");
}

#[test]
fn a_conversion_never_leaves_the_user_with_a_key_that_does_not_open_the_pool() {
    let mut pool = Rig::mounted(6, &[]);
    pool.write("file", 3 << 20);
    pool.write("inside.key", 32);
    pool.make_key("pool.key");
    pool.make_key("other.key");
    let inside = pool.path("inside.key").display().to_string();
    (pool
        .online("reshape", &["--encrypt", "--key-file", &inside])
        .exits(1))
    .says("lies in the pool");
    (pool.online("reshape", &["--key-file", "pool.key"]).exits(1)).says("add --encrypt");
    let flags = ["--encrypt", "--key-file", "pool.key"];
    let _reshape = pool.begin((&[], &[], &flags));
    (pool
        .online("reshape", &["--encrypt", "--key-file", "other.key"])
        .exits(1))
    .says("wrong key");
    let line = format!("nofail,key_file={}/pool.key", pool.root.display());
    (pool
        .online("reshape", &[&flags[..], &["--rate", "1G"]].concat())
        .succeeds())
    .prints(&line);
    let add = ["add", "--key-file", "pool.key", "--new-key-file", &inside];
    pool.run("key", &add).exits(1).says("lies in the pool");
}

#[test]
fn keys_are_added_and_removed_mounted_or_not_and_with_backends_away() {
    let mut pool = encrypted();
    pool.write("file", 1 << 20);
    ["second.key", "third.key"]
        .iter()
        .for_each(|name| pool.make_key(name));
    let key = |pool: &Rig, words: &str| pool.run("key", &Vec::from_iter(words.split(' ')));
    key(&pool, "remove --key-file pool.key")
        .exits(1)
        .says("last key");
    key(&pool, "remove --slot 0 --key-file pool.key")
        .exits(1)
        .says("last key");
    pool.take_away(0);
    key(&pool, "add --key-file pool.key --new-key-file second.key")
        .succeeds()
        .prints("slot 1");
    key(&pool, "add --key-file pool.key --new-key-file second.key")
        .exits(1)
        .says("in slot 1 already");
    pool.kill();
    pool.unmount();
    key(
        &pool,
        "add --key-file second.key --new-key-file third.key --slot 1",
    )
    .exits(1)
    .says("slot 1 already");
    key(
        &pool,
        "add --key-file second.key --new-key-file third.key --slot 15",
    )
    .succeeds()
    .says("degraded");
    key(&pool, "remove --slot 0 --key-file pool.key")
        .exits(1)
        .says("one that stays");
    key(&pool, "remove --slot 3 --key-file pool.key")
        .exits(1)
        .says("no key in slot 3");
    key(&pool, "remove --slot 0 --key-file third.key")
        .succeeds()
        .prints("can still open");
    pool.bring_back(0);
    pool.try_mount(&["-o", "key_file=pool.key"])
        .exits(1)
        .says("wrong key");
    pool.options = "key_file=second.key";
    pool.mount();
    key(&pool, "remove --key-file second.key")
        .succeeds()
        .prints("slot 1");
    let listed = key(&pool, "list --json --key-file third.key")
        .succeeds()
        .json();
    assert_eq!(
        listed,
        json!({"keys": [{"given": true, "kind": "key_file", "slot": 15}]})
    );
    assert_eq!(pool.json("stats")["fresh_bytes"], 0);
    pool.wait_for_state("healthy");
    pool.unmount();
    pool.mount_without(&[1, 2], &["-o", "key_file=third.key"]);
    pool.verify();
}

#[test]
fn a_pool_is_listed_rebuilt_and_scrubbed_with_no_key() {
    let mut pool = encrypted();
    pool.write("file", 6 << 20);
    pool.unmount();
    pool.lose_index();
    pool.offline("list", &[]).succeeds().prints("4+2");
    pool.offline("status", &[]).succeeds().prints("encrypted");
    pool.lose(2);
    let rebuilt = pool.json("rebuild");
    assert_eq!(rebuilt["downloaded_bytes"], (6 << 20) / 4 * 5 / 2);
    pool.flip_data(3, 0);
    assert!(pool.json("scrub")["repaired_bytes"].as_u64() > Some(0));
    pool.await_event("scrub-done");
    pool.mount_without(&[0, 1], &["-o", "ro,key_file=pool.key"]);
    pool.verify();
    let inode = pool.shell("stat -c %i file");
    pool.unmount();

    (0..6).for_each(|index| (0..8).for_each(|plane| pool.flip_data(index, plane)));
    let scrubbed = pool.offline("scrub", &["--json"]).exits(4).json();
    assert_eq!(
        scrubbed["damaged_files"],
        json!([format!("<inode {inode}>")])
    );
    assert_eq!(pool.status()["locked"], true);
    pool.offline("status", &[]).exits(4).prints("only numbers");
    let status = pool
        .offline("status", &["--json", "--key-file", "pool.key"])
        .exits(4)
        .json();
    assert_eq!(
        (&status["damaged_files"], &status["locked"]),
        (&json!(["file"]), &json!(false))
    );
}
