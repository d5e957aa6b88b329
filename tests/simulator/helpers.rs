//! Which backends a rebuild or a degraded read asks, and for how much.

use std::time::Duration;

use kit::PAGE;
use mubfs::pool::{Access, RepairTraffic};

use crate::machine::Presence;
use crate::rig::{FOUR_TWO, LARGE_PAGES, Layout, Rig, SIX_THREE, THREE_THREE};
use crate::scenes::{FILE, SEGMENT};

/// Wipes the `lost` drives, and rebuilds them.
pub fn rebuild(rig: &mut Rig, lost: &[usize]) -> RepairTraffic {
    rig.unmount().unwrap();
    lost.iter().for_each(|drive| rig.wipe(*drive));
    rig.mount(Access::ReadWrite).unwrap();
    rig.machine().served_bytes.clear();
    rig.pool().rebuild(&rig.rebuild_options(lost)).unwrap()
}

/// The bytes downloaded and their bound, both per byte rebuilt.
fn ratios(traffic: RepairTraffic) -> [f64; 2] {
    [traffic.downloaded_bytes, traffic.bound_bytes].map(|b| b as f64 / traffic.rebuilt_bytes as f64)
}

#[test]
fn a_rebuild_needs_no_backend_but_the_essential_helpers() {
    // Column 2 of five has two essential helpers.
    for (layout, lost, essential) in [
        (THREE_THREE, 3, &[2][..]),
        (Layout::new("2+3", 2, 3), 2, &[3, 4]),
    ] {
        let needed = layout.needed() as f64;
        for away in (0..layout.columns).filter(|away| *away != lost) {
            let mut rig = Rig::filled(layout, 1);
            rig.drive(away).presence = Presence::Moved;
            let expected = match essential.contains(&away) {
                true => needed,
                false => (needed + 1.0) / 2.0,
            };
            assert_eq!(ratios(rebuild(&mut rig, &[lost])), [expected; 2]);
            rig.drive(away).presence = Presence::Present;
            rig.remount(Access::ReadWrite);
            rig.catch_up();
            rig.verify_whole();
        }
    }
}

#[test]
fn helpers_take_turns() {
    let mut rig = Rig::filled(THREE_THREE, 1);
    // Four groups of two stripes, for the four columns that may be left out.
    rig.commit(FILE, 3 * rig.stripe_bytes()..8 * rig.stripe_bytes());
    let traffic = rebuild(&mut rig, &[3]);
    let served = Vec::from_iter(rig.machine().served_bytes.values().copied());
    let (half, turns) = (traffic.rebuilt_bytes / 2, traffic.rebuilt_bytes / 2 * 3 / 4);
    assert_eq!(served, [turns, turns, half, turns, turns]);
    rig.verify_whole();
}

#[test]
fn a_slow_backend_is_left_out() {
    let mut rig = Rig::filled(THREE_THREE, 1);
    rig.unmount().unwrap();
    rig.wipe(3);
    rig.mount(Access::ReadWrite).unwrap();
    rig.drive(1).delay = Duration::from_millis(300);
    // The pool learns of it by reading.
    rig.verify();
    rig.machine().served_bytes.clear();
    let traffic = rig.pool().rebuild(&rig.rebuild_options(&[3])).unwrap();
    assert_eq!(ratios(traffic), [2.0; 2]);
    assert!(rig.machine().served_bytes.keys().eq(&[0, 2, 4, 5]));
}

#[test]
fn a_damaged_helper_is_replaced_and_the_other_halves_are_kept() {
    let mut rig = Rig::filled(THREE_THREE, 1);
    rig.unmount().unwrap();
    let mut drive = rig.drive(1);
    let file = drive.volume.file(SEGMENT);
    // Past the header, so that only reading the cells shows it.
    for offset in file.written_sectors().into_iter().filter(|at| *at >= PAGE) {
        file.rot(offset, 1);
    }
    drive.volume.evict();
    drop(drive);
    rig.mount(Access::ReadWrite).unwrap();
    let [downloaded, bound] = ratios(rebuild(&mut rig, &[3]));
    assert_eq!((downloaded, bound), (2.5, 2.0));
    rig.verify_whole();
}

#[test]
fn the_bound_follows_the_number_of_columns_rebuilt() {
    for (layout, lost, expected) in [
        (FOUR_TWO, &[1, 4][..], 2.0),
        (THREE_THREE, &[0, 5], 1.5),
        (SIX_THREE, &[0, 3, 8], 2.0),
    ] {
        let mut rig = Rig::filled(layout, 1);
        assert_eq!(ratios(rebuild(&mut rig, lost)), [expected; 2]);
        rig.verify_whole();
    }
}

#[test]
fn columns_without_data_help_and_are_repaired_from_halves() {
    let layout = THREE_THREE;
    let pages = [
        LARGE_PAGES,
        LARGE_PAGES,
        2000,
        LARGE_PAGES,
        2000,
        LARGE_PAGES,
    ];
    let mut rig = Rig::new(1, layout, layout.options(), &pages);
    rig.mount(Access::ReadWrite).unwrap();
    let file = rig.new_file("file");
    rig.commit(file, 0..4 * rig.stripe_bytes());
    assert!(rig.machine().coverage.contains_key("column without data"));
    for (lost, own_pages) in pages.into_iter().enumerate() {
        let traffic = rebuild(&mut rig, &[lost]);
        assert_eq!(traffic.downloaded_bytes, traffic.bound_bytes);
        // Four halves, where a whole column with data is twice one without.
        let is_small = own_pages < LARGE_PAGES;
        let most = traffic.rebuilt_bytes * if is_small { 4 } else { 2 };
        assert!(traffic.downloaded_bytes <= most, "{lost}: {traffic:?}");
    }
    rig.verify_whole();
}

#[test]
fn a_degraded_read_fetches_only_what_its_pages_depend_on() {
    // In pages: the first page of the absent column, its block, and the whole stripe.
    for (layout, expected) in [(FOUR_TWO, [9, 28, 48]), (THREE_THREE, [8, 28, 48])] {
        let mut rig = Rig::filled(layout, 1);
        rig.unmount().unwrap();
        rig.mount_only(&rig.drives_without(&[0]), Access::ReadOnly)
            .unwrap();
        let fetched = [PAGE, 8 * PAGE, rig.stripe_bytes()].map(|bytes| {
            rig.machine().served_bytes.clear();
            rig.filesystem().read(FILE, 0, bytes as _).unwrap();
            rig.machine().served_bytes.values().sum::<u64>() / PAGE
        });
        assert_eq!(fetched, expected, "{}", layout.name);
        rig.verify();
    }
}
