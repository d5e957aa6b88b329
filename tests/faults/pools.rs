//! The mounted pools that these tests start from.

use kit::{Disk, Host, Rig};

/// On one tmpfs, small enough that its logs wrap often.
pub fn on_one_disk(count: usize) -> Rig {
    Rig::blank_sharing(Disk::tmpfs(256 * count as u64), count).start()
}

/// The same at 4+2, with the shim that `Rig::inject` needs.
pub fn with_shim() -> Rig {
    Rig::blank_sharing(Disk::tmpfs(256 * 6), 6)
        .with_shim()
        .start()
}

/// Backend 0 is on ext4, which can be frozen or shut down.
pub fn with_one_ext4() -> Rig {
    let others = (1..6).map(|_| Disk::tmpfs(128));
    let disks = [Disk::new(Host::PlainExt4, 128)].into_iter().chain(others);
    Rig::blank_on(disks, 6).start()
}
