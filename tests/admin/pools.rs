//! A mounted 4+2 pool with a file in it, on small disks of its own.

use std::path::PathBuf;

use kit::{Host, MIB, Rig, noise};

/// The seventh disk is spare.
pub fn pool_with_a_file() -> Rig {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64; 7], 6);
    rig.write_unsynced("file", 24 * MIB);
    rig.remount();
    rig
}

pub fn spare(rig: &Rig) -> PathBuf {
    rig.backend_on(6)
}

/// Overwrites 4 MiB of a backend's data.
pub fn rot(rig: &Rig, index: usize) {
    rig.deface(index, 4096, &noise(2, 4 * MIB));
}
