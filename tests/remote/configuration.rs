//! What users put in `~/.ssh/config` for their own logins does not disturb a pool.

use std::fs;

use kit::{noise, run, start, wait_until, write_synced};

use crate::assert_holds;
use crate::sshd::Remote;

#[track_caller]
fn a_pool_works_with(settings: &str) {
    let remote = Remote::blank(2);
    remote.configure_client(settings);
    remote.pool.offline("create", &[]).succeeds();
    assert_eq!(remote.pool.status()["state"], "healthy");
}

#[test]
fn a_remote_command_is_not_run() {
    a_pool_works_with("RemoteCommand echo a shell\nRequestTTY force");
}

#[test]
fn a_local_command_is_not_run() {
    a_pool_works_with("PermitLocalCommand yes\nLocalCommand echo connected");
}

#[test]
fn a_refusal_is_explained_at_any_log_level() {
    for level in ["QUIET", "DEBUG3"] {
        let remote = Remote::blank(2);
        remote.configure_client(&format!("LogLevel {level}"));
        fs::write(remote.file("authorized_keys"), "").unwrap();
        let refused = remote.pool.offline("create", &[]).exits(1);
        assert!(!refused.stderr.contains("debug"), "{refused:?}");
        refused.says("the login was refused");
    }
}

#[test]
fn closing_a_shared_login_leaves_the_pool_connected() {
    let remote = Remote::blank(3);
    let (pool, socket) = (&remote.pool, remote.file("master"));
    remote.configure_client(&format!("ControlMaster auto\nControlPath {socket:?}"));
    let login = start(&mut remote.login(&["-N"]));
    wait_until("the login is shared", || socket.exists());
    remote.create_and_mount(&[]);
    run(&mut remote.login(&["-O", "exit"])).succeeds();
    login.finish();

    write_synced(&pool.path("file"), &noise(1, 1 << 20));
    assert_holds(&pool.path("file"), &noise(1, 1 << 20));
    let log = fs::read_to_string(remote.file("daemon.log")).unwrap();
    assert!(!log.contains("WARN"), "{log}");
    pool.unmount();
}
