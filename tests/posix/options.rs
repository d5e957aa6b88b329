//! Mount options.

use std::fs;
use std::io::ErrorKind;

use kit::{NOBODY, Rig, binary, run};

use crate::pools::mounted;

/// Whether each of two uncached reads of a new file moves its access time.
fn reads_move_access_time(options: &'static str) -> [bool; 2] {
    let mount = mounted(options);
    mount.shell("echo text > file");
    [(); 2].map(|()| {
        let before = mount.shell("stat -c %x file");
        before != mount.shell("dd if=file of=/dev/null iflag=direct; stat -c %x file")
    })
}

#[test]
fn access_times_follow_the_policy() {
    assert_eq!(reads_move_access_time("relatime"), [true, false]);
    assert_eq!(reads_move_access_time("noatime"), [false, false]);
    assert_eq!(reads_move_access_time("strictatime"), [true, true]);
}

#[test]
fn a_read_only_mount_reads_and_refuses_changes() {
    let mut mount = mounted("ro");
    assert_eq!(mount.shell("ls -A"), "");
    mount.remount_with("rw");
    mount.shell("echo text > file");
    mount.remount_with("ro");
    assert_eq!(mount.shell("cat file; sync file"), "text");
    let refusal = fs::remove_file(mount.path("file")).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);
}

#[test]
fn by_default_other_users_setuid_and_devices_are_kept_out() {
    let mount = mounted("");
    assert_ne!(mount.shell_as(NOBODY, "ls").code, 0);
    let listed = mount.shell("findmnt --noheadings --raw --output FSTYPE,VFS-OPTIONS \"$PWD\"");
    assert_eq!(listed, "fuse.mubfs rw,nosuid,nodev,relatime");
}

#[test]
fn noexec_refuses_programs() {
    let mount = mounted("noexec");
    assert_eq!(mount.shell("cp /bin/true .; ./true || echo $?"), "126");
}

#[test]
fn sync_and_dirsync_commit_before_answering() {
    let mut mount = mounted("dirsync");
    fs::create_dir(mount.path("directory")).unwrap();
    mount.crash();
    mount.remount_with("sync");
    fs::write(mount.path("directory/file"), "text").unwrap();
    mount.crash();
    assert_eq!(mount.shell("cat directory/file"), "text");
}

#[test]
fn a_user_mounts_without_root() {
    let pool = Rig::blank(6);
    // A machine without udev has a /dev/fuse for root alone, so the test brings the usual one
    // in a mount namespace of its own. The daemon ends with the test's process namespace.
    // The copies of other tests' mounts would keep their daemons alive, so they go first.
    let as_root = r#"
        umount -a -i -l -c -t fuse.mubfs || true
        chmod 755 .; mount -t tmpfs tmpfs mnt; cd mnt; cp "$0" mubfs
        mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
        install -d -o nobody home; cd home
        setpriv --reuid nobody --regid nogroup --clear-groups \
            env -i HOME="$PWD" PATH=/usr/bin:/bin sh -ec "$1""#;
    let as_user = r#"
        mkdir mnt; ../mubfs create a b c >&2; ../mubfs mount -o noatime a b c mnt >&2
        echo text > mnt/file; ../mubfs unmount mnt >&2; ../mubfs mount a b c mnt >&2
        cat mnt/file; stat -c %U mnt mnt/file; findmnt -no FSTYPE "$PWD/mnt"
        ../mubfs unmount mnt >&2"#;
    let mut command = pool.program("unshare");
    command.args(["--mount-proc", "--pid", "--kill-child", "sh", "-ec"]);
    let outcome = run(command.args([as_root, binary(), as_user])).succeeds();
    assert_eq!(outcome.stdout, "text\nnobody\nnobody\nfuse.mubfs\n");
}
