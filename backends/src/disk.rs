//! The file I/O under the directory backend, small enough to simulate.
//!
//! All that is assumed of it: each aligned 512 bytes are written whole or not at all, a file's bytes
//! are durable after `File::sync`, and names are durable after `Directory::sync`. A page that cannot
//! be read may also refuse every write of a part of it, but takes a write of the whole page.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::{DiskSpace, Whereabouts};

/// Where a backend's directory is, or would be.
pub trait Disk: Send + Sync {
    /// Opens the directory. `NotFound` if there is none.
    fn directory(&self) -> io::Result<Arc<dyn Directory>>;
    /// Makes the directory durably, if there is none, and closes it to other users.
    fn make_directory(&self) -> io::Result<()>;
    /// The filesystem that the directory is or would be on.
    fn space(&self) -> io::Result<DiskSpace>;
    /// The machine and the disks that it is or would be on.
    fn locate(&self) -> io::Result<Whereabouts> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Where a directory within this one is, or would be. Needed only for reshaping.
    fn subdirectory(&self, _name: &str) -> io::Result<Arc<dyn Disk>> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// An open directory.
pub trait Directory: Send + Sync {
    /// Excludes other handles until this one is dropped. `WouldBlock` if one has the lock.
    fn lock(&self) -> io::Result<()>;
    /// The names in it.
    fn list(&self) -> io::Result<Vec<String>>;
    /// A number that differs from every earlier one once a name has been added or removed, if the host can tell.
    fn names_version(&self) -> Option<i128> {
        None
    }
    /// The name of a file in it that this process has no permission to read, if there is one.
    fn find_forbidden(&self) -> io::Result<Option<String>> {
        Ok(None)
    }
    /// Opens a file. `NotFound` if there is none.
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Makes an empty file. `AlreadyExists` if the name is taken.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Removes a name. `NotFound` if there is none.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the names durable.
    fn sync(&self) -> io::Result<()>;
    /// Gives a file the name of another in one step. Needed only where files copy on write.
    fn rename(&self, _from: &str, _to: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Removes a directory within this one, if that is empty. Needed only for reshaping.
    fn remove_directory(&self, _name: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Waits until `Disk::space` counts what was taken and returned, on a host that puts that off.
    fn update_free_space(&self) {}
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
    /// Whether `write_direct` is worth calling.
    fn takes_direct_writes(&self) -> bool {
        false
    }
    /// Like `write`, but leaves none of these bytes in the host's cache. They are whole pages, both in the
    /// file and in memory. After an error they may still be written the ordinary way.
    fn write_direct(&self, _offset: u64, _bytes: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Makes the contents and length durable.
    fn sync(&self) -> io::Result<()>;
    /// Sets space aside for `range`, growing the file if need be and changing no byte.
    /// `Unsupported` if only writing takes space.
    fn allocate(&self, range: Range<u64>) -> io::Result<()>;
    /// Returns the space of `range`, whose bytes may then be zero or as they were.
    /// `Unsupported` if only shortening the file returns space.
    fn punch(&self, range: Range<u64>) -> io::Result<()>;
    /// Whether `punch` returns any part of what one call has allocated. btrfs returns only all of it.
    fn punches_any_part(&self) -> bool {
        false
    }
    /// Whether the path that this file was opened by still leads to it.
    fn is_linked(&self) -> bool;
    /// Takes a hint.
    fn advise(&self, advice: Advice);
    /// A hint that `range` will not be read soon, so that the host need not cache it.
    fn evict_range(&self, _range: Range<u64>) {}
    /// Its length. Needed to write over bad sectors, and where `allocate` or `punch` is unsupported,
    /// `is_allocated` can be false, or files copy on write.
    fn length(&self) -> io::Result<u64> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Cuts it short, or extends it with zeros. Needed only where `allocate` or `punch` is unsupported,
    /// or files copy on write.
    fn set_length(&self, _bytes: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// False if some of `range` may have no space set aside.
    fn is_allocated(&self, _range: Range<u64>) -> bool {
        true
    }
    /// True if `range` is known to lie in one piece on the disk.
    fn is_contiguous(&self, _range: Range<u64>) -> bool {
        false
    }
    /// Whether overwriting this file takes new space, though overwriting a new file would not.
    fn copies_on_write(&self) -> bool {
        false
    }
}
