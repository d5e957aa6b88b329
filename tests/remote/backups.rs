//! Backups to another host.

use std::fs;
use std::os::unix::fs::symlink;

use kit::Outcome;

use crate::assert_holds;
use crate::sshd::Remote;

/// The pool itself is local.
fn with_a_file() -> Remote {
    let mut remote = Remote::blank(3);
    (0..3).for_each(|index| remote.pool.backends[index] = remote.file(&format!("b{index}")));
    remote.create_and_mount(&[]);
    remote.pool.write_bytes("file", vec![1; 3 << 20]);
    remote
}

fn back_up(remote: &Remote, name: &str) -> Outcome {
    remote.pool.bash(&format!(
        "mubfs backup mnt {}",
        remote.url(&remote.file(name)).display()
    ))
}

#[test]
fn a_backup_that_loses_its_link_sends_only_the_rest() {
    let mut remote = with_a_file();
    let ssh = remote.ssh();
    remote.wrap(&format!(r#"dd bs=512 count=5000 status=none | {ssh} "$@""#));
    back_up(&remote, "copy").exits(1);
    remote.pool.await_event("backup-failed");
    remote.set_rsh(&ssh);
    back_up(&remote, "copy").succeeds().prints("Sent 1.00 MiB");
    assert_holds(&remote.file("copy/file"), &[1; 3 << 20]);
}

#[test]
fn a_restricted_key_backs_up_only_within_its_directory() {
    let remote = with_a_file();
    ["inside", "outside"]
        .iter()
        .for_each(|name| fs::create_dir(remote.file(name)).unwrap());
    symlink("../outside", remote.file("inside/link")).unwrap();
    remote.authorise(Some("mubfs serve --restrict $HOME/inside"));
    back_up(&remote, "inside/copy").succeeds();
    assert_holds(&remote.file("inside/copy/file"), &[1; 3 << 20]);
    back_up(&remote, "outside").exits(1).says("confined");
    back_up(&remote, "inside/link")
        .exits(1)
        .says("follows no symlink");
    remote.authorise(Some("mubfs serve --peers-only"));
    back_up(&remote, "outside")
        .exits(1)
        .says("only for forwarding");
    remote.authorise(Some("env -u SSH_ORIGINAL_COMMAND mubfs serve"));
    back_up(&remote, "outside")
        .exits(1)
        .says("too old for backups");
    assert_eq!(fs::read_dir(remote.file("outside")).unwrap().count(), 0);
}
