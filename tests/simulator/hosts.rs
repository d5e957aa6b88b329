//! Mounting backends that copy on write, or that were copied and have holes.

use std::time::Duration;

use kit::PAGE;
use mubfs::fs::InodeNumber;
use mubfs::pool::{Access, State};

use crate::file::Fate;
use crate::machine::Trap;
use crate::rig::{FOUR_TWO_SMALL, LARGE_PAGES, Rig};
use crate::scenes::{FILE, SEGMENT};

#[test]
fn a_crash_at_any_point_of_replacing_files_loses_nothing() {
    for changes in 0.. {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, changes);
        rig.write(FILE, PAGE..3 * PAGE).unwrap();
        rig.sync().unwrap();
        rig.kill();
        rig.drive(0).volume.start_copying_on_write();
        rig.machine().trap = Some(Trap {
            phase: None,
            prefix: "",
            changes: changes as _,
        });
        let _ = rig.mount_only(&[0, 1, 2, 3], Access::ReadWrite);
        let has_crashed = rig.machine().trap.take().is_none();
        rig.cut_power(None);
        // With only k backends, nothing can make up for a byte that was lost.
        rig.mount_only(&[0, 1, 2, 3], Access::ReadWrite).unwrap();
        rig.verify_recovered();
        for name in [SEGMENT, "log", "superblock.0", "superblock.1", "ballast"] {
            assert!(!rig.drive(0).volume.file(name).copies_on_write, "{name}");
        }
        if !has_crashed {
            break;
        }
    }
}

#[test]
fn a_copy_has_durably_filled_its_holes_before_its_ballast_is_whole() {
    let mut rig = Rig::empty(FOUR_TWO_SMALL, 1);
    let file = rig.new_file("small");
    rig.write(file, 0..PAGE).unwrap();
    rig.unmount().unwrap();
    let original = rig.drive(0).volume.back_up();
    for (name, file) in &original {
        (rig.drive(0).volume).put(name, Some(file.sparse_copy()), false);
    }
    assert!(rig.drive(0).volume.file(SEGMENT).pages < original[SEGMENT].pages);
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(
        rig.drive(0).volume.file("ballast").pages,
        original["ballast"].pages
    );
    rig.cut_power(Some(Fate::Dropped));
    assert_eq!(
        rig.drive(0).volume.file(SEGMENT).pages,
        original[SEGMENT].pages
    );
}

#[test]
fn a_slow_drive_is_not_faulted_while_its_segments_are_checked_for_holes() {
    let mut options = FOUR_TWO_SMALL.options();
    options.segment_groups = Some(50);
    let mut rig = Rig::new(1, FOUR_TWO_SMALL, options, &[LARGE_PAGES; 6]);
    rig.mount(Access::ReadWrite).unwrap();
    // The groups of the file that goes are read for their entries, and need no space.
    for name in ["gone", "kept"] {
        let file = rig.new_file(name);
        rig.commit(file, 0..80 * rig.stripe_bytes());
    }
    rig.remove(&(InodeNumber::ROOT, "gone".into())).unwrap();
    rig.unmount().unwrap();
    rig.drive(0).volume.put("ballast", None, false);
    rig.drive(0).delay = Duration::from_millis(120);
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.pool().status().state, State::Healthy);
}
