//! The mounted 4+2 pools that these tests start from.

use kit::{Disk, Rig};

pub fn mounted(options: &'static str) -> Rig {
    start(Rig::blank(6), options)
}

pub fn small_pool() -> Rig {
    pool_on_disks(64)
}

pub fn pool_on_disks(size_mib: u64) -> Rig {
    start(Rig::blank_at([size_mib; 6].map(Disk::tmpfs)), "")
}

fn start(mut rig: Rig, options: &'static str) -> Rig {
    assert!(rustix::process::geteuid().is_root(), "run this as root");
    rig.open_to_others();
    rig.options = options;
    rig.start()
}
