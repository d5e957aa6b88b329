//! Disks that fail, crawl or stop on demand, through a library that is preloaded into mubfs.

use std::fs;
use std::path::PathBuf;

use crate::Rig;

/// What a backend's disk does wrong. `shim.c` knows these values.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Fault {
    /// Every read gives EIO.
    Reads = b'r',
    /// Reads of segments give EIO.
    SegmentReads = b's',
    /// Reads past a segment's header give EIO.
    CellReads = b'c',
    /// Writes to metadata runs give EIO.
    MetadataWrites = b'm',
    /// Reads past a segment's header take a microsecond a byte.
    Slow = b'w',
    /// Every read takes 35 ms.
    Seeks = b'k',
    /// Every read takes 150 ms.
    LongSeeks = b'l',
    /// Reads, writes and syncs wait until the fault ends.
    Pause = b'p',
}

impl Rig {
    /// Lets `inject` reach every command from now on.
    pub fn with_shim(mut self) -> Rig {
        self.preload("shim", include_str!("shim.c"));
        self
    }

    pub fn inject(&self, index: usize, fault: Fault) -> Injected {
        let mut marker = self.backends[index].clone().into_os_string();
        marker.push(".fault");
        fs::write(&marker, [fault as u8]).unwrap();
        Injected(marker.into())
    }

    pub fn inject_everywhere(&self, fault: Fault) -> Vec<Injected> {
        let inject = |index| self.inject(index, fault);
        (0..self.backends.len()).map(inject).collect()
    }
}

/// A fault of one backend, which ends when this is dropped.
pub struct Injected(PathBuf);

impl Injected {
    /// Whether some call has met the fault. A test in which none does has shown nothing.
    pub fn has_struck(&self) -> bool {
        self.strikes() > 0
    }

    /// How many calls have met the fault.
    pub fn strikes(&self) -> u64 {
        self.0.metadata().unwrap().len() - 1
    }
}

impl Drop for Injected {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
