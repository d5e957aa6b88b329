//! Scrubs on a machine that is often switched off.

use std::fs::{self, File};

use crate::common::{run, wait_until};
use crate::progress::{interrupt_a_scrub, scrub, start_scrub};
use crate::rig::Rig;

const HOUR_SECONDS: u64 = 3600;

/// The calendar of the daemons that are started from now on.
struct Calendar(File);

impl Calendar {
    fn install(rig: &mut Rig) -> Calendar {
        let [source, library, ahead] =
            ["calendar.c", "calendar.so", "ahead"].map(|own| rig.root.join(own));
        fs::write(&source, include_str!("calendar.c")).unwrap();
        let flags = ["-shared", "-fPIC", "-Wall", "-o"];
        run(rig.program("cc").args(flags).args([&library, &source])).succeeds();
        let calendar = Calendar(File::create(&ahead).unwrap());
        (rig.pool.environment).extend([
            ("LD_PRELOAD".into(), library.into()),
            ("MUBFS_TEST_AHEAD".into(), ahead.into()),
        ]);
        calendar
    }

    fn advance(&self, seconds: u64) {
        let ahead = self.0.metadata().unwrap().len();
        self.0.set_len(ahead + seconds).unwrap();
    }
}

#[test]
fn a_mounted_pool_finishes_an_interrupted_scrub_by_itself() {
    let mut rig = Rig::new();
    let calendar = Calendar::install(&mut rig);
    interrupt_a_scrub(&rig);
    rig.unmount();
    rig.mount();
    assert!(rig.status()["last_scrub"].is_null());
    calendar.advance(HOUR_SECONDS);
    rig.await_event("scrub-done");
    assert_eq!(scrub(&rig, &[])[1], 0);
}

#[test]
fn a_scrub_that_is_over_a_month_old_checks_its_end_first_and_then_everything() {
    let mut rig = Rig::new();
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
