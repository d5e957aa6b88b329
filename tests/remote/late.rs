//! Hosts that come up after the machine that mounts them.

use std::fs;

use kit::{noise, start, wait_until, write_synced};

use crate::assert_holds;
use crate::sshd::Remote;

/// A pool with a file, whose hosts refuse connections while the file `down` exists.
fn switched_off() -> Remote {
    let mut remote = Remote::blank(3);
    let (down, ssh) = (remote.file("down"), remote.ssh());
    remote.wrap(&format!(
        "[ -e {down:?} ] || exec {ssh} \"$@\"
         echo Connection refused >&2; exit 255"
    ));
    remote.create_and_mount(&[]);
    write_synced(&remote.pool.path("file"), &noise(1, 100_000));
    remote.pool.unmount();
    fs::write(down, "").unwrap();
    remote
}

#[test]
fn a_mount_with_wait_outlasts_hosts_that_come_up_late() {
    let remote = switched_off();
    let pool = &remote.pool;
    for (flags, named) in [(&[][..], 3), (&["--find"], 1)] {
        let log = pool.root.join("daemon.log");
        fs::write(remote.file("down"), "").unwrap();
        fs::write(&log, "").unwrap();
        let mut command = pool.command("mount", &["-o", "wait=100,log=daemon.log"]);
        command.args(flags).args(&pool.backends[..named]);
        let mount = start(command.arg(&pool.mountpoint));
        wait_until("the mount waits", || {
            fs::read_to_string(&log).unwrap().contains("waiting up to") || mount.has_ended()
        });
        fs::remove_file(remote.file("down")).unwrap();
        mount.finish().succeeds().says("waiting up to 100 s");
        pool.adopt_daemon();
        assert_holds(&pool.path("file"), &noise(1, 100_000));
        pool.wait_for_state("healthy");
        pool.unmount();
    }
}

#[test]
fn a_mount_waits_only_if_asked_to_for_so_long_and_for_hosts_that_are_silent() {
    let remote = switched_off();
    let refusal = |flags| remote.pool.try_mount(flags).exits(1);
    assert!(!refusal(&[]).stderr.contains("waiting"));
    (refusal(&["-o", "wait=2"]).says("waiting")).says("Connection refused");
    fs::remove_file(remote.file("down")).unwrap();
    (0..2).for_each(|index| remote.lose(index));
    assert!(!refusal(&["-o", "wait=1000"]).stderr.contains("waiting"));
}
