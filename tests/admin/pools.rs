//! A mounted 4+2 pool with a file in it, on small disks of its own.

use std::fs;
use std::path::PathBuf;

use kit::{Disk, Host, MIB, Outcome, Rig, binary, noise};

/// The seventh disk is spare.
pub fn pool_with_a_file() -> Rig {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64; 7], 6);
    rig.write_unsynced("file", 24 * MIB);
    rig.remount();
    rig
}

pub fn spare(rig: &Rig) -> PathBuf {
    rig.backend_on(6)
}

/// Overwrites 4 MiB of a backend's data.
pub fn rot(rig: &Rig, index: usize) {
    rig.deface(index, 4096, &noise(2, 4 * MIB));
}

/// Six backends with no pool yet, two on each of the hosts `h0` to `h2`, and two more disks. A login only starts
/// a server here, and is refused while a file such as `down-h0` exists.
pub fn blank_on_three_hosts() -> Rig {
    let mut rig = Rig::blank_on((0..8).map(|_| Disk::tmpfs(64)), 0);
    let (root, mubfs) = (rig.root.display(), binary());
    let script = format!(
        r#"for word; do [ ! -e "{root}/down-$word" ] || {{ echo Connection refused >&2; exit 255; }}; done
        exec {mubfs} serve"#
    );
    fs::write(rig.root.join("rsh"), script).unwrap();
    (rig.environment).push(("MUBFS_RSH".into(), format!("sh {root}/rsh").into()));
    rig.backends = Vec::from_iter((0..6).map(|disk| url(&rig, disk / 2, disk).into()));
    rig
}

pub fn url(rig: &Rig, host: usize, disk: usize) -> String {
    format!("ssh://h{host}{}", rig.disks[disk].backend().display())
}

/// The commands that `status` printed, with the words that stand for directories filled in.
pub fn commands(rig: &Rig, status: &Outcome) -> Vec<String> {
    let lines = status
        .stdout
        .lines()
        .map(str::trim)
        .filter(|line| line.starts_with("mubfs "));
    let fill = |line: &str| {
        line.replace("NEW_DIRECTORY", spare(rig).to_str().unwrap())
            .replace("MOUNTPOINT", "mnt")
    };
    lines.map(fill).collect()
}

/// Checks that `status` says `words` and advises `count` commands, and returns those.
#[track_caller]
pub fn advised(rig: &Rig, words: &str, count: usize) -> Vec<String> {
    let status = rig.run("status", &[]).prints(words);
    let found = commands(rig, &status);
    assert_eq!(found.len(), count, "{}", status.stdout);
    found
}

#[track_caller]
pub fn assert_nothing_is_advised(rig: &Rig) {
    advised(rig, "healthy", 0);
    rig.verify();
}
