//! The `disk` traits on a real Linux filesystem.
//!
//! Files are reached through the directory's descriptor, so nothing is ever written to the empty
//! mount point that an unmounted disk leaves behind.

mod btrfs;
mod confined;
mod direct;
mod extents;
mod topology;

use std::fs;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, CWD, FallocateFlags, FlockOperation, Mode, OFlags, StatxFlags};
use rustix::io::Errno;

pub(crate) use self::confined::Confinement;
pub use self::confined::open_confined;

use crate::disk::{Advice, Directory, Disk, File};
use crate::{DirectorySite, DiskSpace, PAGE_BYTES, Site, Whereabouts};

/// Linux cuts each call to prefetch down to the largest request that the disk takes, which is seldom less than this.
const PREFETCH_BYTES: u64 = 1 << 20;

/// The site of a local directory, which need not exist. Symlinks and `..` are resolved now.
pub fn directory(path: impl AsRef<Path>) -> Arc<dyn Site> {
    let path = resolve(path.as_ref());
    Arc::new(DirectorySite::new(
        path.clone().into_os_string(),
        Arc::new(HostDisk { path }),
    ))
}

/// Like `canonicalize`, for paths whose last parts may not exist.
fn resolve(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let mut resolved = PathBuf::new();
    for component in absolute.components() {
        if component == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    resolved
}

/// Access times would wake an idle disk. Only a file's owner may turn them off.
fn spare_access_time(descriptor: &OwnedFd) {
    let _ = rustix::fs::fcntl_setfl(descriptor, OFlags::NOATIME);
}

#[derive(Clone)]
pub(crate) struct HostDisk {
    pub path: PathBuf,
}

impl Disk for HostDisk {
    fn directory(&self) -> io::Result<Arc<dyn Directory>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let descriptor = rustix::fs::open(&self.path, flags, Mode::empty())?;
        spare_access_time(&descriptor);
        Ok(Arc::new(HostDirectory {
            descriptor,
            path: self.path.clone(),
        }))
    }

    fn make_directory(&self) -> io::Result<()> {
        let missing: Vec<_> = (self.path.ancestors())
            .take_while(|path| !path.exists())
            .collect();
        for path in missing.into_iter().rev() {
            fs::create_dir_all(path)?;
            fs::File::open(path.parent().unwrap_or(path))?.sync_all()?;
        }
        // This fails for another user's directory and on some filesystems. The files in it are private
        // anyway.
        let _ = rustix::fs::chmod(&self.path, Mode::RWXU);
        Ok(())
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let nearest = self.path.ancestors().find(|path| path.exists());
        let path = nearest.ok_or(io::ErrorKind::NotFound)?;
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        space_of(&rustix::fs::open(path, flags, Mode::empty())?)
    }

    fn locate(&self) -> io::Result<Whereabouts> {
        topology::locate(&self.path)
    }

    fn subdirectory(&self, name: &str) -> io::Result<Arc<dyn Disk>> {
        let path = self.path.join(name);
        Ok(Arc::new(HostDisk { path }))
    }
}

fn space_of(place: &OwnedFd) -> io::Result<DiskSpace> {
    let filesystem = rustix::fs::fstatvfs(place)?;
    let device = rustix::fs::fstat(place)?.st_dev;
    let [total_bytes, free_bytes] = [filesystem.f_blocks, filesystem.f_bavail]
        .map(|blocks| blocks.saturating_mul(filesystem.f_frsize));
    Ok(DiskSpace {
        device: *MACHINE ^ btrfs::filesystem_id(place).unwrap_or(device.into()),
        total_bytes,
        free_bytes: free_bytes.saturating_sub(btrfs::kept_bytes(place, total_bytes).unwrap_or(0)),
    })
}

/// Identifies the running kernel, within which a device number means one filesystem. The boot id is
/// preferred to the machine id, which clones of a disk image share and containers on one kernel do not.
static MACHINE: LazyLock<u128> = LazyLock::new(|| {
    let identity = fs::read("/proc/sys/kernel/random/boot_id")
        .or_else(|_| fs::read("/etc/machine-id"))
        .unwrap_or_else(|_| rustix::system::uname().nodename().to_bytes().to_vec());
    u128::from_le_bytes(blake3::hash(&identity).as_bytes().as_chunks().0[0])
});

/// Two changes within this span may be given the same time. exFAT counts in steps of two seconds.
const COARSEST_TIME: Duration = Duration::from_secs(3);

struct HostDirectory {
    descriptor: OwnedFd,
    path: PathBuf,
}

impl HostDirectory {
    fn open_with(&self, name: &str, flags: OFlags) -> rustix::io::Result<OwnedFd> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        rustix::fs::openat(&self.descriptor, name, flags, Mode::RUSR | Mode::WUSR)
    }

    fn wrap(&self, name: &str, descriptor: OwnedFd) -> io::Result<Arc<dyn File>> {
        // Readahead would fetch the parity and planes that reads take care to skip.
        let _ = rustix::fs::fadvise(&descriptor, 0, None, rustix::fs::Advice::Random);
        spare_access_time(&descriptor);
        Ok(Arc::new(HostFile {
            identity: identify(descriptor.as_fd(), Path::new(""))?,
            file: fs::File::from(descriptor),
            direct: OnceLock::new(),
            path: self.path.join(name),
        }))
    }
}

impl Drop for HostDirectory {
    /// A child that is about to run another program shares the lock, so closing alone would leave it held.
    fn drop(&mut self) {
        let _ = rustix::fs::flock(&self.descriptor, FlockOperation::Unlock);
    }
}

/// The device and inode at `path` under `start`, or of `start` itself if the path is empty.
///
/// It asks for no timestamps. Once they have been looked at, Linux makes the next write change
/// them, and the sync after it may then have to write the inode too.
fn identify(start: BorrowedFd, path: &Path) -> io::Result<(u64, u64)> {
    match rustix::fs::statx(start, path, AtFlags::EMPTY_PATH, StatxFlags::INO) {
        Err(Errno::NOSYS) => {
            let found = rustix::fs::statat(start, path, AtFlags::EMPTY_PATH)?;
            Ok((found.st_dev, found.st_ino))
        }
        other => {
            let found = other?;
            let device = rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor);
            Ok((device, found.stx_ino))
        }
    }
}

impl Directory for HostDirectory {
    fn lock(&self) -> io::Result<()> {
        let operation = FlockOperation::NonBlockingLockExclusive;
        Ok(rustix::fs::flock(&self.descriptor, operation)?)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::read_from(&self.descriptor)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name != "." && name != ".." {
                names.push(name);
            }
        }
        Ok(names)
    }

    fn names_version(&self) -> Option<i128> {
        let found = rustix::fs::fstat(&self.descriptor).ok()?;
        let changed = i128::from(found.st_ctime) * 1_000_000_000 + found.st_ctime_nsec as i128;
        let now = SystemTime::UNIX_EPOCH.elapsed().ok()?.as_nanos() as i128;
        (now - changed > COARSEST_TIME.as_nanos() as i128).then_some(changed)
    }

    fn find_forbidden(&self) -> io::Result<Option<String>> {
        if rustix::process::geteuid().is_root() {
            return Ok(None);
        }
        let is_forbidden = |name: &String| {
            let (read, flags) = (rustix::fs::Access::READ_OK, AtFlags::EACCESS);
            rustix::fs::accessat(&self.descriptor, name, read, flags) == Err(Errno::ACCESS)
        };
        Ok(self
            .list()?
            .into_iter()
            .filter(|name| name != "lost+found")
            .find(is_forbidden))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let descriptor = match self.open_with(name, OFlags::RDWR) {
            // Read-only media still serve a read-only mount.
            Err(Errno::ROFS | Errno::ACCESS) => self.open_with(name, OFlags::RDONLY),
            other => other,
        };
        self.wrap(name, descriptor?)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        let descriptor = self.open_with(name, flags)?;
        btrfs::overwrite_in_place(&descriptor);
        // The directory passes this on to the files that an older release makes in it.
        btrfs::overwrite_in_place(&self.descriptor);
        self.wrap(name, descriptor)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let flags = AtFlags::empty();
        Ok(rustix::fs::unlinkat(&self.descriptor, name, flags)?)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::fsync(&self.descriptor)?)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let directory = &self.descriptor;
        Ok(rustix::fs::renameat(directory, from, directory, to)?)
    }

    fn remove_directory(&self, name: &str) -> io::Result<()> {
        let flags = AtFlags::REMOVEDIR;
        Ok(rustix::fs::unlinkat(&self.descriptor, name, flags)?)
    }

    fn update_free_space(&self) {
        btrfs::commit(&self.descriptor);
    }
}

struct HostFile {
    file: fs::File,
    /// The same file for direct writes. It is opened when first asked for.
    direct: OnceLock<Option<fs::File>>,
    path: PathBuf,
    identity: (u64, u64),
}

impl HostFile {
    fn direct(&self) -> Option<&fs::File> {
        self.direct
            .get_or_init(|| direct::reopen(&self.file))
            .as_ref()
    }

    /// An empty range stands for all the rest of the file.
    fn fadvise(&self, range: Range<u64>, advice: rustix::fs::Advice) {
        let bytes = NonZeroU64::new(range.end - range.start);
        let _ = rustix::fs::fadvise(&self.file, range.start, bytes, advice);
    }

    fn fallocate(&self, flags: FallocateFlags, range: &Range<u64>) -> rustix::io::Result<()> {
        let bytes = range.end - range.start;
        rustix::io::retry_on_intr(|| rustix::fs::fallocate(&self.file, flags, range.start, bytes))
    }

    /// Allocates only the holes, since XFS wants free space for the whole range even if the file has
    /// all of it.
    fn allocate_holes(&self, range: Range<u64>) -> io::Result<()> {
        for hole in extents::holes(&self.file, range.clone()).ok_or(Errno::NOSPC)? {
            self.fallocate(FallocateFlags::empty(), &hole)?;
        }
        if self.length()? < range.end {
            self.set_length(range.end)?;
        }
        Ok(())
    }
}

impl File for HostFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        // Fault the buffer in first. At a page fault the kernel splits the write, and each part then
        // covers only some of a sector, which fails if that sector is bad.
        for byte in bytes.iter().step_by(PAGE_BYTES).chain(bytes.last()) {
            std::hint::black_box(*byte);
        }
        self.file.write_all_at(bytes, offset)
    }

    fn takes_direct_writes(&self) -> bool {
        self.direct().is_some()
    }

    fn write_direct(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        (self.direct().ok_or(io::ErrorKind::Unsupported)?).write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        match self.fallocate(FallocateFlags::empty(), &range) {
            Err(Errno::OPNOTSUPP) => Err(io::ErrorKind::Unsupported.into()),
            Err(Errno::NOSPC | Errno::DQUOT) => self.allocate_holes(range),
            other => Ok(other?),
        }
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match self.fallocate(flags, &range) {
            Err(Errno::OPNOTSUPP) => Err(io::ErrorKind::Unsupported.into()),
            other => Ok(other?),
        }
    }

    fn punches_any_part(&self) -> bool {
        !btrfs::holds(&self.file)
    }

    fn length(&self) -> io::Result<u64> {
        // Unlike `stat`, this asks for no timestamps. Reads and writes give their own offsets.
        Ok(rustix::fs::seek(&self.file, rustix::fs::SeekFrom::End(0))?)
    }

    fn set_length(&self, bytes: u64) -> io::Result<()> {
        self.file.set_len(bytes)
    }

    fn is_allocated(&self, range: Range<u64>) -> bool {
        let Some(found) = (self.file.metadata().ok()).filter(|found| found.len() >= range.end)
        else {
            return false;
        };
        match extents::holes(&self.file, range) {
            Some(holes) => holes.is_empty(),
            None => found.blocks().saturating_mul(512) >= found.len(),
        }
    }

    fn is_contiguous(&self, range: Range<u64>) -> bool {
        extents::first_extents(&self.file, range).is_some_and(|found| found.len() == 1)
    }

    fn copies_on_write(&self) -> bool {
        btrfs::copies_on_write(&self.file)
    }

    fn is_linked(&self) -> bool {
        identify(CWD, &self.path).is_ok_and(|found| found == self.identity)
    }

    fn evict_range(&self, range: Range<u64>) {
        self.fadvise(range, rustix::fs::Advice::DontNeed);
    }

    fn advise(&self, advice: Advice) {
        match advice {
            Advice::Prefetch(range) => {
                for start in range.clone().step_by(PREFETCH_BYTES as usize) {
                    let part = start..range.end.min(start.saturating_add(PREFETCH_BYTES));
                    self.fadvise(part, rustix::fs::Advice::WillNeed);
                }
            }
            Advice::Evict => self.evict_range(0..0),
            // SAFETY: the call takes no pointer, and the descriptor is open while `self` lives.
            Advice::WriteBack(range) => unsafe {
                libc::sync_file_range(
                    self.file.as_raw_fd(),
                    range.start as _,
                    (range.end - range.start) as _,
                    libc::SYNC_FILE_RANGE_WRITE,
                );
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_ends_with_its_directory_though_a_child_shares_the_descriptor() {
        let scratch = tempfile::tempdir().unwrap();
        let open = || HostDirectory {
            descriptor: fs::File::open(scratch.path()).unwrap().into(),
            path: scratch.path().into(),
        };
        let first = open();
        first.lock().unwrap();
        let _inherited = first.descriptor.try_clone().unwrap();
        assert!(open().lock().is_err());
        drop(first);
        open().lock().unwrap();
    }
}
