//! A mounted 4+2 pool with a file in it, on small disks of its own.

use std::fs::{self, File};
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::common::{MUBFS, Outcome, Running, TestPool, noise, read_uncached, start, wait_until};
use crate::disk::{Disk, Host, blank_pool};

pub const MIB: usize = 1 << 20;
const FILE_BYTES: usize = 24 * MIB;

pub struct Rig {
    pub pool: TestPool,
    /// The last is spare.
    pub disks: Vec<Disk>,
}

impl Deref for Rig {
    type Target = TestPool;

    fn deref(&self) -> &TestPool {
        &self.pool
    }
}

impl Rig {
    pub fn new() -> Rig {
        let (pool, disks) = blank_pool(Host::Tmpfs, &[64; 7], 6);
        pool.offline("create", &[]).succeeds();
        pool.mount();
        fs::write(pool.path("file"), noise(1, FILE_BYTES)).unwrap();
        pool.unmount();
        pool.mount();
        Rig { pool, disks }
    }

    pub fn spare(&self) -> PathBuf {
        self.disks[6].backend()
    }

    pub fn name(&self, index: usize) -> &str {
        self.backends[index].to_str().unwrap()
    }

    #[track_caller]
    pub fn verify(&self) {
        assert!(read_uncached(&self.path("file")).unwrap() == noise(1, FILE_BYTES));
    }

    /// Overwrites 4 MiB of a backend's data.
    pub fn rot(&self, index: usize) {
        let segment = File::options()
            .write(true)
            .open(self.backends[index].join("segment.00000000"));
        segment
            .unwrap()
            .write_all_at(&noise(2, 4 * MIB), 4096)
            .unwrap();
    }

    /// Mounts without some backends.
    pub fn mount_without(&mut self, absent: &[usize]) {
        let all = self.backends.clone();
        self.pool.backends = (0..all.len())
            .filter(|own| !absent.contains(own))
            .map(|own| all[own].clone())
            .collect();
        self.mount();
        self.pool.backends = all;
    }

    pub fn shell(&self, line: &str) -> Outcome {
        self.start_shell(line).finish()
    }

    /// Starts a line of shell, in which `mubfs` is the program under test.
    pub fn start_shell(&self, line: &str) -> Running {
        let path = format!(
            "{}:/usr/sbin:/usr/bin:/bin",
            Path::new(MUBFS).parent().unwrap().display()
        );
        start(self.program("bash").args(["-c", line]).env("PATH", path))
    }

    pub fn events(&self) -> Vec<Value> {
        self.json("events")["events"].as_array().unwrap().clone()
    }

    /// The last event of a kind, once there is one.
    #[track_caller]
    pub fn await_event(&self, kind: &str) -> Value {
        let find = || {
            self.events()
                .into_iter()
                .rfind(|event| event["event"] == kind)
        };
        wait_until(kind, || find().is_some());
        find().unwrap()
    }
}
