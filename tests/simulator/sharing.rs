//! Pages that snapshots share, step by step.

use kit::PAGE;
use mubfs::fs::{FsError, InodeNumber};
use mubfs::pool::{Access, Unlock};

use crate::reshaping::{THREE_ONE, TWO_ONE};
use crate::rig::{FOUR_TWO, Rig};
use crate::scenes::{FILE, SEGMENT};

fn name(text: &str) -> (InodeNumber, std::ffi::OsString) {
    (InodeNumber::ROOT, text.into())
}

/// Changes of every kind since the snapshot `first`, and a second snapshot among them.
fn changed_since_first() -> Rig {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    let doomed = rig.new_file("doomed");
    rig.write(doomed, 0..11 * PAGE).unwrap();
    rig.take_snapshot("first").unwrap();
    for page in (1..40).step_by(3) {
        rig.write(FILE, page * PAGE..page * PAGE + 10).unwrap();
    }
    rig.take_snapshot("second").unwrap();
    rig.remove(&name("doomed")).unwrap();
    for number in 0..8 {
        let file = rig.new_file(&number.to_string());
        rig.write(file, 0..PAGE).unwrap();
        (0..3).for_each(|_| rig.annotate(file).unwrap());
    }
    rig.unmount().unwrap();
    rig
}

#[test]
fn a_crash_at_any_write_of_a_rollback_leaves_one_tree_or_the_other() {
    let mut original = changed_since_first();
    for changes in 0.. {
        let mut rig = original.copy();
        rig.mount(Access::ReadWrite).unwrap();
        rig.set_trap(None, "", changes);
        let outcome = rig.roll_back("first", "present");
        let has_crashed = rig.has_crashed();
        rig.cut_power(None);
        for access in [Access::ReadOnly, Access::ReadWrite] {
            rig.mount(access).unwrap();
            rig.verify_recovered();
            rig.kill();
        }
        if !has_crashed {
            outcome.unwrap();
            rig.mount(Access::ReadWrite).unwrap();
            rig.verify_nothing_is_left();
            return assert!(changes > 30);
        }
    }
}

#[test]
fn a_crash_at_any_write_of_a_hold_and_then_two_losses_keep_it_once_it_has_returned() {
    let mut original = changed_since_first();
    for changes in 0.. {
        let mut rig = original.copy();
        rig.mount(Access::ReadWrite).unwrap();
        rig.set_trap(None, "", changes);
        let outcome = rig.filesystem().hold_snapshot("first".as_ref());
        let has_crashed = rig.has_crashed();
        rig.cut_power(None);
        rig.mount(Access::ReadWrite).unwrap();
        rig.kill();
        let survivors = rig.drives[2..].to_vec();
        rig.mount_with(&survivors, Access::ReadWrite, Unlock::Refuse)
            .unwrap();
        rig.verify_recovered();
        let held = Vec::from_iter(
            rig.filesystem()
                .snapshots()
                .unwrap()
                .iter()
                .map(|own| own.is_held),
        );
        assert!(held == [true, false] || (outcome.is_err() && held == [false; 2]));
        if !has_crashed {
            let refusal = rig.filesystem().delete_snapshot("first".as_ref());
            return assert!(matches!(refusal, Err(FsError::SnapshotHeld(_))) && changes > 10);
        }
    }
}

#[test]
fn zeros_that_a_larger_block_takes_in_belong_to_no_snapshot() {
    let mut rig = Rig::empty(TWO_ONE, 1);
    let file = rig.new_file("file");
    [3, 19]
        .into_iter()
        .for_each(|page| rig.commit(file, page * PAGE..(page + 1) * PAGE));
    rig.take_snapshot("with").unwrap();
    rig.remove(&name("file")).unwrap();
    rig.roll_back("with", "without").unwrap();
    rig.mount(Access::ReadWrite).unwrap();
    rig.hand_over(FOUR_TWO);
    rig.write(file, 19 * PAGE..20 * PAGE).unwrap();
    rig.finish_as(FOUR_TWO);
    rig.mount(Access::ReadWrite).unwrap();
    rig.roll_back("without", "last").unwrap();
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify_nothing_is_left();
}

#[test]
fn the_move_follows_pages_that_go_to_a_snapshot_behind_its_back() {
    let mut rig = Rig::with_eight_files();
    rig.take_snapshot("first").unwrap();
    rig.hand_over_with_little_room();
    assert!(rig.filesystem().step_reshape().unwrap());
    (0..4).for_each(|number| rig.remove(&name(&number.to_string())).unwrap());
    rig.sync().unwrap();
    rig.move_until_full();
    rig.verify();
    rig.finish_as(THREE_ONE);
}

/// A file of a snapshot has grown, so that only the write buffer has its block, and was then deleted.
fn deleted_while_moving() -> Rig {
    let mut rig = Rig::empty(FOUR_TWO, 1);
    let file = rig.new_file("file");
    rig.write(file, 0..2 * PAGE).unwrap();
    rig.take_snapshot("first").unwrap();
    rig.write(file, 2 * PAGE..3 * PAGE).unwrap();
    rig.remove(&name("file")).unwrap();
    rig
}

#[test]
fn a_new_block_that_its_stripe_refuses_is_saved_for_the_snapshot_that_got_it() {
    let mut rig = deleted_while_moving();
    for (drive, page) in (0..6).flat_map(|drive| (2..10).map(move |page| (drive, page))) {
        rig.drive(drive).volume.file(SEGMENT).rot(page * PAGE, 1);
    }
    rig.sync().unwrap();
    rig.remount(Access::ReadWrite);
    rig.verify();
}

#[test]
fn a_block_that_is_moving_is_committed_before_its_file_is_deleted() {
    let mut rig = deleted_while_moving();
    rig.verify();
    rig.unmount().unwrap();
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify();
    assert_eq!(
        rig.filesystem().snapshot_usage().unwrap().held_bytes,
        2 * PAGE
    );
}

#[test]
fn a_fragmented_block_can_be_preallocated_and_freed() {
    let mut rig = Rig::on_drives(FOUR_TWO, &[300; 6]);
    let file = rig.new_file("file");
    rig.write(file, 0..16 * PAGE).unwrap();
    rig.take_snapshot("first").unwrap();
    rig.commit(file, 3 * PAGE..4 * PAGE);
    let filler = rig.new_file("filler");
    assert!((0..2000).any(|page| rig.write(filler, page * PAGE..(page + 1) * PAGE).is_err()));
    rig.roll_back("first", "present").unwrap();
    rig.mount(Access::ReadWrite).unwrap();
    rig.delete_snapshots().unwrap();
    rig.allocate(file, 0..32 * PAGE, false).unwrap();
    rig.verify();
    rig.verify_nothing_is_left();
}
