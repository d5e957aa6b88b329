//! Pools whose backends are behind a real sshd on loopback.

mod backups;
mod configuration;
mod cuts;
mod cycle;
mod doors;
mod encrypted;
mod forwarding;
mod hosts;
mod late;
mod links;
mod logins;
mod older;
mod restrict;
mod signals;
mod sshd;
mod strangers;
mod traffic;

use std::path::Path;

#[track_caller]
fn assert_holds(path: &Path, bytes: &[u8]) {
    assert!(std::fs::read(path).unwrap() == bytes, "{path:?} differs");
}
