//! One seed's run: work, background jobs, crashes and faults in random order, with at most r losses.
//!
//! A drive is *harmed* from its first fault until a scrub or rebuild has restored it. Nothing is
//! expected of a harmed drive, and everything of the pool and of the other drives.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hasher;
use std::ops::Range;

use fastrand::Rng;
use kit::PAGE;
use mubfs::fs::FsError;
use mubfs::pool::{Access, BackendState, State, plan};

use crate::keys::Keys;
use crate::local_index::LocalIndex;
use crate::machine::{Coverage, Phase};
use crate::observing::observe;
use crate::reshapes::Transit;
use crate::rig::{LARGE_PAGES, LAYOUTS, Rig, WIDE_LAYOUTS};
use crate::volume::Backup;

pub type Outcome = Result<(), FsError>;
type Action = fn(&mut Run) -> Outcome;

/// What can happen on a mounted pool, with its usual weight.
const ACTIONS: [(Action, u32); 25] = [
    (|run| run.rig.operate(), 40),
    (|run| run.rig.operate().and_then(|()| run.rig.sync()), 20),
    (|run| run.rig.sync(), 5),
    (Run::read, 2),
    (Run::fold, 8),
    (Run::scatter, 4),
    (Run::sweep, 3),
    (Run::squeeze, 2),
    (Run::work_in_background, 8),
    (Run::arm_trap, 8),
    (Run::crash_now, 1),
    (Run::crash_in_all_folds, 2),
    (|run| run.rig.unmount(), 1),
    (Run::back_up, 3),
    (Run::inject, 6),
    (Run::calm_one, 3),
    (Run::rebuild, 3),
    (Run::replace, 1),
    (Run::restore, 2),
    (Run::outage, 1),
    (Run::read_errors_under_load, 1),
    (Run::read_errors_beside_faults, 1),
    (Run::bad_sectors_under_load, 2),
    (Run::change_speeds, 1),
    (Run::interruptions, 2),
];

/// What can also happen in a run that reshapes.
const RESHAPING: [(Action, u32); 3] = [
    (Run::start_reshape, 20),
    (Run::move_on, 10),
    (Run::finish_reshape, 1),
];

/// What can also happen in a run that swaps drives.
const SWAPPING: [(Action, u32); 3] = [
    (Run::take_offline, 10),
    (Run::bring_online, 5),
    (Run::use_spare, 4),
];

/// What a run does besides the usual actions.
#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    Plain,
    Reshaping,
    /// Takes, deletes and rolls back snapshots. A third of these runs reshape too.
    Snapshots,
    /// Has a pool that is encrypted, from the start or by a reshape. Half of these runs take snapshots.
    Encrypted,
    /// Takes drives offline and back, and has spares take over. A third of these runs reshape too.
    Swapping,
}

pub struct Run {
    pub rig: Rig,
    pub harmed: BTreeSet<usize>,
    /// Harmed drives whose damage the pool need not have noticed.
    pub silently_harmed: BTreeSet<usize>,
    /// Harmed drives that may need a rebuild, having lost their superblocks.
    pub wrecked: BTreeSet<usize>,
    /// Drives that are replacing another, or being replaced, so that either may lose its seat.
    pub twins: BTreeSet<usize>,
    /// Drives restored since the pool was mounted, whose old errors it still counts.
    pub restored: BTreeSet<usize>,
    /// Drives that are known to be offline, with the number of changes to each by then.
    pub offline: BTreeMap<usize, u64>,
    pub backups: BTreeMap<usize, Vec<Backup>>,
    pub is_small: bool,
    /// Harmed drives that have lied about a write, or are about to.
    pub liars: BTreeSet<usize>,
    pub may_crash: bool,
    pub reshapes: bool,
    /// Set from the start of a reshape until it is known to have ended, one way or the other.
    pub transit: Option<Transit>,
    /// Whether a step of the reshape was taken among faults that may make pages unreadable.
    pub has_tried_to_move: bool,
}

/// Runs a seed, and returns what it exercised and a hash of its I/O. Panics if a check fails.
pub fn simulate(seed: u64, family: Family) -> (Coverage, u64) {
    let takes_snapshots =
        family == Family::Snapshots || (family == Family::Encrypted && seed / 11 % 2 == 1);
    let reshapes = match family {
        Family::Plain => false,
        Family::Reshaping => true,
        Family::Snapshots | Family::Swapping => seed / 9 % 3 == 1,
        Family::Encrypted => !(seed / 9).is_multiple_of(3),
    };
    let keys = (family == Family::Encrypted).then(|| Keys::new(seed, seed / 9 % 3 != 2));
    let mut run = Run::new(seed, reshapes, keys);
    run.rig.takes_snapshots = takes_snapshots;
    run.rig.streams = seed % 4 == 2;
    let forwards = seed % 7 < 3;
    run.rig.machine().links.is_on = forwards;
    if seed % 7 == 2 {
        run.rig.machine().links.unable = (0..40).step_by(3).collect();
    }
    // Leaving some actions out and favouring others reaches states that an even mix would not.
    let rng = &mut run.rig.rng;
    let weights = ACTIONS.map(|(_, weight)| weight * [0, 1, 1, 1, 3][rng.usize(..5)]);
    let choices = ACTIONS.iter().zip(weights).enumerate();
    let mut choices: Vec<_> = choices
        .flat_map(|(place, ((action, usual), weight))| {
            std::iter::repeat_n(*action, if place < 2 { *usual } else { weight } as usize)
        })
        .collect();
    for (action, weight) in RESHAPING.into_iter().filter(|_| reshapes) {
        choices.extend(std::iter::repeat_n(action, weight as usize));
    }
    choices.extend(
        [Run::roll_back as Action; 6]
            .into_iter()
            .filter(|_| takes_snapshots),
    );
    if takes_snapshots {
        choices.extend([Run::fill_with_metadata as Action; 4]);
    }
    choices.push(Run::empty_a_copy);
    if keys.is_some() {
        choices.extend([Run::change_key as Action; 4]);
        choices.extend([Run::repair_without_key as Action; 2]);
    }
    for (action, weight) in SWAPPING.into_iter().filter(|_| family == Family::Swapping) {
        choices.extend(std::iter::repeat_n(action, weight as usize));
    }
    if forwards {
        choices.extend([Run::change_links as Action; 6]);
    }
    for _ in 0..run.rig.rng.u32(20..120) {
        if seed % 5 == 1 && run.rig.mounted.is_none() {
            let drive = *run.rig.rng.choice(&run.rig.drives).unwrap();
            run.rig.drive(drive).volume.start_copying_on_write();
        }
        run.boot();
        let action = *run.rig.rng.choice(&choices).unwrap();
        let outcome = action(&mut run);
        run.conclude(outcome);
    }
    run.finish();
    let mut machine = run.rig.machine();
    let hash = machine.history.finish();
    (std::mem::take(&mut machine.coverage), hash)
}

impl Run {
    pub fn new(seed: u64, reshapes: bool, keys: Option<Keys>) -> Run {
        // Neighbouring seeds would otherwise start out alike.
        let hash = blake3::hash(&seed.to_le_bytes());
        let mut rng = Rng::with_seed(u64::from_le_bytes(hash.as_bytes().as_chunks().0[0]));
        let layout = match seed % 19 {
            7 => WIDE_LAYOUTS[(seed / 19 % WIDE_LAYOUTS.len() as u64) as usize],
            _ => LAYOUTS[(seed % LAYOUTS.len() as u64) as usize],
        };
        let mut options = layout.options();
        options.log_bytes = options.log_bytes.map(|bytes| bytes << (rng.u32(..4) / 3));
        options.group_stripes = Some(rng.u32(1..=4));
        options.segment_groups = Some(rng.u32(1..=4));
        let plan = plan(&vec![1 << 30; layout.columns], &options).unwrap();
        let column_pages = u64::from(plan.shape.block_bytes) / PAGE * layout.columns as u64;
        let group_pages =
            2 + u64::from(plan.shape.group_stripes) * column_pages.div_ceil(layout.needed() as u64);
        let (sizes, groups) = (rng.u32(..4), rng.u64(2..6));
        let mut size = |_| match sizes {
            0 => plan.overhead_bytes / PAGE + 24 + groups * group_pages,
            1 => plan.overhead_bytes / PAGE + 24 + rng.u64(2..20) * group_pages,
            _ => LARGE_PAGES,
        };
        let mut pages: Vec<_> = (0..layout.columns).map(&mut size).collect();
        if reshapes {
            let more_pages = rng.u64(..120);
            pages.iter_mut().for_each(|own| *own += more_pages);
        }
        log::info!("{:?} on drives of {pages:?} pages", plan.shape);
        options.keyring = keys.filter(|own| own.are_from_start).map(Keys::keyring);
        let mut rig = Rig::new(rng.u64(..), layout, options, &pages);
        rig.keys = keys;
        // Short files make for quick runs with many changes to each page.
        rig.reach_bytes = [4 * PAGE, 12 * PAGE, u64::MAX][rng.usize(..3)];
        if layout.columns > 10 {
            // Each read of a badly damaged stripe solves for thousands of unknowns.
            rig.reach_bytes = rig.reach_bytes.min(24 * PAGE);
        }
        rig.count(layout.name);
        rig.local_index = (seed % 7 == 3).then(|| LocalIndex::new(seed));
        for drive in (0..layout.columns).filter(|_| seed % 5 == 2) {
            rig.drive(drive).lacks_fallocate = drive % 3 != 2;
        }
        Run {
            rig,
            harmed: BTreeSet::new(),
            silently_harmed: BTreeSet::new(),
            wrecked: BTreeSet::new(),
            twins: BTreeSet::new(),
            restored: BTreeSet::new(),
            offline: BTreeMap::new(),
            backups: BTreeMap::new(),
            is_small: sizes < 2,
            liars: BTreeSet::new(),
            may_crash: true,
            reshapes,
            transit: None,
            has_tried_to_move: false,
        }
    }

    pub fn one_in(&mut self, odds: u32) -> bool {
        self.rig.rng.u32(..odds) == 0
    }

    /// The drives that are neither harmed nor part of a replacement.
    pub fn sound_drives(&self) -> Vec<usize> {
        let is_sound = |drive: &usize| !self.harmed.contains(drive) && !self.twins.contains(drive);
        self.rig.drives.iter().copied().filter(is_sound).collect()
    }

    /// Judges how an action ended.
    pub fn conclude(&mut self, outcome: Outcome) {
        if self.rig.machine().crashed {
            return self.crash();
        }
        let is_crowded = (self.rig.machine().drives.iter()).any(|drive| drive.foreign_pages > 0);
        match outcome {
            Err(FsError::Full) if self.is_small || is_crowded => self.rig.count("pool full"),
            Err(error) => panic!("an operation failed within r losses: {error}"),
            Ok(()) => {}
        }
        if self.rig.mounted.is_some() {
            self.follow_reshape();
            self.check_sound_drives();
            self.check_offline_drives();
        }
    }

    /// A crash alone never costs redundancy.
    fn check_sound_drives(&self) {
        for drive in self.sound_drives() {
            let status = self.rig.status_of(drive);
            let is_fine = status.as_ref().is_some_and(|status| {
                status.state == BackendState::Online
                    && (status.checksum_errors == 0 || self.restored.contains(&drive))
            });
            assert!(is_fine, "drive {drive} had no fault, and is {status:?}");
        }
    }

    pub fn crash(&mut self) {
        if self.one_in(3) {
            self.rig.count("kill");
            self.rig.kill();
        } else {
            self.rig.cut_power(None);
        }
    }

    /// Mounts the pool unless it is mounted, through further faults and crashes.
    pub fn boot(&mut self) {
        while self.rig.mounted.is_none() {
            self.restored.clear();
            while self.one_in(4) {
                self.inject().unwrap();
            }
            if self.one_in(6) {
                self.mount_without_writing();
            }
            if self.one_in(3) {
                self.arm_trap_in_recovery();
            }
            let outcome = self.rig.mount(Access::ReadWrite);
            self.conclude(outcome);
            if self.rig.mounted.is_some() {
                self.check_health_is_true();
                self.rig.verify_recovered();
            }
        }
    }

    /// A pool that mounts as healthy survives any r losses, whatever it went through before.
    fn check_health_is_true(&mut self) {
        let is_doubtful = self.harmed != self.silently_harmed || self.one_in(16);
        if !is_doubtful || self.rig.pool().status().state != State::Healthy {
            return;
        }
        let is_seated = |drive: &usize| self.rig.status_of(*drive).is_some();
        let mut drives = self.rig.drives.clone();
        drives.retain(|drive| is_seated(drive) && !self.silently_harmed.contains(drive));
        self.rig.rng.shuffle(&mut drives);
        // Prefer the drives that were harmed, since their health is what is in doubt.
        drives.sort_by_key(|drive| !self.harmed.contains(drive));
        let mut columns = BTreeSet::new();
        drives.retain(|drive| columns.insert(self.rig.status_of(*drive).unwrap().index));
        drives.truncate(self.rig.layout.needed());
        let mut copy = self.rig.copy();
        let mounted = copy.mount_only(&drives, Access::ReadOnly);
        mounted.expect("any k drives of a healthy pool mount");
        copy.verify_recovered();
        self.rig.count("health put to the test");
    }

    /// Mounts read-only or for salvage, which must change nothing.
    fn mount_without_writing(&mut self) {
        let (changes, mut drives) = (self.rig.changes(), self.sound_drives());
        if self.one_in(2) && !drives.is_empty() {
            self.rig.rng.shuffle(&mut drives);
            drives.truncate(self.rig.rng.usize(1..=drives.len()));
            if !self.has_all_metadata(&drives) {
                return;
            }
            let mounted = self.rig.mount_only(&drives, Access::Salvage);
            mounted.expect("any sound drive can be salvaged");
            let found = observe(self.rig.filesystem()).expect("the whole tree lists");
            self.rig.history.matches(0, &found);
            self.rig.count(match found.is_readable() {
                true => "salvage of all",
                false => "salvage of a part",
            });
        } else {
            let mounted = self.rig.mount(Access::ReadOnly);
            mounted.expect("the pool mounts read-only");
            self.rig.verify_recovered();
            self.rig.count("read-only mount");
        }
        self.rig.unmount().expect("it unmounts");
        assert_eq!(self.rig.changes(), changes, "a read-only mount wrote");
    }

    fn read(&mut self) -> Outcome {
        log::info!("read everything");
        self.rig.verify();
        Ok(())
    }

    fn fold(&mut self) -> Outcome {
        let column = self.rig.rng.usize(..self.rig.layout.columns);
        log::info!("fold column {column}");
        self.excuse_harmed(self.rig.pool().fold(column))
    }

    fn sweep(&mut self) -> Outcome {
        let column = self.rig.rng.usize(..self.rig.layout.columns);
        log::info!("sweep column {column}");
        if self.may_crash && self.one_in(4) {
            self.set_trap(Some(Phase::Sweep), "", 20);
        }
        for _ in 0..self.rig.rng.u32(1..4) {
            self.excuse_harmed(self.rig.pool().sweep(column).map(drop))?;
        }
        Ok(())
    }

    /// Overwrites a few pages and folds, some times over, which is how parity runs pile up.
    fn scatter(&mut self) -> Outcome {
        for _ in 0..self.rig.rng.u32(1..5) {
            for _ in 0..self.rig.rng.u32(1..4) {
                self.rig.overwrite_a_page()?;
            }
            self.rig.sync()?;
            log::info!("fold all");
            for column in 0..self.rig.layout.columns {
                self.excuse_harmed(self.rig.pool().fold(column))?;
            }
        }
        Ok(())
    }

    pub fn tend(&mut self) -> Outcome {
        log::info!("tend");
        Ok(self.rig.pool().tend().map(drop)?)
    }

    /// A step of every job that a daemon runs: the pool's, events, the reshape and evacuation.
    fn work_in_background(&mut self) -> Outcome {
        log::info!("work in the background");
        let outcome = self.rig.filesystem().tend();
        self.judge_move(outcome).map(drop)
    }

    pub fn set_trap(&mut self, phase: Option<Phase>, prefix: &'static str, most_changes: u32) {
        let changes = self.rig.rng.u32(..most_changes);
        self.rig.set_trap(phase, prefix, changes);
    }

    pub fn arm_trap(&mut self) -> Outcome {
        use Phase::*;
        let phases = [Commit, Commit, FreshWrite, Fold, Membership, Space, Audit];
        let phase = self.rig.rng.choice(phases);
        match self.rig.rng.u32(..9) {
            8 => self.set_trap(None, "parity", 8),
            0..=1 => self.set_trap(None, "", 100),
            2 => self.set_trap(None, "superblock", 12),
            3 => self.set_trap(Some(Fold), "metadata", 12),
            4 => self.set_trap(Some(Fold), "segment", 12),
            _ => self.set_trap(phase, "", 3 * self.rig.layout.columns as u32),
        }
        Ok(())
    }

    /// Often arms a crash for the work of taking a backend in.
    pub fn arm_trap_in_repair(&mut self) {
        use Phase::*;
        let phase = (self.rig.rng).choice([Format, Join, Membership, Import, Repair, Settle]);
        if self.may_crash && self.one_in(2) {
            self.set_trap(phase, "", 12);
        }
    }

    fn arm_trap_in_recovery(&mut self) {
        use Phase::*;
        let columns = self.rig.layout.columns as u32;
        match self.rig.rng.u32(..5) {
            0 => self.set_trap(Some(Recovery), "", 10 * columns),
            1 => self.set_trap(Some(Recovery), "superblock", 4 * columns),
            2 => self.set_trap(Some(Completion), "", 3),
            3 => self.set_trap(Some(Membership), "", 3 * columns),
            _ => self.set_trap(Some(Commit), "", 3 * columns),
        }
    }

    fn crash_now(&mut self) -> Outcome {
        self.crash();
        Ok(())
    }

    fn crash_in_all_folds(&mut self) -> Outcome {
        self.rig.stop_in_all_folds(0..24);
        self.rig.count("crash in all folds");
        self.crash_now()
    }

    /// Restores the pool, checks that it is whole, and reads it without r of its drives.
    fn finish(&mut self) {
        if self.one_in(2) {
            self.crash();
            self.lose_all_that_may_be_lost();
        }
        if self.reshapes && self.one_in(2) {
            self.boot();
            let outcome = self.finish_reshape();
            self.conclude(outcome);
        }
        self.restore_fully();
        assert_eq!(self.rig.scrub().unwrap(), 0, "a second scrub found damage");
        self.rig.sync().unwrap();
        self.check_nothing_is_in_clear();
        if self.one_in(4) {
            return self.go_beyond();
        }
        if self.rig.takes_snapshots && self.one_in(2) {
            self.rig.verify();
            return self.rig.verify_nothing_is_left();
        }
        match self.one_in(2) {
            true => self.rig.unmount().unwrap(),
            false => self.rig.cut_power(None),
        }
        let drives = self.rig.drives.iter().copied();
        let left = (self.rig.rng).choose_multiple(drives, self.rig.layout.needed());
        let mounted = self.rig.mount_only(&left, Access::ReadWrite);
        mounted.expect("any k drives mount");
        self.rig.verify();
        self.rig.verify_space();
    }
}

impl Rig {
    /// Kills the process while every backend is at a point of its own in a fold or a sweep. These do not
    /// depend on each other, so running them in turn and winding each back comes to the same.
    pub fn stop_in_all_folds(&mut self, changes: Range<u32>) {
        log::info!("stop in all folds");
        self.machine().trap = None;
        for drive in self.drives.clone() {
            let changes = self.rng.u32(changes.clone());
            self.drive(drive).freeze_after = Some(changes);
        }
        for column in 0..self.layout.columns {
            // A drive that fails its fold stops early, which is as good.
            let _ = self.pool().fold(column);
            let _ = self.pool().sweep(column);
        }
        self.kill();
        for drive in &mut self.machine().drives {
            drive.freeze_after = None;
            if let Some(volume) = drive.frozen.take() {
                drive.volume = volume;
            }
        }
    }
}
