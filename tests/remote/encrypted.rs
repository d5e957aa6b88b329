//! An encrypted pool on other hosts: what its connections carry.

use std::fs;

use kit::MIB;

use crate::forwarding::{assert_a_rebuild_is_forwarded, assert_overwrites_are_forwarded};
use crate::hosts::Hosts;
use crate::sshd::Remote;
use crate::traffic::{FILE_BYTES, assert_overwrites, assert_rebuild, counts, meter};

#[test]
fn the_pipes_carry_the_usual_traffic_and_no_mark() {
    let mut remote = Remote::blank(6);
    meter(&mut remote);
    remote.pool.create_encrypted();
    remote.pool.mount();
    remote.pool.write("file", FILE_BYTES);
    remote.pool.remount();
    assert_overwrites(&remote, 32 << 10, 1, 48);
    assert_rebuild(&remote);
    remote.pool.mount();
    let before = counts(&remote);
    for round in 0..2 {
        remote.pool.write_marks(round);
        remote.pool.crash();
    }
    remote.pool.unmount();
    assert!(counts(&remote)[0] > before[0] + 10 * MIB as u64);
    assert_eq!(remote.pool.marks_found(), [""; 0]);
}

#[test]
fn hosts_forward_the_usual_traffic_and_no_mark_and_rebuild_with_no_key() {
    let mut hosts = Hosts::blank(6);
    meter(&mut hosts.remote);
    let copied = r#"tee -a between | $ssh "$@" | tee -a between"#;
    (0..6).for_each(|to| hosts.script((0, to), copied));
    let pool = &mut hosts.remote.pool;
    pool.create_encrypted();
    pool.options = "forward,key_file=pool.key";
    pool.mount();
    pool.write("file", crate::forwarding::FILE_BYTES);
    assert_overwrites_are_forwarded(&mut hosts.remote);
    assert_a_rebuild_is_forwarded(&hosts.remote);
    let pool = &hosts.remote.pool;
    pool.mount();
    pool.write_marks(0);
    pool.scrub_clean();
    pool.verify();
    assert!(fs::metadata(hosts.remote.file("between")).unwrap().len() > 100_000);
    assert_eq!(pool.marks_found(), [""; 0]);
}
