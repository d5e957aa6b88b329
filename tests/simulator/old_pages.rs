//! Where an overwrite gets its old pages from, when the daemon takes the difference.

use kit::PAGE;
use mubfs::pool::Access;

use crate::rig::{FOUR_TWO, FOUR_TWO_SMALL, Rig};
use crate::scenes::FILE;

impl Rig {
    /// What the backends hand over during `work`.
    fn fetched_by(&mut self, work: impl FnOnce(&mut Rig)) -> u64 {
        self.machine().served_bytes.clear();
        work(self);
        self.machine().served_bytes.values().sum()
    }
}

#[test]
fn a_page_that_was_just_read_or_written_is_not_fetched_again() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.remount(Access::ReadWrite);
    assert_eq!(rig.fetched_by(|rig| rig.commit(FILE, 0..PAGE)), PAGE);
    assert_eq!(rig.fetched_by(|rig| rig.commit(FILE, 0..PAGE)), 0);
    assert_eq!(rig.fetched_by(|rig| rig.commit(FILE, 100..200)), 0);
    rig.filesystem().read(FILE, PAGE, PAGE as usize).unwrap();
    assert_eq!(rig.fetched_by(|rig| rig.commit(FILE, 0..3 * PAGE)), PAGE);
    assert_eq!(rig.pool().stats().update.client_fetched_bytes, 2 * PAGE);
    rig.verify_whole();
}

#[test]
fn a_remembered_page_that_is_out_of_date_is_fetched() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.commit(FILE, 0..PAGE);
    // The pages of a stream's transaction are not remembered.
    let (other, stripe_bytes) = (rig.new_file("other"), rig.stripe_bytes());
    rig.write(FILE, 0..PAGE).unwrap();
    for stripe in 0..4 {
        (rig.write(other, stripe * stripe_bytes..(stripe + 1) * stripe_bytes)).unwrap();
        rig.filesystem().write_ahead().unwrap();
    }
    rig.sync().unwrap();
    assert_eq!(rig.fetched_by(|rig| rig.commit(FILE, 0..PAGE)), PAGE);
    rig.verify_whole();
}

#[test]
fn appending_fetches_no_page_that_was_never_written() {
    let mut rig = Rig::empty(FOUR_TWO, 1);
    let file = rig.new_file("file");
    rig.commit(file, 0..PAGE);
    for page in 1..8 {
        rig.remount(Access::ReadWrite);
        let fetched = rig.fetched_by(|rig| rig.commit(file, page * PAGE..(page + 1) * PAGE));
        // A block that has to grow moves, with the pages that it has.
        assert_eq!(fetched, u64::from(page.is_power_of_two()) * page * PAGE);
    }
    rig.verify_whole();
}

#[test]
fn old_pages_are_fetched_during_the_commit_before() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.remount(Access::ReadWrite);
    let block_bytes = rig.filesystem().block_bytes();
    let fetched = rig.fetched_by(|rig| {
        rig.write(FILE, 0..2 * PAGE).unwrap();
        rig.filesystem().begin_commit().unwrap();
        rig.write(FILE, PAGE..3 * PAGE).unwrap();
        rig.commit(FILE, 2 * block_bytes..2 * block_bytes + PAGE);
    });
    assert_eq!((fetched, rig.counted("fetched ahead")), (4 * PAGE, 2));
    rig.verify_whole();
}
