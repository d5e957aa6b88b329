//! Each way in which a login fails has an error that names it.

use std::fs;

use kit::{Outcome, run};

use crate::sshd::{Remote, free_port};

#[track_caller]
fn create_fails(remote: &Remote) -> Outcome {
    let outcome = remote.pool.offline("create", &[]).exits(1);
    assert!(!remote.file("b0").exists() && !remote.file("b1").exists());
    outcome
}

#[test]
fn what_the_other_end_does_wrong_is_named() {
    let remote = Remote::blank(2);
    let url = remote.pool.backends[0].to_str().unwrap();
    for (forced, cause) in [
        ("PATH=/nowhere; mubfs serve", "mubfs is not installed there"),
        ("echo mubfs protocol 77; cat", "protocol version 77"),
        ("echo Welcome; mubfs serve", "\"Welcome\" on stdout"),
        ("printf 'Hi '; mubfs serve", "\"Hi\" on stdout"),
        ("printf '\\033[2J'; yes", "\"\\u{1b}[2Jy\" on stdout"),
        ("echo No disks today >&2", "No disks today"),
        ("echo mubfs protocol 1; yes", "broke the protocol"),
    ] {
        remote.authorise(Some(forced));
        create_fails(&remote).says(url).says(cause);
    }
}

#[test]
fn what_ssh_refuses_is_named() {
    let mut remote = Remote::blank(2);
    fs::write(remote.file("authorized_keys"), "").unwrap();
    (create_fails(&remote).says("the login was refused")).says("Permission denied");
    fs::write(remote.file("known_hosts"), "").unwrap();
    create_fails(&remote).says("the host's key is unknown");
    remote.pool.backends[0] = format!("ssh://127.0.0.1:{}/a", free_port()).into();
    create_fails(&remote).says("Connection refused");
    remote.set_rsh("/nowhere/ssh");
    create_fails(&remote).says("cannot run /nowhere/ssh");
}

#[test]
fn only_the_port_user_and_host_reach_the_command_line() {
    let mut remote = Remote::blank(0);
    let words = remote.file("words");
    remote.wrap(&format!("printf '%s\\n' \"$@\" > {words:?}"));
    let create = |url| run(remote.pool.command("create", &[url, "local"]).arg("other"));
    for url in ["ssh://-oProxyCommand=id/a", "ssh://$(id)@localhost/a"] {
        create(url).exits(2).says("not start with a hyphen");
        assert!(!words.exists());
    }
    create("ssh://me@[::1]:2222/secret;path").exits(1);
    let words = fs::read_to_string(words).unwrap();
    let options = words.strip_suffix("-p\n2222\nme@::1\nmubfs\nserve\n");
    assert!(options.unwrap().lines().all(|word| word.starts_with('-')));
    assert!(words.contains("BatchMode=yes") && !words.contains("secret"));
}

#[test]
fn a_host_that_refuses_is_asked_ever_more_seldom() {
    let mut remote = Remote::blank(3);
    remote.pool.backends = ["b0", "b1", "b2"].map(|name| remote.file(name)).into();
    remote.pool.offline("create", &[]).succeeds();
    remote.pool.backends[2] = remote.url(&remote.file("b2"));
    let tries = remote.file("tries");
    remote.wrap(&format!("echo >> {tries:?}; echo No route >&2; exit 255"));
    let started = std::time::Instant::now();
    remote.pool.mount().says("No route");
    std::thread::sleep(std::time::Duration::from_secs(3));
    let tries = fs::metadata(tries).unwrap().len();
    // The pauses are 0.5, 1, 2 and then 4 seconds.
    assert!(tries <= 3 + started.elapsed().as_millis() as u64 / 3500);
    remote.pool.unmount();
}
