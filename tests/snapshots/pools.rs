//! The mounted 4+2 pools that these tests start from. Until a remount, other users can reach them.

use kit::{Disk, Rig};

pub fn large_pool() -> Rig {
    start(Rig::blank(6))
}

/// On six small disks, with a seventh to spare.
pub fn small_pool() -> Rig {
    pool_on_disks(&[40; 7])
}

/// On the first six of some disks with these sizes.
pub fn pool_on_disks(sizes_mib: &[u64]) -> Rig {
    start(Rig::blank_on(sizes_mib.iter().copied().map(Disk::tmpfs), 6))
}

fn start(rig: Rig) -> Rig {
    rig.open_to_others();
    rig.offline("create", &[]).succeeds();
    rig.mount_with(&["-o", "allow_other"]);
    rig
}
