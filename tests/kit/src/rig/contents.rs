//! Changing the files on the mount, and keeping `Rig::files` in step with them.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use super::Rig;
use crate::{PAGE_BYTES, fill_file, free_bytes, noise, write_synced};

impl Rig {
    /// Makes or replaces a file, and syncs.
    pub fn write(&mut self, name: &str, length: usize) {
        let bytes = noise(self.rng.u64(..), length);
        self.write_bytes(name, bytes);
    }

    pub fn write_bytes(&mut self, name: &str, bytes: Vec<u8>) {
        write_synced(&self.path(name), &bytes);
        self.files.insert(name.to_owned(), bytes);
    }

    pub fn write_unsynced(&mut self, name: &str, length: usize) -> File {
        let bytes = noise(self.rng.u64(..), length);
        let file = File::create(self.path(name)).unwrap();
        file.write_all_at(&bytes, 0).unwrap();
        self.files.insert(name.to_owned(), bytes);
        file
    }

    /// Appends until the pool is full, syncs, and returns how much was accepted.
    pub fn fill(&mut self, name: &str) -> usize {
        let accepted = fill_file(&self.path(name));
        self.files
            .entry(name.to_owned())
            .or_default()
            .extend(&accepted);
        accepted.len()
    }

    /// Overwrites part of a file, and syncs.
    pub fn patch(&mut self, name: &str, offset: usize, length: usize) {
        self.patch_all(name, [offset], length);
    }

    /// Overwrites `length` bytes at each offset, and then syncs.
    pub fn patch_all(
        &mut self,
        name: &str,
        offsets: impl IntoIterator<Item = usize>,
        length: usize,
    ) {
        self.patch_unsynced(name, offsets, length)
            .sync_all()
            .unwrap();
    }

    /// A piece that would pass the end of the file stops there.
    pub fn patch_unsynced(
        &mut self,
        name: &str,
        offsets: impl IntoIterator<Item = usize>,
        length: usize,
    ) -> File {
        let file = File::options().write(true).open(self.path(name));
        let (file, contents) = (file.unwrap(), self.files.get_mut(name).unwrap());
        for offset in offsets {
            let end = contents.len().min(offset + length);
            self.rng.fill(&mut contents[offset..end]);
            file.write_all_at(&contents[offset..end], offset as u64)
                .unwrap();
        }
        file
    }

    /// Overwrites one page in every `step` of a file, and syncs.
    pub fn patch_pages(&mut self, name: &str, step: usize) {
        let offsets = (0..self.files[name].len()).step_by(step * PAGE_BYTES);
        self.patch_all(name, offsets, PAGE_BYTES);
    }

    /// Overwrites part of a file, and leaves `files` as it is.
    pub fn overwrite(&self, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let file = File::options().write(true).open(self.path(name))?;
        file.write_all_at(bytes, offset as u64)
    }

    pub fn remove(&mut self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
        self.files.remove(name);
    }

    pub fn sync(&self) {
        let root = File::open(&self.mountpoint).unwrap();
        root.sync_all().unwrap();
    }

    /// Updates pages in place, writes fresh stripes and small files, and frees some.
    pub fn churn(&mut self) {
        if !self.files.contains_key("large") {
            self.write("large", 2 << 20);
        }
        for _ in 0..6 {
            let (offset, length) = (self.rng.usize(..1_900_000), self.rng.usize(1..100_000));
            self.patch("large", offset, length);
        }
        for most_bytes in [100, 10_000, 600_000] {
            let name = format!("file-{}", self.rng.u8(..8));
            let length = self.rng.usize(..most_bytes);
            self.write(&name, length);
        }
    }

    /// What `df` says is left.
    pub fn free_bytes(&self) -> usize {
        free_bytes(&self.mountpoint) as usize
    }

    /// What `status` counts as used, after a sync.
    pub fn used_bytes(&self) -> usize {
        self.sync();
        let status = self.status();
        let [total, free] =
            ["total_bytes", "free_bytes"].map(|name| status[name].as_u64().unwrap());
        (total - free) as usize
    }

    /// The inodes in use, named or not.
    pub fn inodes(&self) -> u64 {
        let usage = rustix::fs::statvfs(self.path("")).unwrap();
        usage.f_files - usage.f_ffree
    }
}
