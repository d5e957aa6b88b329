//! Starting, finding and ending the daemon.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;

use kit::{NOBODY, Outcome, Process, Rig, binary, noise, run, start, wait_until};
use rustix::process::Signal;

#[test]
fn the_daemon_keeps_nothing_of_its_caller() {
    let pool = Rig::create(3, &[]);
    // `cat` ends only when no process holds the pipe, here as descriptors 1, 2 and 7.
    let script = r#"ulimit -Sn 200; "$0" mount -o log=named.log b0 b1 b2 mnt 2>&1 7>&1 | cat"#;
    run(pool.program("sh").args(["-c", script, binary()])).succeeds();
    pool.adopt_daemon();
    let pid = pool.pid();
    assert_eq!(
        fs::read_link(format!("/proc/{pid}/cwd")).unwrap(),
        Path::new("/")
    );
    let limits = fs::read_to_string(format!("/proc/{pid}/limits")).unwrap();
    let files = limits
        .lines()
        .find_map(|line| line.strip_prefix("Max open files"))
        .unwrap();
    let files: Vec<_> = files.split_whitespace().collect();
    assert_eq!(files[0], files[1]);
    let daemon = Process::new(pid);
    pool.unmount();
    assert!(daemon.ends_within(std::time::Duration::ZERO));
    let log = fs::read_to_string(pool.root.join("named.log")).unwrap();
    assert!(
        log.contains("is mounted at") && log.contains("is unmounted"),
        "{log}"
    );
}

#[test]
fn a_signal_unmounts_and_saves_a_file_that_is_still_open() {
    let pool = Rig::create(3, &[]);
    for (seed, signal) in [(1, Signal::TERM), (2, Signal::INT)] {
        let daemon = start(
            pool.command("mount", &["-f"])
                .args(&pool.backends)
                .arg("mnt"),
        );
        wait_until("it answers", || pool.online("status", &[]).code == 0);
        pool.adopt_daemon();
        let mut file = File::create(pool.path("open")).unwrap();
        file.write_all(&noise(seed, 100_000)).unwrap();
        let _still_open = (signal == Signal::TERM).then_some(file);
        daemon.process.signal(signal);
        daemon.finish().succeeds();
        assert!(!pool.is_mounted());
        pool.mount();
        assert!(fs::read(pool.path("open")).unwrap() == noise(seed, 100_000));
        pool.unmount();
    }
    pool.scrub_clean();
}

#[test]
fn commands_wait_for_a_daemon_that_plain_umount_left_finishing() {
    let pool = Rig::mounted(6, &[]);
    let umount = || {
        wait_until("unmounted", || {
            run(pool.program("umount").arg("mnt")).code == 0
        })
    };
    fs::write(pool.path("file"), noise(1, 16 << 20)).unwrap();
    umount();
    pool.mount();
    assert!(fs::read(pool.path("file")).unwrap() == noise(1, 16 << 20));
    fs::write(pool.path("file"), noise(2, 16 << 20)).unwrap();
    umount();
    pool.scrub_clean();
    let log = fs::read_to_string(pool.root.join("daemon.log")).unwrap();
    assert!(!log.contains("WARN"), "{log}");
}

#[test]
fn the_remains_of_a_killed_daemon_are_mounted_over_or_cleared() {
    let pool = Rig::mounted(3, &[]);
    pool.kill();
    pool.online("status", &[]).exits(1).says("has died");
    pool.mount();
    pool.kill();
    run(&mut pool.command("unmount", &["mnt/"])).succeeds();
    assert!(!pool.is_mounted());
    pool.online("unmount", &[])
        .exits(1)
        .says("not a mubfs mount point");
    pool.scrub_clean();
}

#[test]
fn a_busy_mount_stays_and_says_why() {
    let pool = Rig::mounted(3, &[]);
    let mut file = File::create(pool.path("open")).unwrap();
    pool.online("unmount", &[]).exits(1).says("busy");
    file.write_all(b"still works").unwrap();
    pool.try_mount(&[]).exits(1).says("already mounted");
    drop(file);
    pool.unmount();
}

#[test]
fn status_and_unmount_answer_after_the_pool_has_failed() {
    let pool = Rig::mounted(3, &[]);
    pool.lose(0);
    pool.lose(1);
    pool.wait_for_state("failed");
    assert!(fs::write(pool.path("file"), "").is_err());
    pool.online("status", &[])
        .exits(4)
        .prints("mubfs unmount")
        .prints("-o salvage");
    pool.online("scrub", &[]).exits(4);
    pool.online("unmount", &[]).succeeds().says("last commit");
    assert!(!pool.is_mounted());
}

#[test]
fn the_daemon_is_found_in_any_environment_and_from_its_backends() {
    let pool = Rig::mounted(3, &[]);
    let ask = || start(pool.command("status", &["--json", "mnt"]).env_clear());
    for client in [(); 8].map(|()| ask()) {
        assert_eq!(client.finish().succeeds().json()["pid"], pool.pid());
    }
    assert_eq!(
        pool.offline("status", &["--json"]).succeeds().json()["pid"],
        pool.pid()
    );
    pool.offline("scrub", &[]).succeeds();
    pool.offline("rebuild", &["new"])
        .exits(1)
        .says("is mounted at");
}

#[test]
fn another_user_is_turned_away() {
    assert!(rustix::process::geteuid().is_root(), "this test needs root");
    let pool = Rig::create(3, &[]);
    pool.mount_with(&["-o", "allow_other"]);
    fs::set_permissions(&pool.root, fs::Permissions::from_mode(0o755)).unwrap();
    run(pool.program("cp").args([binary(), "mubfs"])).succeeds();
    for name in ["events", "scrub", "rebuild", "unmount"] {
        let mut command = pool.program(pool.root.join("mubfs"));
        run(command.args([name, "mnt"]).uid(NOBODY).gid(NOBODY))
            .exits(1)
            .says("another user");
    }
    assert!(pool.status()["last_scrub"].is_null());
}

/// Runs `status` as a user who may not read one backend. Each backend is named by `prefix` and its path.
fn status_with_a_denied_backend(prefix: &str) -> Outcome {
    let pool = Rig::blank(3);
    let mubfs = |words: &[&str]| {
        let names = pool
            .backends
            .iter()
            .map(|path| format!("{prefix}{}", path.display()));
        let mut command = pool.program(pool.root.join("mubfs"));
        command.env("MUBFS_RSH", "sh -c 'exec ./mubfs serve'");
        run(command.args(words).args(names).uid(NOBODY).gid(NOBODY))
    };
    run(pool.program("cp").args([binary(), "mubfs"])).succeeds();
    run(pool.program("chown").args(["-R", &NOBODY.to_string(), "."])).succeeds();
    mubfs(&["create"]).succeeds();
    run(pool
        .program("chmod")
        .args(["0", "b1/superblock.0", "b1/superblock.1"]))
    .succeeds();
    mubfs(&["status", "--index-dir", "own"])
}

#[test]
fn a_backend_that_the_user_may_not_read_is_not_taken_for_a_failed_one() {
    status_with_a_denied_backend("")
        .exits(1)
        .says("b1: cannot open superblock")
        .says("run this as the pool's owner");
}

#[test]
fn a_server_reports_a_denial_as_an_error_that_earlier_clients_know() {
    status_with_a_denied_backend("ssh://localhost")
        .exits(3)
        .prints("Permission denied");
}

#[test]
fn the_fstab_form_mounts_degraded_too() {
    let pool = Rig::create(3, &[]);
    pool.lose(1);
    let words = [
        "mnt",
        "-o",
        "rw,nofail,noatime,nodev,timeout=5,index_dir=own,log=daemon.log",
    ];
    run(&mut pool.command(",b0,b1,b2", &words))
        .succeeds()
        .says("/b1) is missing");
    pool.adopt_daemon();
    let mut findmnt = pool.program("findmnt");
    run(findmnt
        .args(["-nro", "SOURCE,FSTYPE,OPTIONS"])
        .arg(&pool.mountpoint))
    .prints(",b0,b1,b2 fuse.mubfs rw,nodev,noatime,");
    assert!(pool.root.join("own").is_dir());
    pool.unmount();
}

#[test]
fn wrong_usage_exits_with_2() {
    let pool = Rig::create(2, &[]);
    for option in [
        "noatmie",
        "timeout=soon",
        "timeout=0",
        "timeout=inf",
        "log=",
    ] {
        pool.try_mount(&["-o", option]).exits(2).says(option);
    }
    pool.try_mount(&[""]).exits(2).says("empty");
    for words in [
        &["mount", "mnt"][..],
        &["scrub"],
        &["stauts", "mnt"],
        &["scrub", "--rate", "0", "mnt"],
    ] {
        run(pool.program(binary()).args(words)).exits(2);
    }
    assert!(!pool.is_mounted());
}
