//! A disk that stops answering, and a daemon that is itself stopped for a while.

use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use kit::{Disk, Process, Rig};
use mubfs::pool::{Control, OpenOptions, Pool};
use mubfs_backends::{Backend, BackendError, Found, Label, Site, Start};
use rustix::process::Signal;

use crate::load::Load;
use crate::pools::{on_one_disk, with_one_ext4};

/// Backend 0 is on a disk that can be frozen.
fn freezable() -> Rig {
    let mut rig = with_one_ext4();
    rig.churn();
    rig.unmount();
    // A slow host must not fault the disk before it is frozen.
    rig.mount_with(&["-o", "timeout=4"]);
    rig
}

#[test]
fn a_hung_backend_is_faulted_and_catches_up_once_it_answers() {
    let mut rig = freezable();
    let mut load = Load::new(&rig);
    load.during(|counter| {
        let frozen = rig.disks[0].freeze();
        rig.wait_for_backend(0, "faulted");
        rig.run("status", &[]).exits(3).prints("did not answer");
        counter.wait_for_syncs(50);
        drop(frozen);
        rig.wait_for_state("healthy");
    });
    rig.prove_without([1, 2]);
    load.check();
}

#[test]
fn a_pool_is_rebuilt_and_unmounted_while_a_disk_hangs() {
    let mut rig = freezable();
    let _frozen = rig.disks[0].freeze();
    rig.churn();
    let successor = Disk::tmpfs(128);
    rig.run("rebuild", &["--onto", successor.path.to_str().unwrap()])
        .succeeds();
    // The kernel keeps the daemon from exiting, which must hold up neither this nor its successor.
    rig.unmount().says("cannot exit");
    rig.backends[0] = successor.path.clone();
    rig.mount();
    rig.prove_without([1, 2]);
}

#[test]
fn no_backend_is_blamed_for_the_time_that_the_daemon_was_stopped() {
    let mut rig = on_one_disk(6);
    rig.unmount();
    rig.mount_with(&["-o", "timeout=2"]);
    let (mut load, pid) = (Load::new(&rig), rig.pid());
    load.during(|counter| {
        for _ in 0..2 {
            Process::new(pid).signal(Signal::STOP);
            std::thread::sleep(Duration::from_millis(2500));
            Process::new(pid).signal(Signal::CONT);
            counter.wait_for_syncs(10);
        }
    });
    for backend in rig.status()["backends"].as_array().unwrap() {
        assert_eq!(backend["io_errors"], 0, "{backend}");
    }
    rig.prove_without([0, 1]);
    load.check();
}

/// Holds no backend, and never returns from `inspect`.
#[derive(Default)]
struct HungSite {
    looks: AtomicU32,
}

impl Site for HungSite {
    fn name(&self) -> &OsStr {
        OsStr::new("/hung")
    }

    fn inspect(&self) -> Result<Found, BackendError> {
        self.looks.fetch_add(1, Ordering::Relaxed);
        loop {
            std::thread::park();
        }
    }

    fn open(&self) -> Result<Arc<dyn Backend>, BackendError> {
        Err(BackendError::Missing)
    }

    fn format(&self, _: &Label, _: &Start) -> Result<Arc<dyn Backend>, BackendError> {
        Err(BackendError::Missing)
    }
}

#[test]
fn a_site_that_hangs_costs_one_thread() {
    let rig = on_one_disk(6);
    rig.unmount();
    let hung = Arc::new(HungSite::default());
    let mut sites = rig.sites();
    sites[0] = hung.clone();
    let mut options = OpenOptions::default();
    options.timeout = Duration::from_secs(2);
    let pool = Pool::open(&sites, &options).unwrap();
    for _ in 0..3 {
        pool.scrub(&Control::default()).unwrap();
    }
    pool.close().unwrap();
    assert_eq!(hung.looks.load(Ordering::Relaxed), 1);
}
