//! Harm to backends, never to more than two at a time, and its mending. Reshapes add and remove a seventh.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fastrand::Rng;
use kit::{Disk, Fault, Injected, Rig, files_under, flip_bit, start, wait_until};
use rustix::process::Signal;

use crate::snapshots::lacked_space;

pub const PARITY: usize = 2;
/// The backends that no reshape removes. Only they are harmed.
const LASTING: usize = 6;
/// So small that the logs wrap often, and the pool is soon filled.
const DISK_MIB: u64 = 44;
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
    disks: Vec<Disk>,
    /// Set until a reshape has been seen to end.
    reshape: Option<Reshape>,
}

#[derive(PartialEq)]
enum Reshape {
    Adding,
    Removing,
}

/// Without this wait, a later check could see `healthy` only because the daemon has not noticed the harm yet.
fn wait_until_dropped(pool: &Rig, index: usize) {
    wait_until("the daemon drops the backend", || !is_online(pool, index));
}

fn is_online(pool: &Rig, index: usize) -> bool {
    let (status, path) = (pool.status(), pool.backends[index].to_str().unwrap());
    let mut listed = status["backends"].as_array().unwrap().iter();
    listed.any(|backend| backend["path"] == path && backend["state"] == "online")
}

/// Flips bits all over a file, or in a few places. False if the daemon has just deleted it.
fn rot_file(path: &Path, rng: &mut Rng) -> bool {
    let length = path.metadata().map_or(0, |metadata| metadata.len());
    let flips = rng.choice([1, 10, 300]).unwrap().min(length);
    let flipped = (0..flips).filter(|_| flip_bit(path, rng.u64(..length)).is_ok());
    flipped.count() > 0
}

impl Backends {
    /// Gives `pool` its backends, each on a disk of its own.
    pub fn new(pool: &mut Rig) -> Backends {
        let mut backends = Backends::default();
        pool.backends = Vec::from_iter((0..LASTING).map(|_| backends.add_disk()));
        backends
    }

    fn add_disk(&mut self) -> PathBuf {
        let disk = Disk::tmpfs(DISK_MIB);
        let backend = disk.path.join("pool");
        self.disks.push(disk);
        backend
    }

    fn remove_disk(&mut self, backend: &Path) {
        self.disks.retain(|disk| !backend.starts_with(&disk.path));
    }

    /// Ends all pauses, so that the daemon can end.
    pub fn forget_harm(&mut self) {
        self.harmed.clear();
    }

    pub fn is_reshaping(&self) -> bool {
        self.reshape.is_some()
    }

    /// Begins a reshape, and leaves it going slowly until `mend`. False if the pool was too full.
    pub fn reshape(&mut self, pool: &mut Rig, is_full: bool) -> bool {
        let (reshape, flag, backend) = match pool.backends.get(LASTING) {
            Some(extra) => (Reshape::Removing, "--remove", extra.clone()),
            None => (Reshape::Adding, "--add", self.add_disk()),
        };
        let mut command = pool.command("reshape", &["--rate", "2M", flag]);
        let command = start(command.args([&backend, &pool.mountpoint]));
        let has_ended = || command.has_ended();
        let has_begun = || !pool.status()["reshape"].is_null();
        wait_until("the data moves", || has_ended() || has_begun());
        if has_begun() {
            command.process.signal(Signal::INT);
            command.finish();
        } else if lacked_space(command.finish(), is_full) {
            if reshape == Reshape::Adding {
                self.remove_disk(&backend);
            }
            return false;
        }
        if reshape == Reshape::Adding {
            pool.backends.push(backend);
        }
        self.reshape = Some(reshape);
        true
    }

    fn finish_reshape(&mut self, pool: &mut Rig) {
        let Some(reshape) = self.reshape.take() else {
            return;
        };
        let outcome = pool.run("reshape", &["--rate", "10G"]);
        // It may have ended by itself.
        assert!(pool.status()["reshape"].is_null(), "{outcome:#?}");
        if reshape == Reshape::Removing {
            self.remove_disk(&pool.backends.pop().unwrap());
        }
        let members = pool.status()["backends"].as_array().unwrap().len();
        assert_eq!(members, pool.backends.len());
    }

    pub fn are_whole(&self) -> bool {
        self.harmed.is_empty()
    }

    pub fn can_take_more(&self) -> bool {
        self.harmed.len() < PARITY
    }

    pub fn pick_unharmed(&self, rng: &mut Rng) -> usize {
        let mut indexes = Vec::from_iter(0..LASTING);
        indexes.retain(|index| self.harmed.iter().all(|(harmed, _)| harmed != index));
        rng.choice(indexes).unwrap()
    }

    pub fn lose(&mut self, pool: &Rig, index: usize) {
        self.harmed.push((index, Harm::Lost));
        pool.lose(index);
        wait_until_dropped(pool, index);
    }

    pub fn take_away(&mut self, pool: &Rig, index: usize) {
        self.harmed.push((index, Harm::Away));
        let backend = &pool.backends[index];
        fs::rename(backend, backend.with_extension("away")).unwrap();
        wait_until_dropped(pool, index);
    }

    /// Rots the segments, and each other file by chance. False if no bit was flipped.
    pub fn rot(&mut self, pool: &Rig, index: usize, rng: &mut Rng) -> bool {
        self.harmed.push((index, Harm::Rotted));
        // How many files there are depends on timing, which must not sway later events.
        let (mut rng, mut files) = (rng.fork(), files_under(&pool.backends[index]));
        let is_segment = |path: &Path| path.file_stem().is_some_and(|stem| stem == "segment");
        files.retain(|path| is_segment(path) || rng.u8(..3) == 0);
        files.iter().filter(|path| rot_file(path, &mut rng)).count() > 0
    }

    /// Pauses a disk for a moment, or until it is mended, by when the daemon has given up on it.
    pub fn pause(&mut self, pool: &Rig, index: usize, rng: &mut Rng) {
        let fault = pool.inject(index, Fault::Pause);
        wait_until("the daemon meets the pause", || fault.has_struck());
        if rng.bool() {
            std::thread::sleep(Duration::from_millis(rng.u64(100..1000)));
        } else {
            wait_until_dropped(pool, index);
            self.harmed.push((index, Harm::Paused(fault)));
        }
    }

    pub fn replace(&mut self, pool: &mut Rig, index: usize) {
        let (old, new) = (pool.backends[index].clone(), self.add_disk());
        let [from, to] = [&old, &new].map(|path| path.to_str().unwrap());
        let outcome = pool.run("rebuild", &["--replace", from, "--onto", to]);
        pool.backends[index] = new.clone();
        // It also exits with 1 to say that another backend is still lost.
        let may_exit_so = outcome.code == 0 || (outcome.code == 1 && !self.are_whole());
        assert!(is_online(pool, index) && may_exit_so, "{outcome:#?}");
        self.remove_disk(&old);
    }

    /// Undoes all harm as an operator would, finishes a reshape, and waits until the pool is healthy.
    pub fn mend(&mut self, pool: &mut Rig) {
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
        self.finish_reshape(pool);
        if has_rot {
            pool.run("scrub", &[]).succeeds();
        }
        if pool.status()["state"] != "healthy" {
            pool.run("rebuild", &[]).succeeds();
        }
        pool.wait_for_state("healthy");
    }
}
