//! Signals that reach the daemon and its ssh processes together, as systemd sends them.

use std::fs;

use kit::{Process, TIMEOUT, noise};
use rustix::process::Signal;

use crate::assert_holds;
use crate::sshd::Remote;

/// The processes whose ids a wrapper has added to the file `pids`, which is then emptied.
fn take_processes(remote: &Remote) -> Vec<Process> {
    let pids = fs::read_to_string(remote.file("pids")).unwrap();
    fs::write(remote.file("pids"), "").unwrap();
    let pids = pids.lines().map(|pid| pid.parse().unwrap());
    pids.map(Process::new).collect()
}

#[test]
fn the_last_writes_survive_a_signal_to_every_process() {
    let mut remote = Remote::blank(3);
    remote.pool.offline("create", &[]).succeeds();
    let (pids, ssh) = (remote.file("pids"), remote.ssh());
    remote.wrap(&format!("echo $$ >> {pids:?}; exec {ssh} \"$@\""));
    let (pool, path) = (&remote.pool, remote.pool.path("file"));
    pool.mount();
    for (seed, signal) in [(1, Signal::TERM), (2, Signal::HUP), (3, Signal::INT)] {
        let children = take_processes(&remote);
        assert_eq!(children.len(), 3);
        fs::write(&path, noise(seed, 100_000)).unwrap();
        children.iter().for_each(|ssh| ssh.signal(signal));
        pool.signal(signal);
        assert!(children.iter().all(|ssh| ssh.ends_within(TIMEOUT)));
        pool.mount();
        assert_holds(&path, &noise(seed, 100_000));
    }
    let log = fs::read_to_string(remote.file("daemon.log")).unwrap();
    assert!(!log.contains("WARN"), "{log}");
    pool.unmount();
}

#[test]
fn what_ssh_started_ends_when_the_connection_is_lost() {
    let mut remote = Remote::blank(3);
    remote.pool.offline("create", &[]).succeeds();
    let (pids, ssh) = (remote.file("pids"), remote.ssh());
    // It stands for a proxy command that waits on a dead link. It also ends with the test.
    let proxy = format!("while sleep 0.2; test -e {pids:?}; do :; done >/dev/null 2>&1 &");
    let list = format!("printf '%s\\n' $$ $! >> {pids:?}");
    remote.wrap(&format!("{proxy} {list}; exec {ssh} \"$@\""));
    remote.pool.mount();
    let processes = take_processes(&remote);
    let (ssh, proxy) = (&processes[0], &processes[1]);
    ssh.signal(Signal::KILL);
    assert!(proxy.ends_within(TIMEOUT));
    remote.pool.unmount();
}
