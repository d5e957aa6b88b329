//! A 2+1 pool on three small disks, with a record of what its files should hold.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use crate::common::{TestPool, noise, read_uncached, run};
use crate::disk::{Disk, Host, blank_pool, free_bytes};

pub const MIB: usize = 1 << 20;
pub const PAGE_BYTES: usize = 4096;

pub struct Rig {
    pub pool: TestPool,
    pub disks: Vec<Disk>,
    files: BTreeMap<String, Vec<u8>>,
    rng: fastrand::Rng,
}

impl Rig {
    pub fn mounted(host: Host, free_mib: u64) -> Rig {
        let (pool, disks) = blank_pool(host, &[free_mib; 3], 3);
        pool.offline("create", &[]).succeeds();
        pool.mount();
        Rig {
            pool,
            disks,
            files: BTreeMap::new(),
            rng: fastrand::Rng::with_seed(1),
        }
    }

    pub fn free_bytes(&self) -> usize {
        free_bytes(&self.pool.mountpoint) as usize
    }

    pub fn write(&mut self, name: &str, length: usize) {
        let bytes = noise(self.rng.u64(..), length);
        self.write_bytes(name, bytes);
    }

    pub fn write_bytes(&mut self, name: &str, bytes: Vec<u8>) {
        let mut file = File::create(self.pool.path(name)).unwrap();
        file.write_all(&bytes).unwrap();
        file.sync_all().unwrap();
        self.files.insert(name.to_owned(), bytes);
    }

    /// Appends until `write` gives ENOSPC, and returns how much was accepted.
    pub fn fill(&mut self, name: &str) -> usize {
        let mut options = File::options();
        let file = options.create(true).append(true).open(self.pool.path(name));
        let (mut file, contents) = (file.unwrap(), self.files.entry(name.into()).or_default());
        let before = contents.len();
        let refusal = loop {
            let chunk = noise(self.rng.u64(..), MIB);
            match file.write(&chunk) {
                Ok(length) => contents.extend_from_slice(&chunk[..length]),
                Err(error) => break error,
            }
        };
        assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC), "{refusal}");
        file.sync_all().unwrap();
        contents.len() - before
    }

    /// Like `fill`, and asserts that `df` told how much would fit.
    pub fn fill_as_promised(&mut self, name: &str) -> usize {
        let (promised, accepted) = (self.free_bytes(), self.fill(name));
        let is_near = promised.abs_diff(accepted) <= 3 * MIB;
        assert!(is_near, "df said {promised}, and {accepted} fit");
        accepted
    }

    /// Overwrites every other page of a file: enough to go round the logs, and never a whole stripe.
    pub fn overwrite(&mut self, name: &str) {
        let file = File::options().write(true).open(self.pool.path(name));
        let (file, contents) = (file.unwrap(), self.files.get_mut(name).unwrap());
        for (number, page) in contents.chunks_mut(PAGE_BYTES).enumerate().step_by(2) {
            self.rng.fill(page);
            (file.write_all_at(page, (number * PAGE_BYTES) as u64)).unwrap();
        }
        file.sync_all().unwrap();
    }

    pub fn remove(&mut self, name: &str) {
        fs::remove_file(self.pool.path(name)).unwrap();
        self.files.remove(name);
    }

    pub fn remount(&self) {
        self.pool.unmount();
        self.pool.mount();
    }

    /// Unmounts, moves each backend away and back with `cp -a` and `flags`, and leaves it unmounted.
    pub fn copy_backends(&self, flags: &[&str]) {
        self.pool.unmount();
        let aside = self.pool.root.join("aside");
        for (backend, disk) in self.pool.backends.iter().zip(&self.disks) {
            move_by_copying(backend, &aside, flags);
            disk.sync();
            move_by_copying(&aside, backend, flags);
            disk.sync();
        }
    }

    /// Asserts that no backend has been given up, and that every file reads back.
    #[track_caller]
    pub fn verify(&self) {
        let status = self.pool.status();
        assert_eq!(status["state"], "healthy", "{status}");
        for (name, contents) in &self.files {
            let found = read_uncached(&self.pool.path(name)).unwrap();
            assert!(found == *contents, "{name} differs");
        }
    }
}

fn move_by_copying(from: &Path, to: &Path, flags: &[&str]) {
    run(Command::new("cp").arg("-a").args(flags).args([from, to])).succeeds();
    fs::remove_dir_all(from).unwrap();
}
