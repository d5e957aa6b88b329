//! What can happen between the check of a reshape and its end.

use std::process::Command;

use kit::{Calls, HURRY, Host, MIB, Rig, free_bytes, run, start, wait_until};

use crate::pools::gated_rig;

#[test]
fn a_replacement_is_refused_while_the_metadata_is_copied_and_works_afterwards() {
    let (mut rig, gate) = gated_rig(&[32; 6], 4);
    rig.write_unsynced("file", 2 * MIB);
    let paths = [1, 5].map(|disk| rig.backend_on(disk));
    let [old, new] = paths.each_ref().map(|path| path.to_str().unwrap());
    let flags = ["--replace", old, "--onto", new];
    gate.hold(Calls::Writes, "array.1/metadata", 1);
    let reshape = start(&mut rig.reshape_command((&[4], &[], &["--rate", "64K"])));
    assert!(gate.stops(&reshape));
    (rig.online("rebuild", &flags).exits(1)).says("while a reshape copies the metadata");
    assert!(rig.names_on(5).is_empty());
    gate.open();
    wait_until("the data moves", || !rig.status()["reshape"].is_null());
    rig.online("rebuild", &flags).succeeds();
    rig.reshape(HURRY).succeeds();
    reshape.finish().succeeds();
    rig.name_disks(&[4, 5], &[1]);
    rig.verify_without(2);
    assert_eq!(rig.status()["state"], "healthy");
}

fn unmount_disk(rig: &Rig, disk: usize) {
    run(Command::new("umount").arg("-l").arg(&rig.disks[disk].path)).succeeds();
}

#[test]
fn a_disk_that_is_unmounted_after_the_check_gets_nothing_on_its_mount_point() {
    // While the old backends are flagged, and in the last moment before the new ones are made.
    for (disk, calls) in [
        (1, Calls::Writes),
        (4, Calls::Writes),
        (1, Calls::Mkdirs),
        (4, Calls::Mkdirs),
    ] {
        let (mut rig, gate) = gated_rig(&[32; 5], 4);
        rig.write_unsynced("file", MIB);
        rig.sync();
        let part = match calls {
            Calls::Mkdirs => rig.backend_on(disk),
            _ => rig.backend_on(0).join("superblock"),
        };
        // A fold writes a superblock too, and a remount leaves nothing to fold.
        rig.remount();
        gate.hold(calls, part.to_str().unwrap(), 1);
        let reshape = start(&mut rig.reshape_command((&[4], &[], &[])));
        assert!(gate.stops(&reshape));
        unmount_disk(&rig, disk);
        gate.open();
        (reshape.finish().exits(1)).says(rig.backend_on(disk).to_str().unwrap());
        assert_eq!(rig.names_on(disk), [""; 0], "{disk} at {calls:?}");
        rig.wait_for_state(if disk < 4 { "degraded" } else { "healthy" });
        assert!(rig.status()["reshape"].is_null());
        rig.verify();
    }
}

#[test]
fn a_disk_that_is_unmounted_after_the_check_of_a_rebuild_does_not_join() {
    let (mut rig, gate) = gated_rig(&[32; 5], 4);
    rig.write_unsynced("file", MIB);
    rig.lose(1);
    let target = rig.backend_on(4).into_os_string().into_string().unwrap();
    gate.hold(Calls::Mkdirs, &target, 1);
    let rebuild = rig.start_online("rebuild", &["--onto", &target]);
    assert!(gate.stops(&rebuild));
    unmount_disk(&rig, 4);
    gate.open();
    rebuild.finish().exits(1).says("has been unmounted");
    assert!(rig.names_on(4).is_empty());
    assert_eq!(rig.status()["state"], "degraded");
}

#[test]
fn a_scrub_goes_on_in_the_new_shape_when_a_reshape_ends_under_it() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[32; 5], 4);
    rig.write_unsynced("file", MIB);
    rig.sync();
    let scrub = rig.start_online("scrub", &["--json", "--rate", "1M"]);
    wait_until("the scrub runs", || {
        rig.status()["progress"]["task"] == "scrub"
    });
    rig.reshape((&[4], &[], &[])).succeeds();
    let report = scrub.finish().succeeds().json();
    assert!(
        report["checked_bytes"].as_u64() > Some(MIB as u64),
        "{report}"
    );
    assert!(!rig.status()["last_scrub"].is_null());
}

#[test]
fn writing_until_the_pool_is_full_does_not_stall_a_removal() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[48; 5], 5);
    rig.write_unsynced("old", 50 * MIB);
    rig.remount();
    let running = rig.begin((&[], &[4], &[]));
    let promised = free_bytes(&rig.mountpoint) as usize;
    let written = rig.fill("new");
    rig.reshape(HURRY).succeeds();
    running.finish().succeeds();
    assert!(
        written.abs_diff(promised) < 4 * MIB,
        "{written} of {promised}"
    );
    rig.verify();
}

#[test]
fn a_removal_that_fits_is_not_refused_just_after_a_write() {
    // A writer that has come this far has been given nearly all the rest of the disks in advance.
    let mut rig = Rig::on_disks(Host::Tmpfs, &[48; 6], 6);
    rig.write_unsynced("file", 98 * MIB);
    rig.reshape((&[], &[5], &["--dry-run"])).succeeds();
    rig.reshape((&[], &[5], &[])).succeeds();
    rig.verify();
}
