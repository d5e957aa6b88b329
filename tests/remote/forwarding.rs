//! Backends that send each other intermediates and repair shares, over links that work.

use std::fs;

use kit::{MIB, wait_until};

use crate::hosts::Hosts;
use crate::sshd::Remote;
use crate::traffic::{assert_traffic, counts, meter};

pub const FILE_BYTES: usize = 6 * MIB;
/// The requests, the metadata and the heartbeats.
const OVERHEAD_BYTES: u64 = 100 << 10;

/// Overwrites one block in seven, and returns their size.
fn overwrite(remote: &mut Remote) -> u64 {
    let block_bytes = remote.pool.status()["block_size"].as_u64().unwrap() as usize;
    let offsets = (0..FILE_BYTES).step_by(7 * block_bytes);
    remote.pool.patch_all("file", offsets.clone(), block_bytes);
    (offsets.count() * block_bytes) as u64
}

fn forwarded_bytes(remote: &Remote, kind: &str) -> u64 {
    let stats = remote.pool.json("stats");
    stats[kind]["forwarded_bytes"].as_u64().unwrap()
}

/// At 4+2, the client sends only the new pages.
pub fn assert_overwrites_are_forwarded(remote: &mut Remote) {
    let before = counts(remote);
    let bytes = overwrite(remote);
    assert_traffic(remote, before, [bytes, 0], (0, OVERHEAD_BYTES));
    assert_eq!(forwarded_bytes(remote, "update"), bytes * 5 / 4);
}

/// At 4+2, the client carries no column and no share.
pub fn assert_a_rebuild_is_forwarded(remote: &Remote) {
    remote.pool.unmount();
    remote.lose(2);
    let before = counts(remote);
    let flags = ["--forward", "--json"];
    let traffic = remote.pool.offline("rebuild", &flags).succeeds().json();
    assert_traffic(remote, before, [0, 0], (0, OVERHEAD_BYTES));
    assert_eq!(traffic["forwarded_bytes"], FILE_BYTES / 4 * 5 / 2);
    remote.pool.offline("scrub", &[]).succeeds();
}

/// The processes whose home is the scratch directory, as it is for all that a login starts.
fn logged_in(remote: &Remote) -> usize {
    let home = format!("HOME={}\0", remote.pool.root.display());
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let environments = processes.flat_map(|own| fs::read(own.path().join("environ")));
    let is_here = |own: &Vec<u8>| String::from_utf8_lossy(own).contains(&home);
    environments.filter(is_here).count()
}

#[test]
fn six_hosts_forward_over_one_login_for_each_link_and_leave_no_process() {
    let mut hosts = Hosts::blank(6);
    meter(&mut hosts.remote);
    hosts.start(FILE_BYTES);
    assert_overwrites_are_forwarded(&mut hosts.remote);
    assert_eq!((hosts.logins(), hosts.broken_links()), (6 * 5, Vec::new()));
    assert!(logged_in(&hosts.remote) >= 6 + 2 * 6 * 5);
    assert_a_rebuild_is_forwarded(&hosts.remote);
    wait_until("all have ended", || logged_in(&hosts.remote) == 0);
    hosts.remote.pool.options = "";
    hosts.remote.pool.mount();
    hosts.remote.pool.scrub_clean();
    hosts.remote.pool.verify();
}

#[test]
fn a_key_that_is_tied_to_the_server_answers_the_command_that_status_advises() {
    let remote = Remote::blank(2);
    remote.authorise(Some("mubfs serve --peers-only --restrict $HOME"));
    let command = format!(
        "{} -n -p {} 127.0.0.1 mubfs --version",
        remote.ssh(),
        remote.port
    );
    let version = format!("mubfs {}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(remote.pool.bash(&command).succeeds().stdout, version);
}

#[test]
fn backends_on_one_host_forward_without_a_login() {
    let mut remote = Remote::blank(6);
    remote.authorise(Some("MUBFS_RSH=false mubfs serve --restrict $HOME"));
    remote.pool.options = "forward";
    meter(&mut remote);
    remote.create_and_mount(&[]);
    remote.pool.write("file", FILE_BYTES);
    assert_overwrites_are_forwarded(&mut remote);
    assert_a_rebuild_is_forwarded(&remote);
}

#[test]
fn an_older_server_and_a_local_backend_get_their_bytes_from_the_client() {
    let mut hosts = Hosts::blank(4);
    let (ssh, dd) = (hosts.remote.ssh(), "dd bs=1 status=none");
    hosts.remote.wrap(&format!(
        r#"case "$*" in
        *" h0 "*) {ssh} "$@" | {{ {dd} count=22; {dd} count=1 >/dev/null; printf '\006'; cat; }};;
        *) exec {ssh} "$@";;
        esac"#
    ));
    hosts.remote.pool.backends[3] = hosts.remote.file("b3");
    hosts.start(FILE_BYTES);
    overwrite(&mut hosts.remote);
    let (remote, pool) = (&hosts.remote, &hosts.remote.pool);
    assert!(forwarded_bytes(remote, "update") > 0);
    let status = pool.status();
    assert_eq!(status["forwarding"]["unable"].as_array().unwrap().len(), 2);
    assert_eq!((hosts.logins(), hosts.faults()), (2, Vec::new()));

    remote.lose(1);
    pool.wait_for_state("degraded");
    pool.online("rebuild", &[]).succeeds();
    pool.scrub_clean();
    pool.verify();
    pool.unmount();
}
