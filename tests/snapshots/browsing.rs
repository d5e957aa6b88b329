//! Reading snapshots in place, through the kernel's caches.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use kit::{Mapping, NOBODY, uncache, wait_until};

use crate::pools::large_pool;

const TREE: &str = "mkdir -p tree/a/b; cd tree; seq 200000 > a/numbers; ln a/numbers a/b/link
    ln -s a/numbers symlink; mkfifo pipe; echo secret > private; chmod 600 private
    setfattr -n user.note -v kept a/numbers; setfacl -m u:daemon:rx a; chown nobody a/b
    truncate -s 1G sparse; echo middle | dd of=sparse bs=1M seek=500 conv=notrunc status=none
    touch -d 2001-02-03 a/b";
/// Prints all that a backup should keep of the working directory.
const DESCRIBE: &str = "find . -printf '%p %y %m %u %n %Ts %l\\n' | sort; getfattr -R -P -h -d -m - a
    find . -type f -size -9M | sort | xargs cksum; du -k sparse; dd if=sparse bs=1M skip=500 count=1 status=none | cksum";

#[test]
fn cp_and_rsync_restore_what_rm_removed() {
    let rig = large_pool();
    rig.shell(TREE);
    let describe = |path: &str| rig.shell(&format!("cd {path}; {DESCRIBE}"));
    let before = describe("tree");
    rig.take_snapshot("before");
    rig.shell("echo changed | dd of=tree/a/numbers conv=notrunc status=none; rm -rf tree");
    assert_eq!(describe(".mubfs/snapshots/before/tree"), before);
    rig.shell(
        "cp -a .mubfs/snapshots/before/tree .; rsync -aHAXS .mubfs/snapshots/before/tree/ synced",
    );
    assert_eq!(describe("tree"), before);
    let without_sizes = |text: &str| {
        text.lines()
            .filter(|line| !line.ends_with("\tsparse"))
            .collect::<String>()
    };
    assert_eq!(without_sizes(&describe("synced")), without_sizes(&before));
    rig.unmount();
    rig.lose_index();
    rig.mount_with(&["-o", "ro"]);
    assert_eq!(describe(".mubfs/snapshots/before/tree"), before);
}

#[test]
fn permissions_are_those_of_the_time() {
    let rig = large_pool();
    rig.shell("echo a > open; echo b > closed; chmod 600 closed");
    rig.take_snapshot("then");
    rig.shell("chmod 600 open; chmod 644 closed; cp .mubfs/snapshots/then/open open");
    rig.shell_as(NOBODY, "cat .mubfs/snapshots/then/open")
        .succeeds();
    (rig.shell_as(NOBODY, "cat .mubfs/snapshots/then/closed")
        .exits(1))
    .says("Permission denied");
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let rig = large_pool();
    rig.shell("mkdir directory; echo text > file; echo more > other");
    rig.take_snapshot("fixed");
    for change in [
        "echo x | dd of=file conv=notrunc",
        "truncate -s 0 file",
        "fallocate -l 1M file",
        "chmod 0 file",
        "touch file",
        "touch new",
        "setfattr -n user.a -v b file",
        "rm file",
        "rmdir directory",
        "mv file renamed",
        "mv file ../../../out",
        "mv ../../../other .",
        "ln file ../../../out",
        "mkdir ../new",
        "rmdir ../fixed",
        "mkdir ../../new",
        "rmdir ../../../.mubfs",
        "mv ../../../.mubfs ../../../moved",
    ] {
        let outcome = rig.shell_as(0, &format!("cd .mubfs/snapshots/fixed; {change}"));
        assert!(
            outcome.stderr.contains("Read-only"),
            "{change}: {outcome:?}"
        );
    }
    rig.assert_past("fixed/file", b"text\n");
    // The kernel opens files by itself, so it lets a program store to a mapping.
    let file = File::options()
        .read(true)
        .write(true)
        .open(rig.past("fixed/file"))
        .unwrap();
    Mapping::of(&file).store(0, b"ruin");
    file.sync_all().unwrap_err();
    wait_until("the stored bytes are gone", || {
        fs::read(rig.past("fixed/file")).unwrap() == b"text\n"
    });
}

#[test]
fn snapshots_come_and_go_at_once() {
    let rig = large_pool();
    assert!(!rig.path(".mubfs").exists());
    fs::write(rig.path("file"), "one").unwrap();
    rig.take_snapshot("other");
    assert!(!rig.past("name").exists());
    rig.take_snapshot("name");
    assert_eq!(
        rig.shell("ls -A . .mubfs; ls -l .mubfs/snapshots | wc -l"),
        ".:\nfile\n\n.mubfs:\nsnapshots\n3"
    );
    let open = File::open(rig.past("name/file")).unwrap();
    rig.assert_past("name/file", b"one");
    rig.snapshot(&["delete", "name"]).succeeds();
    assert!(!rig.past("name/file").exists());
    fs::write(rig.path("file"), "two").unwrap();
    rig.take_snapshot("name");
    assert_eq!(fs::read(rig.past("name/file")).unwrap(), b"two");
    uncache(&open);
    assert_eq!(
        open.read_at(&mut [0], 0).unwrap_err().raw_os_error(),
        Some(libc::ESTALE)
    );
}

#[test]
fn a_real_entry_of_that_name_wins() {
    let rig = large_pool();
    rig.shell("mkdir .mubfs; echo mine > .mubfs/snapshots");
    rig.take_snapshot("first");
    rig.snapshot(&["list"])
        .succeeds()
        .prints("mnt/.mubfs.1/snapshots");
    assert_eq!(
        rig.shell("cat .mubfs/snapshots .mubfs.1/snapshots/first/.mubfs/snapshots"),
        "mine\nmine"
    );
    assert_eq!(
        rig.shell("mv .mubfs mine; ls .mubfs/snapshots; test ! -e .mubfs.1"),
        "first"
    );
    assert_eq!(
        rig.shell("mv -T mine .mubfs; cat .mubfs/snapshots; ls .mubfs.1"),
        "mine\nsnapshots"
    );
}
