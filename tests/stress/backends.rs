//! Harm to backends, never to more than two at a time, and its mending.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::common::{TestPool, delete_tree, wait_until};
use crate::disks::{files_in, flip_bit};
use crate::shim::{self, Fault, Injected};

const PARITY: usize = 2;
/// The daemon takes a backend back unasked, but waits ever longer for one that keeps failing.
const RETURN_GRACE: Duration = Duration::from_secs(3);

enum Harm {
    Lost,
    Away,
    Rotted,
    Paused(Injected),
}

#[derive(Default)]
pub struct Backends {
    harmed: Vec<(usize, Harm)>,
    replacements: u64,
}

/// An event waits for this, or else `healthy` could later be seen before the harm is.
fn wait_until_dropped(pool: &TestPool, index: usize) {
    wait_until("the daemon drops the backend", || !is_online(pool, index));
}

fn is_online(pool: &TestPool, index: usize) -> bool {
    pool.status()["backends"][index]["state"] == "online"
}

/// Flips bits all over a file, or in a few places. False if the daemon has just deleted it.
fn rot_file(path: &Path, rng: &mut Rng) -> bool {
    let length = path.metadata().map_or(0, |metadata| metadata.len());
    let flips = rng.choice([1, 10, 300]).unwrap().min(length);
    let flipped = (0..flips).filter(|_| flip_bit(path, rng.u64(..length)).is_ok());
    flipped.count() > 0
}

impl Backends {
    pub fn are_whole(&self) -> bool {
        self.harmed.is_empty()
    }

    pub fn can_take_more(&self) -> bool {
        self.harmed.len() < PARITY
    }

    pub fn pick_unharmed(&self, pool: &TestPool, rng: &mut Rng) -> usize {
        let mut indexes = Vec::from_iter(0..pool.backends.len());
        indexes.retain(|index| self.harmed.iter().all(|(harmed, _)| harmed != index));
        rng.choice(indexes).unwrap()
    }

    pub fn lose(&mut self, pool: &TestPool, index: usize) {
        self.harmed.push((index, Harm::Lost));
        pool.lose(index);
        wait_until_dropped(pool, index);
    }

    pub fn take_away(&mut self, pool: &TestPool, index: usize) {
        self.harmed.push((index, Harm::Away));
        let backend = &pool.backends[index];
        fs::rename(backend, backend.with_extension("away")).unwrap();
        wait_until_dropped(pool, index);
    }

    /// Rots the segments, and each other file by chance. False if no bit was flipped.
    pub fn rot(&mut self, pool: &TestPool, index: usize, rng: &mut Rng) -> bool {
        self.harmed.push((index, Harm::Rotted));
        // How many files there are depends on timing, which must not sway later events.
        let (mut rng, mut files) = (rng.fork(), files_in(&pool.backends[index]));
        let is_segment = |path: &Path| path.file_stem().is_some_and(|stem| stem == "segment");
        files.retain(|path| is_segment(path) || rng.u8(..3) == 0);
        files.iter().filter(|path| rot_file(path, &mut rng)).count() > 0
    }

    /// Pauses a disk for a moment, or until it is mended, by when the daemon has given up on it.
    pub fn pause(&mut self, pool: &TestPool, index: usize, rng: &mut Rng) {
        let fault = shim::inject(&pool.backends[index], Fault::Pause);
        wait_until("the daemon meets the pause", || fault.has_struck());
        if rng.bool() {
            std::thread::sleep(Duration::from_millis(rng.u64(100..1000)));
        } else {
            wait_until_dropped(pool, index);
            self.harmed.push((index, Harm::Paused(fault)));
        }
    }

    pub fn replace(&mut self, pool: &mut TestPool, index: usize) {
        self.replacements += 1;
        let old = pool.backends[index].clone();
        let new = old.with_file_name(format!("successor-{}", self.replacements));
        let [from, to] = [&old, &new].map(|path| path.to_str().unwrap());
        let outcome = pool.run("rebuild", &["--replace", from, "--onto", to]);
        let backend = &pool.status()["backends"][index];
        let is_done = backend["path"] == to && backend["state"] == "online";
        // It also exits with 1 to say that another backend is still lost.
        let may_exit_so = outcome.code == 0 || (outcome.code == 1 && !self.are_whole());
        assert!(is_done && may_exit_so, "{backend} after {outcome:#?}");
        delete_tree(&old);
        pool.backends[index] = new;
    }

    /// Undoes all harm as an operator would, and waits until the pool is healthy.
    pub fn mend(&mut self, pool: &TestPool) {
        let (mut returning, mut has_rot) = (Vec::new(), false);
        for (index, harm) in self.harmed.drain(..) {
            let backend = &pool.backends[index];
            match harm {
                Harm::Lost => {}
                Harm::Rotted => has_rot = true,
                Harm::Away => {
                    fs::rename(backend.with_extension("away"), backend).unwrap();
                    returning.push(index);
                }
                Harm::Paused(fault) => {
                    drop(fault);
                    returning.push(index);
                }
            }
        }
        let started = Instant::now();
        wait_until("backends return", || {
            started.elapsed() > RETURN_GRACE || returning.iter().all(|&one| is_online(pool, one))
        });
        if has_rot {
            pool.run("scrub", &[]).succeeds();
        }
        if pool.status()["state"] != "healthy" {
            pool.run("rebuild", &[]).succeeds();
        }
        pool.wait_for_state("healthy");
    }
}
