//! A filesystem on a disk whose 4 KiB sectors can go bad.
//!
//! The disk is a loop device over a file that this process serves through FUSE. A bad sector fails
//! every read and every partial write, until it is written whole.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    BackgroundSession, Errno, FileAttr, FileHandle, FileType, FopenFlags, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEntry, ReplyOpen, ReplyWrite, Request, WriteFlags,
};
use parking_lot::Mutex;

use crate::common::{run, uncache};

pub const SECTOR: u64 = 4096;
/// The least that XFS takes.
const DISK_BYTES: u64 = 320 << 20;
const FOR_EVER: Duration = Duration::from_secs(3600);
/// The ioctl that gives the disk's block for a block of a file.
const FIBMAP: libc::Ioctl = 1;

#[derive(Clone, Copy, Debug)]
pub enum Host {
    Ext4,
    Xfs,
}

#[derive(Default)]
struct Surface {
    bad: BTreeSet<u64>,
    failed_requests: u64,
}

struct Platter {
    image: File,
    surface: Arc<Mutex<Surface>>,
}

fn attributes(ino: INodeNo) -> FileAttr {
    FileAttr {
        ino,
        size: DISK_BYTES,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: match ino {
            INodeNo::ROOT => FileType::Directory,
            _ => FileType::RegularFile,
        },
        perm: 0o700,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        flags: 0,
        blksize: SECTOR as u32,
    }
}

impl Platter {
    /// Whether a request gets past the bad sectors. A write mends those that it covers.
    fn admits(&self, offset: u64, length: usize, writes: bool) -> bool {
        let (mut surface, end) = (self.surface.lock(), offset + length as u64);
        if writes {
            let covered = offset.div_ceil(SECTOR)..end / SECTOR;
            surface.bad.retain(|sector| !covered.contains(sector));
        }
        let touched = offset / SECTOR..end.div_ceil(SECTOR);
        let fails = surface.bad.range(touched).next().is_some();
        surface.failed_requests += u64::from(fails);
        !fails
    }
}

impl fuser::Filesystem for Platter {
    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(&FOR_EVER, &attributes(INodeNo(2)), fuser::Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOR_EVER, &attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; size as usize];
        match self.admits(offset, bytes.len(), false)
            && self.image.read_exact_at(&mut bytes, offset).is_ok()
        {
            true => reply.data(&bytes),
            false => reply.error(Errno::EIO),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.admits(offset, bytes.len(), true)
            && self.image.write_all_at(bytes, offset).is_ok()
        {
            true => reply.written(bytes.len() as u32),
            false => reply.error(Errno::EIO),
        }
    }
}

pub struct Disk {
    pub path: PathBuf,
    surface: Arc<Mutex<Surface>>,
    _session: BackgroundSession,
    _scratch: tempfile::TempDir,
}

impl Disk {
    pub fn new(host: Host) -> Disk {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap();
        let [image, served, path] = ["image", "served", "disk"].map(|name| root.join(name));
        let platter = Platter {
            image: File::create_new(&image).unwrap(),
            surface: Arc::default(),
        };
        platter.image.set_len(DISK_BYTES).unwrap();
        let mkfs: &[&str] = match host {
            Host::Ext4 => &["mkfs.ext4", "-q", "-b4096", "-Eassume_storage_prezeroed=1"],
            Host::Xfs => &["mkfs.xfs", "-q", "-ssize=4096"],
        };
        run(Command::new(mkfs[0]).args(&mkfs[1..]).arg(&image)).succeeds();
        fs::create_dir(&served).and(fs::create_dir(&path)).unwrap();
        let disk = Disk {
            path,
            surface: platter.surface.clone(),
            _session: fuser::spawn_mount(platter, &served, &Default::default()).unwrap(),
            _scratch: scratch,
        };
        let device = served.join("disk");
        run(Command::new("mount")
            .arg("-oloop")
            .args([&device, &disk.path]))
        .succeeds();
        disk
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
        self.renew();
        let unmount = |flags: &[&str]| Command::new("umount").args(flags).arg(&self.path).output();
        if !unmount(&[]).is_ok_and(|output| output.status.success()) {
            let _ = unmount(&["--lazy"]);
        }
    }
}
