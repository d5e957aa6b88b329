//! Reshaping, step by step.

use kit::PAGE;
use mubfs::fs::{FsError, InodeNumber};
use mubfs::pool::{Access, Control, PoolError, ReshapeOptions, State};

use crate::file::Fate;
use crate::keys::Keys;
use crate::machine::{Phase, Presence};
use crate::rig::{FOUR_TWO, FOUR_TWO_SMALL, LARGE_PAGES, Layout, Rig, TWO_TWO};
use crate::scenes::{FILE, SEGMENT};
use crate::spy;

pub const TWO_ONE: Layout = Layout::new("2+1", 2, 1);
pub const THREE_ONE: Layout = Layout::new("3+1", 3, 1);

impl Rig {
    /// Options that lead to `layout` on the first drives, which are added as need be.
    pub fn aim_at(&mut self, layout: Layout, pages: u64) -> ReshapeOptions {
        let mut options = ReshapeOptions::default();
        let added =
            Vec::from_iter((self.drives.len()..layout.columns).map(|_| self.add_drive(pages)));
        (options.add, options.settings) = (self.sites(&added), layout.options());
        options.settings.keyring = self.keys.map(Keys::keyring);
        options.remove = (self.drives[layout.columns..].iter())
            .map(|d| spy::path(*d))
            .collect();
        options
    }

    fn reshape(&self, options: &ReshapeOptions) -> Result<(), FsError> {
        self.filesystem().start_reshape(options)?;
        self.filesystem().finish_reshape(&Control::default())
    }

    /// Hands over to `layout`, and moves nothing yet.
    pub fn hand_over(&mut self, layout: Layout) {
        let options = self.aim_at(layout, LARGE_PAGES);
        self.filesystem().start_reshape(&options).unwrap();
        assert!(self.filesystem().step_reshape().unwrap());
    }

    /// A 2+1 pool whose files are called 0 to 7.
    pub fn with_eight_files() -> Rig {
        let mut rig = Rig::empty(TWO_ONE, 1);
        for number in 0..8 {
            let file = rig.new_file(&number.to_string());
            rig.commit(file, 0..100 * PAGE);
        }
        rig
    }

    /// Hands over to 3+1, with room for about half of those files.
    pub fn hand_over_with_little_room(&mut self) {
        self.hand_over(THREE_ONE);
        let used_pages = self.drive(3).volume.used_pages();
        self.drive(3).foreign_pages = LARGE_PAGES - used_pages - 100;
    }

    /// Moves data until drive 3 is full, which makes the move free the groups that it has passed. Then
    /// gives that drive its room back.
    pub fn move_until_full(&self) {
        let stall = self.filesystem().finish_reshape(&Control::default());
        assert!(matches!(stall, Err(FsError::Full)), "{stall:?}");
        self.drive(3).foreign_pages = 0;
    }

    pub fn finish_as(&mut self, layout: Layout) {
        (self.filesystem().finish_reshape(&Control::default())).unwrap();
        self.layout = layout;
        self.drives.truncate(layout.columns);
        self.sync().unwrap();
        self.verify();
        self.verify_space();
        self.verify_whole();
    }

    fn allocated_pages(&self, file: InodeNumber) -> u64 {
        self.filesystem().attributes(file).unwrap().allocated_bytes / PAGE
    }
}

/// Crashes a reshape at each write in turn, loses a drive, and takes the reshape up or repeats it.
pub fn crash_everywhere(mut original: Rig, layout: Layout, pages: u64) {
    original.unmount().unwrap();
    for changes in 0.. {
        let mut rig = original.copy();
        rig.mount(Access::ReadWrite).unwrap();
        let options = rig.aim_at(layout, pages);
        rig.set_trap(None, "", changes);
        let outcome = rig.reshape(&options);
        let has_crashed = rig.has_crashed();
        rig.cut_power(None);
        let mut copy = rig.copy();
        let left = rig.drives_without(&[changes as usize % rig.drives.len()]);
        copy.mount_only(&left, Access::ReadWrite).unwrap();
        copy.verify_recovered();
        rig.mount(Access::ReadWrite).unwrap();
        rig.catch_up();
        rig.reshape(&options).unwrap();
        rig.verify();
        assert_eq!(rig.pool().status().state, State::Healthy);
        for drive in 0..layout.columns {
            let entries = rig.drive(drive).volume.entries("");
            assert_eq!(entries.len(), 3, "{entries:?} after {changes} changes");
        }
        if !has_crashed {
            outcome.unwrap();
            return assert!(changes > 100);
        }
    }
}

#[test]
fn a_crash_at_any_write_of_a_reshape_and_then_a_loss_cost_nothing() {
    crash_everywhere(Rig::filled(TWO_ONE, 1), TWO_TWO, LARGE_PAGES);
}

#[test]
fn the_move_keeps_the_groups_of_blocks_that_it_could_not_read() {
    let mut rig = Rig::with_eight_files();
    rig.hand_over_with_little_room();
    (0..3).for_each(|drive| rig.drive(drive).bad_sector = Some((SEGMENT.to_owned(), 2 * PAGE)));
    rig.move_until_full();
    (0..3).for_each(|drive| rig.drive(drive).bad_sector = None);
    rig.catch_up();
    rig.verify();
    rig.finish_as(THREE_ONE);
}

/// A full 2+1 pool, with no room for a second log.
fn full_two_one() -> Rig {
    let mut options = TWO_ONE.options();
    options.log_bytes = Some(512 << 10);
    let mut rig = Rig::new(1, TWO_ONE, options, &[230; 3]);
    rig.mount(Access::ReadWrite).unwrap();
    let file = rig.new_file("file");
    let is_full = (0..1000).any(|page| rig.write(file, page * PAGE..(page + 1) * PAGE).is_err());
    assert!(is_full);
    rig
}

#[test]
fn a_crash_and_a_loss_cost_nothing_on_a_full_pool_that_lends_its_logs() {
    let mut rig = full_two_one();
    let mut copy = rig.copy();
    copy.mount(Access::ReadWrite).unwrap();
    let options = copy.aim_at(THREE_ONE, 230);
    copy.reshape(&options).unwrap();
    assert!(copy.machine().coverage.contains_key("log lent"));
    crash_everywhere(rig, THREE_ONE, 230);
}

#[test]
fn a_full_pool_whose_host_keeps_the_space_of_a_log_is_refused() {
    let mut rig = full_two_one();
    rig.drive(1).lacks_fallocate = true;
    let options = rig.aim_at(THREE_ONE, 230);
    let refusal = rig.reshape(&options).unwrap_err();
    assert!(
        matches!(refusal, FsError::Pool(PoolError::NoRoomToMove { .. })),
        "{refusal}"
    );
    rig.drives.truncate(3);
    rig.sync().unwrap();
    rig.verify_whole();
}

#[test]
fn a_kill_at_any_step_of_erasing_leaves_nothing_behind() {
    // Neither the old array nor an abandoned one has a metadata run, so its log is erased last.
    for (changes, is_abandoned) in (0..24).map(|case| (case / 2, case % 2 == 1)) {
        let mut rig = Rig::empty(TWO_TWO, 1);
        let options = rig.aim_at(THREE_ONE, LARGE_PAGES);
        if is_abandoned {
            rig.set_trap(Some(Phase::Import), "", 0);
            rig.reshape(&options).unwrap_err();
            rig.kill();
            rig.set_trap(Some(Phase::Erase), "", changes);
            let _ = rig.mount(Access::ReadWrite);
        } else {
            rig.set_trap(Some(Phase::Erase), "", changes);
            let _ = rig.reshape(&options);
        }
        assert!(rig.has_crashed());
        rig.remount(Access::ReadWrite);
        rig.reshape(&options).unwrap();
        for drive in 0..4 {
            let entries = rig.drive(drive).volume.entries("");
            assert_eq!(entries.len(), 3, "{entries:?} after {changes} changes");
        }
    }
}

#[test]
fn a_backend_that_alone_was_flagged_comes_back() {
    for (changes, drive) in (0..32).map(|case| (case / 4, case as usize % 4)) {
        let mut rig = Rig::filled(TWO_TWO, 1);
        let options = rig.aim_at(THREE_ONE, LARGE_PAGES);
        rig.set_trap(Some(Phase::Flag), "", changes);
        rig.reshape(&options).unwrap_err();
        assert!(rig.has_crashed());
        rig.kill();
        rig.machine().set_presence(drive, Presence::Unplugged);
        rig.mount(Access::ReadWrite).unwrap();
        rig.machine().calm(drive);
        rig.scrub().unwrap();
        rig.verify_whole();
    }
}

#[test]
fn changes_made_while_the_metadata_is_copied_are_kept() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    let options = rig.aim_at(FOUR_TWO, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    let file = rig.new_file("meanwhile");
    rig.write(file, 0..3 * PAGE).unwrap();
    rig.remove(&(InodeNumber::ROOT, "file".into())).unwrap();
    rig.finish_as(FOUR_TWO);
}

#[test]
fn the_last_commit_before_the_hand_over_saves_a_write_to_a_lost_page() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    let options = rig.aim_at(THREE_ONE, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    let bad_sector = Some((SEGMENT.to_owned(), 3 * PAGE));
    (0..3).for_each(|drive| rig.drive(drive).bad_sector = bad_sector.clone());
    let mut offsets = (0..100).map(|page| page * PAGE);
    let lost = (offsets.find(|offset| rig.filesystem().read(FILE, *offset, 1).is_err())).unwrap();
    rig.write(FILE, lost..lost + PAGE).unwrap();
    rig.filesystem().step_reshape().unwrap();
    (0..3).for_each(|drive| rig.drive(drive).bad_sector = None);
    rig.sync().unwrap();
    rig.verify();
}

#[test]
fn a_block_that_cannot_be_read_stays_until_it_can() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    rig.hand_over(THREE_ONE);
    let bad_sector = Some((SEGMENT.to_owned(), 3 * PAGE));
    (0..3).for_each(|drive| rig.drive(drive).bad_sector = bad_sector.clone());
    let refusal = rig.filesystem().finish_reshape(&Control::default());
    assert!(matches!(refusal, Err(FsError::Pool(PoolError::Unmovable))));
    assert_eq!(rig.filesystem().damaged_files().unwrap().len(), 1);
    (0..3).for_each(|drive| rig.drive(drive).bad_sector = None);
    rig.finish_as(THREE_ONE);
}

#[test]
fn closing_before_the_hand_over_leaves_the_pool_as_it_was() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    let options = rig.aim_at(FOUR_TWO, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    rig.unmount().unwrap();
    assert!((3..6).all(|drive| rig.drive(drive).volume.entries("").is_empty()));
    rig.drives.truncate(3);
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify_whole();
}

#[test]
fn a_backend_lost_before_the_hand_over_calls_the_reshape_off() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    let options = rig.aim_at(THREE_ONE, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    rig.machine().set_presence(3, Presence::Unplugged);
    let refusal = rig.filesystem().step_reshape().unwrap_err();
    assert!(
        matches!(refusal, FsError::Pool(PoolError::NotOnline { .. })),
        "{refusal}"
    );
    rig.commit_update();
    rig.verify_whole();
}

#[test]
fn a_block_that_grows_takes_in_the_holes_before_its_last_page() {
    let mut rig = Rig::empty(TWO_ONE, 1);
    let file = rig.new_file("file");
    for page in [2, 4, 17, 30] {
        rig.commit(file, page * PAGE..(page + 1) * PAGE);
    }
    rig.hand_over(FOUR_TWO);
    let holes = |rig: &Rig| {
        let (tree, pages) = (rig.filesystem(), [0, 5, 16, 24]);
        pages.map(|page| {
            [
                tree.seek_data(file, page * PAGE),
                tree.seek_hole(file, page * PAGE),
            ]
            .map(|found| found.unwrap() / PAGE)
        })
    };
    let expected = [[0, 5], [16, 5], [16, 18], [24, 31]];
    assert_eq!((holes(&rig), rig.allocated_pages(file)), (expected, 4));
    // This fills a hole of an unmoved block, and must keep the pages on either side.
    rig.write(file, 3 * PAGE..3 * PAGE + 1).unwrap();
    rig.finish_as(FOUR_TWO);
    rig.mount(Access::ReadOnly).unwrap();
    assert_eq!((holes(&rig), rig.allocated_pages(file)), (expected, 14));
}

#[test]
fn preallocated_ranges_follow_the_blocks_both_ways() {
    let mut rig = Rig::empty(TWO_ONE, 1);
    let file = rig.new_file("file");
    rig.allocate(file, 3 * PAGE..35 * PAGE, false).unwrap();
    rig.commit(file, 9 * PAGE..10 * PAGE);
    rig.hand_over(FOUR_TWO);
    rig.finish_as(FOUR_TWO);
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.allocated_pages(file), 40);
    let mut options = rig.aim_at(FOUR_TWO_SMALL, LARGE_PAGES);
    options.settings.block_bytes = Some(PAGE);
    rig.reshape(&options).unwrap();
    rig.commit(file, 0..40 * PAGE);
    assert_eq!(rig.allocated_pages(file), 40);
    rig.remove(&(InodeNumber::ROOT, "file".into())).unwrap();
    rig.finish_as(FOUR_TWO_SMALL);
}

#[test]
fn a_backend_that_missed_the_end_loses_its_old_column_when_it_returns() {
    let mut rig = Rig::filled(TWO_TWO, 1);
    rig.hand_over(FOUR_TWO);
    rig.machine().set_presence(1, Presence::Unplugged);
    (rig.filesystem().finish_reshape(&Control::default())).unwrap();
    rig.machine().calm(1);
    assert!(rig.drive(1).volume.find("log").is_some());
    rig.catch_up();
    assert!(rig.drive(1).volume.find("log").is_none());
    rig.finish_as(FOUR_TWO);
}

#[test]
fn old_backends_that_missed_a_reshape_are_not_mounted_in_its_place() {
    let mut rig = Rig::filled(TWO_TWO, 1);
    (2..4).for_each(|drive| rig.machine().set_presence(drive, Presence::Unplugged));
    let mut options = rig.aim_at(TWO_TWO, LARGE_PAGES);
    options.remove = vec![spy::path(2), spy::path(3)];
    let added = [(); 2].map(|()| rig.add_drive(LARGE_PAGES));
    options.add = rig.sites(&added);
    rig.reshape(&options).unwrap();
    rig.commit(FILE, 0..PAGE);
    rig.kill();
    (2..4).for_each(|drive| rig.machine().calm(drive));
    let changes = rig.changes();
    rig.mount_only(&[0, 2, 3], Access::ReadWrite).unwrap_err();
    assert_eq!(rig.changes(), changes);
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify();
    assert_eq!(rig.pool().warnings().len(), 2);
    assert!(rig.pool().warnings()[0].ends_with("is no longer part of the pool"));
    assert!(rig.drive(2).volume.find("log").is_some());
}

#[test]
fn a_hand_over_that_only_the_old_array_recorded_stands() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    let options = rig.aim_at(THREE_ONE, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    // Two writes to each log make a commit: the new array's record, and then the old one's.
    rig.set_trap(Some(Phase::Commit), "log", 2 * 4 + 2 * 3);
    rig.filesystem().step_reshape().unwrap_err();
    rig.cut_power(Some(Fate::Dropped));
    rig.mount(Access::ReadWrite).unwrap();
    assert!(rig.pool().status().reshape.is_some());
    rig.commit(FILE, 0..PAGE);
    rig.remount(Access::ReadWrite);
    rig.verify();
    rig.finish_as(THREE_ONE);
}

#[test]
fn a_salvage_of_the_new_backends_alone_gives_what_has_moved() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    rig.hand_over(FOUR_TWO);
    rig.commit(FILE, 0..PAGE);
    rig.kill();
    (0..3).for_each(|drive| {
        _ = ["superblock.0", "superblock.1"]
            .map(|name| rig.drive(drive).volume.put(name, None, false))
    });
    rig.mount(Access::ReadOnly).unwrap_err();
    rig.mount(Access::Salvage).unwrap();
    assert_eq!(rig.pool().status().state, State::Failed);
    rig.filesystem().read(FILE, 0, 1).unwrap();
    rig.filesystem().read(FILE, 8 * PAGE, 1).unwrap_err();
}
