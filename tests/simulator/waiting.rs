//! Outages, one rule at a time: waiting, giving up, and going on afterwards.

use std::time::Duration;

use kit::PAGE;
use mubfs::fs::{FsError, SpaceChange};
use mubfs::pool::{Access, PoolError, State};

use crate::machine::{Absence, Presence};
use crate::rig::{FOUR_TWO, FOUR_TWO_SMALL, Rig, TIMEOUT, TWO_TWO, WAIT};
use crate::scenes::{FILE, SEGMENT};

const PAUSE: Duration = Duration::from_secs(40);

impl Rig {
    fn interrupt_all(&self, after_calls: u32, absence: Absence, span: Duration) {
        (self.drives.iter()).for_each(|drive| self.interrupt(*drive, after_calls, absence, span));
    }

    /// Whether any drive has reached the interruption that `interrupt_all` armed.
    fn is_interrupted(&self) -> bool {
        (self.machine().drives.iter()).any(|drive| drive.interruption.is_none())
    }

    fn elapsed(&self) -> Duration {
        self.machine().clock.elapsed()
    }

    fn unplug(&self, drives: &[usize]) {
        (drives.iter()).for_each(|drive| self.machine().set_presence(*drive, Presence::Unplugged));
    }

    /// Leaves updates and fresh stripes in the buffer.
    fn change_much(&mut self) {
        self.update();
        let end = 3 * self.stripe_bytes();
        self.write(FILE, end..end + 2 * self.stripe_bytes())
            .unwrap();
    }

    fn finish_whole(&mut self) {
        self.end_interruptions();
        self.verify();
        self.sync().unwrap();
        self.catch_up();
        self.verify_whole();
    }
}

fn is_stop(error: &FsError) -> bool {
    matches!(error, FsError::Pool(PoolError::Failed(_)))
}

#[test]
fn a_commit_outwaits_a_pause_at_any_of_its_calls() {
    for layout in [FOUR_TWO_SMALL, TWO_TWO] {
        for absence in [Absence::Hang, Absence::Freeze, Absence::Reset] {
            for calls in 0.. {
                let mut rig = Rig::filled(layout, calls.into());
                rig.change_much();
                rig.interrupt_all(calls, absence, PAUSE);
                rig.sync().unwrap();
                if !rig.is_interrupted() {
                    assert!(calls > 4);
                    break;
                }
                rig.finish_whole();
            }
        }
    }
}

#[test]
fn accepted_writes_outlive_the_wait() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.change_much();
    rig.interrupt_all(3, Absence::Hang, 3 * WAIT);
    assert!(is_stop(&rig.sync().unwrap_err()));
    assert!((WAIT..WAIT + 20 * TIMEOUT).contains(&rig.elapsed()));
    let (status, before) = (rig.pool().status(), rig.elapsed());
    assert_eq!((status.state, status.waiting), (State::Failed, false));
    assert!(is_stop(&rig.write(FILE, 0..1).unwrap_err()));
    assert!(is_stop(&rig.filesystem().read(FILE, 0, 1).unwrap_err()));
    assert_eq!(rig.elapsed(), before);
    rig.finish_whole();
}

#[test]
fn nobody_waits_for_drives_that_are_gone() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.change_much();
    rig.unplug(&[0, 2, 4]);
    assert!(is_stop(&rig.sync().unwrap_err()));
    assert_eq!(rig.elapsed(), Duration::ZERO);
    rig.finish_whole();
}

#[test]
fn the_wait_ends_when_silent_drives_turn_out_to_be_gone() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.interrupt_all(0, Absence::Hang, 3 * WAIT);
    assert!(rig.pool().scrub(&Default::default()).is_err());
    assert!(rig.pool().status().waiting);
    rig.unplug(&[0, 2, 4]);
    assert!(is_stop(&rig.filesystem().read(FILE, 0, 1).unwrap_err()));
    assert!(rig.elapsed() < WAIT / 2);
    rig.finish_whole();
}

#[test]
fn any_k_drives_end_an_outage() {
    for back in Rig::empty(FOUR_TWO_SMALL, 0).subsets(4) {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
        rig.change_much();
        for drive in rig.drives.clone() {
            let span = if back.contains(&drive) {
                PAUSE
            } else {
                3 * WAIT
            };
            rig.interrupt(drive, 0, Absence::Reset, span);
        }
        rig.sync().unwrap();
        assert_eq!(rig.pool().status().state, State::Degraded);
        rig.finish_whole();
    }
}

#[test]
fn a_read_only_mount_waits_and_writes_nothing() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.remount(Access::ReadOnly);
    let changes = rig.changes();
    rig.interrupt_all(0, Absence::Hang, PAUSE);
    rig.verify();
    assert!(rig.elapsed() >= PAUSE);
    assert_eq!(rig.changes(), changes);
}

#[test]
fn a_pool_that_another_process_has_written_does_not_resume() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.update();
    rig.unplug(&[0, 1, 2]);
    assert!(is_stop(&rig.sync().unwrap_err()));
    let first = rig.mounted.take().unwrap();
    rig.end_interruptions();
    rig.forget_unsynced();
    rig.mount(Access::ReadWrite).unwrap();
    rig.commit_update();
    rig.unmount().unwrap();
    let changes = rig.changes();
    let error = first.pool().tend().unwrap_err().to_string();
    assert!(error.contains("another process has written"), "{error}");
    assert!(!first.pool().status().resumable);
    assert_eq!(rig.changes(), changes);
    rig.mount(Access::ReadWrite).unwrap();
    rig.verify_whole();
}

#[test]
fn a_write_that_has_to_move_outwaits_a_pause() {
    for calls in 0.. {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
        // No page of the first groups can be read, so none can be updated in place.
        for drive in 0..6 {
            rig.drive(drive).volume.put(SEGMENT, None, false);
        }
        rig.remount(Access::ReadWrite);
        rig.write(FILE, PAGE..3 * PAGE).unwrap();
        rig.interrupt_all(calls, Absence::Hang, PAUSE);
        rig.sync().unwrap();
        let was_interrupted = rig.is_interrupted();
        rig.end_interruptions();
        rig.remount(Access::ReadWrite);
        let found = rig
            .filesystem()
            .read(FILE, PAGE, 2 * PAGE as usize)
            .unwrap();
        let expected = &rig.history.latest().nodes[&FILE].pages[1..3];
        assert!(expected.iter().flatten().flat_map(|page| **page).eq(found));
        if !was_interrupted {
            return assert!(calls > 4);
        }
    }
}

#[test]
fn a_hole_punch_that_an_outage_cuts_short_frees_no_later_write() {
    let mut rig = Rig::empty(FOUR_TWO_SMALL, 1);
    let file = rig.new_file("file");
    let pages = 2000;
    for page in (0..pages).step_by(2) {
        rig.filesystem().write(file, page * PAGE, &[1]).unwrap();
    }
    rig.filesystem().sync().unwrap();
    rig.unplug(&[0, 1, 2]);
    let punched = (rig.filesystem()).change_space(file, 0, pages * PAGE, SpaceChange::PunchHole);
    assert!(is_stop(&punched.unwrap_err()));
    rig.end_interruptions();
    let offset = (pages - 4) * PAGE;
    rig.filesystem().write(file, offset, &[2]).unwrap();
    rig.unmount().unwrap();
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.filesystem().read(file, offset, 1).unwrap(), [2]);
}

#[test]
fn a_drive_that_was_away_while_space_was_taken_takes_it_on_its_return() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.unplug(&[0]);
    let end = 3 * rig.stripe_bytes();
    rig.write(FILE, end..end + 2 * rig.stripe_bytes()).unwrap();
    rig.unplug(&[1, 2]);
    assert!(is_stop(&rig.sync().unwrap_err()));
    rig.end_interruptions();
    assert_eq!(rig.pool().status().state, State::Healthy);
    let used_pages = |drive| rig.drive(drive).volume.used_pages();
    // A segment that was changed in place has a page more, for its trailer.
    assert!(used_pages(0).abs_diff(used_pages(5)) <= 1);
    rig.finish_whole();
}

#[test]
fn reads_go_around_a_slow_drive_and_come_back_to_it() {
    let rig = Rig::filled(FOUR_TWO, 1);
    rig.drive(2).delay = Duration::from_millis(300);
    rig.verify();
    let after_one = rig.elapsed();
    (0..10).for_each(|_| rig.verify());
    assert!(after_one > Duration::ZERO);
    assert_eq!(rig.elapsed(), after_one);
    rig.drive(2).delay = Duration::ZERO;
    rig.machine().clock.pass(Duration::from_secs(60));
    let block_bytes = rig.filesystem().block_bytes();
    rig.filesystem().read(FILE, 2 * block_bytes, 1).unwrap();
    let latency = rig.status_of(2).unwrap().read_latency_seconds;
    assert_eq!(latency, Some(0.0));
}
