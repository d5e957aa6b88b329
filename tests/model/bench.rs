//! A filesystem on six scratch backends, which can be remounted, crashed and lose backends.

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;

use kit::{MemoryDisk, delete_tree};
use mubfs::fs::{Filesystem, Options};
use mubfs::pool::{Access, CreateOptions, OpenOptions, Pool};
use mubfs_backends::{Algorithm, Contents, DiskSpace, Site};
use tempfile::TempDir;

pub const BACKENDS: usize = 6;
const DISK_BYTES: u64 = 4 << 30;

/// The settings that the tests vary.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub block_bytes: u64,
    /// Sets the budget of a transaction: a quarter of this in data, a sixteenth in metadata.
    pub log_bytes: u64,
    pub background: bool,
    pub checksum: Algorithm,
    /// Whether the backends are real directories. If not, they are in this process's memory, which
    /// saves the system calls that take a third of a run on tmpfs.
    pub on_host: bool,
}

impl Settings {
    /// A budget so small that most operations take several transactions.
    pub const TIGHT: Self = Self {
        block_bytes: 32 << 10,
        log_bytes: 512 << 10,
        background: false,
        checksum: Algorithm::Blake3,
        on_host: true,
    };
}

pub struct Bench {
    filesystem: Option<Arc<Filesystem>>,
    settings: Settings,
    scratch: TempDir,
    memory: [MemoryDisk; BACKENDS],
}

impl Bench {
    pub fn new(settings: Settings) -> Self {
        // Syncs cost nothing on tmpfs, and no test here depends on them.
        let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
        let mut bench = Self {
            filesystem: None,
            settings,
            scratch: scratch.unwrap(),
            memory: std::array::from_fn(|number| {
                MemoryDisk::new(DiskSpace {
                    device: number as u128,
                    total_bytes: DISK_BYTES,
                    free_bytes: DISK_BYTES,
                })
            }),
        };
        let mut options = CreateOptions::default();
        options.block_bytes = Some(settings.block_bytes);
        options.log_bytes = Some(settings.log_bytes);
        options.checksum = settings.checksum;
        options.group_stripes = Some(4);
        Pool::create(&bench.sites(), &options).unwrap();
        bench.open();
        bench
    }

    pub fn backend(&self, number: usize) -> PathBuf {
        self.scratch.path().join(number.to_string())
    }

    pub fn lose_backend(&self, number: usize) {
        match self.settings.on_host {
            true => delete_tree(&self.backend(number)),
            false => self.memory[number].delete(),
        }
    }

    /// A backend that has not been lost.
    pub fn survivor(&self) -> Arc<dyn Site> {
        let is_there = |site: &Arc<dyn Site>| {
            matches!(site.inspect().unwrap().contents, Contents::Labelled(_))
        };
        self.sites().into_iter().find(is_there).unwrap()
    }

    pub fn remount(&mut self) {
        self.while_unmounted(|_| ());
    }

    pub fn while_unmounted(&mut self, action: impl FnOnce(&Self)) {
        let filesystem = self.filesystem.take().unwrap();
        filesystem.close().unwrap();
        filesystem.pool().close().unwrap();
        drop(filesystem);
        action(self);
        self.open();
    }

    pub fn roll_back(&mut self, target: &str, present: &str) {
        Filesystem::roll_back(self, target.as_ref(), present.as_ref()).unwrap();
        self.remount();
    }

    /// Loses all that is not committed. This needs a filesystem with no background thread.
    pub fn crash(&mut self) {
        assert!(!self.settings.background);
        self.filesystem = None;
        self.open();
    }

    /// Like `crash`, and returns the space that was in use before the next mount freed any.
    pub fn crash_with_used_bytes(&mut self) -> u64 {
        self.filesystem = None;
        let mut options = OpenOptions::default();
        (options.access, options.seed) = (Access::ReadOnly, Some(0));
        let space = Pool::open(&self.sites(), &options).unwrap().space();
        self.crash();
        space.total_bytes - space.free_bytes
    }

    fn open(&mut self) {
        let mut pool_options = OpenOptions::default();
        pool_options.seed = (!self.settings.background).then(|| fastrand::u64(..));
        let pool = Pool::open(&self.sites(), &pool_options).unwrap();
        let mut options = Options::default();
        options.background = self.settings.background;
        self.filesystem = Some(Filesystem::open(pool, options).unwrap());
    }

    fn sites(&self) -> Vec<Arc<dyn Site>> {
        let site = |number: usize| match self.settings.on_host {
            true => mubfs_backends::directory(self.backend(number)),
            false => self.memory[number].site(&number.to_string()),
        };
        (0..BACKENDS).map(site).collect()
    }
}

impl Deref for Bench {
    type Target = Filesystem;

    fn deref(&self) -> &Filesystem {
        self.filesystem.as_ref().unwrap()
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        if let Some(filesystem) = &self.filesystem {
            filesystem.close().ok();
            filesystem.pool().close().ok();
        }
    }
}
