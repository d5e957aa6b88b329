//! Mounting, unmounting and killing.

use std::fs;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;

use super::Rig;
use crate::{Outcome, Process, TIMEOUT, run, wait_until};

/// A test whose daemon lasts this long must be stuck in the mount, which only a kill ends.
const LONGEST_LIFE: Duration = Duration::from_secs(480);

impl Rig {
    #[track_caller]
    pub fn mount(&self) -> Outcome {
        match self.options {
            "" => self.mount_with(&[]),
            options => self.mount_with(&["-o", options]),
        }
    }

    /// Mounts with these flags in place of `options`.
    #[track_caller]
    pub fn mount_with(&self, flags: &[&str]) -> Outcome {
        let outcome = self.try_mount(flags).succeeds();
        let daemon = self.daemon.lock().clone().unwrap();
        std::thread::spawn(move || {
            if !daemon.ends_within(LONGEST_LIFE) {
                daemon.signal(Signal::KILL);
            }
        });
        outcome
    }

    /// Mounts without naming the backends `absent`.
    #[track_caller]
    pub fn mount_without(&mut self, absent: &[usize], flags: &[&str]) {
        let all = self.backends.clone();
        let present = (0..all.len()).filter(|index| !absent.contains(index));
        self.backends = present.map(|index| all[index].clone()).collect();
        self.mount_with(flags);
        self.backends = all;
    }

    /// Runs `mubfs mount FLAGS...`. The daemon logs to `daemon.log`, which a failed test shows.
    pub fn try_mount(&self, flags: &[&str]) -> Outcome {
        let mut command = self.command("mount", &["-o", "log=daemon.log"]);
        let outcome = run(command
            .args(flags)
            .args(&self.backends)
            .arg(&self.mountpoint));
        if outcome.code == 0 {
            self.adopt_daemon();
        }
        outcome
    }

    /// Takes charge of a daemon that the test started in its own way.
    pub fn adopt_daemon(&self) {
        *self.daemon.lock() = Some(Process::new(self.pid()).into());
    }

    pub fn pid(&self) -> u32 {
        self.online("status", &["--json"]).json()["pid"]
            .as_u64()
            .unwrap() as u32
    }

    /// Unmounts, and tries again while the mount is busy: a child that another test has forked holds
    /// this test's open files until it calls `exec`.
    #[track_caller]
    pub fn unmount(&self) -> Outcome {
        let mut outcome = None;
        wait_until("the mount is not busy", || {
            let outcome = outcome.insert(self.online("unmount", &[]));
            !outcome.stderr.contains("it is busy")
        });
        outcome.unwrap().succeeds()
    }

    #[track_caller]
    pub fn remount(&self) {
        self.while_unmounted(|_| ());
    }

    /// Remounts, and has these `options` from then on.
    #[track_caller]
    pub fn remount_with(&mut self, options: &'static str) {
        self.options = options;
        self.remount();
    }

    #[track_caller]
    pub fn while_unmounted(&self, action: impl FnOnce(&Rig)) {
        self.unmount();
        action(self);
        self.mount();
    }

    /// Sends the daemon a signal, and waits until it has gone.
    pub fn signal(&self, signal: Signal) {
        let daemon = self.daemon.lock();
        let daemon = daemon.as_ref().expect("a daemon was started");
        daemon.signal(signal);
        assert!(
            daemon.ends_within(TIMEOUT),
            "the daemon outlives {signal:?}"
        );
    }

    /// `kill -9`. The dead mount stays until `mount` or `unmount`.
    pub fn kill(&self) {
        self.signal(Signal::KILL);
    }

    /// Kills the daemon and mounts again.
    #[track_caller]
    pub fn crash(&self) {
        self.kill();
        self.mount();
    }

    /// Also true for the mount of a daemon that was killed.
    pub fn is_mounted(&self) -> bool {
        use std::os::unix::ffi::OsStrExt;
        let escape = |&byte: &u8| match byte {
            b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
            _ => vec![byte],
        };
        let path: Vec<u8> = self
            .mountpoint
            .as_os_str()
            .as_bytes()
            .iter()
            .flat_map(escape)
            .collect();
        let table = fs::read("/proc/self/mountinfo").unwrap();
        table.split(|byte| *byte == b' ').any(|field| field == path)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if let Some(daemon) = self.daemon.get_mut() {
            daemon.signal(Signal::KILL);
            daemon.ends_within(Duration::from_secs(10));
        }
        if self.is_mounted() {
            let _ = Command::new("fusermount3")
                .arg("-uz")
                .arg(&self.mountpoint)
                .output();
        }
        if std::thread::panicking() {
            let log = fs::read_to_string(self.root.join("daemon.log")).unwrap_or_default();
            eprintln!("The daemon's log:\n{log}");
        }
    }
}
