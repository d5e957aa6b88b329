//! A disk in memory that never fails. System calls are a third of the time of a run on tmpfs.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mubfs_backends::DiskSpace;
use mubfs_backends::disk::{Advice, Directory, Disk, File};
use parking_lot::{Mutex, RwLock};

const CHUNK_BYTES: usize = 16 << 10;
const DISK_BYTES: u64 = 4 << 30;

/// One backend's directory. Clones are handles to the same one.
#[derive(Clone)]
pub struct MemoryDisk {
    device: u128,
    /// `None` once the directory is deleted.
    files: Arc<Mutex<Option<Names>>>,
}

type Names = BTreeMap<String, Arc<MemoryFile>>;

impl MemoryDisk {
    pub fn new(device: u128) -> Self {
        let files = Arc::new(Mutex::new(Some(Names::new())));
        Self { device, files }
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
        Ok(DiskSpace {
            device: self.device,
            total_bytes: DISK_BYTES,
            free_bytes: DISK_BYTES,
        })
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
struct MemoryFile {
    contents: RwLock<Contents>,
    is_unlinked: AtomicBool,
}

#[derive(Default)]
struct Contents {
    length: u64,
    /// `None` is a hole.
    chunks: Vec<Option<Box<[u8]>>>,
}

impl Contents {
    fn extend_to(&mut self, length: u64) {
        self.length = self.length.max(length);
        let count = (self.length as usize).div_ceil(CHUNK_BYTES);
        self.chunks.resize(count, None);
    }
}

/// The chunks that some bytes of a file lie in, each with their place in it and among the bytes.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
    let (start, end) = (offset as usize, offset as usize + length);
    (start / CHUNK_BYTES..end.div_ceil(CHUNK_BYTES)).map(move |chunk| {
        let first = chunk * CHUNK_BYTES;
        let (from, until) = (start.max(first), end.min(first + CHUNK_BYTES));
        (
            chunk,
            from - first..until - first,
            from - start..until - start,
        )
    })
}

impl MemoryFile {
    fn unlink(&self) {
        self.is_unlinked.store(true, Ordering::SeqCst);
    }
}

impl File for MemoryFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let contents = self.contents.read();
        if offset + buffer.len() as u64 > contents.length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        for (chunk, within, part) in pieces(offset, buffer.len()) {
            match &contents.chunks[chunk] {
                Some(stored) => buffer[part].copy_from_slice(&stored[within]),
                None => buffer[part].fill(0),
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut contents = self.contents.write();
        contents.extend_to(offset + bytes.len() as u64);
        for (chunk, within, part) in pieces(offset, bytes.len()) {
            let stored = contents.chunks[chunk].get_or_insert_with(|| vec![0; CHUNK_BYTES].into());
            stored[within].copy_from_slice(&bytes[part]);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        self.contents.write().extend_to(range.end);
        Ok(())
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        let chunks = &mut self.contents.write().chunks;
        for (chunk, within, _) in pieces(range.start, (range.end - range.start) as usize) {
            if let Some(Some(stored)) = chunks.get_mut(chunk) {
                stored[within].fill(0);
            }
        }
        Ok(())
    }

    fn is_linked(&self) -> bool {
        !self.is_unlinked.load(Ordering::SeqCst)
    }

    fn advise(&self, _: Advice) {}
}
