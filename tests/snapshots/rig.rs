//! A mounted pool, with shortcuts for its snapshots.

use std::fs::{self, Permissions};
use std::io::Write;
use std::ops::Deref;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use serde_json::Value;

use crate::common::{Outcome, TestPool, noise, read_uncached, run, wait_until};
use crate::disk::{Disk, Host, blank_pool};

pub const MIB: usize = 1 << 20;

pub struct Rig {
    pub pool: TestPool,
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
        Rig::start(TestPool::blank(6), Vec::new())
    }

    /// On six small disks, with a seventh to spare.
    pub fn small() -> Rig {
        Rig::on_disks(&[40; 7])
    }

    /// On the first six of some disks with these sizes.
    pub fn on_disks(sizes_mib: &[u64]) -> Rig {
        let (pool, disks) = blank_pool(Host::Tmpfs, sizes_mib, 6);
        Rig::start(pool, disks)
    }

    fn start(pool: TestPool, disks: Vec<Disk>) -> Rig {
        fs::set_permissions(&pool.root, Permissions::from_mode(0o755)).unwrap();
        pool.offline("create", &[]).succeeds();
        pool.try_mount(&["-o", "allow_other"]).succeeds();
        Rig { pool, disks }
    }

    /// Runs `mubfs snapshot WORDS... POOL`.
    pub fn snapshot(&self, words: &[&str]) -> Outcome {
        self.run("snapshot", words)
    }

    #[track_caller]
    pub fn take(&self, name: &str) {
        self.snapshot(&["create", name]).succeeds();
    }

    #[track_caller]
    pub fn list(&self) -> Value {
        self.snapshot(&["list", "--json"]).succeeds().json()
    }

    #[track_caller]
    pub fn names(&self) -> Vec<String> {
        let name = |own: &Value| own["name"].as_str().unwrap().to_owned();
        self.list()["snapshots"]
            .as_array()
            .unwrap()
            .iter()
            .map(name)
            .collect()
    }

    /// Deletes a snapshot, and waits until its space is back.
    #[track_caller]
    pub fn purge(&self, name: &str) {
        self.snapshot(&["delete", name]).succeeds();
        wait_until("the snapshot is purged", || {
            self.list()["deleting"] == false
        });
        self.sync();
    }

    /// A path that starts with the name of a snapshot.
    pub fn past(&self, path: &str) -> PathBuf {
        self.path(".mubfs/snapshots").join(path)
    }

    #[track_caller]
    pub fn assert_past(&self, path: &str, expected: &[u8]) {
        assert!(
            read_uncached(&self.past(path)).unwrap() == expected,
            "{path} differs"
        );
    }

    pub fn overwrite(&self, name: &str, offset: usize, bytes: &[u8]) -> std::io::Result<()> {
        let file = fs::File::options().write(true).open(self.path(name))?;
        file.write_all_at(bytes, offset as u64)
    }

    /// Writes a new file until ENOSPC, and returns its contents.
    pub fn fill(&self, name: &str) -> Vec<u8> {
        let (mut file, mut contents) = (fs::File::create(self.path(name)).unwrap(), Vec::new());
        loop {
            let chunk = noise(contents.len() as u64, MIB);
            match file.write(&chunk) {
                Ok(length) => contents.extend_from_slice(&chunk[..length]),
                Err(error) => {
                    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
                    return contents;
                }
            }
        }
    }

    pub fn sync(&self) {
        fs::File::open(&self.mountpoint)
            .unwrap()
            .sync_all()
            .unwrap();
    }

    pub fn used_bytes(&self) -> usize {
        self.sync();
        let status = self.status();
        let [total, free] =
            ["total_bytes", "free_bytes"].map(|name| status[name].as_u64().unwrap());
        (total - free) as usize
    }

    /// Runs a script in the mount.
    pub fn shell_as(&self, user: u32, script: &str) -> Outcome {
        let mut command = self.program("sh");
        command.args(["-ec", &format!("cd mnt; {script}")]);
        run(command.uid(user).gid(user))
    }

    /// What a script that must succeed prints when run as root.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.shell_as(0, script).succeeds().stdout.trim().to_owned()
    }
}
