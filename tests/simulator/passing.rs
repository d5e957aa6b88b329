//! Read errors that pass, on any number of drives. They harm no disk, so nothing may be lost.

use std::sync::Arc;

use kit::PAGE;
use mubfs::fs::{FileKind, FsError};
use mubfs::pool::{Access, Page, State};

use crate::observing::observe;
use crate::rig::Rig;
use crate::run::{Outcome, Run};

impl Rig {
    /// Corrects the model after a sync has reported a write as lost. Some of the blocks that the write
    /// changed keep their old contents, and the others have the new.
    pub fn undo_lost_pages(&mut self) {
        let (old, mut new) = (self.history.0[0].clone(), self.history.latest().clone());
        for (file, node) in &mut new.nodes {
            let old_pages = old.nodes.get(file).map_or(&[][..], |own| &own.pages);
            for (number, old_page) in old_pages.iter().enumerate().take(node.pages.len()) {
                let is_written = |page: &Page| {
                    let found = (self.filesystem()).read(*file, number as u64 * PAGE, page.len());
                    found.is_ok_and(|found| page.starts_with(&found))
                };
                let page = &node.pages[number];
                if page != old_page && !page.as_ref().is_some_and(is_written) {
                    Arc::make_mut(node).pages[number] = old_page.clone();
                }
            }
        }
        self.history.0 = vec![new];
    }

    pub fn overwrite_a_page(&mut self) -> Outcome {
        let tree = self.history.latest();
        let mut files = tree.inodes(FileKind::File);
        files.retain(|file| tree.nodes[file].size_bytes >= PAGE);
        let Some(file) = self.rng.choice(files) else {
            return Ok(());
        };
        let start = self.rng.u64(..tree.nodes[&file].size_bytes / PAGE) * PAGE;
        self.write(file, start..start + PAGE)
    }
}

impl Run {
    fn start_read_errors(&mut self, prefixes: &[&'static str]) {
        let count = self.rig.rng.usize(1..=self.rig.drives.len());
        for drive in self.rig.rng.choose_multiple(self.rig.drives.clone(), count) {
            let prefix = self.rig.rng.choice(prefixes).copied();
            let errors = prefix.zip(self.rig.rng.choice([1, 1, 2, 4, 16]));
            log::info!("read errors on drive {drive}: {errors:?}");
            self.rig.drive(drive).read_errors = errors;
        }
    }

    fn end_read_errors(&self) {
        log::info!("the read errors pass");
        (self.rig.machine().drives.iter_mut()).for_each(|drive| drive.read_errors = None);
    }

    /// Folds, sweeps, upkeep or reads, which may fail in any way as long as the bytes stay right.
    fn meet_read_errors(&mut self) {
        self.try_to_move();
        match self.rig.rng.u32(..5) {
            0 => drop(self.tend()),
            2 => (0..self.rig.layout.columns).for_each(|c| drop(self.rig.pool().sweep(c))),
            1 => {
                if let Ok(found) = observe(self.rig.filesystem()) {
                    self.rig.history.matches(0, &found);
                }
            }
            _ => (0..self.rig.layout.columns).for_each(|column| drop(self.rig.pool().fold(column))),
        }
    }

    /// On a whole pool: bursts of errors in any file, with writes, crashes and mounts among them.
    pub fn read_errors_under_load(&mut self) -> Outcome {
        self.restore_fully();
        for _ in 0..self.rig.rng.u32(1..4) {
            let operations = self.rig.rng.u32(..6);
            if !self.work_until_error(operations) || self.rig.sync().is_err() {
                break;
            }
            self.start_read_errors(&[
                "segment", "segment", "segment", "parity", "log", "metadata", "",
            ]);
            let is_mounted = (0..self.rig.rng.u32(1..6)).all(|_| self.step_among_read_errors());
            self.end_read_errors();
            if !is_mounted {
                break;
            }
        }
        let is_running = |run: &Run| run.rig.pool().status().state != State::Failed;
        if self.rig.mounted.is_none() || !is_running(self) || self.rig.sync().is_err() {
            self.crash();
            let mounted = self.rig.mount(Access::ReadWrite);
            mounted.expect("the pool mounts once the read errors have passed");
        }
        self.rig.catch_up();
        self.rig.verify_recovered();
        self.rig.count("read errors under load");
        self.harmed.extend(self.rig.drives.clone());
        self.restore_fully();
        Ok(())
    }

    /// False if the pool can no longer be used.
    fn step_among_read_errors(&mut self) -> bool {
        match self.rig.rng.u32(..8) {
            0 => self.crash(),
            1 => {
                self.rig.stop_in_all_folds(0..24);
                self.crash();
            }
            2 => return self.overwrite_a_page().is_ok(),
            3 => drop(self.rig.scrub()),
            _ => self.meet_read_errors(),
        }
        // Where k is at most half of the drives, the readable half could mount alone and diverge.
        if self.rig.mounted.is_none() && self.may_split() {
            return false;
        }
        self.rig.mounted.is_some() || self.rig.mount(Access::ReadWrite).is_ok()
    }

    /// The write may be refused, or be reported lost. The page then stays as it was.
    fn overwrite_a_page(&mut self) -> Outcome {
        self.rig.overwrite_a_page()?;
        match self.rig.sync() {
            Err(FsError::WriteLost) => self.rig.forget_unsynced(),
            other => other?,
        }
        Ok(())
    }

    /// Beside up to r harmed drives, so that no cell can be spared: errors in the segments and
    /// the parity runs.
    pub fn read_errors_beside_faults(&mut self) -> Outcome {
        self.rig.machine().trap = None;
        self.rig.sync()?;
        self.start_read_errors(&["segment", "segment", "parity"]);
        (0..self.rig.rng.u32(1..5)).for_each(|_| self.meet_read_errors());
        self.end_read_errors();
        if self.rig.pool().status().state == State::Failed {
            self.crash();
            let mounted = self.rig.mount(Access::ReadWrite);
            mounted.expect("the pool mounts once the read errors have passed");
        }
        // With no clock to slow its retries, a harmed drive may leave and return for ever.
        let has_stopped = (0..100)
            .map(|_| self.rig.pool().tend())
            .find(|more| !matches!(more, Ok(true)))
            .is_some_and(|end| end.is_err());
        if has_stopped {
            // It failed before one that the read errors had put out was back.
            assert!(!self.harmed.is_empty());
            self.crash();
            (self.harmed.iter()).for_each(|drive| self.rig.drive(*drive).flaky = None);
            self.rig.mount(Access::ReadWrite).unwrap();
        }
        self.rig.verify();
        self.rig.count("read errors beside faults");
        self.harmed.extend(self.sound_drives());
        self.restore_fully();
        Ok(())
    }
}
