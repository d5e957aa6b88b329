//! The bytes on ssh's input and output, as `tee` sees them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::common::{noise, wait_until};
use crate::sshd::Remote;
use crate::write_synced;

const FILE_BYTES: usize = 12 << 20;

/// A mounted pool with one file, whose connections are copied to files.
fn metered(flags: &[&str]) -> Remote {
    let mut remote = Remote::blank(6);
    let (ssh, sent, fetched) = (remote.ssh(), remote.file("sent"), remote.file("fetched"));
    remote.wrap(&format!(
        "tee -a {sent:?} | {ssh} \"$@\" | tee -a {fetched:?}"
    ));
    remote.create_and_mount(flags);
    write_synced(&remote.pool.path("file"), &noise(1, FILE_BYTES));
    // So that no old page is at hand in any cache.
    remote.pool.unmount();
    remote.pool.mount();
    remote
}

fn counts(remote: &Remote) -> [u64; 2] {
    ["sent", "fetched"].map(|name| fs::metadata(remote.file(name)).unwrap().len())
}

/// Asserts that the bytes sent and fetched since `before` are `least`, plus at most 5% and `extra`.
fn assert_traffic(remote: &Remote, before: [u64; 2], least: [u64; 2], extra_bytes: u64) {
    let since = |side: usize| counts(remote)[side] - before[side];
    // `tee` passes bytes on before it copies them.
    wait_until("all is counted", || (0..2).all(|s| since(s) >= least[s]));
    for (side, name) in ["sent", "fetched"].into_iter().enumerate() {
        let (bytes, least) = (since(side), least[side]);
        println!("{name} {bytes} bytes where {least} are needed");
        assert!(bytes <= least * 105 / 100 + extra_bytes);
    }
}

/// Overwrites `blocks` scattered blocks for each fsync. Only their old data may be fetched.
fn assert_overwrites(remote: &Remote, block_bytes: usize, blocks: usize, syncs: usize) {
    let file = File::options().write(true).open(remote.pool.path("file"));
    let (file, before) = (file.unwrap(), counts(remote));
    for sync in 0..syncs {
        for block in sync * blocks..(sync + 1) * blocks {
            let offset = block * 7 * block_bytes % FILE_BYTES;
            let bytes = noise(2 + block as u64, block_bytes);
            file.write_all_at(&bytes, offset as u64).unwrap();
        }
        file.sync_all().unwrap();
    }
    let bytes = (syncs * blocks * block_bytes) as u64;
    assert_traffic(remote, before, [bytes * 9 / 4, bytes], 0);
}

fn assert_rebuild(remote: &Remote) {
    let before = counts(remote);
    remote.lose(2);
    remote.pool.wait_for_state("degraded");
    let metadata_bytes = remote.pool.json("rebuild")["metadata_bytes"].as_u64();
    let column_bytes = FILE_BYTES as u64 / 4;
    let least = [column_bytes, column_bytes * 5 / 2];
    assert_traffic(remote, before, least, metadata_bytes.unwrap());
    remote.pool.scrub_clean();
    remote.pool.unmount();
}

#[test]
fn overwrites_of_32_kib_and_a_rebuild_meet_the_bounds() {
    let remote = metered(&[]);
    assert_overwrites(&remote, 32 << 10, 1, 48);
    assert_rebuild(&remote);
}

#[test]
fn batched_overwrites_of_4_kib_and_a_rebuild_meet_the_bounds() {
    let remote = metered(&["--block-size", "4K"]);
    assert_overwrites(&remote, 4 << 10, 128, 4);
    assert_rebuild(&remote);
}
