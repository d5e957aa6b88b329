//! Disks that fail, crawl or stop on demand, through a library that is preloaded into mubfs.

// Each test program uses a part of this.
#![allow(dead_code)]

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::{TestPool, run};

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

/// Builds the library, and preloads it into every command that `pool` starts from now on.
pub fn install(pool: &mut TestPool) {
    let (source, library) = (pool.root.join("shim.c"), pool.root.join("shim.so"));
    fs::write(&source, include_str!("shim.c")).unwrap();
    let flags = ["-shared", "-fPIC", "-O1", "-Wall", "-o"];
    run(Command::new("cc").args(flags).args([&library, &source])).succeeds();
    pool.environment.push(("LD_PRELOAD".into(), library.into()));
}

/// A fault of one backend, which ends when this is dropped.
pub struct Injected(PathBuf);

pub fn inject(backend: &Path, fault: Fault) -> Injected {
    let mut marker = backend.as_os_str().to_owned();
    marker.push(".fault");
    fs::write(&marker, [fault as u8]).unwrap();
    Injected(marker.into())
}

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
