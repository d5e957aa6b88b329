//! The snapshots of the stored pool that has some.

use std::path::Path;
use std::sync::Arc;

use mubfs::fs::{Filesystem, FsError, InodeNumber, XattrMode};

use crate::{LARGE_BYTES, ROOT, name, open_tree, pattern};

const CUT_BYTES: usize = 150_000;

/// Changes `large` between two snapshots, and then rolls back to the first.
pub fn take(tree: Arc<Filesystem>, large: InodeNumber) -> Arc<Filesystem> {
    tree.create_snapshot(name("first")).unwrap();
    tree.write(large, 40_000, &pattern(3, 5000)).unwrap();
    tree.truncate(large, CUT_BYTES as u64).unwrap();
    (tree.set_xattr(large, name("user.key"), b"other", XattrMode::Set)).unwrap();
    tree.link(large, ROOT, name("second name")).unwrap();
    tree.roll_back(name("first"), name("second")).unwrap();
    open_tree(tree.pool().clone())
}

pub fn verify(tree: &Filesystem) {
    let find = |path: &str| {
        let step = |parent, part| Ok::<_, FsError>(tree.lookup(parent, part)?.inode);
        Path::new(".mubfs/snapshots")
            .join(path)
            .iter()
            .try_fold(ROOT, step)
            .ok()
    };
    let contents = |path| tree.read(find(path).unwrap(), 0, 1 << 20).unwrap();
    let value = |path| tree.xattr(find(path).unwrap(), name("user.key")).unwrap();
    let mut expected = pattern(0, LARGE_BYTES);
    expected[4096..8192].copy_from_slice(&pattern(1, 4096));
    assert!(contents("first/large") == expected);
    expected[40_000..45_000].copy_from_slice(&pattern(3, 5000));
    assert!(contents("second/second name") == expected[..CUT_BYTES]);
    assert_eq!(
        [value("first/large"), value("second/large")],
        [b"value", b"other"]
    );
    assert!(find("first/directory/deleted").is_some());
    assert_eq!(
        [find("first/second name"), find("second/symlink")],
        [None; 2]
    );
    // Both have the four pages that were written last. The second has three more.
    let unique = tree
        .snapshots()
        .unwrap()
        .into_iter()
        .map(|own| own.unique_bytes / 4096);
    assert_eq!(Vec::from_iter(unique), [0, 3]);
    assert_eq!(tree.snapshot_usage().unwrap().held_bytes, 7 * 4096);
}
