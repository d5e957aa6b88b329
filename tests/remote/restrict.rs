//! `serve --restrict` as a forced command.

use std::fs;
use std::os::unix::fs::symlink;

use kit::{noise, write_synced};

use crate::assert_holds;
use crate::sshd::Remote;

#[test]
fn a_restricted_key_reaches_only_its_directory() {
    let mut remote = Remote::blank(0);
    let (root, outside) = (remote.file("root"), remote.file("root-outside"));
    fs::create_dir_all(&root).unwrap();
    fs::create_dir_all(&outside).unwrap();
    symlink(&outside, root.join("absolute")).unwrap();
    symlink("../root-outside", root.join("relative")).unwrap();
    symlink(outside.join("new"), root.join("dangling")).unwrap();
    remote.authorise(Some(&format!("mubfs serve --restrict {}", root.display())));
    for (path, cause) in [
        ("root-outside", "outside"),
        ("root/../root-outside", "`..`"),
        ("root/absolute", "symlink"),
        ("root/relative/new", "symlink"),
        ("root/dangling", "symlink"),
    ] {
        remote.pool.backends = vec![remote.url(&remote.file(path)), remote.file("local")];
        let outcome = remote.pool.offline("create", &[]).says(cause);
        assert_ne!(outcome.code, 0);
    }

    remote.pool.backends[0] = remote.url(&root.join("deep/backend"));
    remote.create_and_mount(&[]);
    let (pool, bytes) = (&remote.pool, noise(1, 1 << 20));
    write_synced(&pool.path("file"), &bytes);
    pool.unmount();

    // Nor is a backend's own file a way out.
    let (log, bait) = (root.join("deep/backend/log"), outside.join("bait"));
    fs::write(&bait, "untouched").unwrap();
    fs::remove_file(&log).unwrap();
    symlink(&bait, &log).unwrap();
    pool.mount();
    assert_holds(&pool.path("file"), &bytes);
    pool.unmount();
    assert_holds(&bait, b"untouched");
    assert_eq!(fs::read_dir(&outside).unwrap().count(), 1);
}
