//! Finding the whole disks under a directory, from the kernel's description in `/sys`. No disk is read.
//!
//! A partition counts as its disk, and a device of LVM, LUKS or md as all the disks under it. A loop device
//! counts as a disk of its own, since that is what people use one for.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::{MACHINE, btrfs};
use crate::Whereabouts;

/// More devices than anyone stacks on each other.
const MAX_DEPTH: usize = 16;

#[derive(Clone, Copy)]
enum HostFilesystem {
    Device(u64),
    /// It may have several devices, and its subvolumes have numbers that are those of none.
    Btrfs(u128),
}

impl HostFilesystem {
    fn at(path: &Path) -> io::Result<HostFilesystem> {
        let place = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        Ok(match btrfs::filesystem_id(&place) {
            Some(id) => HostFilesystem::Btrfs(id),
            None => HostFilesystem::Device(rustix::fs::fstat(&place)?.st_dev),
        })
    }

    fn number(self) -> u64 {
        match self {
            HostFilesystem::Device(number) => number,
            HostFilesystem::Btrfs(id) => id as u64,
        }
    }

    fn disks(self, sys: &Path) -> BTreeSet<String> {
        let devices = match self {
            HostFilesystem::Device(number) => {
                let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
                vec![sys.join(format!("dev/block/{major}:{minor}"))]
            }
            HostFilesystem::Btrfs(id) => {
                entries(&sys.join(format!("fs/btrfs/{}/devices", uuid(id))))
            }
        };
        (devices.iter().flat_map(|own| disks_under(own, MAX_DEPTH))).collect()
    }
}

pub(super) fn locate(path: &Path) -> io::Result<Whereabouts> {
    let mut chain = (path.ancestors()).filter_map(|path| HostFilesystem::at(path).ok());
    let own = chain.next().ok_or(io::ErrorKind::NotFound)?;
    let mut above = Vec::from_iter(chain.filter(|other| other.number() != own.number()));
    above.dedup_by_key(|other| other.number());
    let sys = Path::new("/sys");
    let disks = own.disks(sys);
    Ok(Whereabouts {
        host: String::new(),
        machine: (*MACHINE as u64).max(1),
        filesystem: own.number(),
        is_on_root_disk: (above.last()).is_none_or(|root| !root.disks(sys).is_disjoint(&disks)),
        filesystems_above: above.into_iter().map(HostFilesystem::number).collect(),
        disks: disks.into_iter().collect(),
    })
}

fn uuid(id: u128) -> String {
    let digits = format!("{:032x}", id.swap_bytes());
    [0..8, 8..12, 12..16, 16..20, 20..32]
        .map(|part| &digits[part])
        .join("-")
}

fn entries(directory: &Path) -> Vec<PathBuf> {
    let listing = std::fs::read_dir(directory).into_iter().flatten();
    listing.flatten().map(|entry| entry.path()).collect()
}

/// `device` is a block device's directory in `/sys`, or a link to that.
fn disks_under(device: &Path, depth: usize) -> Vec<String> {
    let Ok(mut device) = device.canonicalize() else {
        return Vec::new();
    };
    if device.join("partition").exists() {
        device.pop();
    }
    match entries(&device.join("slaves")) {
        lower if lower.is_empty() || depth == 0 => Vec::from_iter(
            device
                .file_name()
                .map(|own| own.to_string_lossy().into_owned()),
        ),
        lower => (lower.iter().flat_map(|own| disks_under(own, depth - 1))).collect(),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn an_encrypted_volume_on_two_partitions_is_on_both_their_disks() {
        let scratch = tempfile::tempdir().unwrap();
        let at = |path: &str| scratch.path().join(path);
        let link = |from: &str, to: &str| {
            std::fs::create_dir_all(at(from).parent().unwrap()).unwrap();
            symlink(at(to), at(from)).unwrap();
        };
        for partition in ["devices/sda/sda2", "devices/sdb/sdb1"] {
            std::fs::create_dir_all(at(partition)).unwrap();
            std::fs::write(at(partition).join("partition"), "1").unwrap();
        }
        link("devices/dm-0/slaves/sda2", "devices/sda/sda2");
        link("devices/dm-0/slaves/sdb1", "devices/sdb/sdb1");
        link("devices/dm-1/slaves/dm-0", "devices/dm-0");
        link("dev/block/254:1", "devices/dm-1");
        link("dev/block/8:17", "devices/sdb/sdb1");
        let disks = |major, minor| {
            let filesystem = HostFilesystem::Device(rustix::fs::makedev(major, minor));
            Vec::from_iter(filesystem.disks(scratch.path()))
        };
        assert_eq!(disks(254, 1), ["sda", "sdb"]);
        assert_eq!(disks(8, 17), ["sdb"]);
        assert_eq!(disks(0, 52), [""; 0]);
    }
}
