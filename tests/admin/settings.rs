//! A name and mount options that are stored in the pool.

use std::fs;

use kit::{Rig, run};
use mubfs::pool::{OpenOptions, Pool};

/// The mount's source and options, as the mount table has them.
fn table_line(rig: &Rig) -> String {
    rig.bash("findmnt --noheadings --output SOURCE,OPTIONS mnt")
        .text()
}

#[test]
fn they_survive_a_reshape_and_a_move_and_the_command_line_overrides_them() {
    let mut rig = Rig::mounted(3, &[]);
    rig.online("set", &["name=tank"]).succeeds();
    rig.online("set", &["options=noexec,allow_other,noatime"])
        .succeeds();
    rig.online("reshape", &["--parity", "2"]).succeeds();
    rig.unmount();
    rig.lose_index();
    rig.bash("mkdir elsewhere; mv b? elsewhere").succeeds();
    rig.backends = Vec::from_iter((1..3).map(|index| rig.root.join(format!("elsewhere/b{index}"))));
    rig.bash("mubfs list elsewhere").succeeds().prints("tank, ");
    rig.mount();
    let line = table_line(&rig);
    assert!(
        ["mubfs:tank", "noexec", "allow_other", "noatime"]
            .iter()
            .all(|own| line.contains(own)),
        "{line}"
    );
    assert_eq!(rig.status()["name"], "tank");
    rig.remount_with("exec,no_allow_other,relatime");
    let line = table_line(&rig);
    assert!(
        !["noexec", "allow_other", "noatime"]
            .iter()
            .any(|own| line.contains(own)),
        "{line}"
    );
    rig.online("set", &["name="]).succeeds();
    assert!(rig.status()["name"].is_null());
}

#[test]
fn options_of_the_pool_itself_apply_too_and_need_no_key_to_be_set() {
    let mut rig = Rig::blank(3);
    rig.create_encrypted();
    if rig.is_mounted() {
        rig.unmount();
    }
    rig.offline("set", &["options=ro,timeout=5"]).succeeds();
    rig.mount();
    assert!(fs::write(rig.path("file"), "").is_err());
    rig.online("status", &[])
        .prints("read-only")
        .prints("options:  ro,timeout=5");
    rig.online("set", &["options="]).exits(1).says("read-only");
    rig.unmount();
    rig.mount_with(&["-o", rig.options, "-o", "rw"]);
    fs::write(rig.path("file"), "").unwrap();
}

#[test]
fn options_that_could_harm_the_machine_are_never_taken_from_a_disk() {
    let rig = Rig::create(3, &[]);
    let harmful = [
        "suid",
        "dev",
        "on_event=/bin/true",
        "log=planted",
        "index_dir=planted",
    ];
    for word in harmful {
        let refused = rig.offline("set", &[&format!("options=noatime,{word}")]);
        refused.exits(2).says("never taken from a disk");
    }
    let pool = Pool::open(&rig.sites(), &OpenOptions::default()).unwrap();
    pool.set_options(&(harmful.join(",") + ",unknown,nosuid,noexec"))
        .unwrap();
    pool.close().unwrap();
    drop(pool);
    rig.mount().says("a stored option is ignored: dev");
    let line = table_line(&rig);
    assert!(
        line.contains("nosuid,nodev,noexec") && !rig.root.join("planted").exists(),
        "{line}"
    );
    rig.unmount();
    // As from /etc/fstab, where root's default is suid.
    run(rig
        .program(kit::binary())
        .args(["b0,b1,b2", "mnt", "-o", "rw"]))
    .succeeds();
    rig.adopt_daemon();
    assert!(table_line(&rig).contains("nosuid,noexec"));
}

#[test]
fn a_bad_setting_is_refused_and_a_strange_name_stays_text() {
    let rig = Rig::mounted(3, &[]);
    rig.online("set", &["colour=red"])
        .exits(2)
        .says("name=TEXT");
    rig.online("set", &["options=noatmie"])
        .exits(2)
        .says("noatmie");
    rig.online("set", &["name=\x1b[2J"])
        .exits(1)
        .says("control characters");
    rig.online("set", &[&format!("name={}", "n".repeat(256))])
        .exits(1)
        .says("255 bytes");
    rig.online("set", &["name=a,suid $(b)=\"c"]).succeeds();
    rig.remount();
    assert_eq!(rig.status()["name"], "a,suid $(b)=\"c");
    assert!(table_line(&rig).contains("nosuid"));
}

#[test]
fn a_mount_over_files_says_that_it_hides_them() {
    let rig = Rig::create(3, &[]);
    assert!(!rig.mount().stderr.contains("hides"));
    rig.unmount();
    fs::write(rig.path("early.log"), "").unwrap();
    rig.mount().says("hides what is there, such as early.log");
}
