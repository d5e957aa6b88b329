//! A pool whose daemon can be held up.

use kit::{Disk, Gate, Rig};

/// Like `Rig::on_disks` on tmpfs, with a gate.
pub fn gated_rig(disk_mib: &[u64], count: usize) -> (Rig, Gate) {
    let mut rig = Rig::blank_on(disk_mib.iter().copied().map(Disk::tmpfs), count);
    let gate = Gate::install(&mut rig);
    (rig.start(), gate)
}
