//! Nothing that may be good is destroyed, and no damage is forgotten.

use std::time::Duration;

use kit::PAGE;
use mubfs::fs::{FsError, SpaceChange};
use mubfs::pool::{Access, BackendState, PoolError, State};

use crate::file::{Fate, Flush};
use crate::machine::{Absence, Call, Phase, Presence};
use crate::observing::observe;
use crate::rig::{FOUR_TWO, FOUR_TWO_SMALL, LARGE_PAGES, Rig};
use crate::scenes::{FILE, SEGMENT};
use crate::spy;

/// Where a column's first block lies in a segment: after the header and a page of entries.
const FIRST_BLOCK: u64 = 2 * PAGE;
/// Where its parity lies at 4+2, after the blocks of a group's two stripes.
const FIRST_PARITY: u64 = FIRST_BLOCK + 16 * PAGE;

impl Rig {
    fn fail_reads(&self, drives: &[usize], prefix: &'static str) {
        (drives.iter()).for_each(|drive| self.drive(*drive).read_errors = Some((prefix, 1)));
    }

    fn send_away(&self, drive: usize) {
        self.machine().set_presence(drive, Presence::Moved);
        self.catch_up();
    }

    fn calm_all(&self) {
        (self.drives.iter()).for_each(|drive| self.machine().calm(*drive));
    }

    fn state(&self) -> State {
        self.pool().status().state
    }

    /// Overwrites the first page of each block of a stripe, in place.
    fn update_stripe(&mut self, stripe: u64) {
        for block in 0..6 {
            let start = stripe * self.stripe_bytes() + block * self.filesystem().block_bytes();
            self.write(FILE, start..start + PAGE).unwrap();
        }
        self.sync().unwrap();
    }
}

#[test]
fn a_fold_among_read_errors_loses_nothing() {
    // One update fits among the leftovers, and twelve keep their frames in the log.
    for (prefix, stripes) in [("segment", 0), ("segment", 2), ("log", 2), ("", 2)] {
        for remounts in [false, true] {
            let mut rig = Rig::filled(FOUR_TWO, 1);
            rig.commit(FILE, 0..PAGE);
            (0..stripes).for_each(|stripe| rig.update_stripe(stripe));
            rig.fail_reads(&[0, 1, 2], prefix);
            rig.fold_all();
            rig.catch_up();
            assert_eq!(rig.state(), State::Degraded);
            rig.calm_all();
            if remounts {
                rig.cut_power(Some(Fate::Dropped));
                rig.mount(Access::ReadWrite).unwrap();
            }
            rig.verify();
            rig.catch_up();
            assert_eq!(rig.pool().damaged(), []);
            rig.verify_whole();
        }
    }
}

#[test]
fn a_bad_sector_that_cannot_be_healed_does_not_stop_the_log() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.commit(FILE, 0..PAGE);
    rig.drive(0).bad_sector = Some((SEGMENT.to_owned(), FIRST_BLOCK));
    (4..6).for_each(|drive| rig.machine().set_presence(drive, Presence::Unplugged));
    let other = rig.new_file("other");
    for _ in 0..300 {
        rig.annotate(other).unwrap();
        rig.sync().unwrap();
    }
    rig.drive(0).bad_sector = None;
    rig.remount(Access::ReadOnly);
    rig.verify();
}

#[test]
fn a_torn_cell_that_cannot_be_read_at_first_is_mended_later() {
    let mut torn = 0;
    for seed in 0..96 {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, seed.into());
        (0..3).for_each(|stripe| rig.commit(FILE, stripe * 6 * PAGE..(stripe * 6 + 5) * PAGE));
        rig.stop_in_all_folds(seed % 24..seed % 24 + 1);
        rig.cut_power(Some(Fate::Torn));
        rig.fail_reads(&[0, 1, 2, 3, 4, 5], "segment");
        rig.mount(Access::ReadWrite).unwrap();
        rig.fold_all();
        rig.calm_all();
        torn += rig.machine().coverage.get("torn segment").unwrap_or(&0);
        rig.remount(Access::ReadWrite);
        rig.commit(FILE, 0..PAGE);
        rig.fold_all();
        rig.catch_up();
        assert_eq!(rig.pool().stats().healed_bytes, 0);
        rig.verify_whole();
    }
    assert!(torn > 10);
}

#[test]
fn a_log_that_cannot_be_read_is_not_taken_for_a_shorter_one() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.commit_update();
    rig.kill();
    rig.fail_reads(&[0, 1, 2], "log");
    let changes = rig.changes();
    let refusal = rig.mount(Access::ReadWrite).unwrap_err().to_string();
    assert!(refusal.contains("cannot read the log"), "{refusal}");
    assert_eq!(rig.changes(), changes);
    rig.calm_all();
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify_whole();
}

#[test]
fn a_scrub_keeps_the_unread_frames_that_a_damaged_stripe_needs() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.send_away(0);
    rig.commit_update();
    rig.kill();
    rig.fail_reads(&[1], "log");
    rig.drive(2).volume.put(SEGMENT, None, false);
    rig.mount(Access::ReadWrite).unwrap();
    rig.catch_up();
    rig.scrub().unwrap();
    assert_ne!(rig.state_of(1), BackendState::Online);
    rig.machine().calm(1);
    rig.catch_up();
    rig.verify();
}

#[test]
fn a_backend_supplies_the_stripes_that_changed_only_before_it_left() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.drive(2).volume.file(SEGMENT).rot(FIRST_PARITY, 1);
    for drive in 0..2 {
        rig.send_away(drive);
        rig.update_stripe(drive as u64);
    }
    rig.calm_all();
    rig.catch_up();
    assert_eq!(rig.pool().damaged(), []);
    rig.verify();
    rig.scrub().unwrap();
    rig.verify_whole();
}

#[test]
fn catching_up_keeps_the_blocks_that_it_cannot_rebuild() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.send_away(0);
    let block_bytes = rig.filesystem().block_bytes();
    rig.commit(FILE, 5 * block_bytes..5 * block_bytes + PAGE);
    rig.fold_all();
    rig.calm_all();
    rig.fail_reads(&[1, 2, 3], "segment");
    rig.catch_up();
    let first_block = &rig.history.latest().nodes[&FILE].pages[0];
    let found = rig.filesystem().read(FILE, 0, PAGE as usize).unwrap();
    assert!(found == first_block.as_ref().unwrap()[..]);
    assert_eq!(rig.state(), State::Degraded);
    rig.calm_all();
    rig.catch_up();
    rig.verify_whole();
}

#[test]
fn a_stripe_that_needs_an_absent_backend_is_not_updated_in_place() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    for drive in 0..2 {
        rig.drive(drive).volume.file(SEGMENT).rot(FIRST_BLOCK, 1);
        rig.drive(drive)
            .volume
            .file(SEGMENT)
            .rot(FIRST_BLOCK + 2 * PAGE, 1);
    }
    rig.send_away(2);
    rig.filesystem()
        .read(FILE, 0, 2 * PAGE as usize)
        .unwrap_err();
    rig.commit(FILE, 5 * PAGE..6 * PAGE);
    rig.calm_all();
    rig.catch_up();
    rig.verify();
}

#[test]
fn a_forwarded_write_is_moved_if_its_stripe_turns_out_to_be_fragile() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.machine().links.is_on = true;
    rig.remount(Access::ReadWrite);
    (4..6).for_each(|drive| rig.send_away(drive));
    rig.drive(0).volume.file(SEGMENT).rot(FIRST_BLOCK, 1);
    // The second page is forwarded. Only then does the first show that the stripe is damaged.
    rig.commit(FILE, 0..2 * PAGE);
    assert_eq!(rig.counted("block left to the daemon"), 1);
    rig.calm_all();
    rig.catch_up();
    rig.verify();
}

#[test]
fn an_update_fails_if_a_backend_that_its_stripe_needs_fails_in_the_commit() {
    for has_fresh_stripe in [false, true] {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
        for drive in 0..2 {
            for offset in [FIRST_BLOCK, FIRST_BLOCK + 2 * PAGE] {
                rig.drive(drive).volume.file(SEGMENT).rot(offset, 1);
            }
        }
        rig.verify();
        rig.write(FILE, 5 * PAGE..6 * PAGE).unwrap();
        if has_fresh_stripe {
            (rig.write(FILE, 3 * rig.stripe_bytes()..4 * rig.stripe_bytes())).unwrap();
        }
        rig.drive(2).flaky = Some((Call::Write, 1));
        assert!(rig.sync().unwrap_err().to_string().contains("damaged data"));
        rig.calm_all();
        rig.remount(Access::ReadWrite);
        rig.catch_up();
        rig.verify_recovered();
    }
}

#[test]
fn a_lost_segment_is_remembered_wherever_its_healing_is_cut_short() {
    for changes in 0.. {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
        rig.commit(FILE, 3 * rig.stripe_bytes()..4 * rig.stripe_bytes());
        rig.kill();
        rig.drive(0).volume.put(SEGMENT, None, false);
        rig.mount(Access::ReadWrite).unwrap();
        assert_eq!(rig.state(), State::Rebuilding);
        let has_crashed = rig.crash_while_healing(changes);
        rig.verify_whole();
        if !has_crashed {
            assert!(changes > 20);
            break;
        }
    }
}

#[test]
fn a_segment_that_is_lost_before_the_first_fold_is_missed() {
    let mut rig = Rig::empty(FOUR_TWO_SMALL, 1);
    let file = rig.new_file("file");
    rig.commit(file, 0..rig.stripe_bytes());
    rig.cut_power(Some(Fate::Dropped));
    rig.drive(0).volume.put(SEGMENT, None, false);
    rig.mount(Access::ReadOnly).unwrap();
    assert_eq!(rig.state(), State::Degraded);
}

#[test]
fn a_segment_that_a_write_makes_anew_is_still_known_to_be_lost() {
    for crashes in [false, true] {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
        rig.drive(0).volume.put(SEGMENT, None, false);
        rig.commit(FILE, 3 * rig.stripe_bytes()..4 * rig.stripe_bytes());
        if crashes {
            rig.cut_power(Some(Fate::Kept));
            rig.mount(Access::ReadWrite).unwrap();
        }
        rig.catch_up();
        rig.verify_whole();
    }
}

#[test]
fn damage_that_a_read_met_shows_after_a_remount() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.drive(0).volume.file(SEGMENT).rot(FIRST_BLOCK, 1);
    rig.verify();
    assert_eq!(rig.state(), State::Rebuilding);
    rig.unmount().unwrap();
    rig.mount(Access::ReadOnly).unwrap();
    assert_eq!(rig.state(), State::Degraded);
    assert!(
        rig.status_of(0)
            .unwrap()
            .reason
            .unwrap()
            .contains("await healing")
    );
    rig.remount(Access::ReadWrite);
    rig.catch_up();
    rig.remount(Access::ReadWrite);
    rig.verify_whole();
}

#[test]
fn a_disk_that_cannot_read_its_repairs_is_never_healthy() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.fail_reads(&[0], "segment");
    for _ in 0..3 {
        rig.scrub().unwrap();
        assert_eq!(rig.state_of(0), BackendState::Faulted);
        rig.remount(Access::ReadWrite);
        rig.pool().tend().unwrap();
        assert_ne!(rig.state(), State::Healthy);
    }
}

#[test]
fn copies_made_at_different_times_yield_what_never_changed() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    // This leaves blocks of the file's last stripe for the growing file to take.
    rig.commit(
        FILE,
        3 * rig.stripe_bytes()..3 * rig.stripe_bytes() + 16 * PAGE,
    );
    let (growing, mut copies) = (rig.new_file("growing"), Vec::new());
    for step in 0..60 {
        rig.commit(growing, step * 700..(step + 1) * 700);
        if step % 10 == 9 {
            copies.push(rig.back_up().swap_remove(copies.len()));
            rig.fold_all();
        }
    }
    rig.kill();
    (0..6).for_each(|drive| rig.put_back(drive, &copies));
    rig.mount(Access::Salvage).unwrap();
    let found = observe(rig.filesystem()).unwrap();
    rig.history.matches(0, &found);
    assert!(found.nodes[&FILE].is_readable());
}

#[test]
fn a_backend_that_is_catching_up_counts_for_reads_and_not_for_writes() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.send_away(0);
    rig.update_stripe(2);
    rig.calm_all();
    rig.remount(Access::ReadWrite);
    assert_eq!(rig.state_of(0), BackendState::Rebuilding);
    (1..3).for_each(|drive| rig.machine().set_presence(drive, Presence::Unplugged));
    rig.pool().tend().unwrap_err();
    let changes = rig.changes();
    for access in [None, Some(Access::ReadOnly), Some(Access::Salvage)] {
        access.inspect(|access| rig.remount(*access));
        rig.filesystem().write(FILE, 0, b"more").unwrap_err();
        assert_eq!(rig.filesystem().sync().is_err(), access.is_none());
        let found = observe(rig.filesystem()).unwrap();
        rig.history.matches(0, &found);
        assert!(found.nodes[&FILE].pages[..96].iter().all(Option::is_some));
        assert_eq!(rig.state(), State::Failed);
    }
    assert_eq!(rig.changes(), changes);
    rig.calm_all();
    rig.remount(Access::ReadWrite);
    rig.catch_up();
    rig.verify_whole();
}

#[test]
fn damage_on_more_than_r_columns_heals_if_the_intact_cells_determine_it() {
    for (drives, overstates_damage) in [(3, false), (6, false), (3, true)] {
        let mut rig = Rig::filled(FOUR_TWO, 1);
        rig.machine().overstates_damage = overstates_damage;
        for drive in 0..drives {
            let offset = FIRST_BLOCK + drive as u64 * PAGE;
            rig.drive(drive).volume.file(SEGMENT).rot(offset, 1);
        }
        rig.verify();
        rig.catch_up();
        assert_eq!(rig.pool().stats().healed_bytes, drives as u64 * PAGE);
        rig.verify_whole();
    }
}

#[test]
fn what_cannot_be_healed_is_left_alone_and_shows_until_it_is_deleted() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    (0..3).for_each(|drive| rig.drive(drive).volume.put(SEGMENT, None, false));
    assert!((0..20).any(|_| !rig.pool().tend().unwrap()));
    assert_eq!(rig.state(), State::Degraded);
    let lost = rig.filesystem().read(FILE, 0, PAGE as usize).unwrap_err();
    assert!(matches!(lost, FsError::Pool(PoolError::Unreadable(1))));
    rig.remove(&(mubfs::fs::InodeNumber::ROOT, "file".into()))
        .unwrap();
    rig.sync().unwrap();
    assert_eq!(rig.state(), State::Healthy);
}

#[test]
fn a_crash_in_a_repair_tears_no_cell_that_was_good() {
    for changes in 0.. {
        let mut rig = Rig::filled(FOUR_TWO, changes.into());
        rig.update_stripe(0);
        for drive in 0..6 {
            let offset = FIRST_BLOCK + (drive as u64 + 1) * PAGE;
            rig.drive(drive).volume.file(SEGMENT).rot(offset, 1);
        }
        rig.verify();
        rig.set_trap(Some(Phase::Repair), "segment", changes);
        let _ = rig.pool().tend();
        let has_crashed = rig.has_crashed();
        rig.cut_power(Some(Fate::Torn));
        rig.mount(Access::ReadWrite).unwrap();
        rig.verify();
        if !has_crashed {
            break;
        }
    }
}

#[test]
fn a_stale_backend_is_read_without_the_frames_that_the_pool_dropped() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.crash_with_frame_on(&[0]);
    rig.forget_unsynced();
    rig.mount_only(&[1, 2, 3, 4, 5], Access::ReadWrite).unwrap();
    rig.kill();
    rig.mount_only(&[0, 1, 2, 3], Access::Salvage).unwrap();
    rig.verify();
}

#[test]
fn a_write_that_is_dropped_puts_no_absent_backend_out_of_date() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    (4..6).for_each(|drive| rig.send_away(drive));
    rig.drive(0).volume.file(SEGMENT).rot(FIRST_BLOCK, 1);
    rig.filesystem().read(FILE, 0, PAGE as usize).unwrap_err();
    rig.write(FILE, PAGE..2 * PAGE).unwrap();
    assert!(matches!(rig.sync(), Err(FsError::WriteLost)));
    rig.forget_unsynced();
    rig.calm_all();
    rig.catch_up();
    rig.verify();
    rig.verify_whole();
}

#[test]
fn a_backend_is_replaced_only_once_its_successor_has_everything() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    (4..6).for_each(|drive| rig.send_away(drive));
    rig.fail_reads(&[0], "segment");
    let new = rig.add_drive(LARGE_PAGES);
    let mut options = rig.rebuild_options(&[new]);
    options.replace = vec![spy::path(0)];
    let unfinished = rig.pool().rebuild(&options).unwrap_err();
    assert!(matches!(
        unfinished,
        PoolError::ReplacementUnfinished { .. }
    ));
    rig.remount(Access::ReadWrite);
    rig.machine().calm(0);
    rig.catch_up();
    assert!(rig.status_of(0).is_none());
    rig.verify();
}

#[test]
fn a_damaged_copy_of_the_metadata_shows_until_it_is_replaced() {
    for is_deleted in [false, true] {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
        let name = rig.drive(0).volume.names("metadata").remove(0);
        match is_deleted {
            true => rig.drive(0).volume.put(&name, None, false),
            false => rig.drive(0).volume.file(&name).rot(0, 1),
        }
        rig.drive(0).foreign_pages = LARGE_PAGES;
        match is_deleted {
            true => rig.catch_up(),
            false => drop(rig.scrub().unwrap()),
        }
        assert_eq!(rig.state(), State::Degraded);
        rig.remount(Access::ReadOnly);
        assert_eq!(rig.state(), State::Degraded);
        rig.calm_all();
        rig.remount(Access::ReadWrite);
        rig.catch_up();
        rig.remount(Access::ReadWrite);
        rig.verify_whole();
    }
}

#[test]
fn truncated_bytes_stay_gone_even_if_zeroing_them_was_lost() {
    for way in 0..3 {
        let mut rig = Rig::filled(FOUR_TWO, 1);
        rig.filesystem().truncate(FILE, PAGE + 100).unwrap();
        rig.fail_reads(&[0, 1, 2, 3, 4, 5], "segment");
        assert!(matches!(rig.sync(), Err(FsError::WriteLost)));
        rig.calm_all();
        rig.remount(Access::ReadWrite);
        let (tree, allocate) = (rig.filesystem(), SpaceChange::Allocate { keep_size: false });
        match way {
            0 => drop(tree.truncate(FILE, 2 * PAGE).unwrap()),
            1 => drop(tree.write(FILE, 2 * PAGE, b"end").unwrap()),
            _ => tree.change_space(FILE, 0, 2 * PAGE, allocate).unwrap(),
        }
        assert_eq!(tree.read(FILE, PAGE + 100, 3996).unwrap(), [0; 3996]);
    }
}

#[test]
fn a_repair_that_a_kill_left_in_the_cache_does_not_count_as_done() {
    for (is_known, changes) in (0..12).flat_map(|changes| [(true, changes), (false, changes)]) {
        let mut rig = Rig::filled(FOUR_TWO, 1);
        let harm =
            |rig: &Rig| (rig.drive(0).volume.file(SEGMENT)).write(FIRST_BLOCK, &[7; 9], Flush::Due);
        harm(&rig);
        rig.cut_power(Some(Fate::Kept));
        rig.mount(Access::ReadWrite).unwrap();
        rig.set_trap(Some(Phase::Repair), "segment", changes);
        if is_known {
            rig.verify();
            while rig.pool().tend().unwrap_or(false) {}
        } else {
            rig.scrub().ok();
        }
        rig.has_crashed();
        rig.remount(Access::ReadWrite);
        if !is_known {
            rig.scrub().unwrap();
        }
        rig.catch_up();
        assert_eq!(rig.state(), State::Healthy);
        rig.cut_power(Some(Fate::Dropped));
        rig.mount_only(&[0, 1, 2, 3], Access::ReadOnly).unwrap();
        rig.verify();
    }
}

#[test]
fn an_outage_while_backends_catch_up_costs_them_nothing() {
    for after_calls in 0..40 {
        let mut rig = Rig::filled(FOUR_TWO, 1);
        (4..6).for_each(|drive| rig.send_away(drive));
        (0..3).for_each(|stripe| rig.update_stripe(stripe));
        rig.calm_all();
        rig.interrupt(0, after_calls, Absence::Vanish, Duration::ZERO);
        while rig.pool().tend().unwrap_or(false) {}
        assert_eq!(rig.pool().damaged(), []);
        rig.end_interruptions();
        rig.catch_up();
        assert_eq!(rig.pool().stats().healed_bytes, 0);
        rig.verify_whole();
    }
}

#[test]
fn a_stripe_that_was_only_suspected_is_updated_in_place_without_a_backend() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.fail_reads(&[0, 1], "segment");
    rig.verify();
    rig.calm_all();
    rig.machine().set_presence(2, Presence::Unplugged);
    rig.new_file("other");
    rig.sync().unwrap();
    let before = rig.pool().stats();
    rig.commit(FILE, 0..PAGE);
    let after = rig.pool().stats();
    assert_eq!(after.update.data_bytes - before.update.data_bytes, PAGE);
    assert_eq!(after.fresh_bytes, before.fresh_bytes);
    rig.verify();
}

#[test]
fn a_successor_that_is_gone_loses_its_seat_once_the_old_backend_has_caught_up() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    let new = rig.add_drive(LARGE_PAGES);
    let mut options = rig.rebuild_options(&[new]);
    options.replace = vec![spy::path(0)];
    rig.machine().cancel_on_join = options.control.cancel.clone();
    rig.pool().rebuild(&options).unwrap_err();
    rig.kill();
    rig.wipe(new);
    rig.machine().set_presence(0, Presence::Moved);
    rig.mount(Access::ReadWrite).unwrap();
    rig.commit_update();
    assert!(rig.status_of(new).is_some());
    rig.machine().calm(0);
    rig.catch_up();
    assert_eq!(rig.state_of(0), BackendState::Online);
    assert!(rig.status_of(new).is_none());
}
