//! What an operator does about disks: taking one offline and back, and keeping a spare.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

use mubfs::fs::FsError;
use mubfs::pool::{Access, BackendState, Control, PoolError, Resolver};

use crate::rig::LARGE_PAGES;
use crate::run::{Outcome, Run};
use crate::spy;

const SPARE_WAIT: Duration = Duration::from_secs(600);

impl Run {
    /// An offline drive counts as harmed, since the pool has to do without it.
    pub fn take_offline(&mut self) -> Outcome {
        let drive = match self.harmed.len() < self.rig.layout.parity {
            true => self.rig.rng.choice(&self.rig.drives),
            false => self.rig.rng.choice(&self.harmed),
        };
        let drive = *drive.unwrap();
        log::info!("take drive {drive} offline");
        self.harmed.insert(drive);
        self.rig.sync()?;
        self.arm_trap_in_repair();
        match self.rig.pool().take_offline(&spy::path(drive)) {
            Ok(()) if self.rig.machine().crashed => {}
            Ok(()) => {
                assert!(
                    self.rig.drive(drive).locked.is_empty(),
                    "its files are open"
                );
                let changes = self.rig.drive(drive).changes;
                self.offline.insert(drive, changes);
                self.rig.count("taken offline");
            }
            Err(PoolError::Refused(_)) if self.transit.is_some() || self.twins.contains(&drive) => {
            }
            // A crash can leave damage on record that was healed since.
            Err(PoolError::Refused(_)) if self.knows_of_damage() => self.rig.count("kept online"),
            Err(PoolError::NotInPool { .. }) if self.twins.contains(&drive) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    fn knows_of_damage(&self) -> bool {
        let mut backends = self.rig.pool().status().backends.into_iter();
        backends.any(|own| own.state == BackendState::Online && own.reason.is_some())
    }

    /// Once a drive is offline, it stays so over any crash, and nothing is written to it.
    pub fn check_offline_drives(&mut self) {
        // A reshape may do without it, and so may the end of a replacement.
        self.offline.retain(|drive, _| {
            self.transit.is_none() && self.rig.drives.contains(drive) && !self.twins.contains(drive)
        });
        for (drive, changes) in &self.offline {
            let status = self.rig.status_of(*drive).expect("it has a seat");
            assert!(
                status.offline && status.state == BackendState::Missing,
                "{status:?}"
            );
            assert_eq!(
                self.rig.drive(*drive).changes,
                *changes,
                "drive {drive} was written to"
            );
        }
    }

    /// Asks for every offline drive back. One that is away or wrecked stays offline.
    pub fn bring_online(&mut self) -> Outcome {
        for drive in self.rig.drives.clone() {
            if self.rig.status_of(drive).is_some_and(|own| own.offline) {
                log::info!("bring drive {drive} online");
                self.offline.remove(&drive);
                self.rig.sync()?;
                self.arm_trap_in_repair();
                let site = spy::site(&self.rig.machine, drive);
                match self.rig.pool().bring_online(&site, &Control::default()) {
                    Ok(()) => self.rig.count("brought online"),
                    Err(PoolError::Refused(_)) => self.rig.count("not ready to come online"),
                    Err(error) => self.excuse_harmed(Err(error))?,
                }
            }
        }
        Ok(())
    }

    /// Sets a spare, loses a drive, and lets the wait run out. The spare has sometimes lost its label by then.
    pub fn use_spare(&mut self) -> Outcome {
        self.restore_fully();
        self.rig.sync()?;
        let mut staying = self.sound_drives();
        staying.retain(|drive| self.rig.status_of(*drive).is_some_and(|own| !own.leaving));
        let Some(lost) = self
            .rig
            .rng
            .choice(staying)
            .filter(|_| self.twins.is_empty())
        else {
            return Ok(());
        };
        let total_pages = self.rig.drive(lost).total_pages;
        let spare = self.rig.add_drive(total_pages);
        log::info!("drive {spare} is a spare, and drive {lost} is lost");
        self.twins.extend([lost, spare]);
        let (pool, resolver) = (self.rig.filesystem().pool().clone(), self.resolver());
        pool.set_spares(&self.rig.sites(&[spare]), &*resolver)?;
        pool.use_spares(resolver.clone(), SPARE_WAIT);
        // As on a mount, the job sees the pool whole before the loss.
        self.tick()?;
        let has_label = !self.one_in(4);
        if !has_label {
            self.rig.wipe(spare);
        }
        self.harmed.insert(lost);
        self.take_away(lost);
        let outcome = self.await_takeover(spare, has_label);
        if !self.rig.machine().crashed {
            pool.set_spares(&[], &*resolver)?;
        }
        outcome
    }

    fn await_takeover(&mut self, spare: usize, has_label: bool) -> Outcome {
        let changes = self.rig.drive(spare).changes;
        let clock = self.rig.machine().clock.clone();
        let start = clock.elapsed();
        for _ in 0..2 {
            let outcome = self.tick();
            // Slow drives take time too.
            if clock.elapsed() - start >= SPARE_WAIT {
                break;
            }
            outcome?;
            assert_eq!(self.rig.drive(spare).changes, changes, "it was taken early");
            clock.pass(SPARE_WAIT * 2 / 3);
        }
        self.rig.operate()?;
        self.rig.sync()?;
        clock.pass(SPARE_WAIT);
        self.arm_trap_in_repair();
        if self.transit.is_some() {
            self.rig.count("spare during a reshape");
        }
        let outcome = self.tick();
        if self.rig.machine().crashed {
            self.rig.count("crash in a takeover");
            return Ok(());
        }
        self.rig.machine().trap = None;
        match outcome {
            Err(FsError::Pool(PoolError::Refused(cause))) if !has_label => {
                assert!(cause.contains("lost its label"), "{cause}");
                assert_eq!(self.rig.drive(spare).changes, changes, "it was taken");
                self.rig.count("spare without its label");
            }
            // A small drive may lack the room for both of its columns, or the move the room to go on.
            Err(_) if self.is_small && self.transit.is_some() => {}
            outcome => {
                outcome?;
                let state = self.rig.status_of(spare).map(|own| own.state);
                assert_eq!(state, has_label.then_some(BackendState::Online));
                self.rig.count("spare used");
            }
        }
        Ok(())
    }

    /// Unlike `work_in_background`, this keeps a spare that has no seat yet when a reshape ends.
    fn tick(&mut self) -> Outcome {
        match self.rig.filesystem().tend() {
            Err(FsError::Pool(PoolError::Unmovable)) if self.has_tried_to_move => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    fn resolver(&self) -> Arc<Resolver> {
        let machine = self.rig.machine.clone();
        Arc::new(move |name: &OsStr| {
            let count = machine.lock().drives.len();
            let drive = (0..count).find(|drive| spy::path(*drive) == name)?;
            Some(spy::site(&machine, drive))
        })
    }
}

#[test]
fn the_wait_for_a_spare_starts_anew_after_an_outage() {
    let mut run = Run::new(0, false, None);
    run.rig.mount(Access::ReadWrite).unwrap();
    let (drives, spare) = (run.rig.drives.clone(), run.rig.add_drive(LARGE_PAGES));
    let (pool, clock) = (
        run.rig.filesystem().pool().clone(),
        run.rig.machine().clock.clone(),
    );
    pool.set_spares(&run.rig.sites(&[spare]), &|_| None)
        .unwrap();
    pool.use_spares(run.resolver(), SPARE_WAIT);
    for drive in &drives[..3] {
        run.take_away(*drive);
        let _ = run.tick();
    }
    assert!(pool.check().is_err());
    clock.pass(2 * SPARE_WAIT);
    (drives[1..3].iter()).for_each(|drive| run.rig.machine().calm(*drive));
    (0..3).for_each(|_| drop(run.tick()));
    pool.check().unwrap();
    assert!(run.rig.status_of(spare).is_none());
    clock.pass(SPARE_WAIT);
    run.tick().unwrap();
    assert!(run.rig.status_of(spare).is_some());
}
