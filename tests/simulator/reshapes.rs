//! Reshapes among a run's other actions.
//!
//! While one is under way, the pool's drives are those of both shapes, and it may lose as many as the
//! weaker one.

use mubfs::fs::{FileKind, FsError};
use mubfs::pool::{Access, BackendState, PoolError, ReshapeOptions};
use mubfs_backends::BackendError;

use crate::keys::Keys;
use crate::machine::{Phase, Presence};
use crate::rig::{LAYOUTS, Layout, THREE_THREE};
use crate::run::{Outcome, Run};
use crate::spy;

pub struct Transit {
    from: Layout,
    to: Layout,
    /// The drives that are being added or removed.
    passing: Vec<usize>,
}

impl Run {
    /// Whether two disjoint sets of drives could each mount the pool, and so diverge.
    pub fn may_split(&self) -> bool {
        let splits = |layout: Layout| layout.needed() <= layout.parity;
        (self.transit.as_ref()).map_or(splits(self.rig.layout), |own| {
            splits(own.from) || splits(own.to)
        })
    }

    /// Whether `drives` have the metadata, whichever array that is in.
    pub fn has_all_metadata(&self, drives: &[usize]) -> bool {
        (self.transit.as_ref()).is_none_or(|own| drives.iter().any(|d| !own.passing.contains(d)))
    }

    /// Brings the run's idea of the drives and the shape up to date with the mounted pool.
    pub fn follow_reshape(&mut self) {
        if self.transit.is_none() || self.rig.machine().crashed {
            return;
        }
        let is_over = self.rig.pool().status().reshape.is_none();
        let mut gone = self.rig.drives.clone();
        gone.retain(|drive| is_over && self.rig.status_of(*drive).is_none());
        for drive in gone {
            self.rig.drives.retain(|other| *other != drive);
            self.rig.drive(drive).presence = Presence::Moved;
            self.forgive(drive);
            if self.twins.contains(&drive) {
                // A spare has its seat to itself before it is complete.
                let is_behind = |own: &usize| {
                    (self.rig.status_of(*own)).is_some_and(|own| own.state != BackendState::Online)
                };
                let behind = Vec::from_iter(self.twins.iter().copied().filter(is_behind));
                self.harmed.extend(behind);
                self.restored.append(&mut self.twins);
            }
        }
        self.rig.layout.columns = self.rig.drives.len();
        if is_over {
            let shape = *self.rig.pool().shape();
            (self.rig.layout.columns, self.rig.layout.parity) =
                (shape.columns.into(), shape.parity.into());
            self.transit = None;
        }
    }

    /// Options for a random shape, unless too many drives are harmed for that.
    fn draw_reshape(&mut self) -> Option<ReshapeOptions> {
        let to = match self.one_in(16) {
            true => THREE_THREE,
            false => self.rig.rng.choice(LAYOUTS)?,
        };
        if self.harmed.len() > to.parity {
            return None;
        }
        let (from, mut kept) = (self.rig.layout, self.rig.drives.clone());
        self.rig.rng.shuffle(&mut kept);
        kept.retain(|drive| self.rig.state_of(*drive) == BackendState::Online);
        kept.truncate(to.columns - usize::from(self.one_in(4)));
        let mut passing = self.rig.drives_without(&kept);
        let mut options = ReshapeOptions::default();
        options.remove = passing.iter().map(|drive| spy::path(*drive)).collect();
        for _ in kept.len()..to.columns {
            let like = *self.rig.rng.choice(&kept).unwrap();
            let pages = self.rig.rng.u64(2..5) * self.rig.drive(like).total_pages / 2;
            passing.push(self.rig.add_drive(pages));
        }
        options.add = self.rig.sites(&passing[options.remove.len()..]);
        options.settings = to.options();
        options.settings.keyring = self.rig.keys.map(Keys::keyring);
        let shape = mubfs::pool::plan(&vec![1 << 30; to.columns], &options.settings)
            .unwrap()
            .shape;
        options.settings.code = Some(shape.code);
        options.settings.block_bytes = Some(shape.block_bytes.into());
        options.settings.group_stripes = Some(self.rig.rng.u32(1..=3));
        log::info!(
            "reshape to {} on {kept:?}, with {passing:?} passing",
            to.name
        );
        self.rig.layout.columns = self.rig.drives.len();
        self.rig.layout.parity = from.parity.min(to.parity);
        self.transit = Some(Transit { from, to, passing });
        Some(options)
    }

    /// Starts a reshape, works a little while the new array stands by, and hands over.
    pub fn start_reshape(&mut self) -> Outcome {
        let tree = self.rig.history.latest();
        if self.transit.is_some()
            || !self.twins.is_empty()
            || tree.inodes(FileKind::File).is_empty()
        {
            return self.rig.operate();
        }
        if self.one_in(12) {
            return self.start_among_interruptions();
        }
        let Some(options) = self.draw_reshape() else {
            return Ok(());
        };
        if self.one_in(3) {
            use Phase::*;
            let phase = self
                .rig
                .rng
                .choice([Flag, Format, Import, Membership, Commit, Commit, Erase]);
            self.set_trap(phase, "", 4 * self.rig.layout.columns as u32);
        }
        let outcome = self.rig.filesystem().start_reshape(&options).and_then(|_| {
            for _ in 0..self.rig.rng.u32(..6) {
                match self.rig.rng.u32(..12) {
                    0 => self.inject(),
                    1 => self.rig.sync(),
                    2 if self.rig.keys.is_some() => self.rig.change_key(),
                    _ => self.rig.operate(),
                }
                .or_else(|error| matches!(error, FsError::Full).then_some(()).ok_or(error))?;
            }
            self.rig.filesystem().step_reshape()
        });
        self.rig.count(match &outcome {
            Ok(_) => "reshape begun",
            Err(FsError::Pool(PoolError::DoesNotFit { .. } | PoolError::NoRoomToMove { .. })) => {
                "reshape refused"
            }
            Err(_) => "reshape failed",
        });
        self.excuse_start(outcome.map(drop))
    }

    /// A reshape may fail to begin for a harmed drive or for lack of space.
    fn excuse_start(&mut self, outcome: Outcome) -> Outcome {
        let Err(FsError::Pool(error)) = &outcome else {
            return outcome;
        };
        match error {
            PoolError::DoesNotFit { .. }
            | PoolError::NoRoomToMove { .. }
            | PoolError::Backend {
                source: BackendError::Full,
                ..
            } => Err(FsError::Full),
            _ if !self.harmed.is_empty() && self.rig.pool().check().is_ok() => {
                assert!(self.rig.pool().status().reshape.is_none() || self.rig.machine().crashed);
                Ok(())
            }
            _ => outcome,
        }
    }

    /// Starts a reshape while drives pause or vanish. However that ends, the pool must mount
    /// afterwards, with all that was synced.
    fn start_among_interruptions(&mut self) -> Outcome {
        self.restore_fully();
        let Some(options) = self.twins.is_empty().then(|| self.draw_reshape()).flatten() else {
            return Ok(());
        };
        self.arm_interruptions();
        for drive in self.rig.drives.clone() {
            let later = self.rig.rng.u32(..400);
            (self.rig.drive(drive).interruption.iter_mut())
                .for_each(|own| own.after_calls += later);
        }
        let filesystem = self.rig.filesystem();
        let _ = (filesystem.start_reshape(&options)).and_then(|_| filesystem.step_reshape());
        self.crash();
        self.rig.machine().trap = None;
        self.rig.end_interruptions();
        let mounted = self.rig.mount(Access::ReadWrite);
        mounted.expect("the pool mounts once its drives are back");
        self.rig.verify_recovered();
        self.rig.count("reshape among interruptions");
        self.harmed.extend(self.rig.drives.clone());
        self.restore_fully();
        Ok(())
    }

    fn step_reshape(&mut self) -> Result<bool, FsError> {
        log::info!("step the reshape");
        let outcome = self.rig.filesystem().step_reshape();
        self.judge_move(outcome)
    }

    /// Judges a step that has moved blocks if there were any, and passes on whether more is waiting.
    pub fn judge_move(&mut self, outcome: Result<bool, FsError>) -> Result<bool, FsError> {
        let has_more = match outcome {
            // This lap may have met read errors that have since passed.
            Err(FsError::Pool(PoolError::Unmovable))
                if std::mem::take(&mut self.has_tried_to_move) =>
            {
                true
            }
            outcome => outcome?,
        };
        if !has_more && self.transit.is_some() && !self.rig.machine().crashed {
            self.rig.count("reshape finished");
            self.check_one_array_is_left();
            self.follow_reshape();
        }
        Ok(has_more)
    }

    /// A sound drive has one array's directory at most.
    fn check_one_array_is_left(&self) {
        for drive in self.sound_drives() {
            let mut entries = self.rig.drive(drive).volume.entries("");
            entries.retain(|name| !name.starts_with("spare-of."));
            match self.rig.status_of(drive) {
                Some(_) => entries.retain(|name| !name.starts_with("superblock")),
                None => entries.push("one".to_owned()),
            }
            assert_eq!(entries.len(), 1, "drive {drive} has {entries:?}");
        }
    }

    pub fn move_on(&mut self) -> Outcome {
        if self.transit.is_none() {
            return Ok(());
        }
        if self.may_crash && self.one_in(4) {
            use Phase::*;
            let phase = self.rig.rng.choice([Commit, FreshWrite, Space, Erase]);
            self.set_trap(phase, "", 3 * self.rig.layout.columns as u32);
        }
        for _ in 0..self.rig.rng.u32(1..4) {
            if !self.step_reshape()? {
                break;
            }
        }
        Ok(())
    }

    /// A step that may fail in any way, as long as the bytes stay right.
    pub fn try_to_move(&mut self) {
        if self.transit.is_some() && self.one_in(3) {
            self.has_tried_to_move = true;
            let _ = self.rig.filesystem().step_reshape();
        }
    }

    /// Even a reshape that has run out of space ends once the snapshots and files are deleted.
    pub fn finish_reshape(&mut self) -> Outcome {
        let mut has_stalled = false;
        for _ in 0..10_000 {
            match self.step_reshape() {
                Ok(true) => {}
                Ok(false) => return Ok(()),
                Err(FsError::Full) if !std::mem::replace(&mut has_stalled, true) => {
                    self.rig.count("reshape stalled");
                    self.rig.delete_snapshots()?;
                    let tree = self.rig.history.latest().clone();
                    let is_file = |(_, inode): &(_, &_)| tree.nodes[*inode].kind == FileKind::File;
                    (tree.names.iter().filter(is_file))
                        .try_for_each(|(name, _)| self.rig.remove(name))?;
                }
                Err(error) => return Err(error),
            }
        }
        panic!("the reshape does not end");
    }
}
