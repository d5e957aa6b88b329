//! The rules of recovery in `docs/format.md`, one by one.

use std::collections::BTreeSet;

use kit::PAGE;
use mubfs::fs::FsError;
use mubfs::pool::{Access, BackendState, PoolError};

use crate::file::{Fate, Flush};
use crate::machine::{Phase, Presence};
use crate::rig::{FOUR_TWO, FOUR_TWO_SMALL, LAYOUTS, Layout, Rig, THREE_THREE, WIDE_LAYOUTS};
use crate::scenes::{FILE, SEGMENT};

#[test]
fn every_writable_mount_and_membership_change_starts_a_unique_epoch() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    let epochs = |rig: &Rig| rig.machine().epochs.len();
    let start = epochs(&rig);
    rig.remount(Access::ReadOnly);
    assert_eq!(epochs(&rig), start);
    rig.remount(Access::ReadWrite);
    rig.commit_update();
    assert_eq!(epochs(&rig), start + 1);
    rig.machine().set_presence(0, Presence::Moved);
    rig.commit_update();
    assert_eq!(epochs(&rig), start + 2);
    rig.machine().calm(0);
    rig.catch_up();
    assert_eq!(epochs(&rig), start + 3);

    // Even mounts of the very same bytes differ.
    rig.kill();
    let backups = rig.back_up();
    let mount_copy = |_| {
        (0..6).for_each(|drive| rig.put_back(drive, &backups));
        rig.remount(Access::ReadWrite);
        rig.kill();
        rig.summary(0).epoch.id()
    };
    assert_eq!((0..3).map(mount_copy).collect::<BTreeSet<_>>().len(), 3);
}

#[test]
fn a_frame_carries_its_epoch_and_the_last_committed_transaction() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.commit_update();
    rig.kill();
    let summary = rig.summary(0);
    let backend = rig.sites(&[0])[0].open().unwrap();
    let frame = backend.frame(summary.head).unwrap();
    assert_eq!(frame.epoch, summary.epoch.id());
    assert_eq!(frame.mark.next(), summary.head);
}

#[test]
fn a_frame_counts_only_after_its_own_predecessor() {
    let mut rig = Rig::empty(FOUR_TWO_SMALL, 1);
    rig.kill();
    let common = rig.back_up();
    rig.remount(Access::ReadWrite);
    rig.new_file("file");
    rig.sync().unwrap();
    rig.kill();
    let (head, mut frame) = (rig.summary(0).head, [0; PAGE as usize]);
    // So far each frame takes one page.
    let offset = (head.0 - 1) * PAGE;
    (rig.drive(0).volume.file("log").read(offset, &mut frame)).unwrap();
    assert_ne!(frame, [0; PAGE as usize]);

    (0..6).for_each(|drive| rig.put_back(drive, &common));
    rig.remount(Access::ReadWrite);
    rig.kill();
    assert_eq!(rig.summary(0).head.next(), head);
    (rig.drive(0).volume.file("log")).write(offset, &frame, Flush::Due);
    assert_eq!(rig.summary(0).head.next(), head);
}

#[test]
fn a_fold_records_the_mark_before_it_changes_a_cell() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.commit_update();
    rig.set_trap(Some(Phase::Fold), "segment", 0);
    let _ = rig.pool().fold(0);
    rig.cut_power(Some(Fate::Dropped));
    rig.drive(0).volume.put("log", None, false);
    let (folding, other) = (rig.summary(0), rig.summary(1));
    assert!(folding.head < other.head && other.mark < other.head);
    assert_eq!(folding.mark, other.head);
}

#[test]
fn a_frame_at_or_below_any_mark_is_never_dropped() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    let before = rig.back_up();
    rig.commit_update();
    rig.pool().fold(0).unwrap();
    rig.kill();
    let after = rig.back_up();
    // Three hold the frame, which without the one mark would be too few for it to stand.
    (3..6).for_each(|drive| rig.put_back(drive, &before));
    let refusal = rig.mount(Access::ReadWrite).unwrap_err();
    assert!(matches!(refusal, FsError::Pool(PoolError::TooFew { .. })));
    rig.put_back(3, &after);
    rig.mount(Access::ReadWrite).unwrap();
    rig.catch_up();
    rig.verify_whole();
}

#[test]
fn an_exclusion_is_below_every_mark_before_anything_is_acknowledged() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.machine().set_presence(0, Presence::Unplugged);
    // This reads nothing from drive 0, so the frame is what finds it gone.
    rig.commit(FILE, PAGE..2 * PAGE);
    rig.kill();
    rig.machine().calm(0);
    // These would otherwise drop the update, which only three of them hold, and go on.
    let refusal = rig
        .mount_only(&[0, 1, 2, 3], Access::ReadWrite)
        .unwrap_err();
    assert!(matches!(refusal, FsError::Pool(PoolError::TooFew { .. })));
}

#[test]
fn the_log_survives_any_r_losses() {
    for layout in LAYOUTS.into_iter().chain([THREE_THREE]) {
        let mut rig = Rig::filled(layout, 1);
        rig.commit_update();
        rig.cut_power(Some(Fate::Dropped));
        for drives in rig.subsets(layout.needed()) {
            assert!(rig.summary(drives[0]).mark < rig.summary(drives[0]).head);
            rig.mount_only(&drives, Access::ReadOnly).unwrap();
            rig.verify();
            rig.kill();
        }
    }
}

#[test]
fn a_frame_that_k_members_hold_is_completed_on_the_others() {
    for layout in LAYOUTS.into_iter().chain(WIDE_LAYOUTS) {
        for first in 0..=layout.parity {
            let mut rig = Rig::filled(layout, 1);
            rig.crash_with_frame_on(&Vec::from_iter(first..first + layout.needed()));
            rig.mount(Access::ReadWrite).unwrap();
            assert_eq!(rig.machine().coverage["Completion"], layout.parity as u64);
            assert_eq!(rig.pool().stats().repair.rebuilt_bytes, 0);
            rig.verify_whole();
        }
    }
}

#[test]
fn a_frame_that_fewer_hold_is_dropped() {
    for layout in LAYOUTS {
        let mut rig = Rig::filled(layout, 1);
        rig.crash_with_frame_on(&Vec::from_iter(1..layout.needed()));
        rig.forget_unsynced();
        rig.mount(Access::ReadWrite).unwrap();
        rig.verify_whole();
    }
}

#[test]
fn a_damaged_frame_is_not_held() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.crash_with_frame_on(&[0, 1, 2, 3]);
    let sectors = rig.drive(0).volume.file("log").written_sectors();
    (rig.drive(0).volume.file("log")).rot(*sectors.last().unwrap(), 1);
    rig.forget_unsynced();
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify_whole();
}

#[test]
fn recovery_syncs_its_outcome_before_it_folds() {
    let mut folds_seen = 0;
    for changes in 0.. {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
        let before = rig.back_up();
        rig.crash_with_frame_on(&[0, 1, 2, 3]);
        rig.leave_log_unsynced(3, &before);
        let txn = (0..6).map(|drive| rig.summary(drive).head).max().unwrap();
        rig.set_trap(None, "", changes);
        if rig.mount(Access::ReadWrite).is_ok() {
            let _ = rig.pool().fold(0);
        }
        let has_crashed = rig.has_crashed();
        rig.cut_power(Some(Fate::Dropped));
        let summaries: Vec<_> = (0..6).map(|drive| rig.summary(drive)).collect();
        if summaries.iter().any(|summary| summary.mark >= txn) {
            assert!(summaries.iter().all(|summary| summary.head >= txn));
            rig.history.acknowledge();
            folds_seen += 1;
        }
        rig.mount(Access::ReadWrite).unwrap();
        rig.verify_recovered();
        if !has_crashed {
            break;
        }
    }
    assert!(folds_seen > 10);
}

#[test]
fn a_backend_that_cannot_be_completed_or_was_no_member_is_stale() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    let before = rig.back_up();
    rig.commit_update();
    rig.commit_update();
    rig.kill();
    rig.put_back(0, &before);
    rig.mount(Access::ReadOnly).unwrap();
    assert_eq!(rig.state_of(0), BackendState::Stale);
    rig.kill();
    // Drive 1 misses nothing but the start of an epoch.
    rig.mount_only(&[2, 3, 4, 5], Access::ReadWrite).unwrap();
    rig.remount(Access::ReadOnly);
    assert_eq!(rig.state_of(1), BackendState::Stale);
    rig.verify();
}

#[test]
fn a_stale_backend_drops_foreign_frames_and_gets_the_stripes_it_missed() {
    for layout in [FOUR_TWO, FOUR_TWO_SMALL] {
        let mut rig = Rig::filled(layout, 1);
        rig.crash_with_frame_on(&[0]);
        rig.forget_unsynced();
        let others = rig.drives_without(&[0]);
        rig.mount_only(&others, Access::ReadWrite).unwrap();
        let stripe_bytes = rig.stripe_bytes();
        rig.commit(FILE, 2 * stripe_bytes..2 * stripe_bytes + 1);
        rig.commit(FILE, 3 * stripe_bytes..5 * stripe_bytes);
        assert!(rig.pool().stats().fresh_bytes > 0);
        rig.remount(Access::ReadWrite);
        assert_eq!(rig.machine().coverage["frame dropped"], 1);
        rig.catch_up();
        rig.verify_whole();
    }
}

#[test]
fn a_returning_backend_is_sent_only_what_it_missed_even_after_crashes() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    let stripe_bytes = rig.stripe_bytes();
    rig.commit(FILE, 3 * stripe_bytes..20 * stripe_bytes);
    rig.machine().set_presence(0, Presence::Unplugged);
    rig.commit(FILE, 7 * stripe_bytes..7 * stripe_bytes + 1);
    rig.commit(FILE, 20 * stripe_bytes..21 * stripe_bytes);
    rig.fold_all();
    rig.cut_power(Some(Fate::Dropped));
    rig.machine().calm(0);
    rig.mount(Access::ReadWrite).unwrap();
    rig.cut_power(Some(Fate::Dropped));
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.state_of(0), BackendState::Rebuilding);
    rig.catch_up();
    let column_bytes = PAGE * 3 / 2;
    assert_eq!(rig.pool().stats().repair.rebuilt_bytes, 2 * column_bytes);
    rig.verify_whole();
}

/// Every backend is cut off at the same point of a fold of two updates to the same pages.
fn torn_in_folds(layout: Layout, seed: u64, changes: u32) -> Rig {
    let mut rig = Rig::filled(layout, seed);
    rig.commit_update();
    rig.commit_update();
    rig.stop_in_all_folds(changes..changes + 1);
    rig.cut_power(Some(Fate::Torn));
    rig
}

#[test]
fn a_fold_survives_a_crash_at_any_sector() {
    // The parity cells of 3+2 do not end on sectors.
    for layout in [FOUR_TWO_SMALL, LAYOUTS[4]] {
        let mut mended = 0;
        for changes in 0..32 {
            let mut rig = torn_in_folds(layout, changes.into(), changes);
            rig.mount(Access::ReadOnly).unwrap();
            rig.verify();
            rig.remount(Access::ReadWrite);
            mended += rig
                .machine()
                .coverage
                .get("torn segment mended")
                .unwrap_or(&0);
            rig.verify_whole();
        }
        assert!(mended > 10);
    }
}

#[test]
fn a_torn_fold_is_finished_and_synced_before_any_other_write() {
    let mut rig = torn_in_folds(FOUR_TWO_SMALL, 1, 15);
    rig.set_trap(Some(Phase::Membership), "", 0);
    rig.mount(Access::ReadWrite).unwrap_err();
    assert!(rig.machine().coverage["torn segment mended"] > 0);
    rig.cut_power(Some(Fate::Dropped));
    rig.set_trap(Some(Phase::Recovery), "segment", 0);
    rig.mount(Access::ReadWrite).unwrap();
    assert!(!rig.has_crashed(), "some of the fold was left");
    rig.verify_whole();
}

#[test]
fn finishing_a_fold_again_and_again_adds_nothing_twice() {
    let mut rig = torn_in_folds(FOUR_TWO_SMALL, 1, 15);
    for changes in 0.. {
        rig.set_trap(Some(Phase::Recovery), "segment", changes / 2);
        if rig.mount(Access::ReadWrite).is_ok() && !rig.has_crashed() {
            assert!(changes > 10);
            break;
        }
        rig.cut_power(Some(Fate::Torn));
    }
    rig.verify_whole();
}

#[test]
fn a_fold_never_gives_damage_a_fresh_checksum() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.commit_update();
    // After the header and the entries comes this column's block of the first stripe.
    (rig.drive(1).volume.file(SEGMENT)).rot(2 * PAGE + 9, 1);
    rig.fold_all();
    rig.verify();
    assert!(rig.status_of(1).unwrap().checksum_errors > 0);
    rig.catch_up();
    assert!(rig.pool().stats().healed_bytes > 0);
    rig.verify_whole();
}
