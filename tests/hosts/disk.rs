//! A small filesystem of any kind, which is unmounted when dropped.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{FallocateFlags, fallocate};

use crate::common::{Running, TestPool, run, start, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Ext4,
    Xfs,
    Btrfs,
    /// Made with this flag and exactly as large as asked for.
    BtrfsWith(&'static str),
    Tmpfs,
    Exfat,
    Ntfs,
}

pub struct Disk {
    pub path: PathBuf,
    /// The process behind a FUSE mount.
    driver: Option<Running>,
    loop_device: Option<String>,
    scratch: tempfile::TempDir,
}

impl Disk {
    /// A disk with about `free_mib` free. Some kinds cannot be that small, and get a filler.
    pub fn new(host: Host, free_mib: u64) -> Disk {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().canonicalize().unwrap().join("disk");
        fs::create_dir(&path).unwrap();
        let mut disk = Disk {
            path,
            driver: None,
            loop_device: None,
            scratch,
        };
        match host {
            Host::Tmpfs => disk.mount(&["-ttmpfs", &format!("-osize={free_mib}m"), "mubfs-test"]),
            Host::Ext4 => disk.mount_image(&["mkfs.ext4", "-q", "-b4096"], free_mib + 32),
            Host::Xfs => disk.mount_image(&["mkfs.xfs", "-q"], free_mib + 300),
            Host::Btrfs => disk.mount_image(&["mkfs.btrfs", "-q"], free_mib + 128),
            Host::BtrfsWith(flags) => disk.mount_image(&["mkfs.btrfs", "-q", flags], free_mib),
            Host::Exfat => disk.serve(&["mkfs.exfat"], &["mount.exfat-fuse", "-d"], free_mib + 2),
            Host::Ntfs => disk.serve(&["mkntfs", "-Q"], &["ntfs-3g", "-ono_detach"], free_mib + 3),
        }
        if disk.driver.is_none() {
            disk.leave_free(free_mib << 20);
        }
        disk
    }

    fn format(&mut self, mkfs: &[&str], size_mib: u64) -> String {
        let image = self.scratch.path().join("image");
        let file = fs::File::create(&image).unwrap();
        file.set_len(size_mib << 20).unwrap();
        let attached = run(Command::new("losetup").args(["-f", "--show"]).arg(image)).succeeds();
        let device = self.loop_device.insert(attached.stdout.trim().to_owned());
        run(Command::new(mkfs[0]).args(&mkfs[1..]).arg(&device)).succeeds();
        device.clone()
    }

    fn mount(&self, arguments: &[&str]) {
        run(Command::new("mount").args(arguments).arg(&self.path)).succeeds();
    }

    fn mount_image(&mut self, mkfs: &[&str], size_mib: u64) {
        let device = self.format(mkfs, size_mib);
        self.mount(&[&device]);
    }

    fn serve(&mut self, mkfs: &[&str], driver: &[&str], size_mib: u64) {
        let device = self.format(mkfs, size_mib);
        let mut command = Command::new(driver[0]);
        self.driver = Some(start(
            command.args(&driver[1..]).arg(device).arg(&self.path),
        ));
        wait_until("the disk is mounted", || {
            run(Command::new("mountpoint").arg(&self.path)).code == 0
        });
    }

    /// Takes all but `bytes` of the free space.
    pub fn leave_free(&self, bytes: u64) {
        let mut options = fs::File::options();
        let filler = options.create(true).append(true).open(self.filler());
        let filler = filler.unwrap();
        // XFS wants some room beyond what it is asked for, so this goes by halves.
        while let excess @ 4096.. = free_bytes(&self.path).saturating_sub(bytes) {
            let end = filler.metadata().unwrap().len();
            let step = (excess / 2).next_multiple_of(4096);
            fallocate(&filler, FallocateFlags::empty(), end, step).unwrap();
            self.sync();
        }
    }

    /// Where a pool keeps its backend on this disk.
    pub fn backend(&self) -> PathBuf {
        self.path.join("pool")
    }

    pub fn filler(&self) -> PathBuf {
        self.path.join("filler")
    }

    /// Also makes btrfs count the space that was taken and returned.
    pub fn sync(&self) {
        rustix::fs::syncfs(fs::File::open(&self.path).unwrap()).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("-l").arg(&self.path).output();
        if let Some(device) = &self.loop_device {
            let _ = Command::new("losetup").args(["-d", device]).output();
        }
    }
}

/// Disks of these sizes, and names for backends on the first `count`, with no pool on them yet.
pub fn blank_pool(host: Host, free_mib: &[u64], count: usize) -> (TestPool, Vec<Disk>) {
    let disks = Vec::from_iter(free_mib.iter().map(|mib| Disk::new(host, *mib)));
    let mut pool = TestPool::blank(0);
    pool.backends = disks[..count].iter().map(Disk::backend).collect();
    (pool, disks)
}

/// What `df` says is left.
pub fn free_bytes(path: &Path) -> u64 {
    let space = rustix::fs::statvfs(path).unwrap();
    space.f_bavail * space.f_frsize
}
