//! A small filesystem of any kind, which is unmounted when dropped.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate};

use crate::platter::{DISK_BYTES, Platter, Surface};
use crate::{Running, free_bytes, run, start, uncache, wait_until};

/// The ioctl that gives the disk's block for a block of a file.
const FIBMAP: libc::Ioctl = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Ext4,
    /// Made with no flag and exactly as large as asked for.
    PlainExt4,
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
    /// What was free when it was made.
    pub initial_bytes: u64,
    /// The process behind a FUSE mount.
    driver: Option<Running>,
    loop_device: Option<String>,
    surface: Arc<Mutex<Surface>>,
    /// Serves the image of a disk whose sectors can go bad.
    platter: Option<fuser::BackgroundSession>,
    scratch: tempfile::TempDir,
}

impl Disk {
    fn unmounted() -> Disk {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().canonicalize().unwrap().join("disk");
        fs::create_dir(&path).unwrap();
        Disk {
            path,
            initial_bytes: 0,
            driver: None,
            loop_device: None,
            surface: Arc::default(),
            platter: None,
            scratch,
        }
    }

    /// A disk with about `free_mib` free. Some kinds cannot be that small, and get a filler.
    pub fn new(host: Host, free_mib: u64) -> Disk {
        let mut disk = Disk::unmounted();
        match host {
            Host::Tmpfs => disk.mount(&["-ttmpfs", &format!("-osize={free_mib}m"), "mubfs-test"]),
            Host::Ext4 => disk.mount_image(&["mkfs.ext4", "-q", "-b4096"], free_mib + 32),
            Host::PlainExt4 => disk.mount_image(&["mkfs.ext4", "-q"], free_mib),
            Host::Xfs => disk.mount_image(&["mkfs.xfs", "-q"], free_mib + 300),
            Host::Btrfs => disk.mount_image(&["mkfs.btrfs", "-q"], free_mib + 128),
            Host::BtrfsWith(flags) => disk.mount_image(&["mkfs.btrfs", "-q", flags], free_mib),
            Host::Exfat => disk.serve(&["mkfs.exfat"], &["mount.exfat-fuse", "-d"], free_mib + 2),
            Host::Ntfs => disk.serve(&["mkntfs", "-Q"], &["ntfs-3g", "-ono_detach"], free_mib + 3),
        }
        if matches!(host, Host::Ext4 | Host::Xfs | Host::Btrfs) {
            disk.leave_free(free_mib << 20);
        }
        disk.initial_bytes = free_bytes(&disk.path);
        disk
    }

    pub fn tmpfs(size_mib: u64) -> Disk {
        Disk::new(Host::Tmpfs, size_mib)
    }

    /// A disk of ext4 or XFS whose sectors `spoil` can make bad.
    pub fn with_fragile_sectors(host: Host) -> Disk {
        let mut disk = Disk::unmounted();
        let [image, served] = ["image", "served"].map(|name| disk.path.with_file_name(name));
        let platter = Platter {
            image: File::create_new(&image).unwrap(),
            surface: disk.surface.clone(),
        };
        platter.image.set_len(DISK_BYTES).unwrap();
        let mkfs: &[&str] = match host {
            Host::Ext4 => &["mkfs.ext4", "-q", "-b4096", "-Eassume_storage_prezeroed=1"],
            Host::Xfs => &["mkfs.xfs", "-q", "-ssize=4096"],
            _ => panic!("{host:?} does not say where a file's sectors are"),
        };
        run(Command::new(mkfs[0]).args(&mkfs[1..]).arg(&image)).succeeds();
        fs::create_dir(&served).unwrap();
        disk.platter = Some(fuser::spawn_mount(platter, &served, &Default::default()).unwrap());
        disk.mount(&["-oloop", served.join("disk").to_str().unwrap()]);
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

    pub fn remount(&self, option: &str) {
        let options = format!("-oremount,{option}");
        run(Command::new("mount").arg(options).arg(&self.path)).succeeds();
    }

    /// Unmounts it even while it is in use, as happens to a disk that is pulled.
    pub fn detach(&self) {
        let _ = Command::new("umount").arg("-l").arg(&self.path).output();
    }

    /// Makes every write hang until the result is dropped.
    pub fn freeze(&self) -> Frozen {
        // The shell thaws the disk when its input ends, so also if the tests are killed.
        let script =
            r#"trap '' INT TERM HUP; fsfreeze -f "$0" && { echo; read _; fsfreeze -u "$0"; }"#;
        let mut shell = Command::new("sh");
        shell.args(["-c", script]).arg(&self.path);
        let shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut frozen = Frozen(shell.spawn().unwrap());
        let mut output = BufReader::new(frozen.0.stdout.take().unwrap());
        assert_eq!(output.read_line(&mut String::new()).unwrap(), 1);
        frozen
    }

    /// Makes the sector under a page of a file bad, and drops the file from the cache. False if the
    /// page has never been written, so that the host does not read it from the disk.
    pub fn spoil(&self, path: &Path, page: u64) -> bool {
        let (file, mut block) = (File::open(path).unwrap(), page as libc::c_int);
        file.sync_all().unwrap();
        // SAFETY: the call reads and writes one `int`.
        let outcome = unsafe { libc::ioctl(file.as_raw_fd(), FIBMAP, &mut block) };
        assert_eq!(outcome, 0, "{}", std::io::Error::last_os_error());
        if block != 0 {
            self.surface.lock().bad.insert(block as u64);
            uncache(&file);
        }
        block != 0
    }

    pub fn bad_sectors(&self) -> usize {
        self.surface.lock().bad.len()
    }

    /// Makes every sector good, and returns how many requests have failed since the last call.
    pub fn renew(&self) -> u64 {
        std::mem::take(&mut *self.surface.lock()).failed_requests
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if self.platter.is_some() {
            // A lazy unmount could outlast the platter, which the filesystem's last writes need.
            self.renew();
            let _ = Command::new("umount").arg(&self.path).output();
        }
        self.detach();
        if let Some(device) = &self.loop_device {
            let _ = Command::new("losetup").args(["-d", device]).output();
        }
    }
}

pub struct Frozen(Child);

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}
