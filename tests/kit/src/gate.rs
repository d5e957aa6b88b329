//! Holding mubfs up at a chosen call on its backends, through a library that is preloaded into it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::{Rig, Running, wait_until};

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

/// A command that makes no call for this long is taken to be blocked.
const MOMENT: Duration = Duration::from_millis(20);

pub struct Gate(File);

impl Gate {
    /// For every command that `rig` starts from now on.
    pub fn install(rig: &mut Rig) -> Gate {
        let path = rig.root.join("gate");
        let file = File::create_new(&path).unwrap();
        file.set_len(PART + PART_BYTES as u64).unwrap();
        rig.preload("gate", include_str!("gate.c"));
        rig.environment.push(("TEST_GATE".into(), path.into()));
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

    /// Counts such calls on paths that contain `part`, and holds the one with this `number`. The first
    /// is 1, so 0 only counts.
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

    /// Lets the held call go, and holds the one after it.
    pub fn hold_next(&self) {
        self.set(IS_HOLDING, 0);
        self.set(HELD_NUMBER, self.count() + 1);
    }

    pub fn count(&self) -> u64 {
        self.get(COUNT)
    }

    /// Waits until the call is being held. False if `running` has ended first.
    pub fn stops(&self, running: &Running) -> bool {
        let is_holding = || self.get(IS_HOLDING) != 0;
        wait_until("the call is held", || is_holding() || running.has_ended());
        is_holding()
    }

    pub fn open(&self) {
        self.set(HELD_NUMBER, 0);
    }

    /// Opens once `running` has ended or is blocked: it sleeps, and no call has been made for a moment.
    pub fn open_behind(&self, running: &Running) {
        wait_until("the command rests", || {
            let count = self.count();
            running.process.ends_within(MOMENT)
                || (self.count() == count && is_asleep(running.id()))
        });
        self.open();
    }
}

fn is_asleep(pid: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    !status.contains("State:\tR")
}
