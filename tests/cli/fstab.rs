//! mount(8) on entries of fstab, through mubfs's own helper and through that of `fuse3`.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use kit::{Rig, noise};

use crate::namespace::{Namespace, PACKAGED};

const HELPER_SETS: [&[&str]; 2] = [&PACKAGED, &[]];

fn write_fstab(pool: &Rig, options: &str) {
    let mut line = Vec::new();
    for backend in &pool.backends {
        line.extend([b",", backend.as_os_str().as_bytes()].concat());
    }
    let (root, mountpoint) = (pool.root.display(), pool.mountpoint.display());
    line.extend(format!(" {mountpoint} fuse.mubfs {options},index_dir={root}/index 0 0\n").bytes());
    fs::write(pool.root.join("fstab"), line).unwrap();
}

#[test]
fn mount_all_can_be_repeated_whatever_the_first_field() {
    for name in [&b"short"[..], &[b'x'; 200], b"not-utf-8-\xff"] {
        let mut pool = Rig::blank(0);
        let name = |digit| {
            pool.root
                .join(OsStr::from_bytes(&[name, &[digit]].concat()))
        };
        pool.backends = (b'0'..b'3').map(name).collect();
        pool.offline("create", &[]).succeeds();
        write_fstab(&pool, "nofail");
        let system = Namespace::new(pool, &["mount.fuse.mubfs"]);
        let first = system.mount_with("mount -a");
        assert_eq!(system.shell("mount -a").succeeds().stderr, "");
        assert_eq!(system.mount_with("mount -a"), first);
        system.shell("mubfs unmount mnt").succeeds();
        assert!(!system.is_mounted());
    }
}

#[test]
fn another_pool_on_the_mount_point_is_not_taken_for_the_entry() {
    let mut pool = Rig::create(2, &[]);
    pool.backends = ["x", "y"]
        .map(|name| pool.root.join(name.repeat(200)))
        .into();
    pool.offline("create", &[]).succeeds();
    write_fstab(&pool, "defaults");
    let system = Namespace::new(pool, &PACKAGED);
    system.mount();
    system
        .shell("! mount -a")
        .succeeds()
        .says("already mounted");
}

#[test]
fn a_remount_to_read_only_commits_and_can_be_undone() {
    for helpers in HELPER_SETS {
        let system = Namespace::new(Rig::create(3, &[]), helpers);
        fs::write(system.pool.root.join("original"), noise(1, 300_000)).unwrap();
        let pid = system.mount();
        let busy = system.shell("exec 3> mnt/open; ! mount -o remount,ro mnt");
        busy.succeeds().says("busy");
        let frozen = system.shell("mount -o remount,ro mnt; ! LC_ALL=C touch mnt/file");
        frozen.succeeds().says("Read-only file system");
        let thaw = "mount -o remount,rw mnt; cp original mnt/file";
        let cut = format!("{thaw}; mount -o remount,ro mnt; kill -9 {pid}");
        system.shell(&cut).succeeds();
        system.kill();
        system.mount();
        system.shell("cmp original mnt/file").succeeds();
    }
}

#[test]
fn a_remount_changes_what_it_can_and_refuses_the_rest() {
    let pool = Rig::create(3, &[]);
    write_fstab(&pool, "nofail,allow_other,noatime,sync,dirsync,timeout=20");
    let system = Namespace::new(pool, &PACKAGED);
    let options = || system.shell("findmnt -no OPTIONS mnt").succeeds();
    system.mount_with("mount -a");
    system
        .shell("mount -o remount,noexec,nosuid $PWD/mnt")
        .succeeds();
    options().prints("rw,nosuid,noexec,noatime,sync,dirsync,");
    for word in ["timeout=5", "strictatime", "nodiratime", "noatmie"] {
        let refused = system.shell(&format!("! mount -o remount,ro,{word} $PWD/mnt"));
        refused.succeeds().says(&format!("cannot set {word}"));
        options().prints("rw,");
    }
    system.mount_with("umount mnt; mount -o ro $PWD/mnt");
    system.shell("mount -o remount,ro $PWD/mnt").succeeds();
    let refused = system.shell("! mount -o remount,rw $PWD/mnt");
    refused.succeeds().says("was mounted read-only");
    options().prints("ro,");
}

#[test]
fn the_documented_entry_mounts_degraded_and_has_the_timeout_of_the_unit() {
    let mut lines = include_str!("../../docs/first-pool.md").lines();
    let entry = lines.find(|line| line.starts_with(",/disk1")).unwrap();
    let mut unit = include_str!("../../packaging/mnt-pool.mount").lines();
    let timeout = unit.find_map(|line| line.strip_prefix("TimeoutSec="));
    assert!(entry.contains(&format!(",x-systemd.mount-timeout={},", timeout.unwrap())));

    let pool = Rig::blank(0);
    let root = pool.root.display();
    let entry = entry.replace("/mnt/pool", &format!("{root}/mnt"));
    let entry = entry.replace("/disk", &format!("{root}/disk"));
    fs::write(pool.root.join("fstab"), entry + "\n").unwrap();
    let system = Namespace::new(pool, &PACKAGED);
    let create = "mkdir disk1 disk2 disk3; mubfs create disk1/pool disk2/pool disk3/pool";
    system.mount_with(&format!("{create}; rm -r disk1/pool; mount -a"));
    system.shell("mubfs status mnt").exits(3);
    system.shell("umount -a -t fuse.mubfs").succeeds();
    assert!(!system.is_mounted() && !system.has_daemon());
}

#[test]
fn the_helper_takes_labels_nosymfollow_and_sloppy_options() {
    let system = Namespace::new(Rig::create(3, &[]), &PACKAGED);
    let mount = "mount -t fuse.mubfs b0,b1,b2 mnt";
    assert_ne!(
        system
            .shell(&format!("{mount} -o frobnicate"))
            .says("frobnicate")
            .code,
        0
    );
    assert_ne!(
        system
            .shell(&format!("{mount} -s -o timeout=soon"))
            .says("soon")
            .code,
        0
    );
    // mount(8) drops a label itself while SELinux is off, so the helper is called directly too.
    let labelled = r#"mount.fuse.mubfs b0,b1,b2 mnt -o 'context="system_u:object_r:nfs_t:s0:c1,c2",nosymfollow'"#;
    for line in [&format!("{mount} -s -o frobnicate,nosymfollow"), labelled] {
        system.mount_with(line);
        system
            .shell("echo text > mnt/file; ln -sfn file mnt/link; mount -o remount,noexec mnt")
            .succeeds();
        system.shell("cat mnt/link").exits(1).says("symbolic links");
        system.shell("umount mnt").succeeds();
    }
}
