//! Streams: stripes that are written ahead of their commit, and pages that are read ahead of their reader.

use std::time::Duration;

use kit::PAGE;
use mubfs::fs::FsError;
use mubfs::pool::{Access, Page, PageRange};

use crate::file::Fate;
use crate::machine::Absence;
use crate::rig::{FOUR_TWO, FOUR_TWO_SMALL, Rig};
use crate::scenes::{FILE, SEGMENT};

const GROUPS: u64 = 6;

impl Rig {
    fn before_stream(seed: u64) -> Rig {
        let mut rig = Rig::empty(FOUR_TWO_SMALL, seed);
        assert_eq!(rig.new_file("file"), FILE);
        rig.sync().unwrap();
        rig
    }

    /// Fills the first groups, each from a write buffer of its own, and leaves the transaction open.
    fn stream_groups(&mut self) -> Result<(), FsError> {
        let group_bytes = 2 * self.stripe_bytes();
        (0..GROUPS).try_for_each(|group| {
            self.write(FILE, group * group_bytes..(group + 1) * group_bytes)?;
            self.filesystem().write_ahead()
        })
    }
}

#[test]
fn a_stream_is_written_as_it_comes_and_commits_once() {
    let mut rig = Rig::before_stream(1);
    let commits = rig.pool().stats().commits;
    rig.stream_groups().unwrap();
    assert_eq!(rig.counted("written ahead"), (GROUPS - 1) * 6);
    rig.verify();
    rig.sync().unwrap();
    assert_eq!(rig.pool().stats().commits, commits + 1);
    rig.cut_power(Some(Fate::Dropped));
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify_whole();
}

#[test]
fn a_stream_whose_last_group_was_deleted_is_still_synced() {
    let mut rig = Rig::before_stream(1);
    rig.stream_groups().unwrap();
    let other = rig.new_file("other");
    rig.write(other, 0..PAGE).unwrap();
    rig.filesystem().write_ahead().unwrap();
    (rig.remove(&(mubfs::fs::InodeNumber::ROOT, "other".into()))).unwrap();
    rig.sync().unwrap();
    rig.cut_power(Some(Fate::Dropped));
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify_whole();
}

#[test]
fn power_may_fail_at_any_point_of_a_stream() {
    for changes in (0..).step_by(3) {
        let mut rig = Rig::before_stream(changes.into());
        rig.set_trap(None, "", changes);
        let _ = rig.stream_groups().and_then(|()| rig.sync());
        if !rig.has_crashed() {
            return assert!(changes > 100);
        }
        rig.cut_power(None);
        rig.mount(Access::ReadWrite).unwrap();
        rig.verify_recovered();
        rig.verify_whole();
    }
}

#[test]
fn what_was_written_ahead_is_sent_again_after_the_disks_were_reset() {
    for calls in 0..12 {
        let mut rig = Rig::before_stream(calls.into());
        rig.stream_groups().unwrap();
        (0..6)
            .for_each(|drive| rig.interrupt(drive, calls, Absence::Reset, Duration::from_secs(40)));
        rig.sync().unwrap();
        rig.end_interruptions();
        rig.catch_up();
        rig.verify();
        rig.verify_whole();
    }
}

#[test]
fn a_disk_that_loses_the_second_write_of_a_stripe_does_not_serve_the_first() {
    let mut rig = Rig::before_stream(1);
    rig.stream_groups().unwrap();
    let first_version = rig.back_up();
    rig.commit(FILE, 0..PAGE);
    (rig.drive(0).volume).put(SEGMENT, Some(first_version[0][SEGMENT].clone()), true);
    rig.verify();
}

#[test]
fn a_segment_that_is_deleted_under_a_stream_is_not_taken_for_written() {
    let mut rig = Rig::before_stream(1);
    let group_bytes = 2 * rig.stripe_bytes();
    for group in 0..GROUPS {
        if group == 2 {
            rig.drive(0).volume.put(SEGMENT, None, false);
        }
        (rig.write(FILE, group * group_bytes..(group + 1) * group_bytes)).unwrap();
        rig.filesystem().write_ahead().unwrap();
        // The healing job runs beside the committer, and finds no live stripe to heal.
        rig.pool().tend().unwrap();
    }
    rig.sync().unwrap();
    rig.catch_up();
    rig.verify_whole();
}

#[test]
fn a_reader_sees_the_overwrite_of_a_page_that_was_read_ahead() {
    let mut rig = Rig::empty(FOUR_TWO, 1);
    let (file, stripe_bytes) = (rig.new_file("file"), rig.stripe_bytes());
    rig.commit(file, 0..12 * stripe_bytes);
    rig.fold_all();
    for stripe in 0..8 {
        let read = (rig.filesystem()).read(file, stripe * stripe_bytes, stripe_bytes as usize);
        read.unwrap();
    }
    let ahead = 9 * stripe_bytes;
    rig.commit(file, ahead..ahead + PAGE);
    rig.verify();
    rig.fold_all();
    rig.verify();
}

#[test]
fn a_fresh_stripe_that_only_a_reservation_keeps_in_use_is_written() {
    let mut rig = Rig::new(1, FOUR_TWO, FOUR_TWO.options(), &[400; 6]);
    rig.mount(Access::ReadWrite).unwrap();
    let (pool, page) = (rig.pool(), Page::new([1; _]));
    let mut blocks = Vec::from_iter(std::iter::from_fn(|| pool.reserve(1).ok()));
    let mut transaction = pool.begin().unwrap();
    let start = transaction.place(vec![(blocks.pop().unwrap(), 1)]).unwrap()[0];
    transaction.write(start, page.clone());
    // With no whole block left, this takes the page beside the first.
    let gap = pool.reserve(1).unwrap();
    pool.free(PageRange { start, pages: 1 }).unwrap();
    transaction.seal().unwrap();
    transaction.commit().unwrap();

    let mut transaction = pool.begin().unwrap();
    let beside = transaction.place(vec![(gap, 1)]).unwrap()[0];
    assert_eq!(beside.0, start.0 + 1);
    transaction.write(beside, page);
    transaction.seal().unwrap();
    assert_eq!(transaction.prepare().unwrap(), []);
    transaction.commit().unwrap();
}
