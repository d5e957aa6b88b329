//! A pool with some of its backends on disks that get bad sectors, and what its files should hold.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use mubfs::pool::{CreateOptions, Pool};

use crate::common::{TestPool, noise, read_uncached, run};
use crate::disk::{Disk, Host, SECTOR};

pub const PAGE_BYTES: usize = SECTOR as usize;
pub const SEGMENT: &str = "segment.00000000";

/// The backends and the files at one moment.
pub struct Saved {
    directory: tempfile::TempDir,
    files: BTreeMap<String, Vec<u8>>,
}

pub struct Rig {
    pub pool: TestPool,
    /// Under the first backends.
    pub disks: Vec<Disk>,
    /// The other backends share this, which leaves the first ones the room to hold data in every group.
    _shared_disk: Disk,
    parity: usize,
    files: BTreeMap<String, Vec<u8>>,
    rng: fastrand::Rng,
}

fn copy(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    // With no holes, every page has a sector.
    run(Command::new("cp")
        .args(["-r", "--sparse=never"])
        .args([from, to]))
    .succeeds();
}

impl Rig {
    /// A mounted pool of `needed + parity` backends, with one disk for each of `hosts`. Its groups
    /// have `group_stripes` stripes, its segments three groups, and its logs 128 pages.
    pub fn new((needed, parity): (usize, usize), group_stripes: u32, hosts: &[Host]) -> Rig {
        let disks = Vec::from_iter(hosts.iter().copied().map(Disk::new));
        let (mut pool, shared_disk) = (TestPool::blank(0), Disk::new(Host::Ext4));
        for number in 0..needed + parity {
            let disk = disks.get(number).unwrap_or(&shared_disk);
            pool.backends.push(disk.path.join(number.to_string()));
        }
        let mut options = CreateOptions::default();
        (options.parity, options.log_bytes) = (Some(parity), Some(128 * SECTOR));
        (options.group_stripes, options.segment_groups) = (Some(group_stripes), Some(3));
        let sites = Vec::from_iter(pool.backends.iter().map(mubfs_backends::directory));
        Pool::create(&sites, &options).unwrap();
        pool.mount();
        Rig {
            pool,
            disks,
            _shared_disk: shared_disk,
            parity,
            files: BTreeMap::new(),
            rng: fastrand::Rng::with_seed(1),
        }
    }

    pub fn stripe_bytes(&self) -> usize {
        let block_bytes = self.pool.status()["block_size"].as_u64().unwrap();
        block_bytes as usize * self.pool.backends.len()
    }

    pub fn write(&mut self, name: &str, length: usize) {
        let bytes = noise(self.rng.u64(..), length);
        let file = File::create(self.pool.path(name)).unwrap();
        file.write_all_at(&bytes, 0).unwrap();
        file.sync_all().unwrap();
        self.files.insert(name.to_owned(), bytes);
    }

    /// Overwrites one page in every `step` of a file, in place, and syncs.
    pub fn overwrite(&mut self, name: &str, step: usize) {
        let file = File::options().write(true).open(self.pool.path(name));
        let (file, contents) = (file.unwrap(), self.files.get_mut(name).unwrap());
        for (number, page) in contents.chunks_mut(PAGE_BYTES).enumerate().step_by(step) {
            self.rng.fill(page);
            (file.write_all_at(page, (number * PAGE_BYTES) as u64)).unwrap();
        }
        file.sync_all().unwrap();
    }

    pub fn path(&self, backend: usize, name: &str) -> PathBuf {
        self.pool.backends[backend].join(name)
    }

    pub fn spoil(&self, backend: usize, name: &str, page: u64) {
        assert!(self.disks[backend].spoil(&self.path(backend, name), page));
    }

    /// Copies the backends of a pool that is not running.
    pub fn save(&self) -> Saved {
        let directory = tempfile::tempdir().unwrap();
        for (number, backend) in self.pool.backends.iter().enumerate() {
            copy(backend, &directory.path().join(number.to_string()));
        }
        let files = self.files.clone();
        Saved { directory, files }
    }

    pub fn put_back(&mut self, saved: &Saved) {
        for (number, backend) in self.pool.backends.iter().enumerate() {
            copy(&saved.directory.path().join(number.to_string()), backend);
        }
        self.files = saved.files.clone();
        fs::write(self.pool.root.join("daemon.log"), "").unwrap();
    }

    #[track_caller]
    pub fn verify(&self) {
        for (name, contents) in &self.files {
            let found = read_uncached(&self.pool.path(name)).unwrap();
            assert!(found == *contents, "{name} differs");
        }
    }

    /// Asserts that the pool gets whole by itself, and that no backend was ever faulted.
    #[track_caller]
    pub fn verify_unharmed(&self) {
        self.verify();
        let is_faulted = |backend: &serde_json::Value| backend["io_errors"] != 0;
        crate::common::wait_until("the pool is healthy", || {
            let status = self.pool.status();
            let mut backends = status["backends"].as_array().unwrap().iter();
            assert!(!backends.any(is_faulted), "{status}");
            status["state"] == "healthy"
        });
    }

    /// Unmounts, and reads everything from the first k backends and with no index.
    #[track_caller]
    pub fn prove_redundancy(&mut self) {
        self.pool.unmount();
        self.pool.lose_index();
        let others = (self.pool.backends).split_off(self.pool.backends.len() - self.parity);
        self.pool.try_mount(&["-o", "ro"]).succeeds();
        self.verify();
        self.pool.unmount();
        self.pool.backends.extend(others);
    }

    /// Asserts that every bad sector has been met and rewritten, and that nothing else is wrong.
    #[track_caller]
    pub fn verify_healed(&mut self) {
        self.verify_unharmed();
        for disk in &self.disks {
            assert_eq!(disk.bad_sectors(), 0, "a sector is still bad");
        }
        assert!(self.disks.iter().map(Disk::renew).sum::<u64>() > 0);
        self.pool.scrub_clean();
        self.prove_redundancy();
    }
}
