//! Paths of every kind, and the places that must stay apart.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use kit::{Rig, delete_tree, run};

#[test]
fn odd_paths_work_and_stay_text() {
    let mut pool = Rig::blank(0);
    fs::create_dir(pool.root.join("real")).unwrap();
    symlink("real", pool.root.join("link")).unwrap();
    let names: [&[u8]; 5] = [
        b"a b/",
        "café,\"".as_bytes(),
        b"\xff\x1b[2J\n",
        b"link/x",
        b"real/../y",
    ];
    pool.backends = names.map(|name| OsStr::from_bytes(name).into()).to_vec();
    pool.mountpoint = pool.root.join(OsStr::from_bytes(b"m n\\t\n\xfe"));
    fs::create_dir(&pool.mountpoint).unwrap();
    symlink(&pool.mountpoint, pool.root.join("to mount")).unwrap();
    let created = pool.offline("create", &[]).succeeds();
    pool.mount();
    fs::write(pool.path("file"), "text").unwrap();
    let path = pool.status()["backends"][2]["path"].take();
    assert!(
        path.as_str().unwrap().ends_with("/\\xff\x1b[2J\n"),
        "{path}"
    );

    delete_tree(&pool.root.join(&pool.backends[2]));
    pool.wait_for_state("degraded");
    let status = run(&mut pool.command("status", &["./to mount/"]))
        .exits(3)
        .prints(r"\xff\u{1b}[2J\n");
    let scrubbed = pool.online("scrub", &[]).succeeds().says("degraded");
    for outcome in [created, status, scrubbed] {
        let text = outcome.stdout + &outcome.stderr;
        assert!(
            !text.contains(['\x1b', char::REPLACEMENT_CHARACTER]),
            "{text}"
        );
    }
    pool.online("stats", &["--prometheus"])
        .succeeds()
        .prints(r#"/café,\""} 1"#);
    run(pool
        .command("rebuild", &["--onto"])
        .arg(OsStr::from_bytes(b"new \xfd/"))
        .arg("to mount"))
    .succeeds();
    run(&mut pool.command("unmount", &["real/../to mount"])).succeeds();
    pool.backends[2] = OsStr::from_bytes(b"new \xfd").into();
    assert_eq!(pool.mount().stderr, "");
    assert_eq!(fs::read(pool.path("file")).unwrap(), b"text");
    pool.scrub_clean();
}

#[test]
fn nothing_of_the_daemon_may_lie_under_its_mount() {
    let pool = Rig::create(3, &[]);
    let mount = |words: &[&str]| run(&mut pool.command("mount", words)).exits(1);
    mount(&["b0", "b1", "b2", "b0"]).says("keep them apart");
    mount(&["b0", "b1", "b2", "b0/inner"]).says("is inside the backend");
    mount(&["b0", "b1", "b2", "."]).says("is inside the mount point");
    mount(&["b0", "b1", "b2", "absent"]).says("No such file");
    pool.try_mount(&["--index-dir", "mnt/index"])
        .exits(1)
        .says("is inside the mount point");
    pool.try_mount(&["--index-dir", "b1/index"])
        .exits(1)
        .says("is inside the backend");
    pool.try_mount(&["-o", "log=mnt/log"])
        .exits(1)
        .says("is inside the mount point");
    pool.mount();
    pool.lose(0);
    pool.online("rebuild", &["--onto", "mnt/new"])
        .exits(1)
        .says("is inside the mount point");
}

#[test]
fn the_index_has_a_directory_with_or_without_a_home() {
    let pool = Rig::create(2, &[]);
    let status = |variables: &[(&str, &std::path::Path)]| {
        let mut command = pool.command("status", &["--json", "b0", "b1"]);
        let status = run(command.env_clear().envs(variables.iter().copied()))
            .succeeds()
            .json();
        format!("{}.0", status["pool"].as_str().unwrap())
    };
    let name = status(&[("HOME", &pool.root)]);
    assert!(pool.root.join(".cache/mubfs").join(&name).is_dir());
    status(&[
        ("HOME", &pool.root),
        ("XDG_CACHE_HOME", &pool.root.join("cache")),
    ]);
    assert!(pool.root.join("cache/mubfs").join(&name).is_dir());
    status(&[]);
    let directory = match rustix::process::geteuid().as_raw() {
        0 => "/var/cache/mubfs".to_owned(),
        user => format!("/var/tmp/mubfs-{user}"),
    };
    fs::remove_dir_all(format!("{directory}/{name}")).unwrap();
}
