//! What is said about mounting a pool again, and about its space.

use std::fs;

use kit::{Host, MIB, Rig};

/// The line of `text` that is a mount command.
fn mount_command(text: &str) -> String {
    let mut lines = text.lines().map(str::trim);
    let line = lines.find(|line| line.starts_with("mubfs mount"));
    line.unwrap_or_else(|| panic!("no command in {text}"))
        .to_owned()
}

#[test]
fn the_lines_to_mount_with_keep_the_options_in_use() {
    let mut rig = Rig::create(3, &[]);
    rig.mount_with(&["-o", "noatime,allow_other", "-o", "timeout=7"]);
    let printed = rig.online("reshape", &["--add", "b3"]).succeeds().stdout;
    rig.backends.push(rig.root.join("b3"));
    let options = "log=/PATH/TO/daemon.log,noatime,allow_other,timeout=7";
    assert!(
        printed.contains(&format!("fuse.mubfs  nofail,{options}  0 0")),
        "{printed}"
    );
    assert!(mount_command(&printed).contains(options), "{printed}");
    rig.unmount();
    let line = printed.lines().last().unwrap();
    fs::write(
        rig.root.join("fstab"),
        line.replace("/PATH/TO", rig.root.to_str().unwrap()),
    )
    .unwrap();
    rig.bash("read -r source place type options rest <fstab; mubfs $source $place -o $options")
        .succeeds();
    rig.adopt_daemon();
    (rig.bash("findmnt -no OPTIONS mnt").succeeds())
        .prints("noatime")
        .prints("allow_other");
}

#[test]
fn the_old_list_of_backends_is_told_what_a_reshape_has_added() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[32; 6], 3);
    rig.write("file", 8 * MIB);
    let old = rig.backends.clone();
    let running = rig.begin((&[3, 4, 5], &[], &["--parity", "2"]));
    rig.kill();
    running.finish().exits(1);
    let all = std::mem::replace(&mut rig.backends, old);
    let refusal = rig.try_mount(&["-o", "noatime"]).exits(1);
    let said = refusal
        .says(&format!("({}) was not named", all[4].display()))
        .stderr;
    assert!(
        !said.contains("salvage") && !said.contains("missing"),
        "{said}"
    );
    rig.offline("scrub", &[]).exits(4).says("add --find");
    rig.bash(&mount_command(&said)).succeeds();
    rig.adopt_daemon();
    rig.bash("findmnt -no OPTIONS mnt").prints("noatime");
    rig.verify_healthy();
    rig.unmount();
    rig.mount_with(&["--find"]);
    rig.verify_healthy();
}

#[test]
fn a_mount_that_can_do_without_an_added_backend_says_that_it_was_not_named() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[32; 4], 3);
    rig.write("file", 8 * MIB);
    let running = rig.begin((&[3], &[], &[]));
    rig.kill();
    running.finish().exits(1);
    let added = rig.backends.pop().unwrap();
    (rig.mount_with(&["-o", "ro"])).says(&format!("({}) was not named", added.display()));
    rig.verify();
}

#[test]
fn a_search_for_disks_that_have_moved_leads_to_list() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[32; 3], 3);
    rig.write("file", MIB);
    rig.unmount();
    let mut moved = Vec::new();
    for path in &rig.backends {
        moved.push(path.with_file_name("elsewhere"));
        fs::rename(path, &moved[moved.len() - 1]).unwrap();
    }
    rig.backends = moved[..1].to_vec();
    let said = rig
        .try_mount(&["--find"])
        .exits(1)
        .says("`mubfs list`")
        .stderr;
    assert!(!said.contains("salvage"), "{said}");
    let disks = Vec::from_iter(rig.disks.iter().map(|disk| disk.path.to_str().unwrap()));
    let listed = kit::run(&mut rig.command("list", &disks)).succeeds().stdout;
    // It lists the pools that other tests have mounted too.
    let own = listed.lines().find(|line| line.contains(rig.name(0)));
    rig.bash(&mount_command(own.unwrap()).replace("MOUNTPOINT", "mnt"))
        .succeeds();
    rig.adopt_daemon();
    rig.verify_healthy();
}

#[test]
fn no_disk_is_blamed_when_all_are_full() {
    // Disks of one size differ a little in what they have free.
    let mut rig = Rig::on_disks(Host::Tmpfs, &[40, 40, 40, 40, 45, 40], 6);
    rig.fill("all");
    let event = rig.await_event("space-low");
    let message = event["message"].as_str().unwrap();
    assert!(
        event["backend"].is_null() && message.contains("the pool is nearly full"),
        "{event}"
    );
    let status = rig.status();
    let backends = status["backends"].as_array().unwrap();
    assert!(
        backends.iter().all(|own| own["limits_space"] == false),
        "{status}"
    );
}

#[test]
fn each_disk_that_limits_the_pool_is_named() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[24, 64, 24], 3);
    rig.fill("all");
    let event = rig.await_event("space-low");
    let cause = format!("the disks of {} and {} are full", rig.name(0), rig.name(2));
    assert!(
        event["message"].as_str().unwrap().contains(&cause),
        "{event}"
    );
}
