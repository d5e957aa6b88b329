//! A pool on some of a set of disks, with a record of what its files should hold.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use crate::common::{Outcome, Running, TestPool, noise, read_uncached, run, start, wait_until};
use crate::disk::{Disk, Host, blank_pool, free_bytes};

pub const MIB: usize = 1 << 20;

pub struct Rig {
    pub pool: TestPool,
    pub disks: Vec<Disk>,
    /// What each had free at first.
    pub disk_bytes: Vec<u64>,
    pub files: BTreeMap<String, Vec<u8>>,
}

/// The disks to add, those to remove, and further flags.
pub type Change<'a> = (&'a [usize], &'a [usize], &'a [&'a str]);

/// Lifts the rate of the reshape under way, and waits for its end.
pub const HURRY: Change = (&[], &[], &["--rate", "1T"]);

impl Rig {
    /// Mounted, on the first `count` of the disks.
    pub fn mounted(host: Host, disk_mib: &[u64], count: usize) -> Rig {
        let (pool, disks) = blank_pool(host, disk_mib, count);
        let rig = Rig {
            pool,
            disk_bytes: disks.iter().map(|disk| free_bytes(&disk.path)).collect(),
            disks,
            files: BTreeMap::new(),
        };
        rig.pool.offline("create", &[]).succeeds();
        rig.pool.mount();
        rig
    }

    pub fn backend(&self, disk: usize) -> PathBuf {
        self.disks[disk].backend()
    }

    pub fn write(&mut self, name: &str, length: usize) {
        let bytes = noise(self.files.len() as u64, length);
        let mut file = File::create(self.pool.path(name)).unwrap();
        file.write_all(&bytes).unwrap();
        self.files.insert(name.to_owned(), bytes);
    }

    pub fn sync(&self) {
        File::open(&self.pool.mountpoint)
            .unwrap()
            .sync_all()
            .unwrap();
    }

    /// Writes a file until ENOSPC, and returns its length.
    pub fn fill(&mut self, name: &str) -> usize {
        let (mut file, mut contents) = (File::create(self.pool.path(name)).unwrap(), Vec::new());
        let refusal = loop {
            let chunk = noise(contents.len() as u64, MIB);
            match file.write(&chunk) {
                Ok(length) => contents.extend_from_slice(&chunk[..length]),
                Err(error) => break error,
            }
        };
        assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC), "{refusal}");
        file.sync_all().unwrap();
        self.files.entry(name.to_owned()).or_insert(contents).len()
    }

    pub fn remove(&mut self, name: &str) {
        fs::remove_file(self.pool.path(name)).unwrap();
        self.files.remove(name);
    }

    pub fn command(&self, (add, remove, flags): Change) -> Command {
        let mut command = self.pool.command("reshape", flags);
        for (flag, disks) in [("--add", add), ("--remove", remove)] {
            for disk in disks {
                command.arg(flag).arg(self.backend(*disk));
            }
        }
        match self.pool.is_mounted() {
            true => command.arg(&self.pool.mountpoint),
            false => command.args(&self.pool.backends),
        };
        command
    }

    /// Runs the command, and if it succeeds names the new backends from then on.
    pub fn reshape(&mut self, change @ (add, remove, flags): Change) -> Outcome {
        let outcome = run(&mut self.command(change));
        if outcome.code == 0 && !flags.contains(&"--dry-run") {
            self.name(add, remove);
        }
        outcome
    }

    pub fn name(&mut self, add: &[usize], remove: &[usize]) {
        let paths = |disks: &[usize]| Vec::from_iter(disks.iter().map(|disk| self.backend(*disk)));
        let (added, removed) = (paths(add), paths(remove));
        (self.pool.backends).retain(|path| !added.contains(path) && !removed.contains(path));
        self.pool.backends.extend(added);
    }

    /// Starts a slow reshape of the mounted pool, and returns once some data has moved.
    pub fn begin(&mut self, (add, remove, flags): Change) -> Running {
        let flags = [flags, &["--rate", "512K"]].concat();
        let running = start(&mut self.command((add, remove, &flags)));
        wait_until("some data has moved", || {
            self.pool.status()["progress"]["done_bytes"].as_u64() > Some(0)
        });
        self.name(add, &[]);
        running
    }

    /// What `plan` says of the pool's present disks.
    pub fn plan(&self) -> serde_json::Value {
        let parity = self.pool.status()["parity"].to_string();
        let own =
            (0..self.disks.len()).filter(|disk| self.pool.backends.contains(&self.backend(*disk)));
        let mut command = self.pool.command("plan", &["--json", "--parity", &parity]);
        command.args(own.map(|disk| self.disk_bytes[disk].to_string()));
        run(&mut command).succeeds().json()
    }

    #[track_caller]
    pub fn verify_space(&self) {
        let total = self.pool.status()["total_bytes"].as_f64().unwrap();
        let planned = self.plan()["usable_bytes"].as_f64().unwrap();
        assert!((total / planned - 1.0).abs() < 0.03, "{total} of {planned}");
    }

    #[track_caller]
    pub fn verify(&self) {
        for (name, contents) in &self.files {
            let found = read_uncached(&self.pool.path(name)).unwrap();
            assert!(found == *contents, "{name} differs");
        }
    }

    /// Reads everything with each run of `parity` backends left out, and leaves the pool mounted.
    pub fn verify_without(&mut self, parity: usize) {
        self.pool.unmount();
        let all = self.pool.backends.clone();
        for first in (0..all.len()).step_by(parity) {
            let kept = all
                .iter()
                .cycle()
                .skip(first + parity)
                .take(all.len() - parity);
            self.pool.backends = kept.cloned().collect();
            self.pool.try_mount(&["-o", "ro"]).succeeds();
            self.verify();
            self.pool.unmount();
        }
        self.pool.backends = all;
        self.pool.mount();
    }

    /// The names in a disk's backend directory.
    pub fn names_on(&self, disk: usize) -> Vec<String> {
        let entries = fs::read_dir(self.backend(disk)).into_iter().flatten();
        let mut names =
            Vec::from_iter(entries.map(|e| e.unwrap().file_name().into_string().unwrap()));
        names.sort();
        names
    }
}
