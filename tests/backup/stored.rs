//! Streams of earlier releases are still received.
//!
//! `tests/stored/streams/v1.xz` has a whole stream and an increment, and is never replaced. With `MUBFS_STORE` set to
//! a directory, this writes such a pair there.

use kit::Rig;

use crate::scenes::two_snapshots;

/// All but the times, which differ from run to run unless the scripts have set them.
const LISTING: &str = r#"list() (
    cd "$1"; each() { find . -name .mubfs-received -prune -o "$@"; }
    each ! -type d -printf '%p %y %m %U:%G %s %n %l\n' -o -printf '%p %m %U:%G\n' | sort
    each ! -newermt 2020-01-01 ! -type l -printf '%p\n' | sort
    each -type f -exec cksum {} + | sort
    each -print0 | sort -z | xargs -0 getfattr -hd -m - -e hex
)"#;

#[test]
fn a_stored_stream_gives_the_tree_that_it_was_made_of() {
    let pool = Rig::mounted(3, &[]);
    two_snapshots(&pool);
    if let Ok(store) = std::env::var("MUBFS_STORE") {
        let both = "(mubfs send first mnt; mubfs send --from first second mnt)";
        pool.bash(&format!("set -C; {both} | xz > {store}/v1.xz"))
            .succeeds();
    }
    let stored = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/streams/v1.xz");
    pool.bash(&format!("xzcat {stored} | mubfs receive copy"))
        .succeeds()
        .prints("second");
    pool.bash(&format!("{LISTING}; diff -a <(list mnt) <(list copy) >&2"))
        .succeeds();
}
