//! A directory in memory that never fails, with sparse files that are cheap to copy.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use mubfs_backends::disk::{Advice, Directory, Disk, File};
use mubfs_backends::{DirectorySite, DiskSpace, PAGE_BYTES, Site};
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<BTreeMap<String, Arc<MemoryFile>>>>);

#[derive(Default)]
struct MemoryFile(Mutex<Contents>);

#[derive(Clone, Default)]
struct Contents {
    bytes: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE_BYTES]>>,
}

impl MemoryDisk {
    pub fn copy(&self) -> MemoryDisk {
        let mut files = self.0.lock().clone();
        for file in files.values_mut() {
            let contents = file.0.lock().clone();
            *file = Arc::new(MemoryFile(Mutex::new(contents)));
        }
        MemoryDisk(Arc::new(Mutex::new(files)))
    }

    pub fn site(&self) -> Arc<dyn Site> {
        Arc::new(DirectorySite::new("memory".into(), Arc::new(self.clone())))
    }

    pub fn get(&self, name: &str) -> Vec<u8> {
        let file = self.0.lock()[name].clone();
        let mut bytes = vec![0; file.0.lock().bytes as usize];
        file.read(0, &mut bytes).unwrap();
        bytes
    }

    pub fn put(&self, name: &str, bytes: &[u8]) {
        let file = Arc::<MemoryFile>::default();
        file.write(0, bytes).unwrap();
        self.0.lock().insert(name.to_owned(), file);
    }
}

impl Disk for MemoryDisk {
    fn directory(&self) -> io::Result<Arc<dyn Directory>> {
        Ok(Arc::new(self.clone()))
    }

    fn make_directory(&self) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<DiskSpace> {
        Ok(DiskSpace::default())
    }
}

impl Directory for MemoryDisk {
    fn lock(&self) -> io::Result<()> {
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = self.0.lock().get(name).cloned();
        Ok(file.ok_or(ErrorKind::NotFound)?)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        if self.open(name).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.put(name, &[]);
        self.open(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let removed = self.0.lock().remove(name);
        removed.map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Each page that `bytes` from `offset` on touch, with their place in it and in the buffer.
fn spans(offset: u64, bytes: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (position, first) = (offset + done as u64, done);
        let start = position as usize % PAGE_BYTES;
        let count = (PAGE_BYTES - start).min(bytes - done);
        done += count;
        let page = position / PAGE_BYTES as u64;
        (count > 0).then_some((page, start..start + count, first..done))
    })
}

impl File for MemoryFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let contents = self.0.lock();
        if offset.saturating_add(buffer.len() as u64) > contents.bytes {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        for (page, in_page, in_buffer) in spans(offset, buffer.len()) {
            match contents.pages.get(&page) {
                Some(page) => buffer[in_buffer].copy_from_slice(&page[in_page]),
                None => buffer[in_buffer].fill(0),
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.allocate(offset..offset + bytes.len() as u64)?;
        let pages = &mut self.0.lock().pages;
        for (page, in_page, in_buffer) in spans(offset, bytes.len()) {
            let page = (pages.entry(page)).or_insert_with(|| Arc::new([0; PAGE_BYTES]));
            Arc::make_mut(page)[in_page].copy_from_slice(&bytes[in_buffer]);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        let mut contents = self.0.lock();
        contents.bytes = contents.bytes.max(range.end);
        Ok(())
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        assert!(range.start <= range.end);
        Ok(())
    }

    fn is_linked(&self) -> bool {
        true
    }

    fn advise(&self, advice: Advice) {
        if let Advice::Prefetch(range) | Advice::WriteBack(range) = advice {
            assert!(range.start <= range.end);
        }
    }
}
