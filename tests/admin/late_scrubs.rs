//! Scrubs on a machine that is often switched off.

use std::fs::File;

use kit::{Rig, wait_until};

use crate::pools::pool_with_a_file;
use crate::progress::{interrupt_a_scrub, scrub, start_scrub};

const HOUR_SECONDS: u64 = 3600;

/// The calendar of the daemons that are started from now on.
struct Calendar(File);

impl Calendar {
    fn install(rig: &mut Rig) -> Calendar {
        rig.preload("calendar", include_str!("calendar.c"));
        let ahead = rig.root.join("ahead");
        let calendar = Calendar(File::create(&ahead).unwrap());
        rig.environment
            .push(("MUBFS_TEST_AHEAD".into(), ahead.into()));
        calendar
    }

    fn advance(&self, seconds: u64) {
        let ahead = self.0.metadata().unwrap().len();
        self.0.set_len(ahead + seconds).unwrap();
    }
}

#[test]
fn a_mounted_pool_finishes_an_interrupted_scrub_by_itself() {
    let mut rig = pool_with_a_file();
    let calendar = Calendar::install(&mut rig);
    interrupt_a_scrub(&rig);
    rig.remount();
    assert!(rig.status()["last_scrub"].is_null());
    calendar.advance(HOUR_SECONDS);
    rig.await_event("scrub-done");
    assert_eq!(scrub(&rig, &[])[1], 0);
}

#[test]
fn a_scrub_that_is_over_a_month_old_checks_its_end_first_and_then_everything() {
    let mut rig = pool_with_a_file();
    let calendar = Calendar::install(&mut rig);
    let [whole, _] = scrub(&rig, &[]);
    interrupt_a_scrub(&rig);
    rig.unmount();
    calendar.advance(40 * 24 * HOUR_SECONDS);
    rig.mount();
    let slow = start_scrub(&rig, "1M");
    assert_ne!(rig.status()["progress"]["done_bytes"], 0);
    drop(slow);
    wait_until("it has stopped", || rig.status()["progress"].is_null());
    let [checked, earlier] = scrub(&rig, &[]);
    assert!(checked >= whole && earlier == 0, "{checked} of {whole}");
}
