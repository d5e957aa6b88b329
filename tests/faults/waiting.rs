//! Outages: all disks pause, or too many are taken away, and then they come back.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::process::Signal;

use crate::common::{Process, TIMEOUT, noise, read_uncached};
use crate::disks::{Disk, Frozen};
use crate::load::Load;
use crate::mapping::Mapping;
use crate::rig::{Rig, comes_true, is_errno};
use crate::shim::{Fault, Injected};

/// Every backend is on a disk that can be frozen.
fn freezable(options: &str) -> Rig {
    let mut rig = Rig::on((0..6).map(|_| Disk::ext4(128)).collect());
    rig.churn();
    rig.unmount();
    rig.mount(&["-o", options]);
    rig
}

/// Every backend can be paused, in its reads too.
pub fn pausable(options: &str) -> Rig {
    let mut rig = Rig::with_shim();
    rig.churn();
    rig.unmount();
    rig.mount(&["-o", options]);
    rig
}

impl Rig {
    pub fn pause_all(&self) -> Vec<Injected> {
        (0..6)
            .map(|index| self.inject(index, Fault::Pause))
            .collect()
    }

    fn freeze_all(&self) -> Vec<Frozen> {
        self.disks.iter().map(Disk::freeze).collect()
    }

    /// Makes a file without syncing it. It counts among `files`, since it must not be lost.
    fn write_unsynced(&mut self, name: &str) -> File {
        let (file, bytes) = (
            File::create(self.pool.path(name)).unwrap(),
            noise(7, 100_000),
        );
        file.write_all_at(&bytes, 0).unwrap();
        self.files.insert(name.to_owned(), bytes);
        file
    }

    #[track_caller]
    pub fn wait_for_outage(&self, is_waiting: bool) {
        let has_begun = || {
            let status = self.pool.status();
            status["state"] == "failed" && status["waiting"] == is_waiting
        };
        assert!(comes_true(has_begun), "{}", self.pool.status());
    }

    #[track_caller]
    pub fn wait_for_resumption(&self) {
        let is_healthy = || self.pool.status()["state"] == "healthy";
        assert!(comes_true(is_healthy), "{}", self.pool.status());
    }
}

#[test]
fn writers_outwait_a_pause_of_all_disks() {
    let mut rig = freezable("timeout=3");
    let mut load = Load::new(&rig.pool);
    load.during(|pace| {
        let frozen = rig.freeze_all();
        rig.wait_for_outage(true);
        rig.pool.run("status", &[]).exits(4).prints("waits");
        drop(frozen);
        rig.wait_for_resumption();
        pace.wait_for_syncs(20);
    });
    rig.prove_without([0, 3]);
    load.check();
}

#[test]
fn an_idle_pool_goes_on_after_a_pause_of_all_disks() {
    let mut rig = pausable("timeout=3");
    let paused = rig.pause_all();
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| rig.verify());
        rig.wait_for_outage(true);
        assert!(!reader.is_finished());
        drop(paused);
    });
    rig.wait_for_resumption();
    rig.churn();
    rig.prove_without([1, 2]);
}

#[test]
fn accepted_writes_outlive_the_wait() {
    let mut rig = freezable("timeout=3,wait=2");
    let frozen = rig.freeze_all();
    // An empty file needs no new space, which a frozen disk would not give.
    let file = File::create(rig.pool.path("empty")).unwrap();
    rig.files.insert("empty".to_owned(), Vec::new());
    assert!(is_errno(&file.sync_all(), libc::EIO));
    rig.wait_for_outage(false);
    assert!(is_errno(&file.write_all_at(b"refused", 0), libc::EIO));
    drop((frozen, file));
    rig.wait_for_resumption();
    rig.churn();
    rig.prove_without([4, 5]);
}

#[test]
fn nobody_waits_for_backends_that_are_gone_and_the_pool_goes_on_if_they_return() -> io::Result<()> {
    let mut rig = Rig::new(6);
    rig.churn();
    let file = rig.write_unsynced("accepted");
    let places: Vec<_> = (rig.pool.backends[..3].iter())
        .map(|path| (path.clone(), path.with_extension("away")))
        .collect();
    for (home, away) in &places {
        fs::rename(home, away)?;
    }
    rig.wait_for_outage(false);
    assert!(is_errno(&read_uncached(&rig.pool.path("large")), libc::EIO));
    for (home, away) in &places {
        fs::rename(away, home)?;
    }
    rig.wait_for_resumption();
    file.sync_all()?;
    drop(file);
    rig.prove_without([3, 4]);
    Ok(())
}

#[test]
fn an_unmount_returns_during_a_pause_and_the_daemon_then_saves_the_last_writes() {
    let mut rig = freezable("timeout=3");
    let frozen = rig.freeze_all();
    fs::create_dir(rig.pool.path("last")).unwrap();
    rig.wait_for_outage(true);
    rig.unmount().says("not saved yet");
    drop(frozen);
    rig.mount(&[]);
    assert!(rig.pool.path("last").is_dir());
    rig.wait_for_resumption();
    rig.prove_without([0, 1]);
}

#[test]
fn a_signal_during_a_pause_saves_what_was_stored_to_a_mapping() {
    let mut rig = pausable("timeout=3");
    rig.write("mapped", 8 << 20);
    let file = File::options()
        .read(true)
        .write(true)
        .open(rig.pool.path("mapped"));
    let (mapping, bytes) = (Mapping::of(&file.unwrap()), noise(9, 8 << 20));
    mapping.store(0, &bytes);
    rig.files.insert("mapped".to_owned(), bytes);
    let (daemon, paused) = (Process::new(rig.pool.pid()), rig.pause_all());
    fs::create_dir(rig.pool.path("last")).unwrap();
    rig.wait_for_outage(true);
    daemon.signal(Signal::TERM);
    assert!(!daemon.ends_within(Duration::from_secs(4)));
    drop(paused);
    assert!(daemon.ends_within(TIMEOUT));
    drop(mapping);
    rig.mount(&[]);
    rig.verify();
}

#[test]
fn a_command_on_the_backends_of_a_stopped_pool_does_not_take_them_over() {
    let mut rig = Rig::new(6);
    let _file = rig.write_unsynced("accepted");
    let away = |index: usize| rig.pool.backends[index].with_extension("away");
    (0..3).for_each(|index| fs::rename(&rig.pool.backends[index], away(index)).unwrap());
    rig.wait_for_outage(false);
    let status = rig.pool.offline("status", &["--json"]).json();
    assert_eq!(status["pid"], rig.pool.pid());
    (0..3).for_each(|index| fs::rename(away(index), &rig.pool.backends[index]).unwrap());
    rig.pool.offline("scrub", &[]);
    rig.wait_for_resumption();
    rig.verify();
}

#[test]
fn the_kernel_forgets_what_a_change_has_touched_before_it_failed() {
    let rig = pausable("timeout=3,wait=0,sync");
    let (old, new) = (rig.pool.path("large"), rig.pool.path("renamed"));
    assert!(old.exists() && !new.exists());
    let paused = rig.pause_all();
    assert!(is_errno(&fs::rename(&old, &new), libc::EIO));
    drop(paused);
    rig.wait_for_resumption();
    assert!(comes_true(|| new.exists() && !old.exists()));
    rig.sync();

    let file = File::options().write(true).open(&new).unwrap();
    assert_eq!(fs::read(&new).unwrap(), rig.files["large"]);
    let paused = rig.pause_all();
    assert!(is_errno(&file.set_len(4096), libc::EIO));
    drop(paused);
    rig.wait_for_resumption();
    assert!(comes_true(|| file.metadata().unwrap().len() == 4096));
    file.set_len(8192).unwrap();
    assert_eq!(fs::read(&new).unwrap()[4096..], [0; 4096]);
}
