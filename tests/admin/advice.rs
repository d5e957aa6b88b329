//! Every command that `status` advises, run as it is printed.

use std::fs;
use std::time::Duration;

use kit::{MIB, Rig, Running, blocking_call, free_bytes, wait_until};
use rustix::process::Signal;

use crate::pools::{
    advised, assert_nothing_is_advised, blank_on_three_hosts, commands, pool_with_a_file, rot,
    spare,
};

/// Starts the one command that is advised with `words`, and checks that it waits.
#[track_caller]
fn start_waiting(rig: &Rig, words: &str) -> Running {
    let waiting = rig.start_bash(&advised(rig, words, 1)[0]);
    wait_until("it waits", || {
        waiting.has_ended() || blocking_call(waiting.id()).is_some()
    });
    let has_ended = waiting.process.ends_within(Duration::from_millis(500));
    assert!(!has_ended, "{:?}", waiting.finish());
    waiting
}

#[test]
fn for_a_lost_backend() {
    for (choice, is_mounted) in [(0, true), (1, true), (0, false), (1, false)] {
        let mut rig = pool_with_a_file();
        if !is_mounted {
            rig.unmount();
        }
        rig.lose(4);
        rig.wait_for_state("degraded");
        let target = [rig.backends[4].clone(), spare(&rig)][choice].clone();
        (rig.bash(&advised(&rig, "Reconnect", 2)[choice]).succeeds())
            .says(&format!("rebuilding backend 4 onto {}", target.display()));
        rig.backends[4] = target;
        if !is_mounted {
            rig.mount();
        }
        assert_nothing_is_advised(&rig);
    }
}

#[test]
fn for_a_backend_that_was_left_off_the_mount_line() {
    let mut rig = pool_with_a_file();
    rig.unmount();
    rig.mount_without(&[0, 5], &[]);
    rig.bash(&advised(&rig, "not named", 1)[0]).succeeds();
    assert_nothing_is_advised(&rig);
}

#[test]
fn for_a_stale_backend_that_has_moved() {
    let mut rig = pool_with_a_file();
    rig.unmount();
    rig.mount_without(&[1], &[]);
    rig.unmount();
    let moved = rig.backends[1].with_file_name("moved");
    fs::rename(
        std::mem::replace(&mut rig.backends[1], moved),
        &rig.backends[1],
    )
    .unwrap();
    assert_eq!(rig.status()["backends"][1]["path"], rig.name(1));
    rig.bash(&advised(&rig, "stale", 1)[0]).succeeds();
    rig.mount();
    assert_nothing_is_advised(&rig);
}

#[test]
fn for_backends_that_were_not_named_to_status() {
    let rig = pool_with_a_file();
    rig.unmount();
    let refusal = rig
        .bash(&format!("mubfs status {}", rig.name(0)))
        .exits(1)
        .says("not named");
    assert!(!refusal.stderr.contains("failed") && !refusal.stderr.contains("missing"));
    rig.bash(refusal.stderr.split('`').nth(1).unwrap())
        .succeeds()
        .prints("healthy");
    let five = Vec::from_iter((0..5).map(|index| rig.name(index))).join(" ");
    let status = rig
        .bash(&format!("mubfs status {five}"))
        .prints("not named");
    rig.bash(&commands(&rig, &status)[0])
        .succeeds()
        .prints("healthy");
}

#[test]
fn for_a_read_only_mount_and_a_rebuild_under_way() {
    let rig = pool_with_a_file();
    rig.unmount();
    rig.lose(0);
    rig.mount_with(&["-o", "ro"]);
    rig.bash(&advised(&rig, "read-only", 1)[0]).succeeds();
    rig.mount();
    let slow = rig.start_online("rebuild", &["--rate", "1K"]);
    rig.wait_for_state("rebuilding");
    let waiting = start_waiting(&rig, "Nothing is needed");
    // The rebuild then goes on at full speed.
    slow.process.signal(Signal::INT);
    slow.finish().exits(1).says("interrupted");
    waiting.finish().succeeds();
    assert_nothing_is_advised(&rig);
}

#[test]
fn for_a_pool_that_has_failed() {
    let rig = pool_with_a_file();
    rig.bash("mkdir copies").succeeds();
    rig.unmount();
    for index in 0..3 {
        rig.bash(&format!("cp -a {} copies/{index}", rig.name(index)))
            .succeeds();
    }
    rig.mount_with(&["-o", "ro"]);
    (0..3).for_each(|index| rig.lose(index));
    rig.wait_for_state("failed");
    let mounted = commands(&rig, &rig.online("status", &[]).exits(4));
    let [.., unmount, mount, salvage] = &mounted[..] else {
        panic!("{mounted:?}")
    };
    if let [look, _, _, _] = &mounted[..] {
        rig.bash(look).exits(4);
    }
    rig.bash(unmount);
    assert!(!rig.is_mounted());
    assert_eq!(
        advised(&rig, "failed", 2),
        [mount, salvage].map(|own| own.replace(rig.mountpoint.to_str().unwrap(), "mnt"))
    );
    rig.bash(salvage).succeeds();
    rig.adopt_daemon();
    rig.bash("ls mnt").succeeds().prints("file");
    rig.unmount();
    for index in 0..3 {
        rig.bash(&format!("cp -aT copies/{index} {}", rig.name(index)))
            .succeeds();
    }
    rig.bash(mount).succeeds();
    rig.adopt_daemon();
    assert_nothing_is_advised(&rig);
}

#[test]
fn for_a_disk_or_a_cable_that_damages_data() {
    for (choice, is_mounted) in [(0, true), (1, true), (1, false)] {
        let rig = pool_with_a_file();
        rot(&rig, 2);
        rig.verify();
        rig.remount();
        rig.online("scrub", &[]).succeeds();
        if !is_mounted {
            rig.unmount();
        }
        let words = format!("The disk of {} has damaged data", rig.name(2));
        rig.bash(&advised(&rig, &words, 2)[choice]).succeeds();
        if choice == 1 {
            if is_mounted {
                rig.kill();
            }
            rig.mount();
            assert_eq!(rig.status()["backends"][2]["checksum_errors"], 0);
        }
        assert_nothing_is_advised(&rig);
    }
}

#[test]
fn for_a_host_that_is_merely_down() {
    let mut rig = blank_on_three_hosts().start();
    rig.write("file", MIB);
    rig.unmount();
    rig.bash("touch down-h1").succeeds();
    rig.mount();
    let refusal = rig
        .online("rebuild", &[])
        .exits(1)
        .says("once its host is back");
    assert!(!refusal.stderr.contains("--onto"), "{}", refusal.stderr);
    let waiting = advised(&rig, "Only if it is gone for good", 2).remove(0);
    rig.bash("rm down-h1").succeeds();
    // A login that was just refused is not repeated at once.
    wait_until("the host is tried again", || rig.bash(&waiting).code == 0);
    assert_nothing_is_advised(&rig);
}

#[test]
fn for_copies_never_leads_to_the_originals() {
    let rig = pool_with_a_file();
    rig.unmount();
    rig.bash("mkdir copies").succeeds();
    for index in 0..5 {
        rig.bash(&format!("cp -a {} copies/{index}", rig.name(index)))
            .succeeds();
    }
    for (line, exit) in [("-o salvage copies/{0,1}", 4), ("copies/{0..4}", 3)] {
        rig.bash(&format!("mubfs mount {line} mnt")).succeeds();
        rig.adopt_daemon();
        let advice = commands(&rig, &rig.online("status", &[]).exits(exit));
        let names_an_original = (0..6).any(|index| advice.concat().contains(rig.name(index)));
        assert!(!advice.is_empty() && !names_an_original, "{advice:?}");
        if exit == 4 {
            assert_eq!(advice[1], "mubfs list");
            rig.bash(&advice[0]);
            rig.bash("mubfs list copies")
                .succeeds()
                .prints("5 of 6 backends found");
            rig.bash(&advice[2]).succeeds();
            rig.adopt_daemon();
        }
        rig.unmount();
    }
}

#[test]
fn for_damaged_files() {
    let rig = pool_with_a_file();
    (0..3).for_each(|index| rot(&rig, index));
    rig.online("scrub", &[]).exits(4);
    let scrub = commands(
        &rig,
        &rig.online("status", &[])
            .exits(4)
            .prints("Restore the files"),
    )
    .remove(0);
    fs::remove_file(rig.path("file")).unwrap();
    rig.wait_until_no_file_is_damaged();
    rig.bash("sync mnt").succeeds();
    rig.bash(&scrub).succeeds();
    assert_eq!(rig.status()["state"], "healthy");
}

#[test]
fn for_a_disk_that_others_have_filled() {
    // A rebalance is the second choice, if the disk has the little room that it needs to begin.
    for (choice, left_kib, gain_mib) in [(0, 0, 100), (1, 900, 25)] {
        let rig = pool_with_a_file();
        rig.disks[3].leave_free(left_kib << 10);
        wait_until("the pool is full", || free_bytes(&rig.mountpoint) == 0);
        let commands = advised(
            &rig,
            &format!("The disk of {} limits the pool", rig.name(3)),
            choice + 1,
        );
        assert_eq!(rig.await_event("space-low")["backend"], rig.name(3));
        rig.bash(&commands[choice]).succeeds();
        assert!(free_bytes(&rig.mountpoint) > gain_mib * MIB as u64);
        match choice {
            0 => assert_nothing_is_advised(&rig),
            _ => rig.verify(),
        }
    }
}

#[test]
fn for_a_reshape_and_for_snapshots_that_fill_the_pool() {
    let rig = pool_with_a_file();
    let slow = rig.start_online("reshape", &["--parity", "1", "--rate", "64K"]);
    wait_until("the reshape has begun", || {
        !rig.status()["reshape"].is_null()
    });
    let waiting = start_waiting(&rig, "goes on by itself");
    rig.online("reshape", &["--rate", "1T"]).succeeds();
    waiting.finish().succeeds();
    slow.finish().succeeds();
    assert_nothing_is_advised(&rig);
    rig.bash("cat /dev/zero > mnt/zeros; mubfs snapshot create full mnt && rm mnt/zeros")
        .succeeds();
    rig.bash(&advised(&rig, "snapshots hold", 1)[0])
        .succeeds()
        .prints("full");
}
