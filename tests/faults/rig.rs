//! A pool beside a record of what its files should hold.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::common::{Outcome, Process, TIMEOUT, TestPool, noise, read_uncached, wait_until};
use crate::disks::{Disk, flip_bit};
use crate::shim::{self, Fault, Injected};

pub const PAGE_BYTES: usize = 4096;
/// The data in a block, a stripe and a group of a default 4+2 pool.
pub const BLOCK_BYTES: usize = 8 * PAGE_BYTES;
pub const STRIPE_BYTES: usize = 6 * BLOCK_BYTES;
pub const GROUP_BYTES: usize = 16 * STRIPE_BYTES;

/// Gives the daemon time for a few of its retries, and says whether `condition` came to hold. The
/// caller can then fail with what it finds, which says more than a timeout does.
pub fn comes_true(mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while started.elapsed() < TIMEOUT / 4 {
        if condition() {
            return true;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    false
}

pub fn is_errno<T>(result: &io::Result<T>, errno: i32) -> bool {
    matches!(result, Err(error) if error.raw_os_error() == Some(errno))
}

pub struct Rig {
    pub pool: TestPool,
    pub disks: Vec<Disk>,
    /// All of this has been synced.
    pub files: BTreeMap<String, Vec<u8>>,
    pub rng: fastrand::Rng,
}

impl Rig {
    /// A mounted pool with a backend on each disk.
    pub fn on(disks: Vec<Disk>) -> Rig {
        let backends = disks.iter().map(|disk| disk.path.join("pool")).collect();
        Rig::at(backends, disks)
    }

    /// A mounted pool on one tmpfs, small enough that its logs wrap often.
    pub fn new(count: usize) -> Rig {
        let disk = Disk::tmpfs(256 * count as u64);
        let backends = (0..count).map(|index| disk.path.join(format!("b{index}")));
        Rig::at(backends.collect(), vec![disk])
    }

    /// A mounted 4+2 pool that takes `inject`.
    pub fn with_shim() -> Rig {
        let (disk, mut pool) = (Disk::tmpfs(256 * 6), TestPool::blank(0));
        pool.backends = Vec::from_iter((0..6).map(|index| disk.path.join(format!("b{index}"))));
        shim::install(&mut pool);
        Rig::create(pool, vec![disk])
    }

    pub fn inject(&self, index: usize, fault: Fault) -> Injected {
        shim::inject(&self.pool.backends[index], fault)
    }

    pub fn at(backends: Vec<PathBuf>, disks: Vec<Disk>) -> Rig {
        let mut pool = TestPool::blank(0);
        pool.backends = backends;
        Rig::create(pool, disks)
    }

    pub fn create(pool: TestPool, disks: Vec<Disk>) -> Rig {
        pool.offline("create", &[]).succeeds();
        let rig = Rig {
            pool,
            disks,
            files: BTreeMap::new(),
            rng: fastrand::Rng::with_seed(1),
        };
        rig.mount(&[]);
        rig
    }

    /// Mounts, and kills the daemon should it last so long that the test must be stuck in it.
    #[track_caller]
    pub fn mount(&self, flags: &[&str]) -> Outcome {
        let outcome = self.pool.try_mount(flags).succeeds();
        let daemon = Process::new(self.pool.pid());
        std::thread::spawn(move || {
            if !daemon.ends_within(2 * TIMEOUT) {
                daemon.signal(Signal::KILL);
            }
        });
        outcome
    }

    /// Mounts without naming the backends `absent`.
    #[track_caller]
    pub fn mount_without(&mut self, absent: &[usize], flags: &[&str]) {
        let all = self.pool.backends.clone();
        let present = (0..all.len()).filter(|index| !absent.contains(index));
        self.pool.backends = present.map(|index| all[index].clone()).collect();
        self.mount(flags);
        self.pool.backends = all;
    }

    #[track_caller]
    pub fn unmount(&self) -> Outcome {
        self.pool.unmount()
    }

    /// A backend's first segment.
    pub fn segment(&self, index: usize) -> PathBuf {
        self.pool.backends[index].join("segment.00000000")
    }

    /// Flips a bit in a data page of the first stripe, which follows the header and the entries.
    pub fn flip_data(&self, index: usize, plane: usize) {
        flip_bit(&self.segment(index), ((3 + plane) * PAGE_BYTES) as u64).unwrap();
    }

    /// Flips a bit in the first stripe's parity, which follows the group's blocks.
    pub fn flip_parity(&self, index: usize, plane: usize) {
        let offset = 3 * PAGE_BYTES + 16 * BLOCK_BYTES + plane * PAGE_BYTES / 2;
        flip_bit(&self.segment(index), offset as u64).unwrap();
    }

    /// Makes or replaces a file.
    pub fn write(&mut self, name: &str, length: usize) {
        let bytes = noise(self.rng.u64(..), length);
        let file = File::create(self.pool.path(name)).unwrap();
        file.write_all_at(&bytes, 0).unwrap();
        file.sync_all().unwrap();
        self.files.insert(name.to_owned(), bytes);
    }

    /// Overwrites part of a file.
    pub fn patch(&mut self, name: &str, offset: usize, length: usize) {
        let bytes = &mut self.files.get_mut(name).unwrap()[offset..offset + length];
        self.rng.fill(bytes);
        let file = File::options().write(true).open(self.pool.path(name));
        let file = file.unwrap();
        file.write_all_at(bytes, offset as u64).unwrap();
        file.sync_all().unwrap();
    }

    pub fn remove(&mut self, name: &str) {
        fs::remove_file(self.pool.path(name)).unwrap();
        self.files.remove(name);
        self.sync();
    }

    pub fn sync(&self) {
        let root = File::open(&self.pool.mountpoint).unwrap();
        root.sync_all().unwrap();
    }

    /// Updates pages in place, writes fresh stripes and small files, and frees some.
    pub fn churn(&mut self) {
        if !self.files.contains_key("large") {
            self.write("large", 2 << 20);
        }
        for _ in 0..6 {
            let (offset, length) = (self.rng.usize(..1_900_000), self.rng.usize(1..100_000));
            self.patch("large", offset, length);
        }
        for most_bytes in [100, 10_000, 600_000] {
            let name = format!("file-{}", self.rng.u8(..8));
            let length = self.rng.usize(..most_bytes);
            self.write(&name, length);
        }
    }

    #[track_caller]
    pub fn verify(&self) {
        for (name, expected) in &self.files {
            let found = read_uncached(&self.pool.path(name));
            let found = found.unwrap_or_else(|error| panic!("{name}: {error}"));
            assert!(found == *expected, "{name} has wrong bytes");
        }
    }

    #[track_caller]
    pub fn wait_for_backend(&self, index: usize, state: &str) {
        wait_until(state, || {
            self.pool.status()["backends"][index]["state"] == state
        });
    }

    /// Shows that the mounted pool is whole: a scrub finds nothing, and the backends other than
    /// `absent` hold every file. Leaves those mounted, read-only.
    #[track_caller]
    pub fn prove_without(&mut self, absent: [usize; 2]) {
        self.pool.scrub_clean();
        self.pool.run("status", &[]).succeeds();
        self.unmount();
        self.pool.lose_index();
        self.mount_without(&absent, &["-o", "ro"]);
        self.verify();
    }
}
