//! A disk in memory that never fails, with sparse files that are cheap to copy.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use mubfs_backends::disk::{Advice, Directory, Disk, File};
use mubfs_backends::{DirectorySite, DiskSpace, Site};
use parking_lot::{Mutex, RwLock};

use crate::pages::{PAGE, Page, ZEROS, pieces};

/// One backend's directory. Clones are handles to the same one.
#[derive(Clone)]
pub struct MemoryDisk {
    /// The size and free space that it reports, however much is written to it.
    space: DiskSpace,
    /// `None` once the directory is deleted.
    files: Arc<Mutex<Option<Names>>>,
}

type Names = BTreeMap<String, Arc<MemoryFile>>;

impl Default for MemoryDisk {
    fn default() -> Self {
        Self::new(DiskSpace::default())
    }
}

impl MemoryDisk {
    pub fn new(space: DiskSpace) -> Self {
        let files = Arc::new(Mutex::new(Some(Names::new())));
        Self { space, files }
    }

    pub fn site(&self, name: &str) -> Arc<dyn Site> {
        Arc::new(DirectorySite::new(name.into(), Arc::new(self.clone())))
    }

    /// Another disk with the same files.
    pub fn copy(&self) -> Self {
        let mut files = self.files.lock().clone();
        for file in files.iter_mut().flat_map(Names::values_mut) {
            let contents = file.0.read().clone();
            *file = Arc::new(MemoryFile(RwLock::new(contents)));
        }
        let files = Arc::new(Mutex::new(files));
        Self { files, ..*self }
    }

    pub fn get(&self, name: &str) -> Vec<u8> {
        let file = self.with_names(|names| names.get(name).cloned()).unwrap();
        let mut bytes = vec![0; file.0.read().length as usize];
        file.read(0, &mut bytes).unwrap();
        bytes
    }

    pub fn put(&self, name: &str, bytes: &[u8]) {
        let file = Arc::<MemoryFile>::default();
        file.write(0, bytes).unwrap();
        (self.files.lock().get_or_insert_default()).insert(name.to_owned(), file);
    }

    /// Files that are open stay readable, as on a host.
    pub fn delete(&self) {
        let files = self.files.lock().take().unwrap();
        files.values().for_each(|file| file.unlink());
    }

    fn with_names<T>(&self, action: impl FnOnce(&mut Names) -> Option<T>) -> io::Result<T> {
        let outcome = self.files.lock().as_mut().and_then(action);
        outcome.ok_or(ErrorKind::NotFound.into())
    }
}

impl Disk for MemoryDisk {
    fn directory(&self) -> io::Result<Arc<dyn Directory>> {
        self.with_names(|_| Some(Arc::new(self.clone()) as _))
    }

    fn make_directory(&self) -> io::Result<()> {
        self.files.lock().get_or_insert_default();
        Ok(())
    }

    fn space(&self) -> io::Result<DiskSpace> {
        Ok(self.space)
    }
}

impl Directory for MemoryDisk {
    fn lock(&self) -> io::Result<()> {
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.with_names(|names| Some(names.keys().cloned().collect()))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.with_names(|names| Some(names.get(name)?.clone() as _))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.with_names(|names| match names.contains_key(name) {
            true => Some(Err(ErrorKind::AlreadyExists.into())),
            false => Some(Ok(names.entry(name.to_owned()).or_default().clone() as _)),
        })?
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.with_names(|names| names.remove(name).map(|file| file.unlink()))
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Default)]
struct MemoryFile(RwLock<Contents>);

#[derive(Clone, Default)]
struct Contents {
    length: u64,
    pages: BTreeMap<u64, Page>,
    is_unlinked: bool,
}

impl MemoryFile {
    fn unlink(&self) {
        self.0.write().is_unlinked = true;
    }
}

impl File for MemoryFile {
    fn read(&self, offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let (contents, end) = (self.0.read(), offset.saturating_add(buffer.len() as u64));
        if end > contents.length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        for (number, part) in pieces(offset..end) {
            let target = buffer.split_off_mut(..part.len()).unwrap();
            target.copy_from_slice(&contents.pages.get(&number).unwrap_or(&ZEROS)[part]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        let (mut contents, end) = (self.0.write(), offset + bytes.len() as u64);
        contents.length = contents.length.max(end);
        for (number, part) in pieces(offset..end) {
            let page = contents
                .pages
                .entry(number)
                .or_insert_with(|| ZEROS.clone());
            let source = bytes.split_off(..part.len()).unwrap();
            Arc::make_mut(page)[part].copy_from_slice(source);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        let mut contents = self.0.write();
        contents.length = contents.length.max(range.end);
        Ok(())
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        assert!(range.start <= range.end);
        let touched = range.start / PAGE..range.end.div_ceil(PAGE);
        for (number, page) in self.0.write().pages.range_mut(touched) {
            let within = |offset: u64| offset.saturating_sub(number * PAGE).min(PAGE) as usize;
            Arc::make_mut(page)[within(range.start)..within(range.end)].fill(0);
        }
        Ok(())
    }

    fn is_linked(&self) -> bool {
        !self.0.read().is_unlinked
    }

    fn advise(&self, advice: Advice) {
        if let Advice::Prefetch(range) | Advice::WriteBack(range) = advice {
            assert!(range.start <= range.end);
        }
    }
}
