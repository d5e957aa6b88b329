//! Narrow cases that random seeds reach seldom.

use kit::PAGE;
use mubfs::fs::InodeNumber;
use mubfs::pool::{Access, BackendState, Pool, State};

use crate::file::Fate;
use crate::machine::{Call, Phase, Presence};
use crate::rig::{FOUR_TWO_SMALL, LARGE_PAGES, LAYOUTS, Rig};
use crate::scenes::{FILE, SEGMENT};

#[test]
fn a_read_only_mount_uses_the_members_that_lack_the_last_frame() {
    for layout in LAYOUTS {
        let mut rig = Rig::filled(layout, 1);
        rig.crash_with_frame_on(&Vec::from_iter(0..layout.needed()));
        let names = rig.drive(0).volume.names("");
        for name in names.iter().filter(|name| name.contains(".0000")) {
            rig.drive(0).volume.put(name, None, false);
        }
        rig.mount(Access::ReadOnly).unwrap();
        rig.verify();
    }
}

#[test]
fn a_mount_survives_the_failure_of_one_of_the_k_that_hold_the_last_frame() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.crash_with_frame_on(&[0, 1, 2, 3]);
    rig.drive(0).flaky = Some((Call::Sync, 1));
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.state_of(0), BackendState::Faulted);
    rig.verify_recovered();
    rig.machine().calm(0);
    rig.catch_up();
    rig.verify_whole();
}

#[test]
fn a_rebuild_claims_success_only_if_its_target_is_whole() {
    let mut failures = 0;
    for seed in 0..40 {
        let rig = Rig::filled(FOUR_TWO_SMALL, seed);
        rig.wipe(0);
        rig.drive(0).flaky = Some((Call::Sync, 12));
        match rig.pool().rebuild(&rig.rebuild_options(&[0])) {
            Ok(_) => assert_eq!(rig.state_of(0), BackendState::Online),
            Err(_) => failures += 1,
        }
    }
    assert!(failures > 10);
}

#[test]
fn a_new_block_is_not_left_in_a_gap_that_cannot_be_updated() {
    for changes in 0.. {
        let mut rig = Rig::empty(FOUR_TWO_SMALL, 1);
        for name in ["deleted", "kept"] {
            let file = rig.new_file(name);
            rig.write(file, 0..PAGE).unwrap();
        }
        rig.sync().unwrap();
        rig.remove(&(InodeNumber::ROOT, "deleted".into())).unwrap();
        rig.sync().unwrap();
        // Rot that is undone stands for read errors that pass.
        let toggle = |rig: &Rig| {
            (0..3).for_each(|drive| rig.drive(drive).volume.file(SEGMENT).rot(2 * PAGE, 1));
        };
        toggle(&rig);
        let file = rig.new_file("new");
        rig.write(file, 0..PAGE).unwrap();
        rig.set_trap(None, "log", changes);
        let is_acknowledged = rig.sync().is_ok();
        let has_crashed = rig.has_crashed();
        assert!(is_acknowledged || has_crashed);
        rig.cut_power(Some(Fate::Kept));
        toggle(&rig);
        rig.mount(Access::ReadWrite).unwrap();
        rig.verify_recovered();
        if !has_crashed {
            break;
        }
    }
}

#[test]
fn a_flipped_bit_in_the_only_superblock_is_not_a_newer_format() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.kill();
    rig.drive(0).volume.put("superblock.0", None, false);
    rig.drive(0).volume.file("superblock.1").rot(10, 1);
    rig.mount(Access::ReadWrite).unwrap();
    rig.pool().rebuild(&rig.rebuild_options(&[0])).unwrap();
    rig.verify_whole();
}

#[test]
fn a_kill_and_then_a_power_loss_do_not_tear_both_superblocks() {
    for seed in 0..120 {
        let mut rig = Rig::filled(LAYOUTS[5], seed);
        // A superblock tears only if its changes span sectors, and each epoch makes it longer.
        for _ in 0..24 {
            rig.remount(Access::ReadWrite);
        }
        rig.set_trap(Some(Phase::Fold), "superblock", 1 + seed as u32 % 2 * 2);
        let _ = rig.pool().fold(0);
        rig.kill();
        rig.set_trap(Some(Phase::Recovery), "superblock", seed as u32 / 2 % 4);
        rig.mount_only(&[0], Access::ReadWrite).unwrap_err();
        rig.cut_power(Some(Fate::Torn));
        rig.mount_only(&[0], Access::ReadWrite).unwrap();
        rig.verify();
    }
}

#[test]
fn a_segment_from_before_a_directory_was_put_back_is_still_an_older_copy() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    let oldest = rig.back_up();
    for _ in 0..8 {
        rig.commit_update();
        rig.fold_all();
    }
    let older = rig.back_up();
    rig.commit_update();
    rig.kill();
    rig.put_back(1, &oldest);
    rig.mount(Access::ReadWrite).unwrap();
    rig.catch_up();
    rig.kill();
    rig.put_back_file(1, SEGMENT, &older);
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify();
}

#[test]
fn a_superblock_that_a_scrub_put_back_survives_a_power_loss() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.drive(0).volume.put("superblock.0", None, false);
    assert!(rig.scrub().unwrap() > 0);
    rig.cut_power(Some(Fate::Dropped));
    rig.drive(0).volume.put("superblock.1", None, false);
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.state_of(0), BackendState::Online);
}

#[test]
fn the_space_of_a_new_log_survives_a_power_loss() {
    let layout = FOUR_TWO_SMALL;
    let mut rig = Rig::new(1, layout, layout.options(), &[LARGE_PAGES; 6]);
    rig.cut_power(Some(Fate::Dropped));
    (0..6).for_each(|drive| rig.drive(drive).foreign_pages = LARGE_PAGES);
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.pool().status().state, State::Healthy);
}

#[test]
fn a_failed_create_leaves_nothing_behind_even_after_a_power_loss() {
    let mut rig = Rig::empty(FOUR_TWO_SMALL, 1);
    let drives = [(); 6].map(|()| rig.add_drive(LARGE_PAGES));
    let mut options = FOUR_TWO_SMALL.options();
    options.seed = Some(2);
    rig.drive(drives[5]).flaky = Some((Call::Write, 1));
    Pool::create(&rig.sites(&drives), &options).unwrap_err();
    rig.cut_power(Some(Fate::Dropped));
    rig.machine().calm(drives[5]);
    Pool::create(&rig.sites(&drives), &options).unwrap();
}

#[test]
fn a_dropped_frame_that_comes_back_is_not_another_history() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.crash_with_frame_on(&[1]);
    rig.forget_unsynced();
    let backups = rig.back_up();
    rig.mount(Access::ReadWrite).unwrap();
    let on_drive_1 = 2 * rig.stripe_bytes() + PAGE;
    rig.commit(FILE, on_drive_1..on_drive_1 + 1);
    // The fold gets as far as raising the mark above the dropped frame's number.
    rig.set_trap(Some(Phase::Fold), "segment", 0);
    let _ = rig.pool().fold(1);
    assert!(rig.has_crashed());
    rig.cut_power(Some(Fate::Dropped));
    rig.put_back_file(1, "log", &backups);
    rig.mount(Access::ReadWrite).unwrap();
    rig.catch_up();
    rig.verify_whole();
}

#[test]
fn a_full_backend_that_returns_first_frees_what_was_deleted_meanwhile() {
    let mut rig = Rig::new(1, FOUR_TWO_SMALL, FOUR_TWO_SMALL.options(), &[500; 6]);
    rig.mount(Access::ReadWrite).unwrap();
    let fill = |rig: &mut Rig, name, stripes: u64| {
        let file = rig.new_file(name);
        rig.commit(file, 0..stripes * rig.stripe_bytes());
    };
    let delete = |rig: &mut Rig, name: &str| {
        rig.remove(&(InodeNumber::ROOT, name.into())).unwrap();
        rig.unmount().unwrap();
        rig.mount(Access::ReadWrite).unwrap();
    };
    fill(&mut rig, "low", 30);
    fill(&mut rig, "high", 40);
    delete(&mut rig, "low");
    rig.machine().set_presence(0, Presence::Moved);
    rig.catch_up();
    delete(&mut rig, "high");
    // The groups of this one lie below those of the last, which the drive still holds.
    fill(&mut rig, "new", 30);
    let free_pages = rig.drive(0).free_pages();
    rig.drive(0).foreign_pages = free_pages - 30;
    rig.machine().set_presence(0, Presence::Present);
    rig.catch_up();
    rig.verify_whole();
}

#[test]
fn a_segment_that_is_made_again_is_newer_than_any_that_a_superblock_has_listed() {
    let mut rig = Rig::empty(FOUR_TWO_SMALL, 1);
    let write_anew = |rig: &mut Rig, name: &str| {
        let file = rig.new_file(name);
        rig.commit(file, 0..rig.stripe_bytes());
    };
    let remove_with_segment = |rig: &mut Rig, names: &[&str]| {
        for name in names {
            rig.remove(&(InodeNumber::ROOT, name.into())).unwrap();
        }
        rig.sync().unwrap();
        rig.catch_up();
        assert!(rig.drive(0).volume.names("segment").is_empty());
    };
    // Each new file has a higher generation, and no fold records those before the crash.
    for _ in 0..3 {
        write_anew(&mut rig, "brief");
        remove_with_segment(&mut rig, &["brief"]);
    }
    write_anew(&mut rig, "before");
    rig.kill();
    rig.mount(Access::ReadWrite).unwrap();
    write_anew(&mut rig, "after");
    rig.fold_all();
    remove_with_segment(&mut rig, &["before", "after"]);
    write_anew(&mut rig, "kept");
    rig.remount(Access::ReadWrite);
    rig.verify();
    rig.verify_whole();
}
