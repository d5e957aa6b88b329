//! Quotas as their users and their administrator meet them. The model test checks the sums.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use kit::{MIB, Mapping, NOBODY, Outcome, Rig, is_errno, read_uncached, wait_until};
use mubfs_backends::{ArrayId, Contents, TxnId};
use rustix::fs::FallocateFlags;
use serde_json::{Value, json};

use crate::full::fill;
use crate::pools::{mounted, small_pool};

const EXCEEDED: &str = "Disk quota exceeded";

fn quota(pool: &Rig, words: &str) -> Outcome {
    pool.run("quota", &Vec::from_iter(words.split(' ')))
}

fn listed(pool: &Rig) -> Value {
    quota(pool, "list --json").succeeds().json()["quotas"].take()
}

#[test]
fn a_user_writes_up_to_the_quota_and_gets_deleted_space_back() {
    let mount = mounted("allow_other");
    mount.shell("mkdir -m 777 home");
    let as_user = |script: &str| mount.shell_as(NOBODY, &format!("cd home; {script}"));
    as_user("head -c 1M /dev/zero > old; ln old second").succeeds();
    let said = quota(&mount, "set --user nobody 3M").text();
    assert_eq!(
        said,
        "The user nobody has a quota of 3.00 MiB, and uses 1.00 MiB"
    );
    as_user("fallocate -l 3M new").exits(1).says(EXCEEDED);
    as_user("cat /dev/zero > new").exits(1).says(EXCEEDED);
    assert_eq!(mount.shell("stat -c %s home/new"), (2 * MIB).to_string());
    mount.shell("head -c 4M /dev/zero > large; sync large");
    mount.crash();
    let expected = json!([{
        "kind": "user", "user": "nobody", "uid": NOBODY, "path": null, "counting": false,
        "limit_bytes": 3 * MIB, "used_bytes": 3 * MIB, "limit_inodes": 3072, "inodes": 2,
    }]);
    assert_eq!(listed(&mount), expected);

    // Root may give a file away regardless. What is there can still be overwritten.
    mount.shell("mv large home; chown nobody home/large");
    quota(&mount, "list").succeeds().prints("(over its quota)");
    as_user("dd if=/dev/urandom of=old bs=1M count=1 conv=notrunc,fsync").succeeds();
    let open = File::open(mount.path("home/large")).unwrap();
    as_user("rm large; fallocate -p -l 1M new; echo text > more").exits(1);
    drop(open);
    wait_until("the file is deleted", || {
        listed(&mount)[0]["used_bytes"] == 2 * MIB
    });
    as_user("fallocate -l 1M more").succeeds();
    quota(&mount, "set --user 65534 none").succeeds();
    as_user("head -c 4M /dev/zero > free").succeeds();
    assert_eq!(quota(&mount, "list").text(), "The pool has no quotas.");
}

#[test]
fn a_directory_with_a_quota_looks_like_a_filesystem_of_that_size() {
    let mount = mounted("");
    mount.shell(
        "mkdir -p share/inner/deep; head -c 1M /dev/zero | tee outside > share/inner/deep/old",
    );
    let absolute = format!("set --directory {} 2M", mount.path("share/inner").display());
    quota(&mount, &absolute).succeeds();
    quota(&mount, "set --directory ./share/ 4M").succeeds();
    let df = |path| {
        mount.shell(&format!(
            "df -BK --output=size,used,avail {path} | tail -1 | xargs"
        ))
    };
    assert_eq!(df("share/inner/deep/old"), "2048K 1024K 1024K");
    assert_ne!(df("."), df("share"));

    let crosses = |from, to| {
        let (from, to) = (mount.path(from), mount.path(to));
        is_errno(&fs::rename(&from, &to), libc::EXDEV)
            && is_errno(&fs::hard_link(from, to), libc::EXDEV)
    };
    assert!(crosses("outside", "share/new") && crosses("share/inner/deep/old", "new"));
    assert!(crosses("share/inner/deep/old", "share/new"));
    mount.shell(
        "mv outside share; mv share/inner/deep/old share/inner; ln share/outside share/second",
    );
    mount.shell("fallocate -l 1536K share/more; mv share renamed");
    assert_eq!(df("renamed"), "4096K 3584K 512K");
    assert_eq!(df("renamed/inner"), "2048K 1024K 512K");

    let mut file = File::create(mount.path("renamed/inner/new")).unwrap();
    let refused = rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, MIB as u64);
    assert_eq!(refused, Err(rustix::io::Errno::DQUOT));
    assert_eq!(file.write(&vec![1; MIB]).unwrap(), MIB / 2);
    assert!(is_errno(&file.write(b"x"), libc::EDQUOT));
    mount.shell("dd if=/dev/urandom of=renamed/more bs=512K count=3 conv=notrunc,fsync");
    assert_eq!(
        listed(&mount)[1]["path"],
        mount.path("renamed/inner").to_str().unwrap()
    );
}

#[test]
fn empty_files_cannot_outgrow_a_quota() {
    let mount = mounted("");
    mount.shell("mkdir small");
    quota(&mount, "set --directory small 100K").succeeds();
    mount
        .shell_as(0, "cd small; touch $(seq 1025)")
        .exits(1)
        .says(EXCEEDED);
    assert_eq!(
        mount.shell("df --output=iused,iavail small | tail -1 | xargs"),
        "1024 0"
    );
    quota(&mount, "list").succeeds().prints("no more files");
}

#[test]
fn an_unmounted_encrypted_pool_takes_quotas_and_a_rollback_brings_one_back() {
    let mut pool = Rig::blank(3);
    pool.create_encrypted();
    pool.mount().succeeds();
    pool.shell("mkdir project; head -c 64K /dev/zero > project/file");
    pool.unmount().succeeds();
    let with_key = |words: &str| quota(&pool, &format!("{words} --key-file pool.key"));
    with_key("set --directory project 1M")
        .succeeds()
        .prints("uses 64.00 KiB");
    with_key("set --user root 5M")
        .succeeds()
        .prints("uses 64.00 KiB");
    pool.mount().succeeds();
    pool.take_snapshot("whole");
    pool.shell("rm -r project");
    assert_eq!(listed(&pool).as_array().unwrap().len(), 1);
    pool.unmount().succeeds();
    (pool.snapshot(&["rollback", "whole", "--key-file", "pool.key"])).succeeds();
    let table =
        "USED QUOTA FILES OF 64.00 KiB 5.00 MiB 3 user root 64.00 KiB 1.00 MiB 1 directory project";
    let shown = with_key("list").text();
    assert_eq!(Vec::from_iter(shown.split_whitespace()).join(" "), table);
}

#[test]
fn encrypting_a_pool_keeps_its_quotas_and_hides_whose_they_are() {
    let mut pool = Rig::mounted(3, &[]);
    let user = u32::from_be_bytes(*b"USER");
    let has_id_in_a_key = |pool: &Rig| {
        let mut site = pool.sites().remove(0);
        if let Some((number, Contents::Labelled(label))) = site.arrays().unwrap().pop() {
            let pool = label.pool;
            site = site.array(ArrayId { pool, number }).unwrap();
        }
        let scan = (site.open().unwrap().scan_metadata(TxnId(u64::MAX), &[])).unwrap();
        (scan.entries.iter()).any(|(key, _)| key.ends_with(b"USER"))
    };
    let add_file = |name| format!("install -o {user} /dev/null {name}; echo text > {name}");
    pool.shell(&add_file("old"));
    quota(&pool, &format!("set --user {user} 1M")).succeeds();
    pool.while_unmounted(|pool| assert!(has_id_in_a_key(pool)));
    pool.make_key("pool.key");
    (pool.online("reshape", &["--encrypt", "--key-file", "pool.key"])).succeeds();
    pool.shell(&add_file("new"));
    pool.options = "key_file=pool.key";
    pool.while_unmounted(|pool| assert!(!has_id_in_a_key(pool)));
    assert_eq!(listed(&pool)[0]["used_bytes"], 8192);
    quota(&pool, &format!("set --user {user} none")).succeeds();
    pool.remount();
    assert_eq!(listed(&pool), json!([]));
}

#[test]
fn a_wrong_request_is_explained_and_a_strange_name_stays_text() {
    let mount = mounted("");
    mount.shell("mkdir real; touch file; ln -s real link");
    mount.take_snapshot("one");
    for (words, code, cause) in [
        ("--directory absent 1M", 1, "no directory absent"),
        ("--directory file 1M", 1, "not a directory"),
        ("--directory link 1M", 1, "symbolic link"),
        ("--directory real/.. 1M", 1, "`..`"),
        ("--directory /usr 1M", 1, "not under the pool's mount point"),
        ("--directory .mubfs/snapshots/one/real 1M", 1, "snapshots"),
        ("--user nobody-at-all 1M", 1, "no user nobody-at-all"),
        ("--user 4294967295 1M", 1, "no user"),
        ("--user root 0", 2, "`none` ends a quota"),
        ("--user root 16E", 2, "less than 16 EiB"),
        ("--user root --directory real 1M", 2, "cannot be used with"),
        ("1M", 2, "--user"),
    ] {
        quota(&mount, &format!("set {words}"))
            .exits(code)
            .says(cause);
    }
    assert_eq!(listed(&mount), json!([]));

    let name = std::ffi::OsStr::from_bytes(b"\x1b[2J\xff\n");
    fs::create_dir(mount.path(name)).unwrap();
    let mut command = mount.command("quota", &["set", "--directory"]);
    let said = kit::run(command.arg(name).arg("15E").arg(&mount.mountpoint)).text();
    let shown = quota(&mount, "list").text();
    assert!(
        !said.contains(['\x1b', '\n']) && !shown.contains('\x1b') && shown.lines().count() == 2
    );
    assert!(
        listed(&mount)[0]["path"]
            .as_str()
            .unwrap()
            .ends_with("\x1b[2J\\xff\n")
    );
}

#[test]
fn a_mapping_saves_its_overwrites_around_holes_that_find_no_space() {
    const BLOCK: usize = 32 << 10;
    // The last block has one page, and the rest of it is a hole.
    let allocated = [BLOCK..3 * BLOCK, 4 * BLOCK..7 * BLOCK + 4096];
    for errno in [libc::EDQUOT, libc::ENOSPC] {
        let mount = small_pool();
        let path = mount.path("file");
        let file = File::create_new(&path).unwrap();
        for range in &allocated {
            (file.write_all_at(&vec![1; range.len()], range.start as u64)).unwrap();
        }
        file.set_len(8 * BLOCK as u64).unwrap();
        file.sync_all().unwrap();
        if errno == libc::EDQUOT {
            quota(&mount, "set --user root 4K").succeeds();
        } else {
            fill(&mount.path("filler"), &vec![1; MIB]);
        }
        let mapping = Mapping::of(&file);
        mapping.store(0, &vec![2; 8 * BLOCK]);
        assert!(is_errno(&file.sync_all(), errno));
        drop(mapping);
        let saved = read_uncached(&path).unwrap();
        assert!(saved[..BLOCK].contains(&0), "the hole was filled");
        for range in allocated.clone() {
            assert!(
                saved[range.clone()].iter().all(|byte| *byte == 2),
                "{range:?}"
            );
        }
    }
}
