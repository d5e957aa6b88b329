//! The private directory of one open copy, and the files in it.

use std::fs;
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::sealed::plain_file;

/// Copies of one pool that are open at once each get a directory.
const MAX_COPIES: usize = 64;
/// sled copes badly with a full disk, so it is stopped while there is still this much left.
const RESERVE_BYTES: u64 = 16 << 20;

/// Tells a file from another that has taken its name.
pub(super) type FileId = (u64, u64);

fn file_id(metadata: fs::Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
}

/// Where one index keeps its databases. It holds its claim from one to the next.
pub(super) struct Home {
    pub parent: PathBuf,
    pub name: String,
    claim: Mutex<Option<PlaceLock>>,
}

impl Home {
    pub fn new(parent: &Path, name: &str) -> Home {
        Home {
            parent: parent.to_owned(),
            name: name.to_owned(),
            claim: Mutex::default(),
        }
    }

    pub fn place(&self) -> io::Result<IndexPlace> {
        // The lock is not held over calls to the disk, which may hang.
        let held = self.claim.lock().take();
        let held = held.filter(PlaceLock::is_current);
        let claim = held.map_or_else(|| PlaceLock::new(&self.parent, &self.name), Ok)?;
        Ok(self.claim.lock().insert(claim).place.clone())
    }

    /// Removes the copies beside this one that have one of `names`, except those that are open.
    pub fn remove_others(&self, names: &[String]) -> io::Result<()> {
        for entry in fs::read_dir(&self.parent)? {
            let entry = entry?;
            let is_meant = entry.file_name().to_str().is_some_and(|own| {
                own.rsplit_once('.').is_some_and(|(name, copy)| {
                    copy.parse::<usize>().is_ok() && names.iter().any(|other| other == name)
                })
            });
            if is_meant
                && entry.file_type()?.is_dir()
                && let Ok(claim) = PlaceLock::lock(entry.path())
            {
                claim.place.wipe()?;
                fs::remove_dir(entry.path())?;
            }
        }
        Ok(())
    }

    /// Lets other processes have the place.
    pub fn release(&self) {
        if let Some(claim) = self.claim.lock().take() {
            // A child that is about to run another program shares the lock, and closing would leave it held.
            let _ = claim.lock.unlock();
        }
    }
}

/// The lock on a `IndexPlace`, which keeps other processes out of it.
struct PlaceLock {
    place: IndexPlace,
    lock: fs::File,
}

impl PlaceLock {
    fn new(parent: &Path, name: &str) -> io::Result<PlaceLock> {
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
        let place = IndexPlace(path);
        Ok(PlaceLock { place, lock })
    }

    /// False once the directory has been deleted or replaced.
    fn is_current(&self) -> bool {
        let ids = [self.lock.metadata(), self.place.0.metadata()].map(|found| found.map(file_id));
        matches!(ids, [Ok(locked), Ok(named)] if locked == named)
    }
}

#[derive(Clone)]
pub(super) struct IndexPlace(PathBuf);

impl IndexPlace {
    /// Earlier releases use this name too. So whichever release wipes the directory also removes the other's
    /// manifest, and none is left that names files which are gone.
    pub fn manifest(&self) -> PathBuf {
        self.0.join("stamp")
    }

    pub fn journal(&self) -> PathBuf {
        self.0.join("journal")
    }

    pub fn leaves(&self) -> PathBuf {
        self.0.join("leaves")
    }

    pub fn sled(&self) -> PathBuf {
        self.0.join("sled")
    }

    /// sled's main file, and the leaves.
    fn data(&self) -> [PathBuf; 2] {
        [self.sled().join("db"), self.leaves()]
    }

    /// The identities of the files that are now at those two paths.
    pub fn data_ids(&self) -> io::Result<[FileId; 2]> {
        let [branches, leaves] = self.data().map(|path| path.metadata().map(file_id));
        Ok([branches?, leaves?])
    }

    pub fn is_sled_locked(&self) -> bool {
        let file = plain_file().read(true).open(&self.data()[0]);
        file.is_ok_and(|file| file.try_lock().is_err())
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
        remove(&self.manifest())?;
        // Workers that hang keep their files open, so unlinking alone would free nothing.
        for path in self.data() {
            if let Ok(file) = plain_file().write(true).open(path)
                && file.metadata()?.nlink() == 1
            {
                file.set_len(0)?;
            }
        }
        fs::read_dir(&self.0)?.try_for_each(|entry| remove(&entry?.path()))
    }

    /// What its files take of the disk.
    pub fn used_bytes(&self) -> io::Result<u64> {
        let (mut waiting, mut bytes) = (vec![self.0.clone()], 0);
        while let Some(directory) = waiting.pop() {
            for entry in fs::read_dir(directory)? {
                let entry = entry?;
                match entry.metadata() {
                    Ok(found) if found.is_dir() => waiting.push(entry.path()),
                    Ok(found) if found.is_file() => bytes += found.blocks() * 512,
                    Ok(_) => return Err(io::Error::other("it holds a link or a special file")),
                    // Another worker has renamed or removed it.
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(bytes)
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
