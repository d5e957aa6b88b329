//! The filesystem's background jobs, which nothing but `tend` drives here.

use std::sync::atomic::Ordering;

use mubfs::fs::EventKind;
use mubfs::pool::{Access, Control};

use crate::rig::{FOUR_TWO, Rig, pass_seconds};

impl Rig {
    fn tend_until_idle(&self) {
        while self.filesystem().tend().unwrap() {}
    }

    /// A pool that was mounted with a scrub unfinished, and told to go on with it.
    fn with_scrub_to_resume() -> Rig {
        let (mut rig, control) = (Rig::with_eight_files(), Control::default());
        control.cancel.store(true, Ordering::Relaxed);
        rig.pool().scrub(&control).unwrap_err();
        rig.unmount().unwrap();
        // Only a rig that takes snapshots has a wall clock that advances.
        rig.takes_snapshots = true;
        rig.mount(Access::ReadWrite).unwrap();
        rig.filesystem().resume_scrub();
        rig
    }

    fn has_unfinished_scrub_after(&self, seconds: u64) -> bool {
        pass_seconds(seconds);
        self.tend_until_idle();
        self.pool().has_unfinished_scrub().unwrap()
    }
}

#[test]
fn the_background_finishes_a_reshape_and_tells_of_it() {
    let mut rig = Rig::with_eight_files();
    rig.hand_over(FOUR_TWO);
    rig.tend_until_idle();
    assert!(rig.pool().status().reshape.is_none());
    rig.tend_until_idle();
    let last = rig.filesystem().events().pop().unwrap();
    assert_eq!(last.kind, EventKind::ReshapeDone);
    rig.verify();
}

#[test]
fn an_interrupted_scrub_goes_on_after_five_minutes() {
    let rig = Rig::with_scrub_to_resume();
    assert!(rig.has_unfinished_scrub_after(200));
    assert!(!rig.has_unfinished_scrub_after(100));
}

#[test]
fn a_scrub_that_was_left_to_a_command_does_not_go_on() {
    let rig = Rig::with_scrub_to_resume();
    rig.filesystem().leave_scrub();
    assert!(rig.has_unfinished_scrub_after(1000));
}
