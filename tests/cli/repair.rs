//! Steering `rebuild` and `scrub`, and what they report.

use std::fs;

use kit::{Rig, binary, noise, run, start, wait_until};
use rustix::process::Signal;
use serde_json::json;

fn filled(count: usize, length: usize) -> Rig {
    let pool = Rig::mounted(count, &[]);
    fs::write(pool.path("file"), noise(1, length)).unwrap();
    fs::File::open(pool.path("file"))
        .unwrap()
        .sync_all()
        .unwrap();
    pool
}

#[test]
fn a_working_backend_is_replaced() {
    let mut pool = filled(3, 4 << 20);
    pool.online("rebuild", &["--onto", "new"])
        .exits(1)
        .says("--replace");
    pool.online("rebuild", &["--replace", "./b1/", "--onto", "new"])
        .succeeds();
    pool.unmount();
    pool.lose(0);
    pool.lose(1);
    pool.backends[1] = pool.root.join("new");
    pool.mount();
    assert!(fs::read(pool.path("file")).unwrap() == noise(1, 4 << 20));
    pool.scrub_clean();
}

#[test]
fn a_rebuild_that_leaves_a_backend_lost_says_which() {
    let pool = filled(4, 1 << 20);
    pool.lose(1);
    pool.lose(2);
    let partly = pool
        .online("rebuild", &["--json", "--onto", "b1"])
        .exits(1)
        .says("/b2) is missing");
    assert!(partly.json()["rebuilt_bytes"].as_u64() > Some(0));
    pool.online("rebuild", &[]).succeeds();
    pool.online("rebuild", &[])
        .succeeds()
        .prints("nothing to rebuild");
    pool.scrub_clean();
}

#[test]
fn the_command_that_status_suggests_works() {
    let pool = filled(3, 1 << 20);
    pool.unmount();
    pool.lose(2);
    let status = pool.offline("status", &[]).exits(3);
    let command = status
        .stdout
        .lines()
        .find_map(|line| line.trim().strip_prefix("mubfs "));
    run(pool.program(binary()).args(command.unwrap().split(' '))).succeeds();
    pool.offline("status", &[]).succeeds().prints("healthy");
}

#[test]
fn a_slow_scrub_shows_in_status_and_can_be_interrupted() {
    let pool = filled(3, 16 << 20);
    let scrub = start(&mut pool.command("scrub", &["--rate", "1K", "mnt"]));
    wait_until("it runs", || pool.status()["progress"]["task"] == "scrub");
    pool.online("status", &[]).succeeds().prints("scrubbing");
    pool.online("scrub", &[]).exits(1).says("already running");
    scrub.process.signal(Signal::INT);
    scrub.finish().exits(1).says("interrupted");
    pool.scrub_clean();
    pool.online("status", &[]).succeeds().prints("ago, checked");

    let scrub = start(&mut pool.command("scrub", &["--rate", "1K", "mnt"]));
    wait_until("it runs", || pool.status()["progress"]["task"] == "scrub");
    pool.unmount();
    scrub.finish().exits(1).says("being unmounted");
}

#[test]
fn an_interrupted_offline_rebuild_resumes() {
    let pool = filled(3, 16 << 20);
    pool.unmount();
    pool.lose(0);
    let rebuild = start(
        pool.command("rebuild", &["--rate", "1K"])
            .args(&pool.backends),
    );
    wait_until("it has begun", || pool.backends[0].exists());
    rebuild.process.signal(Signal::INT);
    rebuild.finish().exits(1).says("interrupted");
    pool.offline("rebuild", &[]).succeeds();
    pool.lose(1);
    pool.mount();
    assert!(fs::read(pool.path("file")).unwrap() == noise(1, 16 << 20));
    pool.scrub_clean();
}

#[test]
fn a_file_beyond_repair_is_named_and_escaped() {
    const MARK: [u8; 4096] = [0x5a; 4096];
    let (pool, name) = (Rig::mounted(3, &[]), "bad\x1b[2J\nname");
    fs::write(pool.path(name), MARK.repeat(256)).unwrap();
    pool.unmount();
    pool.lose(2);
    for entry in fs::read_dir(&pool.backends[0]).unwrap() {
        let path = entry.unwrap().path();
        if !path.ends_with("log") {
            let mut bytes = fs::read(&path).unwrap();
            bytes
                .chunks_mut(MARK.len())
                .filter(|page| **page == MARK)
                .for_each(|page| page[0] ^= 1);
            fs::write(path, bytes).unwrap();
        }
    }
    assert_eq!(
        pool.offline("scrub", &["--json"]).exits(4).json()["damaged_files"],
        json!([name])
    );
    pool.mount();
    for command in ["status", "scrub", "rebuild"] {
        pool.online(command, &[])
            .exits(4)
            .prints(r"bad\u{1b}[2J\nname");
    }
    fs::remove_file(pool.path(name)).unwrap();
    pool.wait_until_no_file_is_damaged();
    pool.online("scrub", &[]).succeeds();
}
