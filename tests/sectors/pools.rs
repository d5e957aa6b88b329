//! A pool with some of its backends on disks that get bad sectors, and what these tests ask of it.

use std::path::PathBuf;

use kit::{Disk, Host, Rig, wait_until};
use mubfs::pool::{CreateOptions, Pool};

pub const SECTOR: u64 = 4096;
pub const SEGMENT: &str = "segment.00000000";

/// A mounted pool of `needed + parity` backends, with one disk for each of `hosts`. Its groups
/// have `group_stripes` stripes, its segments three groups, and its logs 128 pages.
pub fn fragile_pool((needed, parity): (usize, usize), group_stripes: u32, hosts: &[Host]) -> Rig {
    // The other backends share a last disk, which leaves the first ones the room to hold data in every group.
    let disks = [hosts, &[Host::Ext4]]
        .concat()
        .into_iter()
        .map(Disk::with_fragile_sectors);
    let mut rig = Rig::blank_on(disks, 0);
    for number in 0..needed + parity {
        let disk = &rig.disks[number.min(hosts.len())];
        rig.backends.push(disk.path.join(number.to_string()));
    }
    let mut options = CreateOptions::default();
    (options.parity, options.log_bytes) = (Some(parity), Some(128 * SECTOR));
    (options.group_stripes, options.segment_groups) = (Some(group_stripes), Some(3));
    Pool::create(&rig.sites(), &options).unwrap();
    rig.mount();
    rig
}

pub fn stripe_bytes(rig: &Rig) -> usize {
    let block_bytes = rig.status()["block_size"].as_u64().unwrap();
    block_bytes as usize * rig.backends.len()
}

pub fn file_of(rig: &Rig, backend: usize, name: &str) -> PathBuf {
    rig.backends[backend].join(name)
}

pub fn spoil(rig: &Rig, backend: usize, name: &str, page: u64) {
    assert!(rig.disks[backend].spoil(&file_of(rig, backend, name), page));
}

/// Asserts that the pool gets whole by itself, and that no backend was ever faulted.
#[track_caller]
pub fn verify_unharmed(rig: &Rig) {
    rig.verify();
    let is_faulted = |backend: &serde_json::Value| backend["io_errors"] != 0;
    wait_until("the pool is healthy", || {
        let status = rig.status();
        let mut backends = status["backends"].as_array().unwrap().iter();
        assert!(!backends.any(is_faulted), "{status}");
        status["state"] == "healthy"
    });
}

/// Unmounts, and reads everything from the first k backends and with no index.
#[track_caller]
pub fn prove_redundancy(rig: &mut Rig) {
    let (count, parity) = (
        rig.backends.len(),
        rig.status()["parity"].as_u64().unwrap() as usize,
    );
    rig.unmount();
    rig.lose_index();
    rig.mount_without(&Vec::from_iter(count - parity..count), &["-o", "ro"]);
    rig.verify();
    rig.unmount();
}

/// Asserts that every bad sector has been met and rewritten, and that nothing else is wrong.
#[track_caller]
pub fn verify_healed(rig: &mut Rig) {
    verify_unharmed(rig);
    for disk in &rig.disks {
        assert_eq!(disk.bad_sectors(), 0, "a sector is still bad");
    }
    assert!(rig.disks.iter().map(Disk::renew).sum::<u64>() > 0);
    rig.scrub_clean();
    prove_redundancy(rig);
}
