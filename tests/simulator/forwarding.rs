//! Overwrites whose intermediates go straight from backend to backend.

use kit::PAGE;
use mubfs::pool::{Access, State, UpdateTraffic};

use crate::helpers::rebuild;
use crate::network::{MISHAPS, Mishap};
use crate::rig::{FOUR_TWO, Layout, Rig, SIX_THREE};
use crate::run::{Outcome, Run};
use crate::scenes::FILE;

impl Run {
    /// Cuts some links between backends, mends the others, and sets how often a call over one fails.
    pub fn change_links(&mut self) -> Outcome {
        let (drives, odds) = (
            self.rig.drives.clone(),
            [2, 8, 1000][self.rig.rng.usize(..3)],
        );
        let pairs = drives
            .iter()
            .flat_map(|from| drives.iter().map(|to| (*from, *to)));
        let cut = pairs.filter(|_| self.one_in(odds)).collect();
        let faults = [Some(2), Some(10), Some(50), None][self.rig.rng.usize(..4)];
        log::info!("links {cut:?} are cut, and one in {faults:?} calls fails");
        let links = &mut self.rig.machine().links;
        (links.cut, links.faults) = (cut, faults.map(|odds| (odds, &MISHAPS[..])));
        Ok(())
    }
}

impl Rig {
    /// Like `filled`, mounted anew to forward.
    fn forwarding(layout: Layout, seed: u64) -> Rig {
        let mut rig = Rig::filled(layout, seed);
        rig.machine().links.is_on = true;
        rig.remount(Access::ReadWrite);
        rig
    }

    /// Overwrites a whole block of every column, in place, and returns the traffic of the mount.
    fn overwrite_blocks(&mut self) -> UpdateTraffic {
        let block_bytes = self.filesystem().block_bytes();
        self.commit(FILE, block_bytes..block_bytes + self.stripe_bytes());
        self.pool().stats().update
    }
}

/// At 6+3 with small blocks, each intermediate is padded by 3%.
fn assert_at_bound(traffic: &UpdateTraffic) {
    let percent = 100 * traffic.shipped_bytes / traffic.bound_bytes;
    assert!((100..=103).contains(&percent), "{traffic:?}");
}

#[test]
fn only_the_new_pages_leave_the_daemon() {
    for layout in [FOUR_TWO, SIX_THREE] {
        let mut rig = Rig::forwarding(layout, 1);
        let traffic = rig.overwrite_blocks();
        assert_eq!(traffic.data_bytes, rig.stripe_bytes());
        assert_eq!(traffic.client_sent_bytes, traffic.data_bytes);
        assert_eq!(traffic.client_fetched_bytes, 0);
        assert_eq!(traffic.forwarded_bytes, traffic.shipped_bytes);
        assert_at_bound(&traffic);
        rig.verify_whole();
    }
}

#[test]
fn the_logs_hold_the_same_updates_as_without_forwarding() {
    let frames = [false, true].map(|forwards| {
        let mut rig = Rig::filled(FOUR_TWO, 1);
        rig.machine().links.is_on = forwards;
        rig.remount(Access::ReadWrite);
        rig.commit(FILE, PAGE..3 * PAGE);
        assert_eq!(rig.counted("frame assembled"), 6 * u64::from(forwards));
        rig.kill();
        let last_frame = |drive| {
            let backend = rig.sites(&[drive])[0].open().unwrap();
            backend.frame(backend.summary().unwrap().head).unwrap()
        };
        Vec::from_iter((0..6).map(last_frame))
    });
    assert_eq!(frames[0], frames[1]);
}

#[test]
fn another_backend_stands_in_for_one_that_is_away() {
    for layout in [FOUR_TWO, SIX_THREE] {
        let mut rig = Rig::forwarding(layout, 1);
        rig.kill();
        (rig.mount_only(&rig.drives_without(&[2]), Access::ReadWrite)).unwrap();
        let traffic = rig.overwrite_blocks();
        assert_eq!(traffic.client_sent_bytes, traffic.data_bytes);
        assert_eq!(traffic.client_fetched_bytes, 0);
        assert_at_bound(&traffic);
        assert!(traffic.peer_fetched_bytes > 0);
        rig.remount(Access::ReadWrite);
        rig.catch_up();
        rig.verify_whole();
    }
}

#[test]
fn the_difference_for_an_owner_that_is_catching_up_counts_as_forwarded() {
    let mut rig = Rig::forwarding(FOUR_TWO, 1);
    rig.kill();
    (rig.mount_only(&rig.drives_without(&[2]), Access::ReadWrite)).unwrap();
    rig.overwrite_blocks();
    rig.remount(Access::ReadWrite);
    let traffic = rig.overwrite_blocks();
    // The stand-in sends the owner a whole block, and keeps its own quarter of one.
    let block_bytes = rig.filesystem().block_bytes();
    assert_eq!(
        traffic.forwarded_bytes,
        traffic.shipped_bytes + block_bytes * 3 / 4
    );
}

#[test]
fn a_parcel_that_goes_astray_faults_nobody() {
    for mishap in MISHAPS.chunks(1) {
        let mut rig = Rig::forwarding(FOUR_TWO, 1);
        rig.machine().links.faults = Some((1, mishap));
        let traffic = rig.overwrite_blocks();
        assert!(
            traffic.client_sent_bytes > 2 * traffic.data_bytes,
            "{mishap:?}"
        );
        assert_eq!(
            rig.counted("frame refused") > 0,
            mishap == [Mishap::Forgotten]
        );
        rig.verify_whole();
    }
}

#[test]
fn a_parcel_of_an_earlier_transaction_is_not_taken_for_the_present_one() {
    let mut rig = Rig::forwarding(FOUR_TWO, 1);
    rig.machine().links.faults = Some((1, &[Mishap::Late]));
    rig.overwrite_blocks();
    rig.machine().links.faults = None;
    assert!(rig.overwrite_blocks().forwarded_bytes > 0);
    rig.verify_whole();
}

#[test]
fn backends_that_cannot_be_reached_get_their_part_from_the_daemon() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    let mut machine = rig.machine();
    (machine.links.is_on, machine.links.unable) = (true, [0].into());
    machine.links.cut = [(1, 2)].into();
    drop(machine);
    rig.remount(Access::ReadWrite);
    let traffic = rig.overwrite_blocks();
    // Of the 30 pairs, 20 are of backends that can forward, and one of those is cut.
    assert_eq!(traffic.forwarded_bytes * 30, traffic.shipped_bytes * 19);
    assert_eq!(rig.pool().status().state, State::Healthy);
    rig.verify_whole();
}

#[test]
fn power_may_fail_at_any_point_of_a_forwarded_commit() {
    for changes in 0.. {
        let mut rig = Rig::forwarding(FOUR_TWO, changes.into());
        rig.machine().links.faults = Some((8, &MISHAPS));
        rig.update();
        rig.set_trap(None, "", changes);
        let has_crashed = rig.sync().is_err() | rig.has_crashed();
        rig.cut_power(None);
        rig.mount(Access::ReadWrite).unwrap();
        rig.verify_recovered();
        rig.verify_whole();
        if !has_crashed {
            return assert!(changes >= 12);
        }
    }
}

#[test]
fn a_target_fetches_from_its_helpers_and_the_daemon_makes_up_for_failed_links() {
    for odds in [None, Some(4)] {
        let mut rig = Rig::forwarding(FOUR_TWO, 1);
        rig.commit(FILE, 0..40 * rig.stripe_bytes());
        rig.machine().links.faults = odds.map(|odds| (odds, &MISHAPS[..]));
        let traffic = rebuild(&mut rig, &[3]);
        let is_all_forwarded = traffic.forwarded_bytes == traffic.downloaded_bytes;
        assert_eq!(is_all_forwarded, odds.is_none(), "{traffic:?}");
        assert_eq!(rig.counted("order left undone") == 0, odds.is_none());
        rig.verify_whole();
    }
}
