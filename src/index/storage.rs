//! Where the leaves are kept: one sled tree in a private directory, or memory.
//!
//! sled's own durability is not relied on. Closing writes a stamp with a checksum of sled's
//! files, and a directory that does not match its stamp is wiped before sled sees it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs;
use std::io;
use std::ops::Bound;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use mubfs_backends::Changes;
use parking_lot::Mutex;

use super::hot::HotLeaves;
use super::{IndexError, Result};
use crate::text::printable;

const CACHE_BYTES: u64 = 32 << 20;
/// Copies of one pool that are open at once each get a directory.
const MAX_COPIES: usize = 64;
const STAMP: &str = "stamp";
const SLED: &str = "sled";

/// A lower bound, and the entries from there to the next leaf's.
pub(super) type Leaf = (Vec<u8>, Changes);

fn failure(directory: &Path, cause: impl Display) -> IndexError {
    IndexError::Storage {
        directory: printable(directory),
        cause: printable(cause.to_string()),
    }
}

/// A directory that this process alone uses.
pub(super) struct Place {
    path: PathBuf,
    lock: fs::File,
}

impl Place {
    pub fn claim(parent: &Path, name: &str) -> Result<Place> {
        for copy in 0..MAX_COPIES {
            match Place::lock(parent.join(format!("{name}.{copy}"))) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                other => return other.map_err(|error| failure(parent, error)),
            }
        }
        Err(failure(parent, "too many copies of this pool are open"))
    }

    fn lock(path: PathBuf) -> io::Result<Place> {
        (fs::DirBuilder::new().recursive(true).mode(0o700)).create(&path)?;
        let lock = fs::File::open(&path)?;
        if lock.metadata()?.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other("it belongs to another user"));
        }
        lock.set_permissions(fs::Permissions::from_mode(0o700))?;
        lock.try_lock()?;
        Ok(Place { path, lock })
    }

    fn open_sled(&self) -> sled::Result<sled::Db> {
        sled::Config::new()
            .path(self.path.join(SLED))
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(None)
            .open()
    }

    /// `stamp` with the checksum of sled's files as they are now.
    fn with_checksum(&self, stamp: &str) -> io::Result<String> {
        let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
        let mut waiting = vec![self.path.join(SLED)];
        while let Some(path) = waiting.pop() {
            if path.is_dir() {
                for entry in fs::read_dir(path)? {
                    waiting.push(entry?.path());
                }
                waiting.sort();
            } else {
                let mut file = io::BufReader::with_capacity(1 << 20, fs::File::open(path)?);
                io::copy(&mut file, &mut digest)?;
            }
        }
        Ok(format!("{stamp} {:016x}\n", digest.finalize()))
    }

    fn matches(&self, stamp: &str) -> io::Result<bool> {
        let (path, mut stored) = (self.path.join(STAMP), String::new());
        io::Read::read_to_string(
            &mut io::Read::take(fs::File::open(&path)?, 256),
            &mut stored,
        )?;
        fs::remove_file(path)?;
        Ok(stored.starts_with(stamp) && stored == self.with_checksum(stamp)?)
    }

    fn wipe(&mut self) -> io::Result<()> {
        if self.lock.metadata()?.nlink() == 0 {
            *self = Place::lock(self.path.clone())?;
        }
        match fs::remove_dir_all(self.path.join(SLED)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }
}

enum Tree {
    Closed,
    Memory(BTreeMap<Vec<u8>, Changes>),
    Sled(sled::Db),
}

pub(super) struct Storage {
    tree: Tree,
    hot: Mutex<HotLeaves>,
    place: Option<Place>,
}

impl Storage {
    pub fn new(place: Option<Place>) -> Storage {
        Storage {
            tree: Tree::Closed,
            hot: Mutex::default(),
            place,
        }
    }

    fn failure(&self, cause: impl Display) -> IndexError {
        let path = self.place.as_ref().map(|place| place.path.as_path());
        failure(path.unwrap_or(Path::new("memory")), cause)
    }

    pub fn reopen(&mut self, stamp: &str) -> bool {
        let trusted = (self.place.as_ref()).filter(|place| place.matches(stamp).unwrap_or(false));
        let opened = trusted.and_then(|place| place.open_sled().ok());
        self.tree = opened.map_or(Tree::Closed, Tree::Sled);
        !matches!(self.tree, Tree::Closed)
    }

    /// Starts an empty tree.
    pub fn reset(&mut self) -> Result<()> {
        self.close(None)?;
        self.tree = match &mut self.place {
            None => Tree::Memory(BTreeMap::new()),
            Some(place) => {
                let wiped = place.wipe().map_err(sled::Error::Io);
                let opened = wiped.and_then(|()| place.open_sled());
                Tree::Sled(opened.map_err(|error| failure(&place.path, error))?)
            }
        };
        Ok(())
    }

    pub fn close(&mut self, stamp: Option<&str>) -> Result<()> {
        self.hot = Mutex::default();
        let tree = std::mem::replace(&mut self.tree, Tree::Closed);
        let (Tree::Sled(tree), Some(place), Some(stamp)) = (tree, &self.place, stamp) else {
            return Ok(());
        };
        tree.flush().map_err(|error| self.failure(error))?;
        drop(tree);
        let contents = place.with_checksum(stamp);
        match contents.and_then(|contents| fs::write(place.path.join(STAMP), contents)) {
            // Deleting the index is allowed at any time.
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.failure(error)),
            _ => {
                self.place = None;
                Ok(())
            }
        }
    }

    /// The first leaf in `range`, or with `last`, the last.
    fn find(&self, range: (Bound<&[u8]>, Bound<&[u8]>), last: bool) -> Result<Option<Leaf>> {
        fn end<I: DoubleEndedIterator>(mut items: I, last: bool) -> Option<I::Item> {
            if last {
                items.next_back()
            } else {
                items.next()
            }
        }
        match &self.tree {
            Tree::Closed => Err(self.failure("it is closed")),
            Tree::Memory(tree) => {
                let found = end(tree.range::<[u8], _>(range), last);
                Ok(found.map(|(bound, leaf)| (bound.clone(), leaf.clone())))
            }
            Tree::Sled(tree) => {
                let found = end(tree.range::<&[u8], _>(range), last).transpose();
                let Some((bound, leaf)) = found.map_err(|error| self.failure(error))? else {
                    return Ok(None);
                };
                let leaf = Changes::parse(&leaf).map_err(|error| self.failure(error))?;
                Ok(Some((bound.to_vec(), leaf)))
            }
        }
    }

    pub fn at_or_before(&self, key: &[u8]) -> Result<Leaf> {
        if let Some(leaf) = self.hot.lock().around(key) {
            return Ok(leaf);
        }
        let found = self.find((Bound::Unbounded, Bound::Included(key)), true)?;
        let leaf = found.ok_or_else(|| self.failure("its first leaf is gone"))?;
        self.hot.lock().add(&leaf);
        Ok(leaf)
    }

    pub fn after(&self, bound: &[u8]) -> Result<Option<Leaf>> {
        self.find((Bound::Excluded(bound), Bound::Unbounded), false)
    }

    fn set(&mut self, bound: &[u8], leaf: Option<Changes>) -> Result<()> {
        self.hot = Mutex::default();
        let result = match (&mut self.tree, leaf) {
            (Tree::Closed, _) => return Err(self.failure("it is closed")),
            (Tree::Sled(tree), Some(leaf)) => tree.insert(bound, leaf.as_bytes()),
            (Tree::Sled(tree), None) => tree.remove(bound),
            (Tree::Memory(tree), leaf) => {
                tree.remove(bound);
                tree.extend(leaf.map(|leaf| (bound.to_vec(), leaf)));
                Ok(None)
            }
        };
        result.map(drop).map_err(|error| self.failure(error))
    }

    pub fn insert(&mut self, bound: &[u8], leaf: Changes) -> Result<()> {
        self.set(bound, Some(leaf))
    }

    pub fn remove(&mut self, bound: &[u8]) -> Result<()> {
        self.set(bound, None)
    }
}
