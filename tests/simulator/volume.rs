//! The one directory on a simulated drive, and what an operator or a failing disk can do to it.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::file::{Fate, SECTOR_BYTES, SimulatedFile};

/// A file's place in `Volume::files`.
pub type Inode = usize;

/// Files by name, as a backup holds them.
pub type Backup = BTreeMap<String, SimulatedFile>;

#[derive(Clone, Default)]
pub struct Volume {
    pub files: Vec<SimulatedFile>,
    /// What each name has meant since the directory was last synced.
    names: BTreeMap<String, Vec<Option<Inode>>>,
}

impl Volume {
    pub fn find(&self, name: &str) -> Option<Inode> {
        *self.names.get(name)?.last()?
    }

    fn linked(&self) -> impl Iterator<Item = (&String, Inode)> {
        let names = self.names.iter();
        names.filter_map(|(name, versions)| Some((name, (*versions.last()?)?)))
    }

    pub fn names(&self, prefix: &str) -> Vec<String> {
        let names = self.linked().map(|(name, _)| name);
        names.filter(|n| n.starts_with(prefix)).cloned().collect()
    }

    pub fn file(&mut self, name: &str) -> &mut SimulatedFile {
        let inode = self.find(name).expect("the file exists");
        &mut self.files[inode]
    }

    pub fn used_pages(&self) -> u64 {
        let files = self.linked().map(|(_, inode)| &self.files[inode]);
        files.map(|file| file.pages).sum()
    }

    pub fn link(&mut self, name: &str, inode: Option<Inode>) {
        let versions = self.names.entry(name.to_owned()).or_insert(vec![None]);
        versions.push(inode);
    }

    pub fn create(&mut self, name: &str) -> Inode {
        self.files.push(SimulatedFile::default());
        self.link(name, Some(self.files.len() - 1));
        self.files.len() - 1
    }

    pub fn settle_names(&mut self, fate: Fate, rng: &mut Rng) {
        self.names.retain(|_, versions| {
            *versions = vec![fate.choose(versions, rng)];
            versions[0].is_some()
        });
    }

    /// Returns the names of the files in which a page was torn.
    pub fn lose_power(&mut self, fate: Fate, rng: &mut Rng) -> Vec<String> {
        self.settle_names(fate, rng);
        let mut names = self.names("");
        names.retain(|name| self.file(name).lose_power(fate, rng));
        names
    }

    pub fn evict(&mut self) {
        self.files.iter_mut().for_each(SimulatedFile::evict);
    }

    /// Makes the files like those that release 0.1 left on btrfs.
    pub fn start_copying_on_write(&mut self) {
        (self.files.iter_mut()).for_each(|file| file.copies_on_write = true);
    }

    pub fn back_up(&self) -> Backup {
        let copy =
            |(name, inode): (&String, Inode)| (name.clone(), self.files[inode].copy(u64::MAX));
        self.linked().map(copy).collect()
    }

    /// Durably replaces or deletes a file. `in_place` keeps its inode, as `cp` does.
    pub fn put(&mut self, name: &str, file: Option<SimulatedFile>, in_place: bool) {
        let inode = file.map(|file| {
            let existing = self.find(name).filter(|_| in_place);
            let inode = existing.unwrap_or_else(|| self.create(name));
            self.files[inode] = file;
            inode
        });
        self.names.insert(name.to_owned(), vec![inode]);
    }

    /// Makes the directory hold exactly `backup`.
    pub fn put_back(&mut self, backup: &Backup, in_place: bool) {
        let names: Vec<_> = self.names.keys().chain(backup.keys()).cloned().collect();
        for name in names {
            self.put(&name, backup.get(&name).cloned(), in_place);
        }
    }

    /// Flips bits in up to `count` of a file's sectors, among those that hold something.
    pub fn rot(&mut self, name: &str, count: usize, rng: &mut Rng) {
        let file = self.file(name);
        for sector in rng.choose_multiple(file.written_sectors(), count) {
            // Headers and checksums lie at the start of a sector.
            let reach = [64, SECTOR_BYTES as u64][rng.usize(..2)];
            file.rot(sector + rng.u64(..reach), rng.u8(1..));
        }
    }
}
