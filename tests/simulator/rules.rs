//! Stale is not current, identity is the label, and a failed sync is a failed backend.

use kit::PAGE;
use mubfs::fs::FsError;
use mubfs::pool::{Access, BackendState, PoolError, State};

use crate::file::{Fate, Flush};
use crate::machine::{Call, Phase, Presence};
use crate::rig::{FOUR_TWO, FOUR_TWO_SMALL, LARGE_PAGES, Rig, TWO_TWO};
use crate::scenes::{FILE, SEGMENT};

impl Rig {
    /// Why a writable mount is refused. It must not have written.
    fn refusal(&mut self, drives: &[usize]) -> PoolError {
        self.kill();
        let changes = self.changes();
        let error = self.mount_only(drives, Access::ReadWrite).unwrap_err();
        assert_eq!(self.changes(), changes, "a refused mount wrote");
        match error {
            FsError::Pool(error) => error,
            other => panic!("{other}"),
        }
    }
}

#[test]
fn a_segment_put_back_supplies_nothing_and_takes_no_fold() {
    for is_mounted in [false, true] {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
        let backups = rig.back_up();
        rig.commit_update();
        rig.fold_all();
        rig.commit_update();
        let older = backups[1][SEGMENT].clone();
        rig.drive(1).volume.put(SEGMENT, Some(older), true);
        if !is_mounted {
            rig.remount(Access::ReadWrite);
        }
        rig.verify();
        rig.fold_all();
        rig.verify();
        assert!(rig.scrub().unwrap() > 0);
        rig.verify_whole();
    }
}

#[test]
fn a_page_lost_with_its_checksum_is_found_by_the_parity_check() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    let backups = rig.back_up();
    rig.commit_update();
    rig.fold_all();
    let mut header = [0; PAGE as usize];
    (rig.drive(1).volume.file(SEGMENT).read(0, &mut header)).unwrap();
    let mut older = backups[1][SEGMENT].clone();
    older.write(0, &header, Flush::Due);
    (rig.drive(1).volume).put(SEGMENT, Some(older.copy(u64::MAX)), true);
    assert!(rig.scrub().unwrap() > 0);
    assert!(rig.status_of(1).unwrap().checksum_errors > 0);
    rig.verify_whole();
}

#[test]
fn halves_written_apart_are_refused_with_both_sides_named() {
    let mut rig = Rig::filled(TWO_TWO, 1);
    for half in [[0, 2], [1, 3]] {
        rig.kill();
        rig.mount_only(&half, Access::ReadWrite).unwrap();
        rig.commit_update();
    }
    let PoolError::Diverged { left, right } = rig.refusal(&[0, 1, 2, 3]) else {
        panic!("the halves were not found to have diverged");
    };
    let mut sides = [&left, &right].map(|side| Vec::from_iter(side.split(", ")));
    sides.iter_mut().for_each(|side| side.sort());
    sides.sort();
    assert_eq!(sides, [["/drive0", "/drive2"], ["/drive1", "/drive3"]]);
    assert!(matches!(
        rig.refusal(&[0, 1, 3]),
        PoolError::Diverged { .. }
    ));
}

#[test]
fn backends_that_swapped_places_just_work() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.commit_update();
    rig.kill();
    rig.machine().drives.rotate_left(1);
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.status_of(0).unwrap().index, 1);
    rig.verify_whole();
}

#[test]
fn an_empty_directory_is_missing_and_stays_empty() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.kill();
    rig.wipe(2);
    let changes = rig.drive(2).changes;
    rig.mount(Access::ReadWrite).unwrap();
    rig.commit_update();
    rig.catch_up();
    rig.scrub().unwrap();
    assert_eq!(rig.state_of(2), BackendState::Missing);
    rig.unmount().unwrap();
    assert_eq!(rig.drive(2).changes, changes);
}

#[test]
fn a_backend_that_is_not_named_is_not_opened() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.kill();
    rig.mount_only(&[1, 2, 3, 4, 5], Access::ReadWrite).unwrap();
    rig.catch_up();
    assert_eq!(rig.state_of(0), BackendState::Missing);
}

#[test]
fn a_replaced_backend_is_refused_when_it_returns() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.machine().set_presence(0, Presence::Unplugged);
    let new = rig.add_drive(LARGE_PAGES);
    rig.pool().rebuild(&rig.rebuild_options(&[new])).unwrap();
    rig.machine().calm(0);
    let changes = rig.drive(0).changes;
    rig.catch_up();
    rig.remount(Access::ReadWrite);
    rig.commit_update();
    assert!(rig.pool().warnings()[0].starts_with("/drive0 is refused"));
    assert!(rig.status_of(0).is_none());
    assert!(matches!(
        rig.refusal(&[0, 1, 2, 3]),
        PoolError::TooFew { .. }
    ));
    assert_ne!(rig.summary(0).label.id, rig.summary(new).label.id);
    assert_eq!(rig.drive(0).changes, changes);
}

#[test]
fn a_failed_sync_is_a_failed_backend() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.drive(0).flaky = Some((Call::Sync, 1));
    rig.commit_update();
    assert_eq!(rig.state_of(0), BackendState::Faulted);
    rig.machine().calm(0);
    let changes = rig.drive(0).changes;
    rig.commit_update();
    assert_eq!(rig.drive(0).changes, changes);
    rig.catch_up();
    rig.verify_whole();
}

#[test]
fn with_fewer_than_k_left_nothing_more_is_written() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    for drive in 0..2 {
        rig.drive(drive).flaky = Some((Call::Sync, 1));
        rig.commit_update();
    }
    rig.machine().set_presence(2, Presence::Unplugged);
    rig.write(FILE, 0..PAGE).unwrap();
    rig.sync().unwrap_err();
    // These two are stale, and do not make up for the third.
    (0..2).for_each(|drive| rig.machine().calm(drive));
    let changes = rig.changes();
    rig.filesystem().write(FILE, 0, b"more").unwrap_err();
    rig.filesystem().read(FILE, 0, 1).unwrap_err();
    rig.pool().tend().unwrap_err();
    rig.scrub().unwrap_err();
    assert_eq!(rig.pool().status().state, State::Failed);
    rig.pool().close().unwrap_err();
    assert_eq!(rig.changes(), changes);
    rig.machine().calm(2);
    rig.forget_unsynced();
    rig.remount(Access::ReadWrite);
    rig.catch_up();
    rig.verify_whole();
}

#[test]
fn a_refused_or_read_only_mount_writes_nothing() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.crash_with_frame_on(&[0, 1, 2, 3]);
    assert!(matches!(rig.refusal(&[0, 1, 5]), PoolError::TooFew { .. }));
    let changes = rig.changes();
    for access in [Access::ReadOnly, Access::Salvage] {
        rig.mount(access).unwrap();
        rig.verify();
        rig.catch_up();
        rig.filesystem().write(FILE, 0, b"more").unwrap_err();
        rig.unmount().unwrap();
    }
    assert_eq!(rig.changes(), changes);
}

#[test]
fn an_unknown_version_or_feature_is_refused_untouched() {
    for offset in [8, 15] {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
        for name in ["superblock.0", "superblock.1"] {
            rig.drive(3).volume.file(name).rot(offset, 0x80);
        }
        let refusal = rig.refusal(&[0, 1, 2, 3, 4, 5]).to_string();
        assert!(refusal.starts_with("/drive3") && refusal.ends_with("use a newer mubfs"));
    }
}

#[test]
fn a_rebuild_resumes_after_a_crash() {
    let mut rig = Rig::empty(FOUR_TWO, 1);
    let (stripes, column_bytes) = (100, 48 << 10);
    for number in 0..stripes {
        // A file for each stripe keeps the model's copies small.
        let file = rig.new_file(&number.to_string());
        rig.commit(file, 0..rig.stripe_bytes());
    }
    rig.wipe(0);
    // The first step has been made durable when the second begins to be.
    rig.set_trap(Some(Phase::Settle), "superblock", 4);
    rig.pool().rebuild(&rig.rebuild_options(&[0])).unwrap_err();
    rig.cut_power(Some(Fate::Dropped));
    rig.mount(Access::ReadWrite).unwrap();
    rig.catch_up();
    let rebuilt = rig.pool().stats().repair.rebuilt_bytes / column_bytes;
    assert!((1..stripes * 3 / 4).contains(&rebuilt), "{rebuilt} stripes");
    assert_eq!(rig.scrub().unwrap(), 0);
    rig.kill();
    rig.mount_only(&[0, 1, 2, 3], Access::ReadOnly).unwrap();
    rig.verify();
}

#[test]
fn a_rebuild_works_around_a_damaged_survivor() {
    for layout in [FOUR_TWO, FOUR_TWO_SMALL] {
        let mut rig = Rig::filled(layout, 1);
        rig.wipe(0);
        let mut rng = rig.rng.fork();
        rig.drive(1).volume.rot(SEGMENT, 200, &mut rng);
        rig.pool().rebuild(&rig.rebuild_options(&[0])).unwrap();
        assert!(rig.status_of(1).unwrap().checksum_errors > 0);
        rig.verify_whole();
    }
}

#[test]
fn damage_on_every_backend_heals_if_it_is_in_different_stripes() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.commit(FILE, 3 * rig.stripe_bytes()..24 * rig.stripe_bytes());
    let mut rng = rig.rng.fork();
    for drive in 0..6 {
        let segment = format!("segment.{drive:08}");
        rig.drive(drive).volume.rot(&segment, 20, &mut rng);
    }
    rig.verify();
    assert!(rig.scrub().unwrap() > 0);
    rig.verify_whole();
}
