//! Reshaping onto and off the rig's disks, which go by their numbers.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::Rig;
use crate::{Outcome, Running, run, start, wait_until};

/// The disks to add, those to remove, and further flags.
pub type Change<'a> = (&'a [usize], &'a [usize], &'a [&'a str]);

/// Lifts the rate limit of the reshape under way, and waits for its end.
pub const HURRY: Change = (&[], &[], &["--rate", "1T"]);

impl Rig {
    pub fn backend_on(&self, disk: usize) -> PathBuf {
        self.disks[disk].backend()
    }

    pub fn reshape_command(&self, (add, remove, flags): Change) -> Command {
        let mut command = self.command("reshape", flags);
        for (flag, disks) in [("--add", add), ("--remove", remove)] {
            for disk in disks {
                command.arg(flag).arg(self.backend_on(*disk));
            }
        }
        match self.is_mounted() {
            true => command.arg(&self.mountpoint),
            false => command.args(&self.backends),
        };
        command
    }

    /// Runs `mubfs reshape`. If that succeeds, later commands are given the new set of backends.
    pub fn reshape(&mut self, change @ (add, remove, flags): Change) -> Outcome {
        let outcome = run(&mut self.reshape_command(change));
        if outcome.code == 0 && !flags.contains(&"--dry-run") {
            self.name_disks(add, remove);
        }
        outcome
    }

    /// Adds the backends on some disks to those that commands are given, and drops others.
    pub fn name_disks(&mut self, add: &[usize], remove: &[usize]) {
        let paths =
            |disks: &[usize]| Vec::from_iter(disks.iter().map(|disk| self.backend_on(*disk)));
        let (added, removed) = (paths(add), paths(remove));
        (self.backends).retain(|path| !added.contains(path) && !removed.contains(path));
        self.backends.extend(added);
    }

    /// Starts a slow reshape of the mounted pool, and returns once some data has moved.
    pub fn begin(&mut self, (add, remove, flags): Change) -> Running {
        let flags = [flags, &["--rate", "512K"]].concat();
        let running = start(&mut self.reshape_command((add, remove, &flags)));
        wait_until("some data has moved", || {
            self.status()["progress"]["done_bytes"].as_u64() > Some(0)
        });
        self.name_disks(add, &[]);
        running
    }

    /// The names in a disk's backend directory.
    pub fn names_on(&self, disk: usize) -> Vec<String> {
        let entries = fs::read_dir(self.backend_on(disk)).into_iter().flatten();
        let mut names =
            Vec::from_iter(entries.map(|e| e.unwrap().file_name().into_string().unwrap()));
        names.sort();
        names
    }
}
