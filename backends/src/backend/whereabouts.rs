//! The host and the disks under a site, which say what else would be lost with it.

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

/// The answer to `Site::locate`. A server of an earlier release tells only its `host`.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[non_exhaustive]
pub struct Whereabouts {
    /// The host and port of its URL. Empty for a directory of this machine.
    pub host: String,
    /// Equal for sites under one running kernel, whatever their hosts are called. Zero if unknown.
    pub machine: u64,
    /// Identifies its filesystem on that machine.
    pub filesystem: u64,
    /// The other filesystems that its path leads through.
    pub filesystems_above: Vec<u64>,
    /// The kernel's names of the whole disks under its filesystem, such as `sda`. None for one such as tmpfs.
    pub disks: Vec<String>,
    /// Whether it is on the machine's root filesystem, or shares a disk with that.
    pub is_on_root_disk: bool,
}

impl Whereabouts {
    /// Whether one disk holds some of both.
    pub fn shares_disk_with(&self, other: &Whereabouts) -> bool {
        self.shares_machine_with(other)
            && (self.filesystem == other.filesystem
                || self.disks.iter().any(|disk| other.disks.contains(disk)))
    }

    /// Whether both are known to be under one kernel.
    pub fn shares_machine_with(&self, other: &Whereabouts) -> bool {
        self.machine != 0 && self.machine == other.machine
    }
}
