//! The same life of a pool, mostly spent full, on every kind of host.

use std::process::Command;

use crate::common::{run, wait_until};
use crate::disk::Host;
use crate::rig::{MIB, Rig};

fn live_on(host: Host) {
    let mut rig = Rig::mounted(host, 24);
    rig.write("first", 16 * MIB);
    assert!(rig.fill_as_promised("last") > 8 * MIB);
    rig.overwrite("first");
    rig.verify();
    rig.remount();
    rig.verify();

    // What is freed lies before what is kept, so no segment can just be cut short.
    rig.remove("first");
    wait_until("df shows the room", || rig.free_bytes() > 13 * MIB);
    rig.write("second", 4 * MIB);
    rig.remount();
    assert!(rig.fill_as_promised("third") > 9 * MIB);
    rig.verify();

    rig.pool.unmount();
    rig.pool.lose(1);
    rig.disks[1].sync();
    rig.pool.mount();
    rig.pool.run("rebuild", &[]).succeeds();
    rig.overwrite("second");
    rig.verify();

    rig.remove("second");
    wait_until("df shows the room", || rig.free_bytes() > 3 * MIB);
    if host == Host::Btrfs {
        // As the manual says to, since a full disk has no room to rewrite the copy.
        let disks = rig.disks.iter().map(|disk| &disk.path);
        run(Command::new("chattr").arg("+C").args(disks)).succeeds();
    }
    rig.copy_backends(&[]);
    rig.pool.mount();
    assert!(rig.fill_as_promised("fourth") > MIB);
    rig.overwrite("third");
    rig.remount();
    rig.verify();
    rig.pool.scrub_clean();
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
