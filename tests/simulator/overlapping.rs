//! Long operations in the middle of a reshape.

use kit::PAGE;
use mubfs::fs::{FsError, InodeNumber, SpaceChange};
use mubfs::pool::{Control, PoolError};

use crate::machine::Presence;
use crate::reshaping::{THREE_ONE, TWO_ONE};
use crate::rig::{FOUR_TWO, LARGE_PAGES, Rig};
use crate::spy;

#[test]
fn a_rebuild_is_refused_until_the_hand_over() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    let options = rig.aim_at(THREE_ONE, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    let spare = rig.add_drive(LARGE_PAGES);
    let mut rebuild = rig.rebuild_options(&[spare]);
    for replace in [vec![], vec![spy::path(0)]] {
        rebuild.replace = replace;
        let refusal = rig.pool().rebuild(&rebuild).unwrap_err();
        assert!(matches!(refusal, PoolError::Refused(_)), "{refusal}");
    }
    rig.finish_as(THREE_ONE);
    assert!(rig.drive(spare).volume.entries("").is_empty());
}

#[test]
fn a_scrub_that_ends_during_the_copy_is_remembered() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    let options = rig.aim_at(THREE_ONE, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    rig.scrub().unwrap();
    (rig.filesystem().finish_reshape(&Control::default())).unwrap();
    assert!(rig.pool().status().last_scrub.is_some());
}

#[test]
fn a_reshape_that_is_called_off_holds_up_no_rebuild() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    let options = rig.aim_at(THREE_ONE, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    rig.machine().set_presence(0, Presence::Unplugged);
    rig.filesystem().step_reshape().unwrap_err();
    rig.pool().rebuild(&rig.rebuild_options(&[3])).unwrap();
    rig.verify();
}

#[test]
fn zeroing_changes_nothing_if_a_stalled_move_leaves_it_too_little_room() {
    let mut rig = Rig::empty(TWO_ONE, 1);
    let file = rig.new_file("file");
    rig.commit(file, 0..800 * PAGE);
    rig.hand_over_with_little_room();
    let change = SpaceChange::Zero { keep_size: true };
    let refusal = rig.filesystem().change_space(file, 0, 800 * PAGE, change);
    assert!(matches!(refusal, Err(FsError::Full)), "{refusal:?}");
    rig.verify();
}

#[test]
fn the_move_takes_pages_of_a_deleted_snapshot_that_are_partly_freed() {
    let mut rig = Rig::empty(TWO_ONE, 1);
    let [kept, other] = ["kept", "other"].map(|name| rig.new_file(name));
    // Each further page gets an extent of its own, so that freeing a file takes several commits.
    rig.commit(kept, 0..4 * PAGE);
    for start in (4..1000).map(|page| page * PAGE) {
        rig.write(kept, start..start + PAGE).unwrap();
        rig.write(other, 4 * start..4 * start + PAGE).unwrap();
        rig.commit(other, 4 * start + 2 * PAGE..4 * start + 3 * PAGE);
    }
    rig.take_snapshot("only").unwrap();
    rig.remove(&(InodeNumber::ROOT, "kept".into())).unwrap();
    rig.sync().unwrap();
    let options = rig.aim_at(FOUR_TWO, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    rig.delete_snapshot("only").unwrap();
    // The snapshot is freed up to the middle of one of the larger blocks.
    rig.filesystem().step_reshape().unwrap();
    // Files are freed before snapshots are, so the move comes to that block first.
    rig.remove(&(InodeNumber::ROOT, "other".into())).unwrap();
    rig.finish_as(FOUR_TWO);
}
