//! Pools whose backends are behind a real sshd on loopback.

#[path = "../common/mod.rs"]
mod common;

mod configuration;
mod cuts;
mod cycle;
mod late;
mod logins;
mod older;
mod restrict;
mod signals;
mod sshd;
mod strangers;
mod traffic;

use std::fs::File;
use std::io::Write;
use std::path::Path;

fn write_synced(path: &Path, bytes: &[u8]) {
    let mut file = File::create(path).unwrap();
    file.write_all(bytes).unwrap();
    file.sync_all().unwrap();
}

#[track_caller]
fn assert_holds(path: &Path, bytes: &[u8]) {
    assert!(std::fs::read(path).unwrap() == bytes, "{path:?} differs");
}
