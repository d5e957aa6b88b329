//! A thread's directory of files, and the ways in which it changes them.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use kit::files_in;
use parking_lot::Mutex;

use crate::page::{HEADER_BYTES, PAGE_BYTES};
use crate::tracked::{Access, Tracked};

const LARGE_PAGES: usize = 768;
/// Enough for the index to have many leaves.
const ARCHIVED_FILES: usize = 2000;
const MAX_SMALL_FILES: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    /// Overwrites parts of one large file.
    InPlace(Access),
    /// Grows a file, then deletes it and starts another.
    Appending,
    /// Makes, overwrites and deletes small files.
    Small,
    /// Leaves its many small files alone, so that they are known only to the index.
    Archive,
    /// Takes all the free space when it is told to.
    Ballast,
}

impl Style {
    pub fn has_thread(self) -> bool {
        !matches!(self, Style::Archive | Style::Ballast)
    }
}

pub struct Writer {
    pub style: Style,
    directory: PathBuf,
    /// Every file that the directory may hold after a crash.
    files: Mutex<Vec<Arc<Tracked>>>,
}

fn small_bytes(rng: &mut Rng) -> usize {
    let whole_pages = rng.choice([0, 0, 0, 1, 2, 9]).unwrap();
    whole_pages * PAGE_BYTES + rng.usize(HEADER_BYTES..=PAGE_BYTES)
}

pub fn is_full(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::StorageFull
}

/// A page, a few, a block, or more than a stripe.
pub fn some_pages(rng: &mut Rng, most: usize) -> usize {
    rng.choice([1, 1, 1, 3, 8, 20, 64]).unwrap().min(most)
}

impl Writer {
    /// Makes the directory and its first files, durably.
    pub fn new(directory: &Path, style: Style, rng: &mut Rng) -> io::Result<Writer> {
        fs::create_dir(directory)?;
        let writer = Writer {
            style,
            directory: directory.to_owned(),
            files: Mutex::default(),
        };
        match style {
            Style::InPlace(_) => drop(writer.create(LARGE_PAGES * PAGE_BYTES)?),
            Style::Archive => {
                (0..ARCHIVED_FILES).try_for_each(|_| writer.create(small_bytes(rng)).map(drop))?
            }
            Style::Appending | Style::Small | Style::Ballast => {}
        }
        writer.sync_directory()?;
        Ok(writer)
    }

    /// Any of its files that has pages and has not been deleted.
    pub fn pick(&self, rng: &mut Rng) -> Option<Arc<Tracked>> {
        let file = rng.choice(self.files.lock().iter()).cloned();
        file.filter(|file| !file.is_doomed() && file.written_pages() > 0)
    }

    fn track(&self, full_bytes: usize) -> Arc<Tracked> {
        let file = Arc::new(Tracked::new(&self.directory, full_bytes));
        self.files.lock().push(file.clone());
        file
    }

    fn create(&self, bytes: usize) -> io::Result<Arc<Tracked>> {
        let file = self.track(bytes);
        let written = file.write(0..file.full_pages(), Access::Buffered);
        if written.as_ref().is_err_and(is_full) && file.written_pages() == 0 {
            file.delete()?;
        }
        written.map(|()| file)
    }

    /// Adds files until the pool refuses.
    pub fn fill(&self) {
        let refusal = loop {
            if let Err(error) = self.create(LARGE_PAGES * PAGE_BYTES) {
                break error;
            }
        };
        assert!(is_full(&refusal), "{refusal}");
        self.sync_directory().unwrap();
    }

    /// Deletes every file, durably.
    pub fn empty(&self) {
        self.files().iter().for_each(|file| file.delete().unwrap());
        self.sync_directory().unwrap();
    }

    /// Those that have not been deleted.
    pub fn files(&self) -> Vec<Arc<Tracked>> {
        let files = self.files.lock();
        Vec::from_iter(files.iter().filter(|file| !file.is_doomed()).cloned())
    }

    /// Makes one change. True if it then had a sync acknowledged. If the change finds the pool full,
    /// that is an error unless `excuses` says otherwise. A sync is never excused.
    pub fn step(&self, rng: &mut Rng, excuses: impl FnOnce() -> bool) -> io::Result<bool> {
        let changed = match self.style {
            Style::InPlace(access) => self.overwrite(access, rng),
            Style::Appending => self.append(rng),
            Style::Small => self.change_small_files(rng),
            Style::Archive | Style::Ballast => return Ok(false),
        };
        let changed = match changed {
            Err(error) if is_full(&error) && excuses() => None,
            outcome => outcome?,
        };
        match (changed, rng.u8(..8)) {
            (Some(file), 0 | 1) => file.sync().map(|()| true),
            (_, 2) => self.sync_directory().map(|()| true),
            _ => Ok(false),
        }
    }

    fn overwrite(&self, access: Access, rng: &mut Rng) -> io::Result<Option<Arc<Tracked>>> {
        let Some(file) = self.pick(rng) else {
            return Ok(None);
        };
        let count = some_pages(rng, file.written_pages());
        let first = rng.usize(..=file.written_pages() - count);
        file.write(first..first + count, access)?;
        Ok(Some(file))
    }

    fn append(&self, rng: &mut Rng) -> io::Result<Option<Arc<Tracked>>> {
        let latest = self.files.lock().iter().rfind(|f| !f.is_doomed()).cloned();
        let file = latest.unwrap_or_else(|| self.track(LARGE_PAGES * PAGE_BYTES - 1000));
        let first = file.written_pages();
        if first == file.full_pages() {
            return file.delete().map(|()| None);
        }
        let count = some_pages(rng, file.full_pages() - first);
        file.write(first..first + count, Access::Buffered)?;
        Ok(Some(file))
    }

    fn change_small_files(&self, rng: &mut Rng) -> io::Result<Option<Arc<Tracked>>> {
        if rng.u8(..4) == 0 {
            return self.overwrite(Access::Buffered, rng);
        }
        if rng.usize(..MAX_SMALL_FILES) >= self.files.lock().len() {
            return self.create(small_bytes(rng)).map(Some);
        }
        let victim = self.pick(rng);
        victim.map_or(Ok(()), |file| file.delete()).map(|()| None)
    }

    /// A sync of any file or directory covers every change that the daemon has answered.
    fn sync_directory(&self) -> io::Result<()> {
        File::open(&self.directory)?.sync_all()?;
        self.note_synced();
        Ok(())
    }

    pub fn note_synced(&self) {
        let mut files = self.files.lock();
        files.retain(|file| !file.is_doomed());
        files.iter().for_each(|file| file.note_synced());
    }

    /// After a new mount: checks every file, and that no other is listed.
    pub fn audit(&self) {
        let mut files = self.files.lock();
        files.retain(|file| file.audit());
        let mut expected: Vec<_> = files.iter().map(|file| file.path.clone()).collect();
        expected.sort();
        let listed = files_in(&self.directory);
        let lacks = |paths: &[PathBuf], path| paths.binary_search(path).is_err();
        let back: Vec<_> = listed.iter().filter(|p| lacks(&expected, p)).collect();
        let unlisted: Vec<_> = expected.iter().filter(|p| lacks(&listed, p)).collect();
        assert!(back.is_empty(), "deleted files are back: {back:?}");
        assert!(unlisted.is_empty(), "files are not listed: {unlisted:?}");
    }
}
