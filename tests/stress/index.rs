//! Harm to the index, on a small disk of its own. None of it may cost anything but time.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use kit::{Disk, files_under, flip_bit, wait_until};

const DISK_MIB: u64 = 32;

pub struct Index {
    disk: Disk,
    /// The files as they were at some earlier time.
    older: Vec<(PathBuf, Vec<u8>)>,
}

/// The files under `directory` that hold something. The daemon may be changing them.
fn filled_files(directory: &Path) -> Vec<(PathBuf, u64)> {
    let with_length = |path: PathBuf| Some((path.metadata().ok()?.len(), path));
    let files = files_under(directory).into_iter().filter_map(with_length);
    files
        .filter(|(length, _)| *length > 0)
        .map(|(length, path)| (path, length))
        .collect()
}

/// Each kind of harm says whether it found anything to harm.
impl Index {
    pub fn new() -> Index {
        Index {
            disk: Disk::tmpfs(DISK_MIB),
            older: Vec::new(),
        }
    }

    pub fn directory(&self) -> PathBuf {
        self.disk.path.join("index")
    }

    /// Keeps a copy to roll back to, unless there is nothing to copy.
    pub fn remember(&mut self) {
        let files = filled_files(&self.directory()).into_iter();
        let copy = files.filter_map(|(path, _)| Some((path.clone(), fs::read(path).ok()?)));
        let copy: Vec<_> = copy.collect();
        if !copy.is_empty() {
            self.older = copy;
        }
    }

    /// sled's settings are in a small file, whose loss would hide that of the tree.
    fn largest_file(&self) -> Option<(PathBuf, u64)> {
        let files = filled_files(&self.directory()).into_iter();
        files.max_by_key(|(_, length)| *length)
    }

    pub fn flip(&self, mut rng: Rng) -> bool {
        self.largest_file().is_some_and(|(path, length)| {
            let flips = rng.choice([1, 4, 100]).unwrap();
            (0..flips).all(|_| flip_bit(&path, rng.u64(..length)).is_ok())
        })
    }

    pub fn cut(&self, mut rng: Rng) -> bool {
        self.largest_file().is_some_and(|(path, length)| {
            let file = File::options().write(true).open(path);
            file.and_then(|file| file.set_len(rng.u64(..length)))
                .is_ok()
        })
    }

    /// Puts the older copy back, over the files that the daemon has open or in their place.
    pub fn roll_back(&self, mut rng: Rng) -> bool {
        if rng.bool() {
            self.delete();
        }
        let restore = |(path, bytes): &(PathBuf, Vec<u8>)| {
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes))
        };
        let restored = self.older.iter().filter(|file| restore(file).is_ok());
        restored.count() > 0
    }

    pub fn delete(&self) -> bool {
        let existed = self.directory().exists();
        // The daemon may be adding a file meanwhile.
        wait_until("the index is deleted", || {
            let removed = fs::remove_dir_all(self.directory());
            removed.is_ok() || removed.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        });
        existed
    }

    /// Takes all the free space of the disk, until `empty`.
    pub fn fill(&self) -> bool {
        let mut filler = File::create(self.disk.path.join("filler")).unwrap();
        let written = filler.write_all(&vec![1; (DISK_MIB as usize + 1) << 20]);
        written.is_err_and(|error| error.kind() == io::ErrorKind::StorageFull)
    }

    pub fn empty(&self) {
        let _ = fs::remove_file(self.disk.path.join("filler"));
    }
}
