//! The private directory of one open copy, and the files in it.

use std::fs;
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// Copies of one pool that are open at once each get a directory.
const MAX_COPIES: usize = 64;
/// sled copes badly with a full disk, so it is stopped while there is still this much left.
const RESERVE_BYTES: u64 = 16 << 20;

/// Tells a file from another that has taken its name.
pub(super) type FileId = (u64, u64);

fn file_id(metadata: fs::Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
}

/// The lock on a `Place`, which keeps other processes out of it.
pub(super) struct PlaceLock {
    pub place: Place,
    lock: fs::File,
}

impl PlaceLock {
    pub fn new(parent: &Path, name: &str) -> io::Result<PlaceLock> {
        for copy in 0..MAX_COPIES {
            match PlaceLock::lock(parent.join(format!("{name}.{copy}"))) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                other => return other,
            }
        }
        Err(io::Error::other("too many copies of this pool are open"))
    }

    fn lock(path: PathBuf) -> io::Result<PlaceLock> {
        (fs::DirBuilder::new().recursive(true).mode(0o700)).create(&path)?;
        let lock = fs::File::open(&path)?;
        if lock.metadata()?.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other("it belongs to another user"));
        }
        lock.set_permissions(fs::Permissions::from_mode(0o700))?;
        lock.try_lock()?;
        let place = Place(path);
        Ok(PlaceLock { place, lock })
    }

    /// False once the directory has been deleted or replaced.
    pub fn is_current(&self) -> bool {
        let ids = [self.lock.metadata(), self.place.0.metadata()].map(|found| found.map(file_id));
        matches!(ids, [Ok(locked), Ok(named)] if locked == named)
    }
}

#[derive(Clone)]
pub(super) struct Place(PathBuf);

impl Place {
    pub fn manifest(&self) -> PathBuf {
        self.0.join("stamp")
    }

    pub fn sled(&self) -> PathBuf {
        self.0.join("sled")
    }

    fn data(&self) -> PathBuf {
        self.sled().join("db")
    }

    /// The identity of the file that is now at the path of sled's main file.
    pub fn data_id(&self) -> io::Result<FileId> {
        self.data().metadata().map(file_id)
    }

    /// `None` for a filesystem with no limit, which may report no blocks at all.
    pub fn free_bytes(&self) -> io::Result<Option<u64>> {
        let space = rustix::fs::statvfs(&self.0)?;
        Ok((space.f_blocks > 0).then(|| space.f_bavail.saturating_mul(space.f_frsize)))
    }

    pub fn check_space(&self) -> io::Result<()> {
        if self.free_bytes()?.is_some_and(|free| free < RESERVE_BYTES) {
            let cause = format!("its disk has less than {} MiB free", RESERVE_BYTES >> 20);
            return Err(io::Error::other(cause));
        }
        Ok(())
    }

    pub fn wipe(&self) -> io::Result<()> {
        // A sled that hangs keeps its file open, so unlinking alone would free nothing.
        let mut options = fs::File::options();
        options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        if let Ok(file) = options.write(true).open(self.data())
            && file.metadata()?.nlink() == 1
        {
            file.set_len(0)?;
        }
        remove(&self.manifest()).and(remove(&self.sled()))
    }

    /// sled's files in a fixed order.
    fn files(&self) -> io::Result<Vec<(PathBuf, fs::Metadata)>> {
        let (mut waiting, mut files) = (vec![self.sled()], Vec::new());
        while let Some(path) = waiting.pop() {
            let metadata = path.symlink_metadata()?;
            if metadata.is_dir() {
                for entry in fs::read_dir(path)? {
                    waiting.push(entry?.path());
                }
            } else if metadata.is_file() {
                files.push((path, metadata));
            } else {
                return Err(io::Error::other("it holds a link or a special file"));
            }
        }
        files.sort_by(|left, right| left.0.cmp(&right.0));
        Ok(files)
    }

    /// The total size of sled's files, and a checksum that changes when any of them is written or replaced.
    /// It reads none of their contents.
    pub fn fingerprint(&self) -> io::Result<(u64, u64)> {
        let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
        let mut bytes = 0u64;
        for (_, file) in self.files()? {
            bytes = bytes.saturating_add(file.len());
            let marks = (file.ino(), file.len(), file.ctime(), file.ctime_nsec());
            digest.update(&borsh::to_vec(&marks)?);
        }
        Ok((bytes, digest.finalize()))
    }
}

/// Removes whatever lies at `path`.
fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
    }
}
