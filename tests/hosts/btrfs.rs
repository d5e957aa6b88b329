//! Files that copy on write, as release 0.1 made them, subvolumes, and little room for metadata.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use kit::{Disk, Host, MIB, PAGE_BYTES, Rig, files_in, free_bytes, run, wait_until};
use rustix::fs::{FallocateFlags, IFlags, fallocate, ioctl_getflags};

use crate::pools::{fill_as_promised, overwrite, pool_on};

/// The size of a group at 2+1.
const GROUP_BYTES: usize = 388 << 10;

/// The files that are overwritten, and take new space for that.
fn copy_on_write_files(rig: &Rig) -> Vec<PathBuf> {
    let mut paths: Vec<_> = rig.backends.iter().flat_map(|b| files_in(b)).collect();
    paths.retain(|path| {
        let is_run = ["metadata", "parity"]
            .map(Some)
            .contains(&path.file_stem().unwrap().to_str());
        !is_run && !(ioctl_getflags(File::open(path).unwrap()).unwrap()).contains(IFlags::NOCOW)
    });
    paths
}

/// Unmounts, and makes every file anew as release 0.1 did: copying on write, and allocated group
/// by group.
fn rewrite_as_release_0_1(rig: &Rig) {
    rig.unmount();
    for (backend, disk) in rig.backends.iter().zip(&rig.disks) {
        let read = |path: PathBuf| (fs::read(&path).unwrap(), path);
        let files: Vec<_> = files_in(backend).into_iter().map(read).collect();
        fs::remove_dir_all(backend).unwrap();
        disk.sync();
        fs::create_dir(backend).unwrap();
        for (bytes, path) in files {
            let (file, mut offset) = (File::create(path).unwrap(), 0);
            let (header, groups) = bytes.split_at(PAGE_BYTES.min(bytes.len()));
            for part in [header].into_iter().chain(groups.chunks(GROUP_BYTES)) {
                fallocate(&file, FallocateFlags::empty(), offset, part.len() as u64).unwrap();
                file.write_all_at(part, offset).unwrap();
                offset += part.len() as u64;
            }
        }
        disk.sync();
    }
    assert_eq!(copy_on_write_files(rig).len(), 3 * 5);
}

/// Writes pages of a segment over themselves until the disk is full, as folds did.
fn waste_free_space(backend: &Path) {
    fs::remove_file(backend.join("ballast")).unwrap();
    rustix::fs::syncfs(File::open(backend).unwrap()).unwrap();
    let path = backend.join("segment.00000000");
    let bytes = fs::read(&path).unwrap();
    let file = File::options().write(true).open(path).unwrap();
    let pages = bytes.chunks(PAGE_BYTES).enumerate();
    let mut most = pages.filter(|(number, _)| number % 8 != 0);
    let refused = most.any(|(n, page)| file.write_all_at(page, (n * PAGE_BYTES) as u64).is_err());
    assert!(refused, "the disk is not full");
    file.sync_all().unwrap();
}

#[test]
fn an_old_pool_stops_copying_on_write() {
    let mut rig = pool_on(Host::Btrfs, 32);
    rig.write("file", 12 * MIB);
    rewrite_as_release_0_1(&rig);
    rig.mount();
    rig.verify_healthy();
    fill_as_promised(&mut rig, "rest");
    overwrite(&mut rig, "file");
    rig.remount();
    rig.verify_healthy();
    rig.scrub_clean();
    assert_eq!(copy_on_write_files(&rig), [""; 0].map(PathBuf::from));
}

#[test]
fn an_old_pool_whose_overwrites_filled_its_disks_mounts_and_can_be_overwritten() {
    let mut rig = pool_on(Host::Btrfs, 32);
    rig.write("small", 6 * MIB);
    rig.write("large", 30 * MIB);
    rewrite_as_release_0_1(&rig);
    rig.backends.iter().for_each(|b| waste_free_space(b));
    rig.mount();
    rig.verify_healthy();
    // There is no room for a second copy of the segment.
    assert!(!copy_on_write_files(&rig).is_empty());
    rig.fill("rest");
    overwrite(&mut rig, "large");
    rig.remount();
    rig.verify_healthy();
    rig.remove("large");
    rig.remove("rest");
    rig.remount();
    rig.verify_healthy();
    rig.scrub_clean();
    assert_eq!(copy_on_write_files(&rig), [""; 0].map(PathBuf::from));
}

#[test]
fn subvolumes_count_as_one_disk() {
    let (disk, mut pool) = (Disk::new(Host::Btrfs, 96), Rig::blank(0));
    for name in ["a", "b", "c"] {
        let path = disk.path.join(name);
        run(Command::new("btrfs")
            .args(["subvolume", "create"])
            .arg(&path))
        .succeeds();
        pool.backends.push(path.join("pool"));
    }
    pool.offline("create", &[])
        .succeeds()
        .says("share a device");
    pool.mount();
    assert!(free_bytes(&pool.mountpoint) <= free_bytes(&disk.path) * 2 / 3);
    pool.unmount();
}

#[test]
fn a_full_pool_leaves_btrfs_room_for_its_own_metadata() {
    let mut rig = pool_on(Host::BtrfsWith("--metadata=single"), 256);
    rig.write("first", 8 * MIB);
    let promised = fill_as_promised(&mut rig, "rest");
    overwrite(&mut rig, "first");
    rig.remove("rest");
    wait_until("df shows the room", || rig.free_bytes() > promised / 2);
    rig.write("second", 8 * MIB);
    rig.verify_healthy();
    let events = rig.json("events").to_string();
    assert!(!events.contains("backend-lost"), "{events}");
}
