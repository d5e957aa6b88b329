//! Drives that are slow, and any number of them that pause or vanish and then come back.
//!
//! None of this harms a drive. So a pause that ends within the pool's `wait` causes no error, and
//! after any other the pool goes on by itself, with every write that it had accepted.

use std::time::Duration;

use mubfs::fs::FsError;
use mubfs::pool::{Access, BackendState, State};

use crate::machine::{Absence, Interruption, Phase};
use crate::observing::observe;
use crate::rig::{Rig, TIMEOUT, WAIT};
use crate::run::{Outcome, Run};

impl Rig {
    pub fn interrupt(&self, drive: usize, after_calls: u32, absence: Absence, span: Duration) {
        log::info!("drive {drive}: {absence:?} for {span:?} after {after_calls} calls");
        self.drive(drive).interruption = Some(Interruption {
            after_calls,
            absence,
            span,
        });
    }

    /// Lets every pause run out, brings back what has vanished, and tends until the pool runs.
    pub fn end_interruptions(&self) {
        let clock = self.machine().clock.clone();
        for drive in &self.drives {
            let paused = self.drive(*drive).paused.take();
            clock.pass(paused.map_or(Duration::ZERO, |(_, end)| {
                end.saturating_sub(clock.elapsed())
            }));
            self.drive(*drive).interruption = None;
            self.machine().calm(*drive);
        }
        let runs = (0..100).any(|_| {
            clock.pass(Duration::from_secs(1));
            self.mounted.is_none() || self.machine().crashed || self.pool().tend().is_ok()
        });
        assert!(runs, "the pool does not resume: {:?}", self.pool().status());
    }

    /// Checks that nothing was lost of the first `accepted` states, and forgets those not reached.
    fn verify_accepted(&mut self, accepted: usize) {
        let found = observe(self.filesystem()).expect("the tree can be read");
        assert!(found.is_readable(), "some pages cannot be read");
        let first = (accepted - 1).min(self.history.0.len() - 1);
        let reached = *self.history.matches(first, &found).last().unwrap();
        self.history.0.truncate(reached + 1);
    }

    /// Checks that any k of the drives that are online hold what was synced.
    fn verify_on_online_drives(&mut self) {
        let is_online = |drive: &usize| self.state_of(*drive) == BackendState::Online;
        let online: Vec<_> = self.drives.iter().copied().filter(is_online).collect();
        // Each array of a reshape may get by on drives that the other has lost.
        if online.len() < self.layout.needed() && self.pool().status().reshape.is_some() {
            return;
        }
        let drives = self.rng.choose_multiple(online, self.layout.needed());
        let mut copy = self.copy();
        let mounted = copy.mount_only(&drives, Access::ReadOnly);
        mounted.expect("any k drives that are online mount");
        copy.verify_recovered();
    }
}

impl Run {
    /// Makes some drives slow, and the others quick. A slow drive is as sound as any.
    pub fn change_speeds(&mut self) -> Outcome {
        let odds = self.rig.rng.u32(1..6);
        for drive in self.rig.drives.clone() {
            let delay = Duration::from_millis([10, 60, 120][self.rig.rng.usize(..3)]);
            let delay = if self.one_in(odds) {
                delay
            } else {
                Duration::ZERO
            };
            log::info!("drive {drive} takes {delay:?} a call");
            self.rig.drive(drive).delay = delay;
        }
        Ok(())
    }

    /// On a whole pool: a few rounds in which drives stop at points of their own, under load.
    pub fn interruptions(&mut self) -> Outcome {
        self.restore_fully();
        (self.rig.machine().drives.iter_mut()).for_each(|drive| drive.delay = Duration::ZERO);
        let survives = (0..self.rig.rng.u32(1..4)).all(|_| self.round_of_interruptions());
        if !survives {
            self.rig.count("crash around an outage");
            self.crash();
            self.rig.end_interruptions();
            let mounted = self.rig.mount(Access::ReadWrite);
            mounted.expect("the pool mounts once its drives are back");
            self.rig.verify_recovered();
        }
        self.harmed.extend(self.rig.drives.clone());
        self.restore_fully();
        Ok(())
    }

    /// Sets some drives to pause or vanish soon. Returns whether every operation has to succeed even so.
    pub fn arm_interruptions(&mut self) -> bool {
        let (columns, rng) = (self.rig.layout.columns, &mut self.rig.rng);
        let count = rng.usize(1..=2 * columns).min(columns);
        let drives = rng.choose_multiple(self.rig.drives.clone(), count);
        let (kind, first, spread) = (rng.u32(..8), rng.u32(..24), [1, 1, 4, 32][rng.usize(..4)]);
        // An array that was idle through a reset, or waited for other drives meanwhile, finds its drive
        // gone, and does not wait for that. A pool whose drives are not all up to date may not spare it.
        let backends = self.rig.pool().status().backends;
        let is_whole = backends.iter().all(|own| own.state == BackendState::Online);
        let minds_reset = self.transit.is_some() || !is_whole;
        let mut is_gone_for_one = false;
        for drive in drives {
            let rng = &mut self.rig.rng;
            let pause = [Absence::Hang, Absence::Freeze, Absence::Reset][rng.usize(..3)];
            is_gone_for_one |= kind > 0 && pause == Absence::Reset && minds_reset;
            let (absence, span) = match kind {
                0 => (Absence::Hang, TIMEOUT / 2),
                1..=4 => (pause, TIMEOUT * rng.u32(2..16)),
                5 => (pause, 2 * WAIT),
                _ => (Absence::Vanish, Duration::ZERO),
            };
            let after_calls = first + rng.u32(..spread);
            self.rig.interrupt(drive, after_calls, absence, span);
        }
        kind <= 4 && !is_gone_for_one
    }

    /// False if the machine has crashed.
    fn round_of_interruptions(&mut self) -> bool {
        let must_succeed = self.arm_interruptions();
        if self.one_in(5) {
            let phases = [Phase::Recovery, Phase::Membership, Phase::Commit];
            let (phase, changes) = (self.rig.rng.choice(phases), self.rig.rng.u32(..40));
            self.rig.set_trap(phase, "", changes);
        }
        let (mut accepted, mut outcome) = (0, Ok(()));
        for _ in 0..self.rig.rng.u32(2..16) {
            accepted = self.rig.history.0.len();
            outcome = self.step_among_interruptions();
            match outcome {
                Ok(()) | Err(FsError::Full) => (accepted, outcome) = (usize::MAX, Ok(())),
                Err(_) => break,
            }
        }
        if self.rig.machine().crashed {
            return false;
        }
        let status = self.rig.pool().status();
        if let Err(error) = &outcome {
            assert!(!must_succeed, "a pause within the wait gave: {error}");
            self.rig.count("error in an outage");
        }
        if status.state == State::Failed {
            assert!(status.resumable, "an outage stopped the pool for good");
            self.rig.count("resumed after an outage");
        }
        self.rig.end_interruptions();
        if self.rig.machine().crashed {
            return false;
        }
        self.rig.machine().trap = None;
        self.rig.verify_accepted(accepted);
        self.rig.sync().expect("the pool commits after an outage");
        self.follow_reshape();
        self.rig.verify_on_online_drives();
        true
    }

    /// Background work may fail in an outage, but a user's operations must wait for its end.
    fn step_among_interruptions(&mut self) -> Outcome {
        self.try_to_move();
        match self.rig.rng.u32(..12) {
            0 => drop(self.tend()),
            1 => drop(self.rig.scrub()),
            2 => (0..self.rig.layout.columns).for_each(|column| {
                let _ = (self.rig.pool().fold(column), self.rig.pool().sweep(column));
            }),
            3 => {
                let found = observe(self.rig.filesystem())?;
                (self.rig.history).matches(self.rig.history.0.len() - 1, &found);
                // With some of its k drives behind, a pool in an outage still reads what it can.
                let status = self.rig.pool().status();
                let is_excused = status.state == State::Failed && !status.waiting;
                assert!(
                    found.is_readable() || is_excused,
                    "some pages cannot be read"
                );
            }
            4..=7 => return self.rig.sync(),
            _ => return self.rig.operate(),
        }
        Ok(())
    }
}
