//! A bad sector costs that sector, wherever it lies.

use kit::PAGE;
use mubfs::pool::{Access, BackendState};

use crate::file::Fate;
use crate::machine::Presence;
use crate::rig::{FOUR_TWO, FOUR_TWO_SMALL, Rig};
use crate::scenes::{FILE, SEGMENT};

/// The page with the entries of a segment's first group.
const ENTRIES: u64 = PAGE;

impl Rig {
    fn spoil(&self, drive: usize, name: &str, offset: u64) {
        self.drive(drive).bad_sector = Some((name.to_owned(), offset));
    }

    /// A pool whose first segment has changed in place, and so has a trailer.
    fn updated() -> Rig {
        let mut rig = Rig::filled(FOUR_TWO, 1);
        rig.commit_update();
        rig.fold_all();
        rig
    }

    /// Cuts the trailer off a drive's first segment, which leaves it as release 0.2 wrote it.
    fn drop_trailer(&self, drive: usize) {
        let volume = &mut self.drive(drive).volume;
        let file = volume.file(SEGMENT);
        *file = file.copy(file.bytes - PAGE);
    }

    /// Where each frame of a drive's log starts, while each takes one or two pages.
    fn log_pages(&self, drive: usize) -> Vec<u64> {
        let mut pages = self.drive(drive).volume.file("log").written_sectors();
        pages.retain(|offset| offset % PAGE == 0);
        pages
    }

    /// Checks that upkeep alone makes the pool whole, with no backend faulted on the way.
    fn verify_unharmed(&mut self) {
        self.verify();
        self.catch_up();
        for backend in self.pool().status().backends {
            assert_eq!(
                (backend.state, backend.io_errors),
                (BackendState::Online, 0)
            );
        }
        self.verify_whole();
    }
}

#[test]
fn bad_headers_on_every_drive_cost_nothing_and_are_rewritten() {
    for mut rig in [Rig::filled(FOUR_TWO, 1), Rig::updated()] {
        (0..6).for_each(|drive| rig.spoil(drive, SEGMENT, 0));
        rig.remount(Access::ReadOnly);
        rig.verify();
        rig.remount(Access::ReadWrite);
        rig.verify();
        rig.catch_up();
        assert_eq!(rig.pool().stats().healed_bytes, 0);
        assert!((0..6).all(|drive| rig.drive(drive).bad_sector.is_none()));
        rig.verify_unharmed();
    }
}

#[test]
fn a_segment_that_has_grown_keeps_its_trailer() {
    let mut rig = Rig::empty(FOUR_TWO, 1);
    rig.new_file("file");
    rig.commit(FILE, 0..2 * rig.stripe_bytes());
    rig.commit_update();
    rig.fold_all();
    rig.commit(FILE, 2 * rig.stripe_bytes()..4 * rig.stripe_bytes());
    rig.cut_power(Some(Fate::Dropped));
    (0..6).for_each(|drive| rig.spoil(drive, SEGMENT, 0));
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify_unharmed();
}

#[test]
fn a_bad_header_does_not_let_an_older_copy_pass() {
    for mut rig in [Rig::filled(FOUR_TWO, 1), Rig::updated()] {
        let backups = rig.back_up();
        rig.commit_update();
        rig.fold_all();
        rig.kill();
        rig.put_back_file(1, SEGMENT, &backups);
        rig.spoil(1, SEGMENT, 0);
        rig.mount(Access::ReadWrite).unwrap();
        rig.verify_unharmed();
    }
}

#[test]
fn a_segment_with_no_trailer_is_healed_whole_if_its_header_goes_bad() {
    for writes_first in [false, true] {
        let mut rig = Rig::updated();
        rig.kill();
        rig.drop_trailer(0);
        rig.spoil(0, SEGMENT, 0);
        rig.mount(Access::ReadWrite).unwrap();
        if writes_first {
            rig.commit(FILE, 3 * rig.stripe_bytes()..4 * rig.stripe_bytes());
        }
        rig.verify_unharmed();
    }
}

#[test]
fn a_scrub_gives_the_segments_of_an_earlier_release_their_trailers() {
    let mut rig = Rig::updated();
    rig.kill();
    (0..6).for_each(|drive| rig.drop_trailer(drive));
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.scrub().unwrap(), 0);
    rig.cut_power(Some(Fate::Dropped));
    (0..6).for_each(|drive| rig.spoil(drive, SEGMENT, 0));
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify_unharmed();
}

#[test]
fn a_full_log_is_folded_past_a_bad_sector_that_nobody_has_healed() {
    for (name, returns) in [(SEGMENT, false), ("log", false), (SEGMENT, true)] {
        let mut rig = Rig::filled(FOUR_TWO, 1);
        (0..4).for_each(|_| rig.commit_update());
        let last_frame = *rig.log_pages(1).last().unwrap();
        rig.spoil(1, name, if name == SEGMENT { ENTRIES } else { last_frame });
        if returns {
            (0..4).for_each(|_| rig.commit_update());
            rig.kill();
            rig.machine().set_presence(1, Presence::Moved);
            rig.mount(Access::ReadWrite).unwrap();
            rig.machine().set_presence(1, Presence::Present);
        }
        (0..40).for_each(|_| rig.commit_update());
        rig.verify_unharmed();
    }
}

#[test]
fn a_crash_while_a_sector_is_written_over_forgets_no_damage() {
    for changes in 0.. {
        let mut rig = Rig::filled(FOUR_TWO, 1);
        rig.spoil(0, SEGMENT, ENTRIES);
        // Only the first stripe is known to be damaged, and healing it takes the second's entries.
        rig.filesystem().read(FILE, 0, PAGE as usize).unwrap();
        let has_crashed = rig.crash_while_healing(changes);
        if rig.drive(0).bad_sector.is_none() {
            rig.verify_whole();
        }
        if !has_crashed {
            assert!(rig.drive(0).bad_sector.is_none() && changes > 8);
            break;
        }
    }
}

#[test]
fn a_crash_while_a_new_stripe_goes_over_a_bad_sector_forgets_no_damage() {
    for changes in 0.. {
        let mut rig = Rig::empty(FOUR_TWO, 1);
        rig.new_file("file");
        rig.commit(FILE, 0..rig.stripe_bytes());
        rig.fold_all();
        // Nobody reads the first stripe, whose entries share the sector with the second's.
        rig.spoil(0, SEGMENT, ENTRIES);
        let second = rig.stripe_bytes()..2 * rig.stripe_bytes();
        rig.write(FILE, second).unwrap();
        rig.set_trap(None, "", changes);
        let _ = rig.sync();
        let has_crashed = rig.has_crashed();
        rig.remount(Access::ReadWrite);
        rig.catch_up();
        if rig.drive(0).bad_sector.is_none() {
            assert_eq!(rig.scrub().unwrap(), 0);
        }
        if !has_crashed {
            assert!(rig.drive(0).bad_sector.is_none());
            break;
        }
    }
}

#[test]
fn a_backend_with_a_bad_sector_in_its_log_catches_up_by_itself() {
    for from_end in 0..6 {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
        (0..3).for_each(|_| rig.commit_update());
        rig.kill();
        rig.spoil(
            0,
            "log",
            *rig.log_pages(0).iter().nth_back(from_end).unwrap(),
        );
        rig.mount(Access::ReadWrite).unwrap();
        rig.verify_unharmed();
    }
}

#[test]
fn frames_behind_bad_sectors_in_every_log_are_not_dropped_in_silence() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    let ends = [0, 1, 2, 3, 4, 5].map(|drive| rig.log_pages(drive).last().unwrap() + PAGE);
    // A fold would store a mark in the superblock, so the frames are few and small.
    for _ in 0..3 {
        rig.commit(FILE, 0..PAGE);
    }
    rig.kill();
    (0..6).for_each(|drive| rig.spoil(drive, "log", ends[drive]));
    let changes = rig.changes();
    rig.mount(Access::ReadWrite).unwrap_err();
    assert_eq!(rig.changes(), changes);
    rig.mount(Access::Salvage).unwrap();
}
