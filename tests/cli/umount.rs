//! umount(8), with the helper and without it. Killing the daemon stands for a power cut.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use kit::{NOBODY, Rig, noise};

use crate::namespace::{Namespace, PACKAGED};

/// Arguments of umount(8). It finds the filesystem's type differently for the first, and systemd uses the second.
const FORMS: [&str; 5] = ["$PWD/mnt", "$PWD/mnt -c", "mnt/", "-l mnt", "-fnrv mnt"];

fn system(helpers: &[&str]) -> Namespace {
    Namespace::new(Rig::create(3, &[]), helpers)
}

/// Writes a file with no sync, runs `script`, and cuts the power as soon as that returns.
#[track_caller]
fn assert_saves(system: &Namespace, seed: u64, script: &str) {
    fs::write(system.pool.root.join("original"), noise(seed, 300_000)).unwrap();
    let pid = system.mount();
    let cut = format!("kill -9 {pid} || true");
    let script = format!("cp original mnt/file; {script}; {cut}");
    system.shell(&script).succeeds();
    system.kill();
    system.mount();
    let check = "cmp original mnt/file; mubfs unmount mnt";
    system.shell(check).succeeds();
}

#[test]
fn the_helper_saves_the_last_write_however_umount_is_called() {
    let system = system(&PACKAGED);
    for (seed, form) in (1..).zip(FORMS) {
        assert_saves(&system, seed, &format!("umount {form}"));
    }
}

#[test]
fn the_helper_returns_when_the_disks_are_free() {
    let system = Namespace::new(Rig::blank(0), &PACKAGED);
    let disk = "mkdir -p disk; mount -t tmpfs disk disk; mubfs create disk/b0 disk/b1";
    for form in FORMS {
        system.shell(disk).succeeds();
        system.mount_with("mubfs mount -o log=daemon.log disk/b? mnt");
        let script = format!("head -c 8M /dev/urandom > mnt/file; umount {form}; umount disk");
        system.shell(&script).succeeds();
        assert!(!system.has_daemon(), "umount {form}");
    }
}

#[test]
fn the_helper_commits_a_pool_that_stays_in_use() {
    let system = system(&PACKAGED);
    let bound = "mkdir other; mount --bind mnt other; umount mnt; ls other/file";
    assert_saves(&system, 1, bound);
    assert_saves(&system, 2, "exec 3< mnt/file; umount -l mnt");
}

#[test]
fn the_helper_fails_as_umount_does_and_clears_what_is_broken() {
    let system = system(&PACKAGED);
    system.mount();
    let busy = system.shell("exec 3> mnt/open; LC_ALL=C umount mnt");
    busy.exits(32).says("target is busy");
    assert!(system.is_mounted() && system.has_daemon());
    system.kill();
    system.shell("umount $PWD/mnt").succeeds();
    assert!(!system.is_mounted());

    let pid = system.mount();
    let wait = format!("until grep -q '^State:.T' /proc/{pid}/status; do sleep 0.05; done");
    let stopped = format!("kill -STOP {pid}; {wait}; umount $PWD/mnt -c");
    system.shell(&stopped).succeeds().says("does not answer");
    assert!(!system.is_mounted());
    system.kill();

    system.mount();
    (0..2).for_each(|index| system.pool.lose(index));
    let fail = "until mubfs status mnt | grep -q failed; do sleep 0.1; done";
    system.shell(fail).succeeds();
    let unmounted = system.shell("umount $PWD/mnt").succeeds();
    unmounted.says("last commit");
    assert!(!system.is_mounted() && !system.has_daemon());
}

#[test]
fn the_helper_serves_a_user_who_is_not_root() {
    let system = system(&PACKAGED);
    fs::set_permissions(&system.pool.root, fs::Permissions::from_mode(0o755)).unwrap();
    let user = format!("setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups");
    // The machine's own device may be closed to other users.
    let device = "mkdir dev; mount -t tmpfs dev dev; mknod -m 666 dev/fuse c 10 229
        mount --bind dev/fuse /dev/fuse";
    let own = format!("mkdir -p index; chown -R {NOBODY} b? mnt index");
    system.mount_with(&format!("{device}; {own}; {user} mubfs mount b? mnt"));
    let unmounted = system.shell(&format!("{user} umount mnt")).succeeds();
    assert_eq!(unmounted.stderr, "");
    assert!(!system.is_mounted() && !system.has_daemon());
}

#[test]
fn without_the_helper_an_absolute_path_still_saves_the_last_write() {
    let system = system(&[]);
    for seed in 1..=4 {
        assert_saves(&system, seed, "umount $PWD/mnt");
    }
}
