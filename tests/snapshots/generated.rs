//! The pools that `scripts/scale` measures, which `kit` makes by repeating the records of a small one.

use kit::{LargePool, MIB, Rig, wait_until};

#[test]
fn every_tile_is_like_the_first_and_deleting_them_all_frees_all_space() {
    let rig = Rig::blank(6);
    let pool = LargePool {
        tiles: 3,
        tile_files: 60,
        tile_bytes: 8 * MIB as u64,
    };
    pool.make(&rig.backends);
    rig.mount();
    for tree in [".", ".mubfs/snapshots/older", ".mubfs/snapshots/newer"] {
        let list = |tile| format!("cd {tree}/tile-{tile}; find . -printf '%p %y %s %n\\n' | sort");
        let first = rig.shell(&list(0));
        assert!(first.lines().count() > 60, "{first}");
        assert_eq!([1, 2].map(|tile| rig.shell(&list(tile))), [&first[..]; 2]);
        rig.shell(&format!("cat {tree}/tile-0/*/* | cksum"));
    }
    assert!(rig.used_bytes() > 3 * 7 * MIB);
    rig.shell("rm -r tile-*");
    rig.purge_snapshot("older");
    rig.purge_snapshot("newer");
    wait_until("all space is free", || rig.used_bytes() == 0);
    assert_eq!(rig.status()["state"], "healthy");
    rig.unmount();
}
