//! Backends that were copied, and so have holes where they had set space aside.

use std::fs;

use kit::{Host, MIB, PAGE_BYTES, Rig};

use crate::pools::{copy_backends, fill_as_promised, overwrite, pool_on};

/// A pool with a file of zeros, which the copy stores as holes. Also returns what was free.
fn copied_pool(host: Host) -> (Rig, usize) {
    let mut rig = pool_on(host, 24);
    rig.write_bytes("zeros", vec![0; 12 * MIB]);
    rig.write("other", MIB + PAGE_BYTES);
    rig.remount();
    let free_bytes = rig.free_bytes();
    copy_backends(&rig, &["--sparse=always"]);
    (rig, free_bytes)
}

#[test]
fn a_copy_takes_its_space_again() {
    for host in [Host::Ext4, Host::Btrfs, Host::Tmpfs, Host::Ntfs] {
        let (mut rig, before) = copied_pool(host);
        rig.mount();
        let after = rig.free_bytes();
        assert!(
            after.abs_diff(before) < 2 * MIB,
            "{host:?}: {before} {after}"
        );
        fill_as_promised(&mut rig, "rest");
        overwrite(&mut rig, "zeros");
        rig.remount();
        rig.verify_healthy();
    }
}

#[test]
fn a_copy_without_room_for_its_holes_mounts_as_full_and_takes_them_later() {
    let (mut rig, before) = copied_pool(Host::Tmpfs);
    (rig.disks.iter()).for_each(|disk| disk.leave_free(6 * MIB as u64));
    rig.mount();
    assert_eq!(rig.free_bytes(), 0);
    assert_eq!(rig.fill("other"), 0);
    rig.remove("other");
    rig.verify_healthy();
    rig.unmount();
    (rig.disks.iter()).for_each(|disk| fs::remove_file(disk.filler()).unwrap());
    rig.mount();
    assert!(rig.free_bytes() >= before);
    fill_as_promised(&mut rig, "rest");
    overwrite(&mut rig, "zeros");
    rig.remount();
    rig.verify_healthy();
}
