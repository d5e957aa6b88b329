//! Backends that were copied, and so have holes where they had set space aside.

use std::fs;

use crate::disk::Host;
use crate::rig::{MIB, PAGE_BYTES, Rig};

/// A pool with a file of zeros, which the copy stores as holes. Also returns what was free.
fn copied_pool(host: Host) -> (Rig, usize) {
    let mut rig = Rig::mounted(host, 24);
    rig.write_bytes("zeros", vec![0; 12 * MIB]);
    rig.write("other", MIB + PAGE_BYTES);
    rig.remount();
    let free_bytes = rig.free_bytes();
    rig.copy_backends(&["--sparse=always"]);
    (rig, free_bytes)
}

#[test]
fn a_copy_takes_its_space_again() {
    for host in [Host::Ext4, Host::Btrfs, Host::Tmpfs, Host::Ntfs] {
        let (mut rig, before) = copied_pool(host);
        rig.pool.mount();
        let after = rig.free_bytes();
        assert!(
            after.abs_diff(before) < 2 * MIB,
            "{host:?}: {before} {after}"
        );
        rig.fill_as_promised("rest");
        rig.overwrite("zeros");
        rig.remount();
        rig.verify();
    }
}

#[test]
fn a_copy_without_room_for_its_holes_mounts_as_full_and_takes_them_later() {
    let (mut rig, before) = copied_pool(Host::Tmpfs);
    (rig.disks.iter()).for_each(|disk| disk.leave_free(6 * MIB as u64));
    rig.pool.mount();
    assert_eq!(rig.free_bytes(), 0);
    assert_eq!(rig.fill("other"), 0);
    rig.remove("other");
    rig.verify();
    rig.pool.unmount();
    (rig.disks.iter()).for_each(|disk| fs::remove_file(disk.filler()).unwrap());
    rig.pool.mount();
    assert!(rig.free_bytes() >= before);
    rig.fill_as_promised("rest");
    rig.overwrite("zeros");
    rig.remount();
    rig.verify();
}
