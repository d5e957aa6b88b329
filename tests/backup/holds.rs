//! Holds, and pruning around them.

use kit::Rig;

#[test]
fn a_held_snapshot_outlasts_deletes_prunes_a_crash_and_a_reshape_until_it_is_released() {
    let pool = Rig::mounted(6, &[]);
    ["a", "b", "c", "d"]
        .iter()
        .for_each(|name| pool.take_snapshot(name));
    pool.snapshot(&["hold", "absent"])
        .exits(1)
        .says("no snapshot");
    pool.snapshot(&["hold", "a"]).succeeds();
    pool.crash();
    pool.online("reshape", &["--block-size", "4K"]).succeeds();
    pool.remount();
    pool.snapshot(&["delete", "a"])
        .exits(1)
        .says("is held")
        .says("snapshot release");
    pool.snapshot(&["list"]).succeeds().prints("a  (held)");
    let planned = pool
        .snapshot(&["prune", "--dry-run", "--keep", "2", ""])
        .succeeds()
        .says("prefix is empty");
    assert_eq!(
        planned.text(),
        "Would delete 1 snapshot\n  b\nWould spare 1 held snapshot\n  a"
    );
    assert_eq!(pool.snapshot_names().len(), 4);
    pool.snapshot(&["prune", "--keep", "2", ""])
        .succeeds()
        .prints("Spared 1 held snapshot");
    assert_eq!(pool.snapshot_names(), ["a", "c", "d"]);
    pool.snapshot(&["release", "a"]).succeeds();
    pool.crash();
    pool.snapshot(&["delete", "a"]).succeeds();
}
