//! A pool on the simulated machine beside its model: mounting it, stopping it and checking it.

use std::cell::Cell;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use kit::PAGE;
use kit::tree::Tree;
use mubfs::fs::{AtimePolicy, Filesystem, FsError, Options};
use mubfs::pool::{
    Access, BackendStatus, Control, CreateOptions, OpenOptions, Pool, PoolError, RebuildOptions,
    Unlock, plan,
};
use mubfs_backends::{Algorithm, CodeKind, Site};
use parking_lot::MutexGuard;

use crate::file::Fate;
use crate::history::History;
use crate::keys::Keys;
use crate::local_index::LocalIndex;
use crate::machine::{Drive, Machine, Shared};
use crate::observing::observe;
use crate::spy;

/// More than any test fills.
pub const LARGE_PAGES: u64 = 1 << 16;
/// On the simulated clock. Calls run one after another, so their timeouts add up within the wait.
pub const TIMEOUT: Duration = Duration::from_secs(3);
pub const WAIT: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub name: &'static str,
    pub columns: usize,
    pub parity: usize,
    pub block_bytes: Option<u64>,
    pub code: Option<CodeKind>,
    pub checksum: Algorithm,
}

impl Layout {
    pub const fn new(name: &'static str, needed: usize, parity: usize) -> Layout {
        Layout {
            name,
            columns: needed + parity,
            parity,
            block_bytes: None,
            code: None,
            checksum: Algorithm::Blake3,
        }
    }

    pub fn needed(&self) -> usize {
        self.columns - self.parity
    }

    /// The smallest pool of this layout.
    pub fn options(&self) -> CreateOptions {
        let mut options = CreateOptions::default();
        (options.parity, options.block_bytes) = (Some(self.parity), self.block_bytes);
        (options.code, options.checksum) = (self.code, self.checksum);
        (options.group_stripes, options.segment_groups) = (Some(2), Some(2));
        let shape = plan(&vec![1 << 30; self.columns], &options).unwrap().shape;
        options.log_bytes = Some((16 * u64::from(shape.block_bytes)).max(256 << 10));
        options
    }
}

pub const FOUR_TWO: Layout = Layout::new("4+2", 4, 2);
pub const FOUR_TWO_SMALL: Layout = Layout {
    block_bytes: Some(PAGE),
    ..Layout::new("4+2 with 4K blocks", 4, 2)
};
pub const TWO_TWO: Layout = Layout::new("2+2", 2, 2);
pub const LAYOUTS: [Layout; 9] = [
    FOUR_TWO,
    FOUR_TWO_SMALL,
    TWO_TWO,
    Layout::new("2+1", 2, 1),
    Layout::new("3+2", 3, 2),
    Layout::new("1+1", 1, 1),
    Layout {
        code: Some(CodeKind::Base),
        ..Layout::new("6+3 with the base code", 6, 3)
    },
    Layout {
        code: Some(CodeKind::Base),
        ..Layout::new("4+2 with the base code", 4, 2)
    },
    Layout {
        checksum: Algorithm::Crc64,
        block_bytes: Some(2 * PAGE),
        ..Layout::new("4+2 with crc64", 4, 2)
    },
];

pub const THREE_THREE: Layout = Layout::new("3+3", 3, 3);
pub const SIX_THREE: Layout = Layout {
    block_bytes: Some(8 * PAGE),
    ..Layout::new("6+3 with 32K blocks", 6, 3)
};
/// The coupled code with more than two parities. These cost more, and get fewer seeds.
pub const WIDE_LAYOUTS: [Layout; 4] = [
    THREE_THREE,
    SIX_THREE,
    Layout {
        block_bytes: Some(PAGE),
        ..Layout::new("2+4 with 4K blocks", 2, 4)
    },
    Layout {
        block_bytes: Some(16 * PAGE),
        ..Layout::new("8+3 with 64K blocks", 8, 3)
    },
];

thread_local!(static SECONDS: Cell<u64> = const { Cell::new(0) });

/// A clock that never gives the same time twice in a run.
fn tick() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(SECONDS.replace(SECONDS.get() + 1))
}

pub fn pass_seconds(seconds: u64) {
    SECONDS.set(SECONDS.get() + seconds);
}

pub struct Rig {
    pub machine: Shared,
    pub layout: Layout,
    pub rng: Rng,
    /// The drives that a mount is given.
    pub drives: Vec<usize>,
    pub history: History,
    /// Bounds the offsets and lengths of random operations.
    pub reach_bytes: u64,
    /// Whether random operations take and delete snapshots, and each read sets an access time.
    pub takes_snapshots: bool,
    /// Whether some of them are streams, or are made while a commit is under way.
    pub streams: bool,
    pub mounted: Option<Arc<Filesystem>>,
    /// Without it, each mount loads the index into memory.
    pub local_index: Option<LocalIndex>,
    pub keys: Option<Keys>,
}

impl Rig {
    /// Creates a pool on drives of these sizes. Drive `i` gets column `i`.
    pub fn new(seed: u64, layout: Layout, mut options: CreateOptions, pages: &[u64]) -> Rig {
        SECONDS.set(0);
        let mut rng = Rng::with_seed(seed);
        options.seed = Some(rng.u64(..));
        let mut rig = Rig {
            machine: Machine::new(rng.u64(..)),
            layout,
            rng,
            drives: Vec::new(),
            history: History(vec![Tree::default()]),
            reach_bytes: u64::MAX,
            takes_snapshots: false,
            streams: false,
            mounted: None,
            local_index: None,
            keys: None,
        };
        for total_pages in pages {
            rig.add_drive(*total_pages);
        }
        Pool::create(&rig.sites(&rig.drives), &options).expect("the pool is created");
        rig
    }

    /// What the drives would hold after a power loss, on a machine of its own that has no faults.
    pub fn copy(&mut self) -> Rig {
        let mut copy = Rig {
            machine: Machine::new(self.rng.u64(..)),
            rng: self.rng.fork(),
            drives: self.drives.clone(),
            history: History(self.history.0.clone()),
            mounted: None,
            local_index: None,
            ..*self
        };
        let copy_drive = |drive: &Drive| Drive {
            volume: drive.volume.clone(),
            total_pages: drive.total_pages,
            lacks_fallocate: drive.lacks_fallocate,
            ..Drive::default()
        };
        copy.machine().drives = self.machine().drives.iter().map(copy_drive).collect();
        copy.cut_power(None);
        copy
    }

    pub fn add_drive(&mut self, total_pages: u64) -> usize {
        let drives = &mut self.machine.lock().drives;
        drives.push(Drive {
            total_pages,
            ..Drive::default()
        });
        self.drives.push(drives.len() - 1);
        drives.len() - 1
    }

    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        self.machine.lock()
    }

    pub fn drive(&self, number: usize) -> parking_lot::MappedMutexGuard<'_, Drive> {
        MutexGuard::map(self.machine(), |machine| &mut machine.drives[number])
    }

    pub fn count(&self, event: impl Into<String>) {
        self.machine().count(event);
    }

    pub fn counted(&self, event: &str) -> u64 {
        self.machine().coverage.get(event).copied().unwrap_or(0)
    }

    /// The calls so far that changed a drive.
    pub fn changes(&self) -> u64 {
        let machine = self.machine();
        machine.drives.iter().map(|drive| drive.changes).sum()
    }

    pub fn sites(&self, drives: &[usize]) -> Vec<Arc<dyn Site>> {
        let site = |drive: &usize| spy::site(&self.machine, *drive);
        drives.iter().map(site).collect()
    }

    pub fn filesystem(&self) -> &Filesystem {
        self.mounted.as_ref().expect("the pool is mounted")
    }

    pub fn pool(&self) -> &Pool {
        self.filesystem().pool()
    }

    /// What the mounted pool says of a drive, if it has a seat.
    pub fn status_of(&self, drive: usize) -> Option<BackendStatus> {
        let mut backends = self.pool().status().backends.into_iter();
        backends.find(|backend| backend.path == spy::path(drive).as_bytes())
    }

    /// Mounts `drives`, in any order.
    pub fn mount_only(&mut self, drives: &[usize], access: Access) -> Result<(), FsError> {
        self.mount_with(
            drives,
            access,
            self.keys.map_or(Unlock::Refuse, Keys::unlock),
        )
    }

    pub fn mount_with(
        &mut self,
        drives: &[usize],
        access: Access,
        unlock: Unlock,
    ) -> Result<(), FsError> {
        log::info!("mount {drives:?} as {access:?}");
        assert!(self.mounted.is_none());
        let mut sites = self.sites(drives);
        self.rng.shuffle(&mut sites);
        let mut options = OpenOptions::default();
        (options.access, options.seed) = (access, Some(self.rng.u64(..)));
        (options.timeout, options.wait) = (TIMEOUT, WAIT);
        options.clock = Some(self.machine().clock.clone());
        options.unlock = unlock;
        options.forward = self.machine().links.is_on;
        self.machine().recovering = true;
        let mut options_above = Options::default();
        options_above.background = false;
        options_above.atime = AtimePolicy::Never;
        options_above.clock = || SystemTime::UNIX_EPOCH;
        if self.takes_snapshots {
            (options_above.atime, options_above.clock) = (AtimePolicy::Always, tick);
        }
        options.index_directory = self.local_index.as_ref().map(LocalIndex::directory);
        if let Some(harm) = self.local_index.as_mut().and_then(LocalIndex::harm) {
            log::info!("{harm}");
            self.count(harm);
        }
        let [scans, frames] = ["metadata scanned", "frame read"].map(|own| self.counted(own));
        let pool = Pool::open(&sites, &options)?;
        match (
            self.counted("metadata scanned") > scans,
            self.counted("frame read") > frames,
        ) {
            (true, _) => self.count("index loaded"),
            (false, true) => self.count("index resumed with the logs"),
            (false, false) => self.count("index resumed"),
        }
        self.mounted = Some(Filesystem::open(pool, options_above)?);
        Ok(())
    }

    pub fn mount(&mut self, access: Access) -> Result<(), FsError> {
        self.mount_only(&self.drives.clone(), access)
    }

    pub fn unmount(&mut self) -> Result<(), FsError> {
        log::info!("unmount");
        let filesystem = self.mounted.take().expect("the pool is mounted");
        filesystem.close()?;
        if filesystem.pool().is_writable() {
            self.history.acknowledge();
        }
        Ok(filesystem.pool().close()?)
    }

    /// Ends the process. The page cache stays as it is.
    pub fn kill(&mut self) {
        log::info!("kill");
        self.mounted = None;
        self.machine().crashed = false;
    }

    /// With no `fate`, each drive draws its own.
    pub fn cut_power(&mut self, fate: Option<Fate>) {
        self.kill();
        let mut machine = self.machine();
        machine.count("power loss");
        (0..machine.drives.len()).for_each(|drive| machine.cut_power(drive, fate));
    }

    /// Checks a tree that was just mounted: every page reads, and it is in a state that a crash
    /// may leave. A writable mount makes that state final.
    pub fn verify_recovered(&mut self) {
        let found = observe(self.filesystem()).expect("the tree can be read");
        self.history.matches(0, &found);
        let damaged = self.pool().damaged();
        assert!(
            found.is_readable(),
            "some pages cannot be read: {damaged:?}"
        );
        if self.pool().is_writable() {
            self.history.narrow(&found);
        }
    }

    /// Checks that every page reads, and shows every change so far.
    pub fn verify(&self) {
        let found = observe(self.filesystem()).expect("the tree can be read");
        self.history.matches(self.history.0.len() - 1, &found);
        assert!(found.is_readable(), "some pages cannot be read");
    }

    /// Checks that a pool which was just mounted counts as used just what its files and snapshots take.
    pub fn verify_space(&self) {
        let (tree, usage) = (self.filesystem(), self.filesystem().usage().unwrap());
        let taken = |inode: &_| tree.attributes(*inode).unwrap().allocated_bytes;
        let taken_bytes: u64 = self.history.latest().nodes.keys().map(taken).sum();
        let taken_bytes = taken_bytes + tree.snapshot_usage().unwrap().held_bytes;
        // With nothing free, all counts as used. So do the gaps that a reshape will leave.
        if usage.free_bytes > 0 && self.pool().status().reshape.is_none() {
            assert_eq!(usage.total_bytes - usage.free_bytes, taken_bytes);
            self.count("space accounted for");
        }
    }

    /// Returns the bytes repaired.
    pub fn scrub(&self) -> Result<u64, PoolError> {
        log::info!("scrub");
        Ok(self.pool().scrub(&Control::default())?.repaired_bytes)
    }

    pub fn rebuild_options(&self, onto: &[usize]) -> RebuildOptions {
        log::info!("rebuild onto {onto:?}");
        let mut options = RebuildOptions::default();
        options.onto = self.sites(onto);
        options
    }
}
