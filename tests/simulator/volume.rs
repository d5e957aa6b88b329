//! The directory on a simulated drive, and what an operator or a failing disk can do to it.
//!
//! A subdirectory is an empty file whose name ends in a slash. The names of its files start with that name.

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

/// A file's name within its directory.
pub fn leaf(name: &str) -> &str {
    name.rsplit('/').next().unwrap_or(name)
}

fn entry_in<'a>(within: &str, name: &'a str) -> Option<&'a str> {
    let entry = name.strip_prefix(within)?.trim_end_matches('/');
    (!entry.is_empty() && !entry.contains('/')).then_some(entry)
}

impl Volume {
    pub fn find(&self, name: &str) -> Option<Inode> {
        *self.names.get(name)?.last()?
    }

    fn linked(&self) -> impl Iterator<Item = (&String, Inode)> {
        let names = self.names.iter();
        names.filter_map(|(name, versions)| Some((name, (*versions.last()?)?)))
    }

    /// The files in any directory whose own names start with `prefix`.
    pub fn names(&self, prefix: &str) -> Vec<String> {
        let names = self.linked().map(|(name, _)| name);
        let is_meant = |name: &&String| !name.ends_with('/') && leaf(name).starts_with(prefix);
        names.filter(is_meant).cloned().collect()
    }

    /// What a listing of one directory shows.
    pub fn entries(&self, within: &str) -> Vec<String> {
        let entries = self.linked().filter_map(|(name, _)| entry_in(within, name));
        entries.map(str::to_owned).collect()
    }

    pub fn file(&mut self, name: &str) -> &mut SimulatedFile {
        let inode = self.find(name).expect("the file exists");
        &mut self.files[inode]
    }

    pub fn used_pages(&self) -> u64 {
        let files = self.linked().map(|(_, inode)| &self.files[inode]);
        files.map(|file| file.pages).sum()
    }

    /// Each file, with the pages that it takes.
    pub fn sizes(&self) -> Vec<(&String, u64)> {
        let size = |(name, inode): (_, Inode)| (name, self.files[inode].pages);
        self.linked().map(size).collect()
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

    pub fn sync_names(&mut self, within: &str, rng: &mut Rng) {
        self.settle_names(|name| entry_in(within, name).is_some(), Fate::Kept, rng);
    }

    fn settle_names(&mut self, is_meant: impl Fn(&str) -> bool, fate: Fate, rng: &mut Rng) {
        self.names.retain(|name, versions| {
            if is_meant(name) {
                *versions = vec![fate.choose(versions, rng)];
            }
            *versions != [None]
        });
    }

    /// Returns the names of the files in which a page was torn.
    pub fn lose_power(&mut self, fate: Fate, rng: &mut Rng) -> Vec<String> {
        self.settle_names(|_| true, fate, rng);
        for name in self.names("") {
            let within = &name[..name.len() - leaf(&name).len()];
            if !within.is_empty() && self.find(within).is_none() {
                self.names.remove(&name);
            }
        }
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
