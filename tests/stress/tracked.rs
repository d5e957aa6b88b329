//! A file, and the versions that each of its pages may have.
//!
//! One thread writes a file, with ever higher versions. Version 0 is a page past the file's end.

use std::fs::{self, File};
use std::io;
use std::ops::{Range, RangeInclusive};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use kit::{read_uncached, uncache};
use parking_lot::Mutex;

use crate::page::{self, Flaw, PAGE_BYTES};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    Buffered,
    /// Buffered, after the kernel has been asked to forget the file's pages.
    Evicting,
    Direct,
}

#[derive(Clone, Copy, Debug, Default)]
struct Versions {
    /// No crash goes back before this.
    synced: u64,
    /// No read that starts now goes back before this.
    written: u64,
    /// Nothing later exists.
    begun: u64,
}

pub struct Tracked {
    pub path: PathBuf,
    number: u64,
    /// Its length once every page is written.
    full_bytes: usize,
    pages: Mutex<Vec<Versions>>,
    last_version: AtomicU64,
    /// Set before it is unlinked.
    is_doomed: AtomicBool,
}

impl Tracked {
    /// A file that its first write will create.
    pub fn new(directory: &Path, full_bytes: usize) -> Tracked {
        static FILES: AtomicU64 = AtomicU64::new(1);
        let number = FILES.fetch_add(1, SeqCst);
        Tracked {
            path: directory.join(number.to_string()),
            number,
            full_bytes,
            pages: Mutex::new(vec![Versions::default(); full_bytes.div_ceil(PAGE_BYTES)]),
            last_version: AtomicU64::new(0),
            is_doomed: AtomicBool::new(false),
        }
    }

    pub fn full_pages(&self) -> usize {
        self.full_bytes.div_ceil(PAGE_BYTES)
    }

    pub fn written_pages(&self) -> usize {
        self.pages.lock().partition_point(|page| page.written > 0)
    }

    pub fn is_doomed(&self) -> bool {
        self.is_doomed.load(SeqCst)
    }

    fn bytes_of(&self, pages: &Range<usize>) -> Range<usize> {
        pages.start * PAGE_BYTES..self.full_bytes.min(pages.end * PAGE_BYTES)
    }

    fn open(&self, access: Access, writes: bool) -> io::Result<File> {
        let flags = libc::O_DIRECT * i32::from(access == Access::Direct);
        let mut options = File::options();
        options.read(true).write(writes).custom_flags(flags);
        // A file that has gone missing must not be made anew unnoticed.
        let creates = writes && self.written_pages() == 0;
        let file = options.create(creates).open(&self.path)?;
        if access == Access::Evicting {
            uncache(&file);
        }
        Ok(file)
    }

    fn update(&self, pages: Range<usize>, change: impl FnMut(&mut Versions)) {
        self.pages.lock()[pages].iter_mut().for_each(change);
    }

    /// Writes a new version of `pages`, which must leave no hole.
    pub fn write(&self, pages: Range<usize>, access: Access) -> io::Result<()> {
        let version = self.last_version.fetch_add(1, SeqCst) + 1;
        let (range, mut storage) = (self.bytes_of(&pages), Vec::new());
        let buffer = page::aligned(&mut storage, range.len());
        for (page, bytes) in pages.clone().zip(buffer.chunks_mut(PAGE_BYTES)) {
            page::fill(bytes, self.number, page, version);
        }
        let file = self.open(access, true)?;
        self.update(pages.clone(), |page| page.begun = version);
        let mut done = 0;
        // A full pool may take only a part.
        while done < buffer.len() {
            done += file.write_at(&buffer[done..], (range.start + done) as u64)?;
            let accepted = pages.start..pages.start + done.div_ceil(PAGE_BYTES);
            self.update(accepted, |page| page.written = version);
        }
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()?;
        self.note_synced();
        Ok(())
    }

    pub fn note_synced(&self) {
        self.update(0..self.full_pages(), |page| page.synced = page.written);
    }

    pub fn delete(&self) -> io::Result<()> {
        self.is_doomed.store(true, SeqCst);
        match fs::remove_file(&self.path) {
            // Its creation was refused.
            Err(error) if error.kind() == io::ErrorKind::NotFound && self.written_pages() == 0 => {
                Ok(())
            }
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                self.is_doomed.store(false, SeqCst);
                Err(error)
            }
            outcome => outcome,
        }
    }

    /// For each page, the versions that a read may find now.
    pub fn versions(&self) -> Vec<RangeInclusive<u64>> {
        let pages = self.pages.lock();
        pages.iter().map(|page| page.written..=page.begun).collect()
    }

    /// The version of each page of `contents`, which are this file's at some time.
    pub fn versions_in(&self, contents: &[u8]) -> Vec<Result<u64, Flaw>> {
        assert!(contents.len() <= self.full_bytes, "{:?} grew", self.path);
        let mut stored = contents.chunks(PAGE_BYTES);
        let version =
            |page| (stored.next()).map_or(Ok(0), |bytes| page::version(bytes, self.number, page));
        (0..self.full_pages()).map(version).collect()
    }

    /// Reads pages that have been written, and checks each against what was written meanwhile.
    pub fn check_read(&self, pages: Range<usize>, access: Access) -> io::Result<()> {
        let (range, mut storage) = (self.bytes_of(&pages), Vec::new());
        let buffer = page::aligned(&mut storage, range.len());
        let before = self.pages.lock()[pages.clone()].to_vec();
        match self.open(access, false) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && self.is_doomed() => {
                return Ok(());
            }
            file => file?.read_exact_at(buffer, range.start as u64)?,
        }
        let after = self.pages.lock()[pages.clone()].to_vec();
        for (index, (page, bytes)) in pages.zip(buffer.chunks(PAGE_BYTES)).enumerate() {
            let allowed = before[index].written..=after[index].begun;
            // On any filesystem, Linux lets a reader copy a cached page while a writer changes it.
            let may_tear = access != Access::Direct && allowed.start() != allowed.end();
            match page::version(bytes, self.number, page) {
                Ok(version) if allowed.contains(&version) => {}
                Err(Flaw::Torn) if may_tear => {}
                found => panic!(
                    "{access:?} read of page {page} of {:?}: {found:?}, not in {allowed:?}",
                    self.path
                ),
            }
        }
        Ok(())
    }

    /// After a new mount: checks that all synced is there and that the rest was once written, and
    /// goes on from what it finds. False if the file is gone, and may be.
    pub fn audit(&self) -> bool {
        let mut pages = self.pages.lock();
        let contents = match read_uncached(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let may_be_gone = self.is_doomed() || pages[0].synced == 0;
                assert!(may_be_gone, "{:?} was synced and is gone", self.path);
                return false;
            }
            contents => contents.unwrap_or_else(|error| panic!("{:?}: {error}", self.path)),
        };
        let stored = self.versions_in(&contents);
        for (page, (versions, found)) in pages.iter_mut().zip(stored).enumerate() {
            let version = match found {
                Ok(version) if (versions.synced..=versions.begun).contains(&version) => version,
                _ => panic!(
                    "page {page} of {:?}: {found:?} after {versions:?}",
                    self.path
                ),
            };
            (versions.synced, versions.written, versions.begun) = (version, version, version);
        }
        self.is_doomed.store(false, SeqCst);
        true
    }
}
