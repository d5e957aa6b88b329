//! Copies on each kind of filesystem, and what a diff and an increment consist of.

use std::fs;
use std::os::unix::fs::MetadataExt;

use kit::{Disk, Host, NOBODY, Rig};
use serde_json::json;

use crate::scenes::{EVERYTHING, UPHEAVAL, assert_copy, assert_same, two_snapshots};

#[test]
fn ext4_and_xfs_get_everything_forwards_and_backwards() {
    let pool = Rig::mounted(3, &[]);
    two_snapshots(&pool);
    for host in [Host::Ext4, Host::Xfs] {
        let disk = Disk::new(host, 64);
        let copy = disk.path.join("copy").display().to_string();
        for (from, name) in [
            ("", "first"),
            ("--from first", "second"),
            ("--from second", "first"),
        ] {
            let done = pool.bash(&format!(
                "mubfs send {from} {name} mnt | mubfs receive {copy}"
            ));
            assert_eq!(done.succeeds().stderr, "");
            assert_copy(&pool, name, &copy);
            assert!(fs::metadata(format!("{copy}/sparse")).unwrap().blocks() < 200);
        }
    }
}

#[test]
fn an_encrypted_pool_is_backed_up_to_another_which_keeps_snapshots_and_restores_it() {
    let (mut pool, other) = (Rig::blank(3), Rig::mounted(3, &[]));
    pool.create_encrypted();
    pool.mount();
    let copy = other.path("copy").display().to_string();
    let back_up = |pool: &Rig, source: &str| {
        pool.bash(&format!("mubfs backup --keep 2 {source} {copy}"))
            .succeeds()
    };
    for script in [EVERYTHING, UPHEAVAL] {
        pool.shell(script);
        back_up(&pool, "mnt").prints("Its pool keeps that as copy-");
        assert_same(&pool, "mnt", &copy);
        other.remount();
    }
    pool.shell("rm -r c");
    pool.while_unmounted(|pool| _ = back_up(pool, "--key-file <(cat pool.key) b0 b1 b2"));
    assert_same(&pool, "mnt", &copy);
    let (own, kept) = (pool.snapshot_list(), other.snapshot_names());
    assert_eq!(
        (own["snapshots"].as_array().unwrap().len(), kept.len()),
        (1, 2)
    );
    assert_eq!(own["snapshots"][0]["held"], true);
    let root = other.mountpoint.display();
    let restore = format!(
        "mubfs send --only {copy} {} {root} | mubfs receive mnt/restored",
        kept[0]
    );
    pool.bash(&restore).succeeds();
    assert_same(
        &pool,
        &format!("{root}/.mubfs/snapshots/{}/copy", kept[0]),
        "mnt/restored",
    );
    assert!(pool.path("restored/c/numbers").exists());
}

#[test]
fn what_exfat_cannot_hold_is_reported_once_and_the_rest_arrives() {
    let (pool, disk) = (Rig::mounted(3, &[]), Disk::new(Host::Exfat, 64));
    let back_up = || pool.bash(&format!("mubfs backup mnt {}/copy", disk.path.display()));
    pool.shell(
        "mkdir a; seq 50000 > a/file; ln -s x one; ln -s y two; mkfifo fifo; ln a/file hard",
    );
    let said = back_up()
        .succeeds()
        .says("special files")
        .says("hard links")
        .says("differ only in case");
    assert_eq!(said.stderr.matches("symbolic links").count(), 1);
    pool.shell("mv one three; rm two hard; mv a b; fallocate -p -o 0 -l 65536 b/file");
    back_up().succeeds();
    assert!(
        fs::read(disk.path.join("copy/b/file")).unwrap() == fs::read(pool.path("b/file")).unwrap()
    );
}

#[test]
fn another_user_can_receive_with_all_modes_but_cannot_send() {
    let pool = Rig::create(3, &[]);
    pool.mount_with(&["-o", "allow_other"]);
    pool.open_to_others();
    two_snapshots(&pool);
    pool.bash(&format!(
        "cp \"$(command -v mubfs)\" .; install -d -o {NOBODY} home"
    ))
    .succeeds();
    let other = format!("setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups ./mubfs");
    for words in [
        "send first mnt >/dev/null",
        "snapshot diff --from first mnt",
    ] {
        pool.bash(&format!("{other} {words}"))
            .exits(1)
            .says("permission denied");
    }
    let both = format!(
        "(mubfs send first mnt; mubfs send --from first second mnt) | {other} receive home/copy"
    );
    pool.bash(&both)
        .succeeds()
        .says("owners")
        .says("special files");
    let modes = pool
        .bash("cd home/copy; stat -c %a shut shut/file one; cat shut/file")
        .text();
    assert_eq!(modes, "500\n400\n755\nnew");
}

#[test]
fn a_page_and_a_renamed_directory_are_two_lines_and_a_small_stream() {
    let mut pool = Rig::mounted(6, &[]);
    pool.write("image", 16 << 20);
    pool.shell("mkdir -p old/sub; cd old/sub; seq 300 | xargs touch");
    pool.take_snapshot("before");
    pool.patch("image", 5 << 20, 4096);
    pool.shell("mv old new");
    let diff = |flags: &[&str]| {
        pool.snapshot(&[&["diff", "--from", "before"], flags].concat())
            .succeeds()
    };
    assert_eq!(diff(&[]).text(), "M image\nR old/ -> new/");
    pool.take_snapshot("after");
    pool.shell("rm -r new/sub/7; touch \"$(printf 'a\\nb')\"; chmod 700 .");
    let renamed =
        json!({"change": "renamed", "kind": "directory", "old_path": "old", "path": "new"});
    assert_eq!(
        diff(&["--json", "--to", "after"]).json()["changes"][1],
        renamed
    );
    assert_eq!(
        diff(&[]).text(),
        "- old/sub/7\nM image\nR old/ -> new/\n+ a\\nb\nM ./"
    );
    let bytes = pool
        .bash("mubfs send --from before after mnt | wc -c")
        .text();
    assert!((4096..6000).contains(&bytes.parse().unwrap()), "{bytes}");
}

#[test]
fn one_directory_is_sent_with_what_moves_in_and_out_of_it() {
    let pool = Rig::mounted(3, &[]);
    two_snapshots(&pool);
    pool.shell("mv c/b x/b; mv shut c/shut; ln one c/linked; rm one");
    pool.take_snapshot("third");
    pool.bash("mubfs send --only ./c/ second mnt | mubfs receive copy")
        .succeeds();
    pool.bash("mubfs send --only $PWD/mnt/c --from second third mnt | mubfs receive copy")
        .succeeds();
    assert_copy(&pool, "third/c", "copy");
    for (only, refusal) in [
        ("c --from first", "not a directory in each"),
        ("/etc", "not under"),
        ("../c", "`..`"),
    ] {
        pool.bash(&format!("mubfs send --only {only} third mnt >/dev/null"))
            .exits(1)
            .says(refusal);
    }
    pool.bash("mubfs backup mnt copy")
        .exits(1)
        .says("a copy of /c");
}

#[test]
fn a_quota_within_the_copy_is_named_as_the_cause_and_ending_it_lets_the_backup_finish() {
    let (pool, other) = (Rig::mounted(3, &[]), Rig::mounted(3, &[]));
    let copy = other.path("copy").display().to_string();
    let back_up = || pool.bash(&format!("mubfs backup mnt {copy}"));
    let set_quota = |size| other.run("quota", &["set", "--directory", "copy/home", size]);
    pool.shell("mkdir home; echo text > home/old");
    back_up().succeeds();
    for change in ["mv home/old home/new", "ln home/new outside"] {
        set_quota("1M").succeeds();
        pool.shell(change);
        back_up()
            .exits(1)
            .says("a quota or a mount")
            .says("run this again");
        set_quota("none").succeeds();
        back_up().succeeds();
        assert_same(&pool, "mnt", &copy);
    }
}
