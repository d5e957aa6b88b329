//! Connections that go silent without closing, made by stopping sshd's process for them.

use std::fs;

use kit::{Process, TIMEOUT, noise, start, write_synced};
use rustix::process::Signal;

use crate::assert_holds;
use crate::sshd::Remote;

/// A mounted pool whose sshd lists its connections in a file.
fn watched(count: usize) -> Remote {
    let remote = Remote::blank(count);
    remote.pool.offline("create", &[]).succeeds();
    remote.authorise(Some("echo $PPID >> $HOME/connections; exec mubfs serve"));
    remote.pool.mount();
    remote
}

fn connections(remote: &Remote) -> Vec<u32> {
    let pids = fs::read_to_string(remote.file("connections")).unwrap();
    pids.lines().map(|pid| pid.parse().unwrap()).collect()
}

/// Ends when dropped.
struct Cut(Vec<Process>);

impl Cut {
    fn new(pids: &[u32]) -> Cut {
        let processes: Vec<_> = pids.iter().copied().map(Process::new).collect();
        processes.iter().for_each(|sshd| sshd.signal(Signal::STOP));
        Cut(processes)
    }
}

impl Drop for Cut {
    fn drop(&mut self) {
        self.0.iter().for_each(|sshd| sshd.signal(Signal::CONT));
    }
}

#[test]
fn silent_backends_are_left_out_and_then_catch_up() {
    let remote = watched(4);
    let (pool, bytes) = (&remote.pool, noise(1, 8 << 20));
    let cut = Cut::new(&connections(&remote)[..2]);
    write_synced(&pool.path("file"), &bytes);
    let log = fs::read_to_string(remote.file("daemon.log")).unwrap();
    let is_fault =
        |line: &&str| line.contains("going on without") && line.contains("nothing was heard");
    assert_eq!(log.lines().filter(is_fault).count(), 2, "{log}");
    pool.wait_for_state("healthy");
    // The others were idle for as long, and kept their connections.
    assert_eq!(connections(&remote).len(), 4 + 2);
    drop(cut);
    pool.scrub_clean();
    pool.unmount();
}

#[test]
fn a_mount_outwaits_half_open_connections_which_then_write_nothing() {
    let remote = watched(3);
    let (pool, path) = (&remote.pool, remote.pool.path("file"));
    write_synced(&path, &noise(1, 1 << 20));
    let cut = Cut::new(&connections(&remote));
    let mut touch = pool.program("sh");
    let stuck = start(touch.args(["-c", "mkdir mnt/ghost && sync mnt"]));
    assert!(!(stuck.process).ends_within(std::time::Duration::from_millis(1500)));
    pool.kill();
    stuck.finish();

    pool.mount();
    assert_eq!(pool.status()["state"], "healthy");
    let bytes = noise(2, 1 << 20);
    write_synced(&path, &bytes);
    for sshd in &cut.0 {
        sshd.signal(Signal::CONT);
        assert!(sshd.ends_within(TIMEOUT));
    }
    pool.kill();
    pool.mount();
    assert!(!pool.path("ghost").exists());
    assert_holds(&path, &bytes);
    pool.scrub_clean();
    pool.unmount();
}

#[test]
fn a_write_outwaits_the_silence_of_every_backend() {
    let remote = watched(3);
    let (pool, bytes) = (&remote.pool, noise(1, 8 << 20));
    let cut = Cut::new(&connections(&remote));
    // New logins are cut off too.
    remote.authorise(Some("exit 255"));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| write_synced(&pool.path("file"), &bytes));
        pool.wait_for_state("failed");
        assert_eq!(pool.status()["waiting"], true);
        assert!(!writer.is_finished());
        remote.authorise(None);
        drop(cut);
    });
    pool.wait_for_state("healthy");
    assert_holds(&pool.path("file"), &bytes);
    pool.scrub_clean();
    pool.unmount();
}
