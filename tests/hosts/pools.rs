//! A 2+1 pool on three small disks, and what these tests do to it.

use std::fs;
use std::path::Path;
use std::process::Command;

use kit::{Host, MIB, Rig, run};

pub fn pool_on(host: Host, free_mib: u64) -> Rig {
    Rig::on_disks(host, &[free_mib; 3], 3)
}

/// Overwrites every other page of a file: enough to go round the logs, and never a whole stripe.
pub fn overwrite(rig: &mut Rig, name: &str) {
    rig.patch_pages(name, 2);
}

/// Like `Rig::fill`, and asserts that `df` told how much would fit.
pub fn fill_as_promised(rig: &mut Rig, name: &str) -> usize {
    let (promised, accepted) = (rig.free_bytes(), rig.fill(name));
    let is_near = promised.abs_diff(accepted) <= 3 * MIB;
    assert!(is_near, "df said {promised}, and {accepted} fit");
    accepted
}

/// Unmounts, moves each backend away and back with `cp -a` and `flags`, and leaves it unmounted.
pub fn copy_backends(rig: &Rig, flags: &[&str]) {
    rig.unmount();
    let aside = rig.root.join("aside");
    for (backend, disk) in rig.backends.iter().zip(&rig.disks) {
        move_by_copying(backend, &aside, flags);
        disk.sync();
        move_by_copying(&aside, backend, flags);
        disk.sync();
    }
}

fn move_by_copying(from: &Path, to: &Path, flags: &[&str]) {
    run(Command::new("cp").arg("-a").args(flags).args([from, to])).succeeds();
    fs::remove_dir_all(from).unwrap();
}
