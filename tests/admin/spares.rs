//! Spares, which take over by themselves.

use std::fs;

use kit::{Disk, MIB, Rig, files_in, wait_until};
use serde_json::json;

use crate::pools::{
    advised, assert_nothing_is_advised, blank_on_three_hosts, pool_with_a_file, rot, spare, url,
};

fn set_spares(rig: &Rig, list: &str) {
    rig.run("set", &[&format!("spares={list}")]).succeeds();
}

#[test]
fn a_spare_takes_over_and_is_found_again_by_the_old_mount_line() {
    let mut rig = pool_with_a_file();
    let path = spare(&rig).display().to_string();
    set_spares(&rig, &path);
    rig.online("status", &[])
        .prints("once a backend has been lost for 10 minutes");
    rig.remount_with("spare_wait=1");
    rig.lose(3);
    assert_eq!(rig.await_event("spare-used")["backend"], path);
    rig.wait_for_state("healthy");
    assert_eq!(
        rig.status()["spares"],
        json!([{"path": path, "in_use": true, "ready": false}])
    );
    rig.crash();
    rig.wait_for_state("healthy");
    rig.online("status", &[])
        .prints("has become backend 3; name it at each mount");
    rig.backends[3] = spare(&rig);
    set_spares(&rig, "");
    rig.prove_without([0, 1]);
}

#[test]
fn status_advises_a_spare_before_its_wait_is_over() {
    let rig = pool_with_a_file();
    set_spares(&rig, spare(&rig).to_str().unwrap());
    rig.lose(0);
    rig.wait_for_state("degraded");
    let status = rig.online("status", &[]);
    assert!(!status.stdout.contains("NEW_DIRECTORY"), "{status:?}");
    rig.bash(&advised(&rig, "Or rebuild", 2)[1]).succeeds();
    assert_nothing_is_advised(&rig);
}

#[test]
fn only_a_labelled_spare_is_taken_and_only_for_a_backend_that_is_lost() {
    let mut rig = pool_with_a_file();
    rig.disks.push(Disk::tmpfs(64));
    let (gone, labelled) = (spare(&rig), rig.disks[7].backend());
    set_spares(&rig, &format!("{},{}", gone.display(), labelled.display()));
    rig.disks[6].detach();
    fs::create_dir(&gone).unwrap();
    rig.online("status", &[]).prints("it has lost its label");
    rig.online("offline", &[rig.name(0)]).succeeds();
    rig.remount_with("spare_wait=0");
    rig.lose(5);
    rig.await_event("rebuild-done");
    let status = rig.status();
    assert_eq!(status["backends"][5]["path"], labelled.to_str().unwrap());
    assert_eq!(status["backends"][0]["offline"], true);
    assert!(files_in(&gone).is_empty());
    rig.verify();
}

#[test]
fn a_backend_that_was_only_left_off_the_mount_line_is_not_replaced() {
    let mut rig = pool_with_a_file();
    set_spares(&rig, spare(&rig).to_str().unwrap());
    rig.unmount();
    rig.lose(4);
    rig.mount_without(&[1, 4], &["-o", "spare_wait=0"]);
    let message = rig.await_event("spare-used")["message"].to_string();
    assert!(message.contains("replaces backend 4"), "{message}");
}

#[test]
fn the_spare_that_shares_least_with_the_others_is_taken() {
    let mut rig = blank_on_three_hosts();
    rig.options = "spare_wait=0";
    let mut rig = rig.start();
    rig.write("file", MIB);
    let (crowding, apart) = (url(&rig, 1, 6), url(&rig, 0, 7));
    let set = rig.online("set", &[&format!("spares={crowding},{apart}")]);
    set.succeeds().says("3 backends would be on the host h1");
    kit::delete_tree(&rig.disks[0].backend());
    wait_until("a spare has taken over", || {
        rig.status()["backends"][0]["path"] == apart
    });
    rig.wait_for_state("healthy");
    rig.verify();
}

#[test]
fn what_cannot_be_a_spare_is_refused_and_a_doubtful_one_warned_of() {
    let rig = pool_with_a_file();
    let set = |list: &str| rig.online("set", &[&format!("spares={list}")]);
    set(rig.name(0)).exits(1).says("twice");
    set("mnt/inside").exits(1).says("keep them apart");
    rig.bash("mkdir used; touch used/file").succeeds();
    set("used").exits(1).says("not empty");
    set(&Vec::from_iter((0..33).map(|number| format!("s{number}"))).join(","))
        .exits(1)
        .says("at most 32");
    assert_eq!(rig.status()["spares"], json!([]));
    set("typo").succeeds().says("is not on a disk of its own");
    set(rig.disks[0].path.join("spare").to_str().unwrap())
        .succeeds()
        .says("shares a disk with");
    assert!(files_in(&rig.root.join("typo")).is_empty());
}

/// A pool with one parity and a spare, whose backend 1 has damage that nothing has met yet.
fn rotting_pool() -> Rig {
    let mut rig = Rig::blank_on((0..7).map(|_| Disk::tmpfs(64)), 3).start();
    rig.write("file", 12 * MIB);
    set_spares(&rig, spare(&rig).to_str().unwrap());
    rig.while_unmounted(|rig| rot(rig, 1));
    rig
}

#[test]
fn a_lost_backend_is_given_up_only_once_its_successor_has_everything() {
    for is_by_hand in [false, true] {
        let mut rig = rotting_pool();
        rig.remount_with(if is_by_hand { "" } else { "spare_wait=0" });
        rig.take_away(0);
        if is_by_hand {
            rig.online("scrub", &[]).exits(4);
            let onto = advised(&rig, "reconnect it if you possibly can", 5).remove(1);
            rig.bash(&onto).exits(4);
        }
        rig.await_event("rebuild-done");
        let reconnected = advised(&rig, "may hold what is damaged", 4).remove(0);
        rig.bring_back(0);
        rig.bash(&reconnected).succeeds();
        wait_until("it has handed over", || {
            rig.status()["backends"].as_array().unwrap().len() == 3
        });
        rig.verify();
    }
}

#[test]
fn every_command_finds_a_spare_that_has_taken_over() {
    let mut rig = pool_with_a_file();
    set_spares(&rig, spare(&rig).to_str().unwrap());
    rig.remount_with("spare_wait=0");
    rig.lose(3);
    rig.await_event("rebuild-done");
    rig.wait_for_state("healthy");
    rig.unmount();
    rig.offline("scrub", &[]).succeeds();
    rig.offline("status", &[]).succeeds();
    (0..2).for_each(|index| rig.lose(index));
    rig.mount_with(&["-o", "ro"]);
    rig.verify();
}
