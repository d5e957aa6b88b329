//! An index that is kept in real files from one mount to the next, as on a machine.
//!
//! It is harmed only between mounts, and only in ways that a mount notices at once. Other harm ends a
//! database, and the real clock then decides when the next starts.

use std::fs;
use std::path::PathBuf;

use fastrand::Rng;
use kit::files_under;
use tempfile::TempDir;

pub struct LocalIndex {
    scratch: TempDir,
    rng: Rng,
    /// The index's files as they were at some earlier time.
    older: Vec<(PathBuf, Vec<u8>)>,
}

impl LocalIndex {
    pub fn new(seed: u64) -> LocalIndex {
        // Syncs cost nothing on tmpfs.
        let scratch = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new());
        LocalIndex {
            scratch: scratch.unwrap(),
            rng: Rng::with_seed(seed),
            older: Vec::new(),
        }
    }

    pub fn directory(&self) -> PathBuf {
        self.scratch.path().join("index")
    }

    /// Now and then does some harm, and names it.
    pub fn harm(&mut self) -> Option<&'static str> {
        let mut files = files_under(&self.directory());
        files.sort();
        match self.rng.u8(..16) {
            0 | 1 => {
                let with_contents = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
                self.older = files.into_iter().map(with_contents).collect();
                None
            }
            2 if !files.is_empty() => {
                fs::remove_dir_all(self.directory()).unwrap();
                for (path, bytes) in &self.older {
                    fs::create_dir_all(path.parent().unwrap()).unwrap();
                    fs::write(path, bytes).unwrap();
                }
                (!self.older.is_empty()).then_some("older index put back")
            }
            3..6 => {
                let journal = files.iter().rfind(|path| path.ends_with("journal"))?;
                let bytes = fs::read(journal).unwrap();
                fs::write(journal, &bytes[..self.rng.usize(..=bytes.len())]).unwrap();
                Some("journal cut short")
            }
            _ => None,
        }
    }
}
