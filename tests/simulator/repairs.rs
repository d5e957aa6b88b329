//! What an operator does about harmed drives: rebuilding, replacing and scrubbing.

use mubfs::pool::{BackendState, BackendStatus, PoolError, RebuildOptions, State};

use crate::run::{Outcome, Run};
use crate::spy;

impl Run {
    fn is_in_use(&self, drive: usize) -> bool {
        let state = self.rig.status_of(drive).map(|status| status.state);
        matches!(state, Some(BackendState::Online | BackendState::Rebuilding))
    }

    /// Rebuilds onto a wrecked drive, often leaving most of the work to go on under load.
    pub fn rebuild(&mut self) -> Outcome {
        self.tend()?;
        if self.rig.machine().crashed {
            return Ok(());
        }
        // A replacement can end in a reshape's new array only. Each of its drives then has a seat of its own.
        let is_leaving = |drive: &usize| self.rig.status_of(*drive).is_some_and(|own| own.leaving);
        // If both drives of a replacement are wrecked, their column is rebuilt on one of them.
        let is_gone = |drive: &usize| self.wrecked.contains(drive) && !self.is_in_use(*drive);
        let heir = self
            .twins
            .first()
            .filter(|_| self.twins.iter().all(is_gone));
        let has_own_seat = |drive| {
            !self.twins.contains(&drive)
                || self.twins.iter().any(is_leaving)
                || heir == Some(&drive)
        };
        let is_lost = |drive: &usize| !self.is_in_use(*drive) && has_own_seat(*drive);
        let lost: Vec<_> = self.wrecked.iter().copied().filter(is_lost).collect();
        if lost.is_empty() {
            return Ok(());
        }
        for drive in &lost {
            self.rig.machine().calm(*drive);
            self.wipe(*drive);
        }
        let options = self.rig.rebuild_options(&lost);
        self.maybe_interrupt(&options);
        self.arm_trap_in_repair();
        match self.rig.pool().rebuild(&options) {
            Ok(_) => {
                self.rig.count("rebuild");
                lost.into_iter().for_each(|drive| self.forgive(drive));
                Ok(())
            }
            Err(error) => self.excuse_unfinished(error),
        }
    }

    fn maybe_interrupt(&mut self, options: &RebuildOptions) {
        if self.rig.rng.bool() {
            self.rig.machine().cancel_on_join = options.control.cancel.clone();
        }
    }

    fn excuse_unfinished(&self, error: PoolError) -> Outcome {
        match error {
            PoolError::Interrupted => self.rig.count("rebuild under load"),
            // The rebuild also reports on other drives that were catching up.
            PoolError::Refused(reason)
                if self.harmed.iter().any(|drive| {
                    reason.contains(&format!(
                        "rebuild of {} failed",
                        spy::path(*drive).display()
                    ))
                }) => {}
            PoolError::TargetTooSmall { .. } | PoolError::NoRoomForBothShapes { .. }
                if self.is_small && self.transit.is_some() => {}
            PoolError::ReplacementUnfinished { .. }
                if self.twins.iter().any(|drive| self.harmed.contains(drive)) => {}
            error => return self.excuse_harmed(Err(error)),
        }
        Ok(())
    }

    /// Starts replacing a working drive by a new one.
    pub fn replace(&mut self) -> Outcome {
        let old = self.rig.rng.choice(self.sound_drives());
        let old = old.filter(|old| self.rig.status_of(*old).is_some_and(|own| !own.leaving));
        let Some(old) = old.filter(|_| self.twins.is_empty()) else {
            return Ok(());
        };
        let total_pages = self.rig.drive(old).total_pages;
        let new = self.rig.add_drive(total_pages);
        self.twins.extend([old, new]);
        let mut options = self.rig.rebuild_options(&[new]);
        log::info!("  in place of drive {old}");
        options.replace = vec![spy::path(old)];
        self.maybe_interrupt(&options);
        self.arm_trap_in_repair();
        match self.rig.pool().rebuild(&options) {
            Ok(_) => self.rig.count("replacement"),
            Err(error) => return self.excuse_unfinished(error),
        }
        assert!(self.is_in_use(new) && self.rig.status_of(old).is_none());
        Ok(())
    }

    /// Stops counting a drive as harmed.
    pub fn forgive(&mut self, drive: usize) {
        self.harmed.remove(&drive);
        self.silently_harmed.remove(&drive);
        self.wrecked.remove(&drive);
        self.liars.remove(&drive);
        self.restored.insert(drive);
    }

    /// Ends all troubles, rebuilds what cannot come back by itself, and scrubs.
    pub fn restore(&mut self) -> Outcome {
        log::info!("restore {:?}", self.harmed);
        for drive in &self.harmed {
            self.rig.machine().calm(*drive);
        }
        self.bring_online()?;
        if self.is_small && self.transit.is_some() {
            // A lost drive may lack the room for both of its columns.
            self.rig.tend_to_the_end()?;
            self.finish_reshape()?;
        }
        self.follow_reshape();
        // The first scrub may be what finds a drive's files deleted, and faults it.
        for _attempt in 0..2 {
            self.rig.tend_to_the_end()?;
            self.drop_unseated_twins();
            self.rebuild()?;
            let repaired_bytes = self.rig.scrub()?;
            if repaired_bytes > 0 {
                self.rig.count("scrub that repaired");
            }
            if self.rig.drives.iter().all(|drive| self.is_in_use(*drive)) {
                break;
            }
        }
        let is_unfinished = |own: &BackendStatus| own.state == BackendState::Stale;
        if self.transit.is_some() && self.rig.pool().status().backends.iter().any(is_unfinished) {
            // A replacement that was interrupted before it came to the old array.
            self.rig.pool().rebuild(&RebuildOptions::default())?;
        }
        let status = self.rig.pool().status();
        if self.rig.machine().crashed {
            return Ok(());
        }
        let is_whole = status.state == State::Healthy;
        assert!(is_whole, "a scrub left the pool as {status:?}");
        assert_eq!(self.rig.pool().damaged(), [], "a scrub listed lost pages");
        for drive in self.harmed.clone() {
            self.forgive(drive);
        }
        Ok(())
    }

    /// Once a replacement has ended, one way or the other, takes out the drive that is left over.
    fn drop_unseated_twins(&mut self) {
        let unseated = |drive: &usize| self.rig.status_of(*drive).is_none();
        let Some(drive) = self.twins.iter().copied().find(unseated) else {
            return;
        };
        self.rig.drives.retain(|other| *other != drive);
        self.rig.drive(drive).presence = crate::machine::Presence::Moved;
        self.forgive(drive);
        self.restored.append(&mut self.twins);
    }

    /// Leaves the pool mounted and whole, with no crash armed.
    pub fn restore_fully(&mut self) {
        self.boot();
        self.rig.machine().trap = None;
        self.may_crash = false;
        self.restore().expect("the pool is restored");
        self.may_crash = true;
    }
}
