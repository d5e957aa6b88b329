//! `mubfs events`, the hook, and the errors that are remembered.

use std::fs::{self, File};
use std::io::Write;

use kit::{Fault, MIB, Process, Rig, noise, read_uncached, wait_until};
use mubfs::fs::{EventKind, Filesystem, Options};
use mubfs::pool::{OpenOptions, Pool};
use rustix::process::Signal;

use crate::pools::{pool_with_a_file, rot, spare};

/// A busy machine can make any backend seem slow, so lists of events leave this kind out.
const SLOW: &str = "backend-slow";

/// Remounts with a hook that runs `script`. The hook's file name has shell syntax, which must not be run.
fn hook(rig: &Rig, script: &str) {
    let path = rig.root.join("hook; $(x)");
    let filter = format!(r#"[ "$MUBFS_EVENT" != {SLOW} ] || exit 0"#);
    let text = format!("#!/bin/sh\n{filter}\ncd {}\n{script}\n", rig.root.display());
    // A file cannot be executed while another test's child has it open for writing, so `install` makes a copy.
    fs::write(rig.root.join("draft"), text).unwrap();
    rig.bash("install draft 'hook; $(x)'").succeeds();
    rig.unmount();
    (rig.try_mount(&["-o", &format!("on_event={}", path.display())])).succeeds();
}

fn kinds(rig: &Rig) -> Vec<String> {
    let kind = |event: &serde_json::Value| event["event"].as_str().unwrap().to_owned();
    let mut kinds = Vec::from_iter(rig.events().iter().map(kind));
    kinds.retain(|kind| kind != SLOW);
    kinds
}

#[test]
fn events_reach_the_hook_and_are_kept_on_the_backends() {
    let mut rig = pool_with_a_file();
    rig.online("events", &[]).succeeds().prints("Nothing");
    hook(
        &rig,
        r#"printf '%s|%s|%s|%s\n' "$MUBFS_EVENT" "$MUBFS_POOL" "$MUBFS_BACKEND" "$MUBFS_MESSAGE" >> told"#,
    );
    rig.lose(2);
    assert_eq!(rig.await_event("backend-lost")["backend"], rig.name(2));
    rig.online("rebuild", &[]).succeeds();
    rig.online("scrub", &[]).succeeds();
    rig.online("reshape", &["--add", spare(&rig).to_str().unwrap()])
        .succeeds();
    let added = spare(&rig);
    rig.backends.push(added);
    rig.unmount();
    let expected = ["backend-lost", "rebuild-done", "scrub-done", "reshape-done"];
    let told = || fs::read_to_string(rig.root.join("told")).unwrap_or_default();
    wait_until("the hook has run for all", || {
        told().lines().count() == expected.len()
    });
    assert!(
        told()
            .lines()
            .map(|line| line.split('|').next().unwrap())
            .eq(expected)
    );
    let first = format!(
        "backend-lost|{}|{}|backend 2 (",
        rig.mountpoint.display(),
        rig.name(2)
    );
    assert!(told().starts_with(&first), "{}", told());
    rig.lose_index();
    assert_eq!(kinds(&rig), expected);
    rig.offline("events", &[])
        .succeeds()
        .prints("reshaped to 5+2");
}

#[test]
fn a_backend_that_was_away_is_back() {
    let mut rig = pool_with_a_file();
    rig.unmount();
    rig.mount_without(&[1], &[]);
    rig.await_event("backend-lost");
    rig.online("rebuild", &[]).succeeds();
    assert_eq!(kinds(&rig), ["backend-lost", "backend-back"]);
}

#[test]
fn a_pool_that_has_stopped_still_tells() {
    let rig = pool_with_a_file();
    hook(&rig, r#"touch "$MUBFS_EVENT""#);
    // Backends follow no symlink, so each of these is lost until its real log is back.
    let logs = |from: &str, to: &str| {
        for backend in &rig.backends[..3] {
            fs::rename(backend.join(from), backend.join(to)).unwrap();
        }
    };
    logs("log", "../log");
    (rig.backends[..3].iter())
        .for_each(|backend| std::os::unix::fs::symlink("../log", backend.join("log")).unwrap());
    wait_until("the hook hears of the stop", || {
        rig.root.join("pool-stopped").exists()
    });
    rig.await_event("pool-stopped");
    logs("../log", "log");
    wait_until("the hook hears that it goes on", || {
        rig.root.join("pool-resumed").exists()
    });
    rig.verify();
    rig.unmount();
    assert!(kinds(&rig).contains(&"pool-stopped".to_owned()));
}

#[test]
fn a_hook_that_hangs_or_fails_harms_nothing() {
    let rig = pool_with_a_file();
    hook(
        &rig,
        r#"if mkdir first; then echo $$ > pid; exec sleep 100; fi; echo >> failed; exit 3"#,
    );
    (0..3).for_each(|_| drop(rig.online("scrub", &[]).succeeds()));
    let text = |name| fs::read_to_string(rig.root.join(name)).unwrap_or_default();
    wait_until("the first run hangs and the later ones have failed", || {
        text("pid").ends_with('\n')
            && text("failed").len() == 2
            && text("daemon.log").contains("has failed: exit status: 3")
    });
    let hung = Process::new(text("pid").trim().parse().unwrap());
    rig.verify();
    rig.unmount();
    rig.mount_with(&["-o", "on_event=./missing"])
        .says("cannot run");
    rig.scrub_clean();
    hung.signal(Signal::KILL);
}

#[test]
fn the_mail_example_sends_the_message_and_the_status() {
    let rig = pool_with_a_file();
    fs::write(rig.root.join("draft"), "#!/bin/sh\necho \"$@\"; cat\n").unwrap();
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/mubfs-mail");
    let variables =
        "PATH=$PWD:$PATH MUBFS_EVENT=backend-lost MUBFS_POOL=mnt MUBFS_MESSAGE='$(text)'";
    (rig.bash(&format!("install draft mail; {variables} {example}"))
        .succeeds())
    .prints("backend-lost root\n$(text)\n")
    .prints("healthy");
}

#[test]
fn rot_is_told_and_counted_until_its_backend_is_replaced() {
    let mut rig = pool_with_a_file();
    rot(&rig, 3);
    rig.verify();
    assert_eq!(rig.await_event("damage-healed")["backend"], rig.name(3));
    rig.online("scrub", &[]).succeeds();
    let counts = |rig: &Rig, index: usize| {
        let backends = rig.status()["backends"].take();
        let own = backends
            .as_array()
            .unwrap()
            .iter()
            .find(|own| own["path"] == rig.name(index))
            .unwrap();
        ["checksum_errors", "healed_bytes"].map(|name| own[name].as_u64().unwrap())
    };
    let counted = counts(&rig, 3);
    assert!(counted[0] > 0 && counted[1] > 3 * MIB as u64, "{counted:?}");
    rig.unmount();
    let log = fs::read_to_string(rig.root.join("daemon.log")).unwrap();
    assert!(log.contains(&format!("damage-healed: backend 3 ({})", rig.name(3))));
    assert_eq!((counts(&rig, 3), counts(&rig, 2)), (counted, [0, 0]));
    rig.offline("reshape", &["--parity", "1"]).succeeds();
    rig.mount();
    assert_eq!(counts(&rig, 3), counted);
    let spare = spare(&rig);
    rig.online(
        "rebuild",
        &["--replace", rig.name(3), "--onto", spare.to_str().unwrap()],
    )
    .succeeds();
    rig.backends[3] = spare;
    assert_eq!(counts(&rig, 3), [0, 0]);
}

#[test]
fn a_scrub_of_an_unmounted_pool_names_what_it_healed_and_lost() {
    let rig = pool_with_a_file();
    rig.unmount();
    rot(&rig, 0);
    rig.offline("scrub", &[]).succeeds().says(rig.name(0));
    (0..3).for_each(|index| rot(&rig, index));
    rig.offline("scrub", &[]).exits(4);
    assert!(
        kinds(&rig).ends_with(&["data-lost".to_owned(), "scrub-done".to_owned()]),
        "{:?}",
        kinds(&rig)
    );
}

#[test]
fn low_space_is_told_once() {
    let rig = pool_with_a_file();
    let mut file = File::create(rig.path("filler")).unwrap();
    while file.write_all(&noise(3, MIB)).is_ok() {}
    rig.await_event("space-low");
    assert_eq!(kinds(&rig), ["space-low"]);
}

#[test]
fn a_slow_backend_is_told() {
    let pool = Rig::blank(6).with_shim().start();
    fs::write(pool.path("file"), noise(1, 8 * MIB)).unwrap();
    pool.remount();
    let _slow = pool.inject(4, Fault::Seeks);
    wait_until("the backend is slow", || {
        read_uncached(&pool.path("file")).unwrap();
        pool.online("events", &[])
            .stdout
            .contains("backend-slow  backend 4")
    });
}

#[test]
fn a_program_that_uses_the_library_hears_and_stores_events_unasked() {
    let pool = Rig::create(3, &[]);
    let sites = Vec::from_iter(pool.backends[1..].iter().map(mubfs_backends::directory));
    let opened = Pool::open(&sites, &OpenOptions::default()).unwrap();
    let tree = Filesystem::open(opened, Options::default()).unwrap();
    let (sender, heard) = std::sync::mpsc::channel();
    tree.on_event(move |event| sender.send(event.kind).unwrap());
    tree.close().unwrap();
    tree.pool().close().unwrap();
    assert!(heard.try_iter().any(|kind| kind == EventKind::BackendLost));
    pool.offline("events", &[])
        .prints("b0) is lost: it is missing");
}
