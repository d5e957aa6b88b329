//! Servers that are older than the pool's code or features.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};

use crate::sshd::Remote;

const MIB: u64 = 1 << 20;

/// Makes every server announce a `revision`, in the byte after its greeting, a length and a tag.
fn age_servers(remote: &mut Remote, revision: u8) {
    let (ssh, dd) = (remote.ssh(), "dd bs=1 status=none");
    remote.wrap(&format!(
        r#"{ssh} "$@" | {{ {dd} count=22; {dd} count=1 >/dev/null; printf '\{revision:03o}'; cat; }}"#
    ));
}

/// Only the first backend is remote.
fn one_old_server(count: usize) -> Remote {
    let mut remote = Remote::blank(count);
    for index in 1..count {
        remote.pool.backends[index] = remote.file(&format!("b{index}"));
    }
    age_servers(&mut remote, 1);
    remote
}

/// An unmounted 2+1 pool whose first backend is behind an old server.
fn pool_with_old_server() -> Remote {
    let remote = one_old_server(3);
    remote.pool.offline("create", &[]).succeeds();
    remote
}

/// The lowest 16 bits of a backend's feature flags.
fn flags(remote: &Remote, index: usize) -> u16 {
    let superblock = fs::read(remote.file(&format!("b{index}/superblock.0"))).unwrap();
    u16::from_le_bytes([superblock[12], superblock[13]])
}

#[test]
fn create_refuses_the_coupled_code_with_three_parities_or_does_without_it() {
    let remote = one_old_server(5);
    let pool = &remote.pool;
    (pool.offline("create", &["--parity", "3", "--code", "coupled"]))
        .exits(1)
        .says("/b0")
        .says("use a newer mubfs");
    assert!((0..5).all(|index| !remote.file(&format!("b{index}")).exists()));
    (pool.offline("create", &["--parity", "3"]))
        .succeeds()
        .says("too old")
        .prints("2+3, base code");
}

/// Allocates a new file, and returns where its first hole is.
fn allocate(remote: &Remote, name: &str) -> u64 {
    let file = File::create(remote.pool.path(name)).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, MIB).unwrap();
    assert_eq!(file.metadata().unwrap().blocks() * 512, MIB);
    seek(&file, SeekFrom::Hole(0)).unwrap()
}

fn count_flagged(remote: &Remote) -> usize {
    (0..3)
        .filter(|index| flags(remote, *index) & 4 != 0)
        .count()
}

#[test]
fn fallocate_writes_zeros_until_every_server_knows_preallocation() {
    let mut remote = pool_with_old_server();
    remote.pool.mount();
    assert_eq!(allocate(&remote, "zeros"), MIB);
    remote.pool.unmount();
    assert_eq!(count_flagged(&remote), 0);

    remote.set_rsh(&remote.ssh());
    remote.pool.mount();
    assert_eq!(allocate(&remote, "preallocated"), 0);
    remote.pool.unmount();
    assert_eq!(count_flagged(&remote), 3);

    age_servers(&mut remote, 1);
    remote.pool.mount();
    remote.pool.wait_for_state("degraded");
    assert_eq!(allocate(&remote, "without it"), 0);
    remote.pool.unmount();
}

#[test]
fn a_reshape_is_refused_until_every_server_knows_it() {
    let remote = pool_with_old_server();
    (remote.pool.offline("reshape", &["--parity", "2"]).exits(1))
        .says("/b0")
        .says("use a newer mubfs");
    remote.pool.scrub_clean();
}

#[test]
fn a_snapshot_is_refused_until_every_server_knows_them() {
    let mut remote = pool_with_old_server();
    let take = |remote: &Remote| remote.pool.offline("snapshot", &["create", "first"]);
    take(&remote).exits(1).says("/b0").says("too old");
    remote.pool.scrub_clean();
    remote.set_rsh(&remote.ssh());
    take(&remote).succeeds();
    assert_eq!(flags(&remote, 0) & 64, 64);
}

#[test]
fn a_hold_is_refused_until_every_server_knows_its_flag() {
    let mut remote = pool_with_old_server();
    age_servers(&mut remote, 8);
    let run = |remote: &Remote, verb| remote.pool.offline("snapshot", &[verb, "first"]);
    run(&remote, "create").succeeds();
    run(&remote, "hold").exits(1).says("/b0").says("too old");
    remote.set_rsh(&remote.ssh());
    run(&remote, "hold").succeeds();
    assert_eq!(flags(&remote, 0) & 512, 512);
}

#[test]
fn an_encrypted_pool_is_not_made_or_converted_with_a_server_that_does_not_know_its_flag() {
    let mut remote = one_old_server(3);
    age_servers(&mut remote, 7);
    remote.pool.make_key("pool.key");
    let (pool, flags) = (&remote.pool, ["--encrypt", "--key-file", "pool.key"]);
    pool.offline("create", &flags)
        .exits(1)
        .says("/b0")
        .says("encrypted pools");
    pool.offline("create", &[]).succeeds();
    pool.offline("reshape", &flags)
        .exits(1)
        .says("/b0")
        .says("encrypted pools");
    assert_eq!(pool.json("status")["encrypted"], false);
}
