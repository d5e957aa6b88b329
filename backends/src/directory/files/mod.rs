//! The backend's directory: the names of its files, and the rule that a failed write or sync ends its use.
//!
//! Nothing is locked under either of its locks, `log_file` and `listing`.

mod allocate;
mod listing;
mod progress;
mod sectors;

use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub use self::allocate::{chunks, is_zero, write_pages};
use self::listing::KeptListing;
pub use self::listing::MANY_FILES;
pub use self::progress::Progress;
use crate::checksum::KeyedHasher;
use crate::disk::{Advice, Directory, Disk, File};
use crate::error::{During, Result};
use crate::layout::Layout;
use crate::{BackendError, Column, Geometry, Shape};

pub const SUPERBLOCKS: [&str; 2] = ["superblock.0", "superblock.1"];
pub const LOG: &str = "log";
/// A file that only holds space. It is deleted when metadata must be written to a full disk.
pub const BALLAST: &str = "ballast";
pub const SEGMENT: &str = "segment.";
pub const METADATA: &str = "metadata.";
pub const PARITY: &str = "parity.";

pub fn numbered(prefix: &str, number: u64) -> String {
    format!("{prefix}{number:08}")
}

fn number_in(name: &str, prefix: &str) -> Option<u64> {
    let digits = name.strip_prefix(prefix)?;
    let is_padded = digits.len() == 8 || (digits.len() > 8 && !digits.starts_with('0'));
    (is_padded && !digits.starts_with('+')).then(|| digits.parse().ok())?
}

pub fn is_ours(name: &str) -> bool {
    SUPERBLOCKS.contains(&name)
        || [LOG, BALLAST].contains(&name)
        || ([SEGMENT, METADATA, PARITY].iter()).any(|prefix| number_in(name, prefix).is_some())
}

/// A locked directory.
pub struct Files {
    directory: Arc<dyn Directory>,
    failure: OnceLock<BackendError>,
    /// The progress of all work but reads. Those count separately, since they may go on while writes hang.
    pub progress: Arc<Progress>,
    /// Kept to notice that the directory was deleted or moved: the log's path then no longer leads to it.
    log_file: Mutex<Option<Arc<dyn File>>>,
    listing: Mutex<KeptListing>,
}

impl Files {
    pub fn lock(directory: Arc<dyn Directory>, progress: Arc<Progress>) -> Result<Files> {
        match directory.lock() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(BackendError::Busy),
            other => other.during("lock the directory"),
        }?;
        Ok(Files {
            directory,
            failure: OnceLock::new(),
            progress,
            log_file: Mutex::new(None),
            listing: Mutex::default(),
        })
    }

    pub fn directory(&self) -> &dyn Directory {
        &*self.directory
    }

    pub fn watch_log(&self, log: Arc<dyn File>) {
        *self.log_file.lock() = Some(log);
    }

    pub fn check_linked(&self) -> Result<()> {
        let log_file = self.log_file.lock().clone();
        match log_file {
            Some(log) if !log.is_linked() => self.or_poison(Err(BackendError::Missing)),
            _ => self.check(),
        }
    }

    /// Returns `result`. An error also poisons the backend: every later `check` fails with it.
    pub fn or_poison<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| {
            self.failure.get_or_init(|| error.clone());
        })
    }

    pub fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    pub fn advance(&self) {
        self.progress.advance();
    }

    pub fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>> {
        match self.directory.open(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some).during(&format!("open {name}")),
        }
    }

    /// Makes an empty file in place of any that has the name.
    pub fn replace(&self, name: &str) -> Result<Arc<dyn File>> {
        self.check_linked()?;
        self.remove(name)?;
        let created = self.directory.create(name);
        self.note_changed(name, created.is_ok().then_some(true));
        self.advance();
        created.during(&format!("create {name}"))
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        let removed = match self.directory.remove(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other.during(&format!("remove {name}")),
        };
        self.note_changed(name, removed.is_ok().then_some(false));
        self.advance();
        removed
    }

    /// Puts one file in place of another.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        let renamed = self.directory.rename(from, to);
        self.forget_listing();
        self.advance();
        renamed.during(&format!("replace {to}"))
    }

    /// Drops a file from the host's cache, so that later reads go to the disk.
    pub fn evict(&self, name: &str) {
        if let Ok(Some(file)) = self.open(name) {
            file.advise(Advice::Evict);
        }
    }

    /// Removes the runs with `prefix` that a crash left on the disk and no superblock lists.
    pub fn remove_unlisted(&self, prefix: &str, is_listed: impl Fn(u64) -> bool) -> Result<()> {
        for number in self.numbers(prefix)? {
            if !is_listed(number) {
                self.remove(&numbered(prefix, number))?;
            }
        }
        Ok(())
    }

    pub fn remove_all(&self) -> Result<()> {
        let mut names = self.directory.list().during("list the directory")?;
        // Superblocks go first, so that a half-erased backend is never taken for a whole one.
        names.sort_by_key(|name| !SUPERBLOCKS.contains(&name.as_str()));
        for name in names.iter().filter(|name| is_ours(name)) {
            self.remove(name)?;
        }
        self.sync_names()
    }

    pub fn sync_names(&self) -> Result<()> {
        self.or_poison(self.directory.sync().during("sync the directory"))?;
        self.advance();
        Ok(())
    }

    pub fn sync(&self, file: &dyn File, what: &str) -> Result<()> {
        let synced = file.sync().map_err(|error| {
            // Even ENOSPC is fatal here: after a failed sync the cache may drop the pages it could not
            // write.
            BackendError::Io(format!("cannot sync {what}: {error}"))
        });
        self.or_poison(synced)?;
        self.advance();
        self.check()
    }

    /// Runs `write`, and once more without the ballast if the disk is full.
    pub fn with_ballast<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        match write() {
            Err(BackendError::Full) => {
                self.remove(BALLAST)?;
                write()
            }
            other => other,
        }
    }

    pub fn make_ballast(&self, bytes: u64) -> Result<Arc<dyn File>> {
        let file = self.replace(BALLAST)?;
        if bytes > 0 {
            (self.allocate(&*file, 0..bytes)).during("allocate the ballast")?;
        }
        Ok(file)
    }
}

/// Whether a read failed for another reason than that the file is too short.
pub fn is_read_error(result: &io::Result<()>) -> bool {
    matches!(result, Err(error) if error.kind() != io::ErrorKind::UnexpectedEof)
}

/// What does not change while a backend is open. Each folder's main type has it as `cx`.
pub struct Context {
    pub disk: Arc<dyn Disk>,
    pub files: Files,
    pub column: Column,
    pub shape: Shape,
    pub geometry: Geometry,
    pub layout: Layout,
    pub hasher: KeyedHasher,
}
