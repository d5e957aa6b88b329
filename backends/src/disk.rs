//! The file I/O under the directory backend, small enough to simulate.
//!
//! All that is assumed of it: a 512-byte sector is written whole or not at all, a file's bytes
//! are durable after `File::sync`, and names are durable after `Directory::sync`.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::DiskSpace;

/// Where a backend's directory is, or would be.
pub trait Disk: Send + Sync {
    /// Opens the directory. `NotFound` if there is none.
    fn directory(&self) -> io::Result<Arc<dyn Directory>>;
    /// Makes the directory durably, if there is none, and closes it to other users.
    fn make_directory(&self) -> io::Result<()>;
    /// The filesystem that the directory is or would be on.
    fn space(&self) -> io::Result<DiskSpace>;
}

/// An open directory without subdirectories.
pub trait Directory: Send + Sync {
    /// Excludes other handles until this one is dropped. `WouldBlock` if one has the lock.
    fn lock(&self) -> io::Result<()>;
    /// The names in it.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Opens a file. `NotFound` if there is none.
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Makes an empty file. `AlreadyExists` if the name is taken.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Removes a name. `NotFound` if there is none.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the names durable.
    fn sync(&self) -> io::Result<()>;
}

/// A hint about the host's cache. Hints cannot fail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Advice {
    /// These bytes will be read soon.
    Prefetch(Range<u64>),
    /// These bytes will be synced soon.
    WriteBack(Range<u64>),
    /// Later reads should see what the disk holds, which after a failed sync the cache may not.
    Evict,
}

/// An open file.
pub trait File: Send + Sync {
    /// Fills `buffer`. `UnexpectedEof` if the file is too short.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Writes all of `bytes`.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes the contents and length durable.
    fn sync(&self) -> io::Result<()>;
    /// Sets space aside for `range`, growing the file if need be and changing no byte.
    fn allocate(&self, range: Range<u64>) -> io::Result<()>;
    /// Returns the space of `range`, whose bytes may then be zero or as they were.
    fn punch(&self, range: Range<u64>) -> io::Result<()>;
    /// Whether the path that this file was opened by still leads to it.
    fn is_linked(&self) -> bool;
    /// Takes a hint.
    fn advise(&self, advice: Advice);
}
