//! Deferred parity, one rule at a time: runs, sweeps, their budget, and damage to them.

use kit::PAGE;
use mubfs::fs::FsError;
use mubfs::pool::{Access, State};
use mubfs_backends::{Geometry, GroupId, GroupSpace};

use crate::file::Fate;
use crate::machine::{Lie, Phase};
use crate::rig::{FOUR_TWO, LARGE_PAGES, Layout, Rig};
use crate::scenes::{FILE, SEGMENT};

const LAYOUTS: [Layout; 2] = [FOUR_TWO, Layout::new("3+2", 3, 2)];

impl Rig {
    fn runs(&self, drive: usize) -> Vec<String> {
        self.drive(drive).volume.names("parity")
    }

    /// Like `filled`, with no runs.
    fn swept(layout: Layout, seed: u64) -> Rig {
        let rig = Rig::filled(layout, seed);
        rig.sweep_all();
        rig
    }

    /// Commits a page in the first block of each of `stripes`, and folds.
    fn defer(&mut self, stripes: &[u64]) {
        for start in Vec::from_iter(stripes.iter().map(|stripe| stripe * self.stripe_bytes())) {
            self.write(FILE, start..start + PAGE).unwrap();
        }
        self.sync().unwrap();
        self.fold_all();
    }

    /// Two runs on every drive, which both change the same cells in two groups.
    fn with_runs(layout: Layout, seed: u64) -> Rig {
        let mut rig = Rig::swept(layout, seed);
        (0..2).for_each(|_| rig.defer(&[0, 2]));
        assert!((0..layout.columns).all(|drive| rig.runs(drive).len() == 2));
        rig
    }

    fn sweep_all(&self) {
        for column in 0..self.layout.columns {
            while self.pool().sweep(column).unwrap() {}
        }
    }

    fn verify_whole_after_mounting(&mut self) {
        self.mount(Access::ReadWrite).unwrap();
        self.verify_whole();
    }

    fn finish_swept(&mut self) {
        self.catch_up();
        self.sweep_all();
        assert!(self.drives.iter().all(|drive| self.runs(*drive).is_empty()));
        self.verify_whole();
    }
}

#[test]
fn a_scattered_update_writes_only_its_owners_segment() {
    let mut rig = Rig::swept(FOUR_TWO, 1);
    rig.commit(FILE, 0..PAGE);
    rig.set_trap(Some(Phase::Fold), "segment", 0);
    for column in 1..6 {
        rig.pool().fold(column).unwrap();
        assert_eq!(rig.runs(column).len(), 1);
    }
    assert!(!rig.has_crashed());
    rig.verify_whole();
}

#[test]
fn a_dense_group_is_folded_at_once_on_top_of_its_runs() {
    let mut rig = Rig::with_runs(FOUR_TWO, 1);
    rig.commit(FILE, 0..5 * rig.filesystem().block_bytes());
    rig.fold_all();
    assert!((0..6).all(|drive| rig.runs(drive).len() == 2));
    rig.copy().verify_whole_after_mounting();
    rig.finish_swept();
}

#[test]
fn a_crash_at_any_write_of_a_deferring_fold_or_a_sweep_costs_nothing() {
    for (layout, phase) in LAYOUTS.into_iter().zip([Phase::Sweep, Phase::Fold]) {
        for (column, seed) in [(0, 1), (0, 2), (1, 3)] {
            for changes in 0.. {
                let mut rig = Rig::with_runs(layout, seed * 100 + u64::from(changes));
                rig.commit(FILE, PAGE..2 * PAGE);
                rig.set_trap(Some(phase), "", changes);
                let _ = (rig.pool().fold(column), rig.pool().sweep(column));
                if !rig.has_crashed() {
                    assert!(changes > 8);
                    break;
                }
                rig.cut_power(None);
                rig.copy().verify_whole_after_mounting();
                rig.mount(Access::ReadWrite).unwrap();
                rig.finish_swept();
            }
        }
    }
}

#[test]
fn a_rebuild_from_shares_adds_the_runs() {
    for lost in 0..6 {
        let mut rig = Rig::with_runs(FOUR_TWO, 1);
        rig.wipe(lost);
        rig.remount(Access::ReadWrite);
        let traffic = rig.pool().rebuild(&rig.rebuild_options(&[lost])).unwrap();
        assert_eq!(2 * traffic.downloaded_bytes, 5 * traffic.rebuilt_bytes);
        rig.verify_whole();
    }
}

#[test]
fn a_deleted_run_is_noticed_unasked_and_healed() {
    for sweeps_first in [false, true] {
        let mut rig = Rig::with_runs(FOUR_TWO, 1);
        rig.unmount().unwrap();
        let name = rig.runs(3).remove(0);
        rig.drive(3).volume.put(&name, None, false);
        rig.mount(Access::ReadWrite).unwrap();
        assert_eq!(rig.pool().status().state, State::Rebuilding);
        if sweeps_first {
            rig.sweep_all();
        }
        rig.finish_swept();
    }
}

#[test]
fn one_lost_write_does_not_hide_that_a_run_was_deleted() {
    let mut original = Rig::with_runs(FOUR_TWO, 1);
    original.unmount().unwrap();
    let name = original.runs(3).remove(0);
    original.drive(3).volume.put(&name, None, false);
    for honest_writes in 0.. {
        let mut rig = original.copy();
        rig.mount(Access::ReadWrite).unwrap();
        rig.drive(3).lie = Some((Lie::Lost, honest_writes));
        rig.sweep_all();
        if rig.drive(3).lie.take().is_some() {
            return assert!(honest_writes > 4);
        }
        for lost in [0, 1, 2, 4, 5] {
            rig.cut_power(Some(Fate::Dropped));
            (rig.mount_only(&rig.drives_without(&[lost]), Access::ReadOnly)).unwrap();
            rig.verify();
        }
    }
}

#[test]
fn a_run_that_cannot_be_read_is_kept() {
    let mut rig = Rig::with_runs(FOUR_TWO, 1);
    (0..6).for_each(|drive| rig.drive(drive).read_errors = Some(("parity", 1)));
    rig.sweep_all();
    (0..6).for_each(|drive| rig.machine().calm(drive));
    assert!((0..6).all(|drive| rig.runs(drive).len() == 2));
    rig.catch_up();
    assert_eq!(rig.pool().stats().healed_bytes, 0);
    rig.finish_swept();
}

#[test]
fn an_update_whose_page_could_not_be_read_changes_the_parity_once() {
    let mut rig = Rig::swept(FOUR_TWO, 1);
    rig.commit(FILE, 0..PAGE);
    rig.drive(0).read_errors = Some(("segment", 1));
    rig.fold_all();
    rig.machine().calm(0);
    assert_eq!(rig.runs(0).len(), 1);
    rig.cut_power(Some(Fate::Dropped));
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.scrub().unwrap(), 0);
    rig.defer(&[0]);
    rig.finish_swept();
}

#[test]
fn a_repair_between_two_runs_takes_only_the_later() {
    let mut rig = Rig::swept(FOUR_TWO, 1);
    rig.defer(&[0]);
    rig.drive(2).volume.put(SEGMENT, None, false);
    assert!(rig.scrub().unwrap() > 0);
    rig.defer(&[0]);
    assert_eq!(rig.runs(2).len(), 2);
    rig.finish_swept();
}

#[test]
fn folds_keep_the_runs_few_with_no_help_from_the_pool() {
    let mut rig = Rig::swept(FOUR_TWO, 1);
    rig.commit(FILE, 0..12 * rig.stripe_bytes());
    let counts = (0..60).map(|round| {
        rig.defer(&[round % 2 * 11]);
        rig.runs(1).len()
    });
    assert_eq!(counts.max(), Some(48));
    rig.verify_whole();
}

#[test]
fn runs_take_nothing_from_the_free_space() {
    let fill = |defers: bool| {
        let mut rig = Rig::new(1, FOUR_TWO, FOUR_TWO.options(), &[LARGE_PAGES / 64; 6]);
        rig.mount(Access::ReadWrite).unwrap();
        assert_eq!(rig.new_file("file"), FILE);
        let (mut end, one_a_group) = (24 * rig.stripe_bytes(), Vec::from_iter((0..24).step_by(2)));
        rig.commit(FILE, 0..end);
        rig.fold_all();
        // These take more than the room that the pool leaves for metadata.
        for _ in 0..if defers { 24 } else { 0 } {
            rig.defer(&one_a_group);
        }
        assert_eq!(rig.runs(1).len() > 16, defers);
        let block_bytes = rig.filesystem().block_bytes();
        while let outcome = rig.write(FILE, end..end + block_bytes)
            && !matches!(outcome, Err(FsError::Full))
        {
            end += outcome.map(|()| block_bytes).unwrap();
        }
        rig.defer(&[0, 2, 4, 6]);
        rig.verify_whole();
        end
    };
    assert_eq!(fill(true), fill(false));
}

#[test]
fn a_backend_gives_the_space_of_its_runs_to_new_groups_with_no_fold_between() {
    let mut rig = Rig::new(1, FOUR_TWO, FOUR_TWO.options(), &[LARGE_PAGES / 64; 6]);
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.new_file("file"), FILE);
    rig.commit(FILE, 0..24 * rig.stripe_bytes());
    (0..24).for_each(|_| rig.defer(&Vec::from_iter((0..24).step_by(2))));
    rig.unmount().unwrap();
    let backend = rig.sites(&[1])[0].open().unwrap();
    let summary = backend.summary().unwrap();
    backend.activate(summary.head).unwrap();
    // The page is for a segment's header.
    let group_bytes = Geometry::new(summary.label.shape)
        .unwrap()
        .group_bytes(true)
        + PAGE;
    assert!(backend.deferred_bytes().unwrap() > 2 * group_bytes);
    let count = backend.probe().unwrap().space.free_bytes / group_bytes;
    let space = |number| GroupSpace {
        group: GroupId(100 + number),
        bears_data: true,
    };
    backend
        .provision(&Vec::from_iter((0..count).map(space)))
        .unwrap();
}

#[test]
fn damage_to_updates_that_a_cell_already_has_does_not_keep_it_torn() {
    for seed in 0..64 {
        let mut rig = Rig::with_runs(FOUR_TWO, seed);
        let dense = 0..5 * rig.filesystem().block_bytes();
        rig.commit(FILE, dense.clone());
        rig.fold_all();
        let name = rig.runs(4).remove(0);
        // This is in the first payload, after two records.
        rig.drive(4).volume.file(&name).rot(100, 1);
        rig.commit(FILE, dense);
        rig.set_trap(Some(Phase::Fold), "segment", 2 + seed as u32 % 2);
        rig.pool().fold(4).ok();
        assert!(rig.has_crashed());
        rig.cut_power(Some(Fate::Torn));
        rig.mount(Access::ReadWrite).unwrap();
        rig.catch_up();
        assert_eq!(rig.pool().stats().healed_bytes, 0);
    }
}

/// Six groups, with updates that are too many for the format's rule in the first `heavy`, and one page in
/// the last. Drive 5 owns none of them.
fn with_heavy_groups(heavy: u64, seed: u64) -> Rig {
    let mut rig = Rig::swept(FOUR_TWO, seed);
    let (stripe_bytes, block_bytes) = (rig.stripe_bytes(), rig.filesystem().block_bytes());
    rig.commit(FILE, 3 * stripe_bytes..12 * stripe_bytes);
    rig.fold_all();
    rig.sweep_all();
    for start in (0..heavy).map(|group| 2 * group * stripe_bytes) {
        rig.commit(FILE, start..start + 2 * block_bytes);
        rig.commit(
            FILE,
            start + stripe_bytes..start + stripe_bytes + block_bytes,
        );
    }
    rig.commit(FILE, 10 * stripe_bytes..10 * stripe_bytes + PAGE);
    rig
}

#[test]
fn a_group_that_is_not_sparse_is_deferred_if_its_run_can_share_a_sweep() {
    for (heavy, is_deferred) in [(1, true), (5, false)] {
        let rig = with_heavy_groups(heavy, 1);
        rig.set_trap(Some(Phase::Fold), "segment", 0);
        rig.pool().fold(5).ok();
        assert_eq!(rig.has_crashed(), !is_deferred);
        assert_eq!(rig.runs(5).len(), 1);
    }
}

/// With five heavy groups, the fold defers by the format's rule alone, as releases do.
#[test]
fn recovery_mends_a_fold_by_either_rule_and_then_itself() {
    for (heavy, prefix) in [(1, "superblock"), (5, "segment")] {
        for seed in 0..24 {
            let mut rig = with_heavy_groups(heavy, seed);
            rig.set_trap(Some(Phase::Fold), prefix, 2 + seed as u32 % 3);
            rig.pool().fold(5).ok();
            assert!(rig.has_crashed());
            rig.cut_power(Some(Fate::Torn));
            rig.copy().verify_whole_after_mounting();
            rig.set_trap(None, "segment", 1 + seed as u32 % 2);
            rig.mount(Access::ReadWrite).ok();
            assert!(rig.has_crashed());
            rig.cut_power(Some(Fate::Torn));
            rig.mount(Access::ReadWrite).unwrap();
            rig.fold_all();
            rig.finish_swept();
        }
    }
}

#[test]
fn a_fold_syncs_every_few_groups_only_if_somebody_has_read_since_the_last_commit() {
    let changes = |is_read: bool| {
        let mut options = FOUR_TWO.options();
        options.segment_groups = Some(16);
        let mut rig = Rig::new(1, FOUR_TWO, options, &[LARGE_PAGES; 6]);
        rig.mount(Access::ReadWrite).unwrap();
        assert_eq!(rig.new_file("file"), FILE);
        rig.commit(FILE, 0..24 * rig.stripe_bytes());
        rig.fold_all();
        for start in Vec::from_iter((0..12).map(|group| 2 * group * rig.stripe_bytes())) {
            rig.commit(FILE, start..start + PAGE);
        }
        if is_read {
            rig.filesystem().read(FILE, 0, PAGE as usize).unwrap();
        }
        let before = rig.changes();
        rig.pool().fold(0).unwrap();
        let changes = rig.changes() - before;
        rig.verify_whole();
        changes
    };
    assert_eq!(changes(true), changes(false) + 3);
}
