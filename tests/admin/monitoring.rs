//! Asking for the status from inside the pool, as another user, and from another network namespace.

use kit::{Outcome, Rig, binary, run};

use crate::pools::{pool_with_a_file, rot};

const ELSEWHERE: &str = "unshare --net";
const STRANGER: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/// Runs `mubfs` under `wrapper`, from a copy that every user can reach.
fn ask(rig: &Rig, wrapper: &str, words: &str) -> Outcome {
    if !rig.root.join("mubfs").exists() {
        rig.open_to_others();
        run(rig.program("cp").args([binary(), "mubfs"])).succeeds();
    }
    rig.bash(&format!("{wrapper} ./mubfs {words}"))
}

#[test]
fn any_path_in_the_pool_stands_for_it() {
    let rig = Rig::mounted(3, &[]);
    rig.shell("mkdir -p a/b; touch a/file");
    for words in ["status a/file", "status .", "events a", "stats a/b"] {
        rig.bash(&format!("cd mnt; mubfs {words}")).succeeds();
    }
    rig.bash("mubfs scrub mnt/a")
        .exits(1)
        .says("neither a mubfs mount point");
}

#[test]
fn root_reaches_the_daemon_from_another_network_namespace() {
    let rig = Rig::mounted(3, &[]);
    let status = ask(&rig, ELSEWHERE, "status --json mnt").succeeds().json();
    assert_eq!(status["pid"], rig.pid());
    ask(&rig, ELSEWHERE, "snapshot create from-afar mnt").succeeds();
    assert_eq!(rig.status()["snapshots"], 1);
}

#[test]
fn others_are_told_the_health_and_no_file_name() {
    let mut rig = pool_with_a_file();
    rig.shell("mv file secret-plans");
    (0..3).for_each(|index| rot(&rig, index));
    rig.online("scrub", &[]).exits(4);
    let afar = format!("{ELSEWHERE} {STRANGER}");
    for (options, wrapper) in [("", STRANGER), ("allow_other", &afar)] {
        rig.remount_with(options);
        let text = ask(&rig, wrapper, "status mnt")
            .exits(4)
            .prints("not named here: 1 file");
        let json = ask(&rig, wrapper, "status --json mnt").exits(4);
        assert_eq!(json.json()["damaged_file_count"], 1);
        let metrics = ask(&rig, wrapper, "stats --prometheus mnt").text();
        assert!(
            metrics
                .lines()
                .any(|own| own.starts_with("mubfs_damaged_files") && own.ends_with(" 1"))
        );
        assert!(!(text.stdout + &json.stdout + &metrics).contains("secret"));
        for words in ["events mnt", "stats --reset mnt", "set name=mine mnt"] {
            ask(&rig, wrapper, words).exits(1);
        }
    }
    ask(&rig, ELSEWHERE, "status mnt")
        .exits(4)
        .prints("secret-plans");
}
