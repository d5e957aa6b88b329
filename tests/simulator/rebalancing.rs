//! Rebalances, with crashes, losses and writes in the middle.
//!
//! A run fills a pool, makes some of its drives larger, and rebalances it until that ends by itself.

use std::hash::Hasher;

use fastrand::Rng;
use kit::PAGE;
use mubfs::fs::{FileKind, FsError, InodeNumber, Rebalance};
use mubfs::pool::{Access, BackendStatus, Control, CreateOptions, PoolError, plan};

use crate::keys::Keys;
use crate::local_index::LocalIndex;
use crate::machine::{Absence, Coverage, Interruption, Phase, Presence};
use crate::observing::observe;
use crate::rig::{FOUR_TWO, FOUR_TWO_SMALL, LAYOUTS, Layout, Rig, THREE_THREE, TWO_TWO};
use crate::run::Outcome;
use crate::scenes::SEGMENT;
use crate::seeds::check_runs;

/// Far more than a rebalance of any of these pools takes.
const MAX_STEPS: usize = 5000;
/// The blocks of the file that is preallocated.
const PROMISED_BLOCKS: u64 = 8;

/// The events that the seeds must reach between them.
const EVENTS: &[&str] = &[
    "rebalanced",
    "rebalance cancelled",
    "rebalance crashed",
    "rebalance stopped by a loss",
    "drives lost in a rebalance",
    "change during a rebalance",
    "full during a rebalance",
    "promise kept",
    "snapshot taken",
    "rolled back",
    "crash in Space",
    "crash in FreshWrite",
    "crash in Commit",
];

/// The host pages of one column of a group that bears data on it.
fn group_pages(layout: Layout, options: &CreateOptions) -> u64 {
    let shape = plan(&vec![1 << 30; layout.columns], options).unwrap().shape;
    let column_pages = u64::from(shape.block_bytes) / PAGE * layout.columns as u64;
    2 + u64::from(shape.group_stripes) * column_pages.div_ceil(layout.needed() as u64)
}

fn unless_full(outcome: Outcome) -> Outcome {
    match outcome {
        Err(FsError::Full) => Ok(()),
        other => other,
    }
}

impl Rig {
    /// A pool whose drives each have room for so many `groups`.
    fn with_groups(seed: u64, layout: Layout, options: CreateOptions, groups: &[u64]) -> Rig {
        let overhead_bytes = plan(&vec![1 << 30; layout.columns], &options)
            .unwrap()
            .overhead_bytes;
        let size = |groups| overhead_bytes / PAGE + 24 + groups * group_pages(layout, &options);
        let pages = Vec::from_iter(groups.iter().map(size));
        Rig::new(seed, layout, options, &pages)
    }

    /// Appends to a file until the pool is full, or it has taken `most_bytes`.
    fn append(&mut self, file: InodeNumber, most_bytes: u64) -> Outcome {
        let start = self.history.latest().nodes[&file].size_bytes;
        let bytes = most_bytes.min(self.pool().space().free_bytes + self.stripe_bytes());
        self.write(file, start..start + bytes)
    }

    fn rebalance(&self) -> Result<u64, FsError> {
        self.filesystem().rebalance(&Control::default())
    }

    /// A 4+2 pool that one file has filled. Three of its drives have since doubled in size.
    fn lopsided() -> (Rig, InodeNumber) {
        let mut rig = Rig::with_groups(1, FOUR_TWO, FOUR_TWO.options(), &[12; 6]);
        rig.mount(Access::ReadWrite).unwrap();
        let file = rig.new_file("file");
        assert!(matches!(rig.append(file, u64::MAX), Err(FsError::Full)));
        rig.sync().unwrap();
        (0..3).for_each(|drive| rig.drive(drive).total_pages *= 2);
        rig.catch_up();
        (rig, file)
    }
}

struct Trial {
    rig: Rig,
    /// A file that is preallocated, and its blocks that are yet to be written.
    promised: Option<(InodeNumber, Vec<u64>)>,
    /// Whether the pool may be changed while it is rebalanced.
    is_busy: bool,
}

/// Runs a seed, and returns what it exercised. Panics if a check fails.
fn simulate(seed: u64) -> Coverage {
    let mut trial = Trial::new(seed);
    for _ in 0..trial.rig.rng.u32(1..6) {
        trial.attempt();
    }
    trial.finish();
    std::mem::take(&mut trial.rig.machine().coverage)
}

impl Trial {
    fn new(seed: u64) -> Trial {
        let hash = blake3::hash(&seed.to_le_bytes());
        let mut rng = Rng::with_seed(u64::from_le_bytes(hash.as_bytes().as_chunks().0[0]));
        let layouts = [FOUR_TWO, FOUR_TWO_SMALL, TWO_TWO, THREE_THREE];
        let others = [3, 4, 6, 7, 8].map(|place| LAYOUTS[place]);
        let layout = rng.choice([&layouts[..], &others].concat()).unwrap();
        let mut options = layout.options();
        let block_bytes = plan(&vec![1 << 30; layout.columns], &options)
            .unwrap()
            .shape
            .block_bytes;
        let most_stripes = (16 * PAGE / u64::from(block_bytes)) as u32;
        options.group_stripes = Some(rng.u32(most_stripes.div_ceil(2)..=most_stripes).min(8));
        options.segment_groups = Some(rng.u32(4..16));
        // The room for metadata must hold two groups' parity, as it does on real disks.
        options.log_bytes = Some(1 << 20);
        let keys = (seed % 3 == 1).then(|| Keys::new(seed, true));
        options.keyring = keys.map(Keys::keyring);
        let (groups, is_even) = (rng.u64(8..14), rng.bool());
        let mut size = |_| {
            groups
                - if is_even {
                    0
                } else {
                    rng.u64(..2) * groups / 2
                }
        };
        let sizes = Vec::from_iter((0..layout.columns).map(&mut size));
        log::info!("{} on drives of {sizes:?} groups", layout.name);
        let step_pages = group_pages(layout, &options);
        let mut rig = Rig::with_groups(rng.u64(..), layout, options, &sizes);
        (rig.keys, rig.takes_snapshots, rig.streams) = (keys, rng.bool(), seed % 4 == 2);
        rig.local_index = (seed % 7 == 3).then(|| LocalIndex::new(seed));
        rig.machine().links.is_on = seed % 5 == 1;
        rig.mount(Access::ReadWrite).unwrap();
        let mut trial = Trial {
            rig,
            promised: None,
            is_busy: rng.u32(..4) > 0,
        };
        trial.fill();
        // Either the small drives catch up, or all but a few grow.
        let spared = rng.choose_multiple(0..layout.columns, rng.clone().usize(1..layout.needed()));
        for (drive, own) in sizes.iter().enumerate() {
            let more = match !is_even && seed.is_multiple_of(2) {
                true => groups - own,
                false if spared.contains(&drive) => 0,
                false => rng.u64(groups..2 * groups),
            };
            trial.rig.drive(drive).total_pages += more * step_pages;
        }
        trial
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.rig.rng.u32(..odds) == 0
    }

    /// Makes small files, large ones with holes among them, and snapshots. Most pools end up completely full.
    fn fill(&mut self) {
        let block_bytes = self.rig.filesystem().block_bytes();
        if !self.is_busy || self.one_in(2) {
            let (file, blocks) = (self.rig.new_file("promised"), 0..PROMISED_BLOCKS);
            (self.rig.allocate(file, 0..blocks.end * block_bytes, false)).unwrap();
            self.promised = Some((file, blocks.collect()));
        }
        let (rig, pieces) = (&mut self.rig, 6);
        let large = ["large", "larger"].map(|name| rig.new_file(name));
        let piece_bytes = rig.pool().space().total_bytes / (pieces + 2);
        for piece in 0..pieces {
            unless_full(rig.append(large[piece as usize % 2], piece_bytes)).unwrap();
            let name = (InodeNumber::ROOT, format!("small {piece}").into());
            let bytes = rig.rng.u64(1..2 * block_bytes);
            let small = rig.create(&name, FileKind::File);
            unless_full(small.and_then(|file| rig.append(file, bytes))).unwrap();
            rig.sync().unwrap();
        }
        if rig.takes_snapshots {
            rig.take_snapshot("early").unwrap();
            for _ in 0..4 {
                unless_full(rig.scribble(large[0])).unwrap();
            }
            if rig.rng.u32(..3) == 0 {
                unless_full(rig.roll_back("early", "late")).unwrap();
                rig.kill();
                rig.mount(Access::ReadWrite).unwrap();
            }
        }
        if !self.one_in(4) {
            unless_full(self.rig.append(large[1], u64::MAX)).unwrap();
        }
        if self.one_in(4) {
            self.rig
                .remove(&(InodeNumber::ROOT, "large".into()))
                .unwrap();
        }
        self.rig.sync().unwrap();
    }

    /// Writes a block that was preallocated, which must find room whatever the rebalance holds.
    fn keep_a_promise(&mut self) -> Outcome {
        let Some((file, block)) =
            (self.promised.as_mut()).and_then(|(file, own)| Some((*file, own.pop()?)))
        else {
            return Ok(());
        };
        let block_bytes = self.rig.filesystem().block_bytes();
        let outcome = self
            .rig
            .write(file, block * block_bytes..(block + 1) * block_bytes);
        let has_crashed = self.rig.machine().crashed;
        assert!(
            has_crashed || outcome.is_ok(),
            "a preallocated block found no room: {outcome:?}"
        );
        self.rig.count("promise kept");
        outcome
    }

    fn meddle(&mut self) -> Outcome {
        let files = self.rig.history.latest().inodes(FileKind::File);
        let promised = self.promised.as_ref().map(|(file, _)| *file);
        let others = Vec::from_iter(files.into_iter().filter(|own| Some(*own) != promised));
        let outcome = match (self.rig.rng.u32(..8), self.rig.rng.choice(others)) {
            (0, _) => self.rig.pool().tend().map(drop).map_err(FsError::Pool),
            (1, _) => self.rig.sync(),
            (2, _) => self.keep_a_promise(),
            _ if !self.is_busy => Ok(()),
            (3, Some(file)) => self.rig.append(file, 4 * self.rig.stripe_bytes()),
            // A random change could free what was preallocated.
            (_, Some(file)) if promised.is_some() => self.rig.scribble(file),
            _ if promised.is_some() => Ok(()),
            _ => self.rig.operate(),
        };
        self.rig.count(match outcome {
            Err(FsError::Full) => "full during a rebalance",
            _ => "change during a rebalance",
        });
        unless_full(outcome)
    }

    /// Takes steps among changes, and drops the rebalance at its end or after `steps`.
    fn work(&mut self, mut rebalance: Rebalance, steps: u32) -> Outcome {
        for _ in 0..steps {
            if !rebalance.step()? {
                return Ok(());
            }
            while self.one_in(2) {
                self.meddle()?;
            }
        }
        self.rig.count("rebalance cancelled");
        Ok(())
    }

    /// Rebalances for a while, until a crash, a loss or a cancellation. Leaves the pool mounted and healthy.
    fn attempt(&mut self) {
        log::info!("rebalance");
        let rebalance = self.rig.filesystem().start_rebalance(&Control::default());
        let (rebalance, columns) = (rebalance.unwrap(), self.rig.layout.columns as u32);
        let (mut steps, mut lost) = (self.rig.rng.u32(1..40), None);
        match self.rig.rng.u32(..4) {
            0 => steps = steps.div_ceil(4),
            1 => {
                let drive = self.rig.rng.usize(..columns as usize);
                let after_calls = self.rig.rng.u32(..150);
                self.rig.drive(drive).interruption = Some(Interruption {
                    after_calls,
                    absence: Absence::Vanish,
                    span: Default::default(),
                });
                lost = Some(drive);
            }
            _ => {
                let phases = [Phase::Space, Phase::FreshWrite, Phase::Commit];
                let phase = self.rig.rng.choice(phases).filter(|_| self.rig.rng.bool());
                let changes = self
                    .rig
                    .rng
                    .u32(..columns * if phase.is_some() { 10 } else { 40 });
                self.rig.set_trap(phase, "", changes);
            }
        }
        let outcome = self.work(rebalance, steps);
        if self.rig.has_crashed() {
            self.rig.count("rebalance crashed");
            return self.recover();
        }
        match outcome {
            Err(FsError::Pool(PoolError::RebalanceDegraded { .. })) if lost.is_some() => {
                self.rig.count("rebalance stopped by a loss")
            }
            other => other.expect("the rebalance goes on"),
        }
        if let Some(drive) = lost {
            self.rig.drive(drive).interruption = None;
            self.rig.verify();
            self.rig.machine().set_presence(drive, Presence::Present);
            self.rig.sync().unwrap();
            self.recover();
        }
    }

    /// Ends the process, and mounts the pool again. After a crash, it first checks a copy of the pool
    /// without r of its drives.
    fn recover(&mut self) {
        let is_degraded = !self.rig.machine().crashed;
        match self.one_in(3) {
            true => self.rig.kill(),
            false => self.rig.cut_power(None),
        }
        if !is_degraded {
            let mut copy = self.rig.copy();
            let left =
                (copy.rng).choose_multiple(self.rig.drives.clone(), self.rig.layout.needed());
            copy.mount_only(&left, Access::ReadOnly).unwrap();
            copy.verify_recovered();
            self.rig.count("drives lost in a rebalance");
        }
        self.rig.mount(Access::ReadWrite).unwrap();
        self.rig.verify_recovered();
        self.rig.catch_up();
    }

    fn finish(&mut self) {
        while self.one_in(2) {
            self.keep_a_promise().unwrap();
        }
        let rebalance = self.rig.filesystem().start_rebalance(&Control::default());
        let mut rebalance = rebalance.unwrap();
        let mut steps = (0..MAX_STEPS).map(|_| rebalance.step().expect("the rebalance ends well"));
        assert!(steps.any(|has_more| !has_more), "the rebalance never ends");
        if rebalance.moved_bytes() > 0 {
            self.rig.count("rebalanced");
        }
        drop(rebalance);
        self.rig.sync().unwrap();
        self.check_space();
        for _ in 0..PROMISED_BLOCKS {
            self.keep_a_promise().unwrap();
        }
        self.rig.unmount().unwrap();
        self.rig.mount(Access::ReadWrite).unwrap();
        self.rig.verify_space();
        self.rig.verify_whole();
    }

    /// Compares the pool with a new one on the space that its groups take or could.
    fn check_space(&self) {
        let (rig, shape) = (&self.rig, *self.rig.pool().shape());
        let mut options = rig.layout.options();
        (options.group_stripes, options.log_bytes) =
            (Some(shape.group_stripes), Some(shape.log_bytes));
        rig.fold_all();
        rig.catch_up();
        let size = |backend: &BackendStatus| {
            let drive = rig.drive(backend.index);
            let runs = drive.volume.sizes().into_iter();
            let runs = runs.filter(|(name, _)| name.starts_with("metadata"));
            // It keeps room for a copy of the metadata, and for a group more if any space is preallocated.
            let kept_pages =
                runs.map(|(_, pages)| pages).sum::<u64>() + group_pages(rig.layout, &options) + 4;
            let fixed_bytes = shape.log_bytes + shape.ballast_bytes();
            backend.free_bytes.unwrap() + backend.used_bytes + fixed_bytes - kept_pages * PAGE
        };
        let sizes = Vec::from_iter(rig.pool().status().backends.iter().map(size));
        let planned_bytes = plan(&sizes, &options).unwrap().usable_bytes;
        let total_bytes = rig.pool().space().total_bytes;
        assert!(
            total_bytes + 2 * u64::from(shape.group_stripes) * rig.stripe_bytes() >= planned_bytes,
            "the pool holds {total_bytes} of {planned_bytes} bytes"
        );
    }
}

#[test]
fn every_rebalancing_seed_keeps_the_rules() {
    check_runs(0..50, "every_rebalancing", &simulate, EVENTS);
}

#[test]
fn a_rebalance_is_not_given_up_while_it_can_gain() {
    // In turn: the gain shows only beside the room for metadata, changes put the count of the groups out
    // of date, and every round has to borrow while space is preallocated.
    for seed in [428, 1630, 1881] {
        assert!(simulate(seed).contains_key("rebalanced"));
    }
}

#[test]
fn a_write_gets_the_free_space_that_a_round_holds() {
    let (mut rig, file) = Rig::lopsided();
    let size_bytes = rig.history.latest().nodes[&file].size_bytes - 4 * rig.stripe_bytes();
    rig.filesystem().truncate(file, size_bytes).unwrap();
    rig.history.push(|tree| tree.node(file).resize(size_bytes));
    rig.sync().unwrap();
    rig.catch_up();
    let free_bytes = rig.pool().space().free_bytes;
    let rebalance = rig.filesystem().start_rebalance(&Control::default());
    let mut rebalance = rebalance.unwrap();
    while rig.pool().space().free_bytes + rig.stripe_bytes() > free_bytes {
        assert!(rebalance.step().unwrap(), "no round held any space");
    }
    rig.write(file, size_bytes..size_bytes + free_bytes)
        .unwrap();
    rig.verify();
}

#[test]
fn the_gain_is_advised_with_no_call_to_a_drive_and_only_when_a_rebalance_can_begin() {
    let (rig, _) = Rig::lopsided();
    let gain_bytes = rig.filesystem().plan_rebalance().unwrap().gain_bytes;
    let calls = rig.machine().history.finish();
    assert!(gain_bytes > 0 && rig.pool().rebalance_gain_bytes() == gain_bytes);
    assert_eq!(rig.machine().history.finish(), calls);
    let rebalance = rig.filesystem().start_rebalance(&Control::default());
    assert!(rebalance.is_ok() && rig.pool().rebalance_gain_bytes() == 0);
    drop(rebalance);
    rig.machine().set_presence(0, Presence::Moved);
    rig.catch_up();
    assert_eq!(rig.pool().rebalance_gain_bytes(), 0);
}

#[test]
fn files_can_be_made_while_a_pool_with_preallocated_space_is_rebalanced() {
    let mut rig = Rig::with_groups(1, FOUR_TWO, FOUR_TWO.options(), &[40; 6]);
    rig.mount(Access::ReadWrite).unwrap();
    let [file, promised] = ["file", "promised"].map(|name| rig.new_file(name));
    rig.commit(file, 0..50 * rig.stripe_bytes());
    (0..3).for_each(|drive| rig.drive(drive).total_pages *= 2);
    rig.catch_up();
    let bytes = rig.pool().space().free_bytes - 8 * rig.stripe_bytes();
    rig.allocate(promised, 0..bytes, true).unwrap();
    let rebalance = rig.filesystem().start_rebalance(&Control::default());
    let (mut rebalance, name) = (rebalance.unwrap(), (InodeNumber::ROOT, "new".into()));
    while rebalance.step().unwrap() {
        rig.create(&name, FileKind::File).unwrap();
        rig.remove(&name).unwrap();
    }
    assert!(rebalance.moved_bytes() > 0);
}

#[test]
fn a_writer_that_takes_all_that_comes_free_does_not_stall_a_rebalance() {
    let (mut rig, file) = Rig::lopsided();
    let plan = rig.filesystem().plan_rebalance().unwrap();
    let old_bytes = rig.pool().space().total_bytes;
    let rebalance = rig.filesystem().start_rebalance(&Control::default());
    let mut rebalance = rebalance.unwrap();
    while rebalance.step().unwrap() {
        unless_full(rig.append(file, u64::MAX)).unwrap();
    }
    assert!(rebalance.moved_bytes() <= plan.moving_bytes * 5 / 4);
    drop(rebalance);
    unless_full(rig.append(file, u64::MAX)).unwrap();
    let size_bytes = rig.history.latest().nodes[&file].size_bytes;
    // The rest went to the metadata of so many commits, which is large beside these drives.
    assert!(size_bytes > old_bytes + plan.gain_bytes / 2);
    assert_eq!(rig.pool().rebalance_gain_bytes(), 0);
    rig.sync().unwrap();
    rig.verify_whole();
}

#[test]
fn drives_that_give_no_space_back_end_a_rebalance_early() {
    let mut rig = Rig::with_groups(1, FOUR_TWO, FOUR_TWO.options(), &[60; 6]);
    (0..6).for_each(|drive| rig.drive(drive).lacks_fallocate = true);
    rig.mount(Access::ReadWrite).unwrap();
    let file = rig.new_file("file");
    rig.commit(file, 0..100 * rig.stripe_bytes());
    (0..3).for_each(|drive| rig.drive(drive).total_pages *= 3);
    rig.catch_up();
    let before = rig.pool().space().total_bytes;
    let outcome = rig.rebalance();
    assert!(
        matches!(outcome, Err(FsError::Pool(PoolError::RebalanceFutile))),
        "{outcome:?}"
    );
    assert!(rig.pool().space().total_bytes + 4 * rig.stripe_bytes() >= before);
    rig.verify_whole();
}

#[test]
fn a_pool_with_no_room_for_one_group_is_refused_until_a_little_is_deleted() {
    let (mut rig, file) = Rig::lopsided();
    let free_pages = rig.drive(5).free_pages();
    rig.drive(5).foreign_pages = free_pages - 6;
    let refusal = rig.rebalance();
    let Err(FsError::Pool(PoolError::NoRoomToRebalance { missing_bytes })) = refusal else {
        panic!("{refusal:?}");
    };
    assert_eq!(rig.pool().rebalance_gain_bytes(), 0);
    rig.verify();
    let size_bytes = rig.history.latest().nodes[&file].size_bytes - missing_bytes;
    rig.filesystem().truncate(file, size_bytes).unwrap();
    rig.history.push(|tree| tree.node(file).resize(size_bytes));
    rig.sync().unwrap();
    assert!(rig.pool().rebalance_gain_bytes() > 0 && rig.rebalance().unwrap() > 0);
    assert_eq!(rig.pool().rebalance_gain_bytes(), 0);
    rig.verify_whole();
}

#[test]
fn data_beyond_repair_stays_and_the_rest_moves() {
    let (mut rig, _) = Rig::lopsided();
    let before = rig.pool().space().total_bytes;
    rig.unmount().unwrap();
    for drive in 0..3 {
        rig.drive(drive).volume.put(SEGMENT, None, false);
    }
    rig.mount(Access::ReadWrite).unwrap();
    rig.catch_up();
    assert!(rig.rebalance().unwrap() > 0);
    assert!(rig.pool().space().total_bytes > before && !rig.pool().damaged().is_empty());
    let found = observe(rig.filesystem()).unwrap();
    rig.history.matches(rig.history.0.len() - 1, &found);
}
