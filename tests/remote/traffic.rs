//! The bytes on ssh's input and output, as `tee` sees them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use kit::{noise, wait_until, write_synced};
use serde_json::Value;

use crate::sshd::Remote;

pub const FILE_BYTES: usize = 12 << 20;

/// Copies the daemon's connections to files.
pub fn meter(remote: &mut Remote) {
    let (ssh, sent, fetched) = (remote.ssh(), remote.file("sent"), remote.file("fetched"));
    remote.wrap(&format!(
        "tee -a {sent:?} | {ssh} \"$@\" | tee -a {fetched:?}"
    ));
}

/// A mounted pool with one file, whose connections are copied to files.
fn metered(backends: usize, flags: &[&str]) -> Remote {
    let mut remote = Remote::blank(backends);
    meter(&mut remote);
    remote.create_and_mount(flags);
    write_synced(&remote.pool.path("file"), &noise(1, FILE_BYTES));
    // So that no old page is at hand in any cache.
    remote.pool.unmount();
    remote.pool.mount();
    remote
}

pub fn counts(remote: &Remote) -> [u64; 2] {
    ["sent", "fetched"].map(|name| fs::metadata(remote.file(name)).unwrap().len())
}

/// Asserts that the bytes sent and fetched since `before` are `least`, plus at most this many
/// percent and `extra_bytes`.
pub fn assert_traffic(
    remote: &Remote,
    before: [u64; 2],
    least: [u64; 2],
    (percent, extra_bytes): (u64, u64),
) {
    let since = |side: usize| counts(remote)[side] - before[side];
    // `tee` passes bytes on before it copies them.
    wait_until("all is counted", || (0..2).all(|s| since(s) >= least[s]));
    for (side, name) in ["sent", "fetched"].into_iter().enumerate() {
        let (bytes, least) = (since(side), least[side]);
        println!("{name} {bytes} bytes where {least} are needed");
        assert!(bytes <= least * (100 + percent) / 100 + extra_bytes);
    }
}

/// Overwrites `blocks` scattered blocks for each fsync, and returns their size.
fn overwrite(remote: &Remote, block_bytes: usize, blocks: usize, syncs: usize) -> u64 {
    let file = File::options().write(true).open(remote.pool.path("file"));
    let file = file.unwrap();
    for sync in 0..syncs {
        for block in sync * blocks..(sync + 1) * blocks {
            let offset = block * 7 * block_bytes % FILE_BYTES;
            let bytes = noise(2 + block as u64, block_bytes);
            file.write_all_at(&bytes, offset as u64).unwrap();
        }
        file.sync_all().unwrap();
    }
    (syncs * blocks * block_bytes) as u64
}

/// At 4+2. Only the old data may be fetched.
pub fn assert_overwrites(remote: &Remote, block_bytes: usize, blocks: usize, syncs: usize) {
    let before = counts(remote);
    let bytes = overwrite(remote, block_bytes, blocks, syncs);
    assert_traffic(remote, before, [bytes * 9 / 4, bytes], (5, 0));
}

pub fn assert_rebuild(remote: &Remote) {
    let before = counts(remote);
    remote.lose(2);
    remote.pool.wait_for_state("degraded");
    let metadata_bytes = remote.pool.json("rebuild")["metadata_bytes"].as_u64();
    let column_bytes = FILE_BYTES as u64 / 4;
    let least = [column_bytes, column_bytes * 5 / 2];
    assert_traffic(remote, before, least, (5, metadata_bytes.unwrap()));
    remote.pool.scrub_clean();
    remote.pool.unmount();
}

#[test]
fn overwrites_of_32_kib_and_a_rebuild_meet_the_bounds() {
    let remote = metered(6, &[]);
    assert_overwrites(&remote, 32 << 10, 1, 48);
    assert_rebuild(&remote);
}

#[test]
fn batched_overwrites_of_4_kib_and_a_rebuild_meet_the_bounds() {
    let remote = metered(6, &["--block-size", "4K"]);
    assert_overwrites(&remote, 4 << 10, 128, 4);
    assert_rebuild(&remote);
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// Rebuilds backend 2, which must take halves of k + 1 others. Fails with `exit` if one stays away.
fn assert_rebuild_from_halves(remote: &Remote, needed: u64, exit: i32) {
    let before = counts(remote);
    remote.lose(2);
    let target = remote.pool.backends[2].to_str().unwrap();
    let flags = ["--json", "--onto", target];
    let traffic = remote.pool.online("rebuild", &flags).exits(exit).json();
    let rebuilt_bytes = number(&traffic["rebuilt_bytes"]);
    let least = [rebuilt_bytes, rebuilt_bytes * (needed + 1) / 2];
    println!("{traffic}");
    assert!(rebuilt_bytes >= FILE_BYTES as u64 / needed);
    assert_eq!(number(&traffic["downloaded_bytes"]), least[1]);
    assert_eq!(traffic["bound_ratio"], (needed + 1) as f64 / 2.0);
    assert_traffic(remote, before, least, (3, 0));
}

#[test]
fn three_parities_meet_the_bounds_also_with_a_backend_away() {
    for needed in [3, 6, 8] {
        let remote = metered(needed as usize + 3, &["--parity", "3"]);
        let (pool, before) = (&remote.pool, counts(&remote));
        let block_bytes = number(&pool.status()["block_size"]) as usize;
        let bytes = overwrite(&remote, block_bytes, 12, 1);
        let least_bytes = bytes * (needed + 2) / needed;
        let update = pool.json("stats")["update"].take();
        println!("{needed}+3: {update}");
        assert_eq!(number(&update["data_bytes"]), bytes);
        let allowed = least_bytes..=least_bytes * 103 / 100;
        assert!(allowed.contains(&number(&update["shipped_bytes"])));
        assert_traffic(&remote, before, [bytes + least_bytes, bytes], (3, 0));

        assert_rebuild_from_halves(&remote, needed, 0);
        fs::rename(remote.file("b4"), remote.file("away")).unwrap();
        assert_rebuild_from_halves(&remote, needed, 1);
        fs::rename(remote.file("away"), remote.file("b4")).unwrap();
        pool.wait_for_state("healthy");
        pool.scrub_clean();
        pool.unmount();
    }
}
