//! Bad sectors in random runs. Unlike other harm, one must not cost its drive's place in the pool.

use mubfs::pool::{Access, BackendState};

use crate::machine::kind_of;
use crate::run::{Outcome, Run};

impl Run {
    /// Picks a sector that is not all zeros in one of a drive's files, and makes it bad.
    pub fn spoil_any_sector(&mut self, drive: usize) {
        let (mut machine, rng) = (self.rig.machine.lock(), &mut self.rig.rng);
        let own = &mut machine.drives[drive];
        let prefix = ["segment", "segment", "log", "parity", ""][rng.usize(..5)];
        let Some(name) = rng.choice(own.volume.names(prefix)) else {
            return;
        };
        let sectors = own.volume.file(&name).written_sectors();
        // Headers and entries come first, and are the pages that are written in parts.
        let reach = [sectors.len().min(4), sectors.len()][rng.usize(..2)];
        if let Some(offset) = rng.choice(&sectors[..reach]) {
            log::info!("  drive {drive}: byte {offset} of {name}");
            own.bad_sector = Some((name.clone(), *offset));
            machine.count(format!("bad sector in {}", kind_of(&name)));
        }
    }

    /// On a whole pool: a bad sector on each of r drives, with work, upkeep and crashes after it.
    pub fn bad_sectors_under_load(&mut self) -> Outcome {
        self.restore_fully();
        if self.transit.is_some() {
            return Ok(());
        }
        let operations = self.rig.rng.u32(..6);
        self.work(operations)?;
        let (drives, count) = (self.rig.drives.clone(), self.rig.layout.parity);
        let drives = self.rig.rng.choose_multiple(drives, count);
        let errors = |run: &Run, drive: usize| run.rig.status_of(drive).unwrap().io_errors;
        let mut before = Vec::from_iter(drives.iter().map(|drive| errors(self, *drive)));
        for drive in &drives {
            self.spoil_any_sector(*drive);
            self.harmed.insert(*drive);
            self.silently_harmed.insert(*drive);
        }
        for _ in 0..self.rig.rng.u32(1..12) {
            if !self.step_among_bad_sectors()? {
                self.rig.mount(Access::ReadWrite)?;
                self.rig.verify_recovered();
                before.fill(0);
            }
            for (drive, before) in drives.iter().zip(&before) {
                let status = self.rig.status_of(*drive).unwrap();
                let is_in_use = status.state != BackendState::Faulted;
                assert!(is_in_use && status.io_errors == *before, "{status:?}");
            }
        }
        // This also checks that a scrub restores them while the sectors are still bad.
        self.rig.scrub()?;
        self.rig.catch_up();
        assert_eq!(self.rig.scrub()?, 0, "a second scrub found damage");
        self.rig.verify();
        self.rig.count("bad sectors under load");
        self.restore_fully();
        Ok(())
    }

    fn work(&mut self, operations: u32) -> Outcome {
        (0..operations).try_for_each(|_| self.rig.operate().and_then(|()| self.rig.sync()))
    }

    /// False if the pool is no longer mounted.
    fn step_among_bad_sectors(&mut self) -> Result<bool, mubfs::fs::FsError> {
        let mut columns = 0..self.rig.layout.columns;
        match self.rig.rng.u32(..10) {
            0 => self.crash(),
            1 => {
                self.rig.stop_in_all_folds(0..24);
                self.crash();
            }
            2 => self.rig.unmount()?,
            3 => self.tend()?,
            4 => self.rig.verify(),
            5 => columns.try_for_each(|column| self.rig.pool().sweep(column).map(drop))?,
            6 => columns.try_for_each(|column| self.rig.pool().fold(column))?,
            _ => self.work(6)?,
        }
        Ok(self.rig.mounted.is_some())
    }
}
