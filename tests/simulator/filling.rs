//! Pools that are full of metadata, and emptying them.

use kit::PAGE;
use kit::tree::Name;
use mubfs::fs::{FileKind, FsError, InodeNumber, RenameMode, SpaceChange};
use mubfs::pool::{Access, State};

use crate::machine::Presence;
use crate::observing::observe;
use crate::rig::{Layout, Rig};
use crate::run::{Outcome, Run};
use crate::snapshots::MOST_SNAPSHOTS;

/// The directed tests have this many files, with about 3 KB of metadata each.
const FILES: usize = 160;

fn name(number: usize) -> Name {
    (InodeNumber::ROOT, format!("noted {number}").into())
}

impl Rig {
    /// Gives that many files a new extended attribute, and makes those that are missing.
    fn annotate_files(&mut self, count: usize) -> Outcome {
        for name in (0..count).map(name) {
            let file = match self.history.latest().names.get(&name) {
                Some(file) => *file,
                None => self.create(&name, FileKind::File)?,
            };
            self.annotate(file)?;
        }
        Ok(())
    }

    /// Has other programs take all but `pages` of every drive.
    fn crowd_all(&self, pages: u64) {
        for drive in &mut self.machine().drives {
            drive.foreign_pages += drive.free_pages().saturating_sub(pages);
        }
    }

    /// A mounted pool that has only metadata, all of it folded.
    fn annotated() -> Rig {
        Rig::annotated_with(2)
    }

    /// A metadata run is no larger than a segment.
    fn annotated_with(segment_groups: u32) -> Rig {
        let layout = Layout::new("2+1", 2, 1);
        let mut options = layout.options();
        (options.log_bytes, options.segment_groups) = (Some(512 << 10), Some(segment_groups));
        let mut rig = Rig::new(1, layout, options, &[1000; 3]);
        rig.takes_snapshots = true;
        rig.mount(Access::ReadWrite).unwrap();
        rig.annotate_files(FILES).unwrap();
        rig.sync().unwrap();
        rig.fold_all();
        rig
    }

    fn remove_every_other_file(&mut self) {
        for name in (0..FILES).step_by(2).map(name) {
            self.remove(&name).unwrap();
        }
        self.sync().unwrap();
    }

    /// Mounts a copy on full drives, and has it crash after `changes` of a fold on the first.
    fn fold_a_cramped_copy(&mut self, changes: u32) -> Rig {
        let mut rig = self.copy();
        rig.mount(Access::ReadWrite).unwrap();
        rig.crowd_all(0);
        rig.set_trap(None, "", changes);
        let _ = rig.pool().fold(0);
        rig
    }

    fn end_crowding(&self) {
        (self.machine().drives.iter_mut()).for_each(|drive| drive.foreign_pages = 0);
    }

    fn used_pages(&self) -> u64 {
        self.drive(0).volume.used_pages()
    }
}

impl Run {
    /// Takes snapshots, and reads and changes what they have, until the metadata has no more room.
    pub fn fill_with_metadata(&mut self) -> Outcome {
        if !self.is_small || self.rig.filesystem().usage()?.free_bytes > 200 * PAGE {
            return Ok(());
        }
        loop {
            let outcome = self.rig.annotate_files(12);
            if matches!(outcome, Err(FsError::Full)) {
                self.rig.count("metadata full");
                self.rig.verify();
                return self.empty_a_copy();
            }
            if outcome.is_err() || self.rig.history.latest().snapshots.len() >= MOST_SNAPSHOTS {
                return outcome;
            }
            let name = self.rig.draw_free_name();
            self.rig.take_snapshot(&name)?;
            // The fold that follows its commit may have sprung a trap.
            if !self.rig.machine().crashed {
                self.rig.verify();
            }
        }
    }

    /// Checks that the pool, as a power loss would leave it, mounts and can be emptied, and that this
    /// frees its space.
    pub fn empty_a_copy(&mut self) -> Outcome {
        log::info!("empty a copy");
        let (mut copy, is_crowded) = (self.rig.copy(), self.transit.is_none() && self.one_in(3));
        if is_crowded {
            copy.crowd_all(0);
        }
        (copy.mount(Access::ReadWrite)).expect("any pool mounts for writing");
        copy.verify_recovered();
        copy.delete_everything().expect("any pool can be emptied");
        copy.unmount().unwrap();
        copy.end_crowding();
        copy.mount(Access::ReadWrite).unwrap();
        if self.transit.is_none() {
            // A drive that is behind still has its old metadata. On drives that were full, the deletions
            // may still be in the logs.
            copy.catch_up();
            copy.fold_all();
            copy.remount(Access::ReadWrite);
            let usage = copy.filesystem().usage().unwrap();
            assert!(usage.free_bytes > 0 && usage.free_bytes == usage.total_bytes);
            let file = copy.new_file("new");
            copy.commit(file, 0..PAGE);
        }
        self.rig.count(match is_crowded {
            true => "copy emptied on full drives",
            false => "copy emptied",
        });
        Ok(())
    }
}

#[test]
fn reads_take_no_room_from_a_full_pool_with_snapshots() {
    let mut rig = Rig::annotated();
    // Reading an empty file sets no access time.
    for name in (0..FILES).map(name) {
        let file = rig.history.latest().names[&name];
        rig.write(file, 0..1).unwrap();
    }
    rig.sync().unwrap();
    rig.fold_all();
    let mut has_moved = false;
    for round in 0..40 {
        rig.take_snapshot(&round.to_string()).unwrap();
        for name in (0..FILES).map(name) {
            let file = rig.history.latest().names[&name];
            let before = rig.filesystem().attributes(file).unwrap().accessed;
            rig.filesystem().read(file, 0, 1).unwrap();
            let after = rig.filesystem().attributes(file).unwrap().accessed;
            has_moved |= after > before;
        }
        if round == 0 {
            // This leaves little more than the room for a merge.
            rig.crowd_all(FILES as u64 * 3600 / PAGE + 60);
        }
    }
    assert!(has_moved);
    let usage = rig.filesystem().snapshot_usage().unwrap();
    assert_eq!(usage.held_metadata_bytes, 0);
    rig.new_file("new");
}

#[test]
fn deleting_frees_room_where_no_merge_fits_whatever_step_a_crash_ends() {
    // A small run is copied whole, and a large one is cut.
    [2, 256]
        .map(Rig::annotated_with)
        .into_iter()
        .for_each(crash_at_each_step_of_a_trim);
}

fn crash_at_each_step_of_a_trim(mut original: Rig) {
    original.remove_every_other_file();
    let used_pages = original.used_pages();
    let stride = std::env::var("MUBFS_SEEDS").map_or(5, |_| 1);
    for changes in (0..).step_by(stride) {
        let mut rig = original.fold_a_cramped_copy(changes);
        let has_crashed = rig.has_crashed();
        match changes % 2 {
            0 => rig.cut_power(None),
            _ => rig.kill(),
        }
        rig.mount_only(&[0], Access::Salvage).unwrap();
        rig.verify();
        rig.kill();
        rig.mount(Access::ReadWrite).unwrap();
        rig.fold_all();
        assert!(rig.used_pages() < used_pages - FILES as u64 * 1000 / PAGE);
        assert_eq!(rig.scrub().unwrap(), 0);
        if !has_crashed {
            assert!(changes > 100, "the runs were not trimmed in pieces");
            break;
        }
    }
}

#[test]
fn trimmed_runs_are_not_read_without_the_frames_that_they_rely_on() {
    let mut original = Rig::annotated();
    let backups = original.back_up();
    original.remove_every_other_file();
    let mut rig = original.fold_a_cramped_copy(60);
    assert!(rig.has_crashed());
    rig.cut_power(None);
    rig.put_back_file(0, "log", &backups);
    let salvaged = rig.mount_only(&[0], Access::Salvage);
    let salvaged = salvaged.map(|()| observe(rig.filesystem()).map(|own| own.names.len()));
    assert!(salvaged.is_err(), "{salvaged:?}");
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify();
    rig.end_crowding();
    rig.catch_up();
    rig.verify_whole();
}

#[test]
fn a_log_that_cannot_be_folded_is_left_alone_and_keeps_room_for_deletions() {
    let mut rig = Rig::annotated();
    let file = rig.new_file("data");
    rig.commit(file, 0..4 * PAGE);
    rig.fold_all();
    // These are in the log, and supersede nothing.
    for number in 0..60 {
        let file = rig.new_file(&format!("late {number}"));
        rig.annotate(file).unwrap();
    }
    rig.sync().unwrap();
    rig.crowd_all(0);
    let overwrite = |rig: &mut Rig| rig.write(file, 0..PAGE).and_then(|()| rig.sync());
    let refusal = (0..1000).find_map(|_| overwrite(&mut rig).err());
    assert!(matches!(refusal, Some(FsError::Full)), "{refusal:?}");
    let (tree, root) = (rig.filesystem(), InodeNumber::ROOT);
    let refusals = [
        tree.rename(
            root,
            "data".as_ref(),
            root,
            "atad".as_ref(),
            RenameMode::Replace,
        ),
        tree.change_space(file, 0, PAGE, SpaceChange::Zero { keep_size: true }),
        tree.truncate(file, 8 * PAGE).map(drop),
    ];
    assert!(
        refusals.iter().all(|own| matches!(own, Err(FsError::Full))),
        "{refusals:?}"
    );
    rig.catch_up();
    let changes = rig.changes();
    (0..10).for_each(|_| rig.catch_up());
    assert_eq!(rig.changes(), changes, "an idle pool writes");
    assert_eq!(rig.pool().status().state, State::Healthy);
    (0..FILES).for_each(|number| rig.remove(&name(number)).unwrap());
    overwrite(&mut rig).unwrap();
    rig.verify_whole();
}

#[test]
fn deletions_go_on_while_another_program_takes_each_page_that_comes_free() {
    let mut rig = Rig::annotated();
    // More than the log has frames.
    let names =
        Vec::from_iter((0..400).map(|number| (InodeNumber::ROOT, format!("{number}").into())));
    for name in &names {
        rig.create(name, FileKind::File).unwrap();
    }
    rig.sync().unwrap();
    rig.fold_all();
    for name in &names {
        rig.crowd_all(0);
        rig.remove(name).and_then(|()| rig.sync()).unwrap();
        rig.catch_up();
    }
    rig.crowd_all(0);
    rig.remount(Access::ReadWrite);
    rig.delete_everything().and_then(|()| rig.sync()).unwrap();
    rig.end_crowding();
    rig.verify_whole();
}

#[test]
fn a_copy_of_the_metadata_that_finds_no_room_leaves_no_file_behind() {
    let mut outcomes = Vec::new();
    for pages in 90..130 {
        let rig = Rig::annotated();
        let runs = |rig: &Rig| rig.drive(0).volume.names("metadata");
        let before = runs(&rig);
        rig.drive(0).volume.file(&before[0]).rot(0, 1);
        rig.crowd_all(pages);
        let _ = rig.scrub();
        outcomes.push(rig.pool().status().state);
        let is_healed = outcomes.last() == Some(&State::Healthy);
        assert!(is_healed || runs(&rig) == before, "with {pages} pages");
    }
    outcomes.dedup();
    assert_eq!(outcomes, [State::Degraded, State::Healthy]);
}

#[test]
fn the_metadata_does_not_outgrow_a_small_drive_while_that_is_away() {
    let layout = Layout::new("1+1", 1, 1);
    let mut rig = Rig::new(1, layout, layout.options(), &[1000, 160]);
    rig.mount(Access::ReadWrite).unwrap();
    rig.machine().set_presence(1, Presence::Moved);
    rig.catch_up();
    assert!(matches!(rig.annotate_files(FILES), Err(FsError::Full)));
    rig.sync().unwrap();
    rig.machine().set_presence(1, Presence::Present);
    rig.catch_up();
    rig.verify_whole();
}
