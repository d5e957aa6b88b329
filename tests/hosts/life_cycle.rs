//! The same life of a pool, mostly spent full, on every kind of host.

use std::process::Command;

use kit::{Host, MIB, run, wait_until};

use crate::pools::{copy_backends, fill_as_promised, overwrite, pool_on};

fn live_on(host: Host) {
    let mut rig = pool_on(host, 24);
    rig.write("first", 16 * MIB);
    assert!(fill_as_promised(&mut rig, "last") > 8 * MIB);
    overwrite(&mut rig, "first");
    rig.verify_healthy();
    rig.remount();
    rig.verify_healthy();

    // What is freed lies before what is kept, so no segment can just be cut short.
    rig.remove("first");
    wait_until("df shows the room", || rig.free_bytes() > 13 * MIB);
    rig.write("second", 4 * MIB);
    rig.remount();
    assert!(fill_as_promised(&mut rig, "third") > 9 * MIB);
    rig.verify_healthy();

    rig.unmount();
    rig.lose(1);
    rig.disks[1].sync();
    rig.mount();
    rig.run("rebuild", &[]).succeeds();
    overwrite(&mut rig, "second");
    rig.verify_healthy();

    rig.remove("second");
    wait_until("df shows the room", || rig.free_bytes() > 3 * MIB);
    if host == Host::Btrfs {
        // As the manual says to, since a full disk has no room to rewrite the copy.
        let disks = rig.disks.iter().map(|disk| &disk.path);
        run(Command::new("chattr").arg("+C").args(disks)).succeeds();
    }
    copy_backends(&rig, &[]);
    rig.mount();
    assert!(fill_as_promised(&mut rig, "fourth") > MIB);
    overwrite(&mut rig, "third");
    rig.remount();
    rig.verify_healthy();
    rig.scrub_clean();
}

#[test]
fn ext4() {
    live_on(Host::Ext4);
}

#[test]
fn xfs() {
    live_on(Host::Xfs);
}

#[test]
fn btrfs() {
    live_on(Host::Btrfs);
}

#[test]
fn tmpfs() {
    live_on(Host::Tmpfs);
}

#[test]
fn exfat() {
    live_on(Host::Exfat);
}

#[test]
fn ntfs() {
    live_on(Host::Ntfs);
}
