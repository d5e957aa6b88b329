//! Holding mubfs up at a chosen call on its backends, through a library that is preloaded into it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::common::{Running, TIMEOUT, TestPool, run};
use crate::disk::{Host, blank_pool};
use crate::rig::Rig;

/// `gate.c` knows these values.
#[derive(Clone, Copy, Debug)]
pub enum Calls {
    Writes = 2,
    ReadsAndWrites = 3,
    Mkdirs = 4,
}

/// Where the fields of the structure in `gate.c` are.
const KINDS: u64 = 0;
const COUNT: u64 = 8;
const HELD_NUMBER: u64 = 16;
const IS_HOLDING: u64 = 24;
const PART: u64 = 32;
const PART_BYTES: usize = 256;

const POLL: Duration = Duration::from_millis(2);

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/overlap/gate.c");
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join("gate.so");
    // Another run may have the last one loaded.
    let new = library.with_extension(std::process::id().to_string());
    let flags = ["-shared", "-fPIC", "-O1", "-Wall", "-o"];
    run(Command::new("cc").args(flags).args([&new, &source])).succeeds();
    fs::rename(new, &library).unwrap();
    library
});

pub struct Gate(File);

impl Gate {
    /// For every command that `pool` starts from now on.
    pub fn install(pool: &mut TestPool) -> Gate {
        let path = pool.root.join("gate");
        let file = File::create_new(&path).unwrap();
        file.set_len(PART + PART_BYTES as u64).unwrap();
        pool.environment
            .push(("LD_PRELOAD".into(), LIBRARY.clone().into()));
        pool.environment.push(("TEST_GATE".into(), path.into()));
        Gate(file)
    }

    fn get(&self, field: u64) -> u64 {
        let mut bytes = [0; 8];
        self.0.read_exact_at(&mut bytes, field).unwrap();
        u64::from_ne_bytes(bytes)
    }

    fn set(&self, field: u64, value: u64) {
        self.0.write_all_at(&value.to_ne_bytes(), field).unwrap();
    }

    /// Counts such calls on paths that have `part`, and holds the one with this `number`. The first is 1.
    pub fn hold(&self, calls: Calls, part: &str, number: u64) {
        let mut padded = part.as_bytes().to_vec();
        padded.resize(PART_BYTES, 0);
        for (field, value) in [
            (KINDS, 0),
            (COUNT, 0),
            (IS_HOLDING, 0),
            (HELD_NUMBER, number),
        ] {
            self.set(field, value);
        }
        self.0.write_all_at(&padded, PART).unwrap();
        self.set(KINDS, calls as u64);
    }

    pub fn count(&self) -> u64 {
        self.get(COUNT)
    }

    /// Waits until the call is being held. False if `running` has ended first.
    pub fn stops(&self, running: &Running) -> bool {
        let started = Instant::now();
        while self.get(IS_HOLDING) == 0 {
            assert!(started.elapsed() < TIMEOUT, "the command hangs");
            if running.process.ends_within(POLL) {
                return false;
            }
        }
        true
    }

    pub fn open(&self) {
        self.set(HELD_NUMBER, 0);
    }

    /// Opens once `running` has ended, or has come to wait: it sleeps, and no call has been made for a
    /// moment.
    pub fn open_behind(&self, running: &Running) {
        let (started, mut count) = (Instant::now(), self.count());
        while !running.process.ends_within(10 * POLL) {
            assert!(started.elapsed() < TIMEOUT, "the command never rests");
            if std::mem::replace(&mut count, self.count()) == count && is_asleep(running.id()) {
                break;
            }
        }
        self.open();
    }
}

fn is_asleep(pid: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    !status.contains("State:\tR")
}

/// Like `Rig::mounted` on tmpfs, with a gate.
pub fn gated_rig(disk_mib: &[u64], count: usize) -> (Rig, Gate) {
    let (mut pool, disks) = blank_pool(Host::Tmpfs, disk_mib, count);
    let gate = Gate::install(&mut pool);
    pool.offline("create", &[]).succeeds();
    pool.mount();
    let rig = Rig {
        pool,
        disks,
        disk_bytes: disk_mib.iter().map(|mib| mib << 20).collect(),
        files: Default::default(),
    };
    (rig, gate)
}
