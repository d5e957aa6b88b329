//! Mistakes that are easy to make.

use std::os::unix::process::CommandExt;
use std::path::Path;

use kit::{NOBODY, Rig, binary, run};

use crate::pools::pool_with_a_file;

#[test]
fn a_mount_with_no_mount_point_is_refused() {
    let pool = Rig::create(6, &[]);
    pool.offline("mount", &[])
        .exits(1)
        .says("b5: it is a backend");
    pool.offline("status", &[]).succeeds();
    pool.lose(5);
    std::fs::create_dir_all(&pool.backends[5]).unwrap();
    pool.offline("mount", &[])
        .exits(1)
        .says("as the last argument");
    pool.offline("rebuild", &[]).succeeds();
}

#[test]
fn each_slip_gets_an_answer_that_says_what_to_do() {
    let pool = Rig::create(3, &[]);
    let mubfs = |line: &str| run(pool.program(binary()).args(line.split(' ')));
    mubfs("create host:/srv/a host:/srv/b")
        .exits(2)
        .says("ssh://host/srv/a");
    mubfs("create me@host:a b").exits(2).says("ssh://");
    mubfs("create /dev/loop0 x y")
        .exits(1)
        .says("block device")
        .says("mkfs");
    mubfs("mount b0,b1,b2 mnt").exits(1).says("with spaces");
    mubfs("status b0,b1,b2").exits(1).says("with spaces");
    mubfs("rebuild --replace 0 --onto x b0 b1 b2")
        .exits(1)
        .says("not its number");
    mubfs("replace mnt b0 x")
        .exits(2)
        .says("mubfs rebuild --onto");
    mubfs("add mnt x").exits(2).says("mubfs reshape --add");
    mubfs("destroy mnt")
        .exits(2)
        .says("delete its backend directories");
    assert!(
        ["host:", "me@host:a", "b", "x", "y"]
            .iter()
            .all(|name| !pool.root.join(name).exists())
    );
    mubfs("create with,comma disk:1 ./host:/a")
        .succeeds()
        .says("write ? in its place");
}

#[test]
fn files_that_the_user_may_not_read_are_not_damage() {
    let rig = pool_with_a_file();
    rig.unmount();
    let copy = rig.root.join("mubfs");
    let names = Vec::from_iter((0..6).map(|index| rig.name(index))).join(" ");
    rig.bash(&format!("cp {} mubfs; chown -R nobody . {names}", binary()))
        .succeeds();
    let as_nobody = |command| {
        run(rig
            .program(&copy)
            .arg(command)
            .args(&rig.backends)
            .uid(NOBODY)
            .gid(NOBODY))
    };
    for files in ["metadata.*", "segment.*", "superblock.1"] {
        rig.bash(&format!(
            "for own in {names}; do chown -R nobody $own; done; chown root {}/{files}",
            rig.name(1)
        ))
        .succeeds();
        let refusal = as_nobody("status")
            .exits(1)
            .says("Permission denied")
            .says("owner");
        assert!(!(refusal.stdout + &refusal.stderr).contains("amaged"));
    }
    // The daemon goes on without that backend, and takes it back once it may.
    let scrubbed = as_nobody("scrub").says("Permission denied");
    assert!(scrubbed.stdout.contains("repaired 0 B"), "{scrubbed:?}");
    rig.offline("rebuild", &[]).succeeds();
    assert_eq!(rig.status()["backends"][1]["checksum_errors"], 0);
}

#[test]
fn a_rebuild_does_not_take_an_unmounted_disk_for_a_new_one() {
    let rig = pool_with_a_file();
    rig.unmount();
    let disk = &rig.disks[2].path;
    // Lazily, since another test's `mubfs list` may be searching the disk.
    run(rig.program("umount").arg("-l").arg(disk)).succeeds();
    rig.mount();
    rig.online("rebuild", &[])
        .exits(1)
        .says(rig.name(2))
        .says("mount the new disk first");
    assert!(!Path::new(rig.name(2)).exists());
    rig.online("rebuild", &["--onto", rig.name(2)])
        .succeeds()
        .says("is the new disk mounted?");
    rig.unmount();
    run(rig.program("mount").args(["-t", "tmpfs", "none"]).arg(disk)).succeeds();
    rig.offline("rebuild", &[]).succeeds();
}

#[test]
fn backends_on_one_device_count_as_one_loss() {
    let mut rig = pool_with_a_file();
    rig.online("status", &[]).prints("any 2 may be lost\n");
    for (index, words) in [
        (1, "but 2 of them share a disk"),
        (2, "3 of them share a disk, whose loss would stop"),
    ] {
        let onto = rig.disks[0].path.join(index.to_string());
        let flags = [
            "--replace",
            rig.name(index),
            "--onto",
            onto.to_str().unwrap(),
        ];
        rig.online("rebuild", &flags)
            .succeeds()
            .says("shares a device");
        rig.backends[index] = onto;
        assert!(
            !rig.online("status", &[])
                .prints(words)
                .stdout
                .contains("any 2")
        );
    }
}
