//! Reads that a deletion overtakes between two of their steps.

use std::ffi::OsStr;

use super::browse::Past;
use crate::fs::records::Generation;
use crate::fs::tree::Sought;
use crate::fs::{FileKind, Filesystem, FsError, InodeNumber, NewNode, Options};
use crate::pool::tests::small_pool;

#[test]
fn a_listing_a_seek_or_a_read_does_not_take_a_purged_snapshot_for_an_empty_one() {
    let (_scratch, pool) = small_pool();
    let options = Options {
        background: false,
        ..Options::default()
    };
    let tree = Filesystem::open(pool, options).unwrap();
    let (root, name, snapshots) = (InodeNumber::ROOT, OsStr::new("name"), &tree.snapshots);
    let made = tree.create(root, name, NewNode::new(FileKind::File, 0o600));
    tree.write(made.unwrap().inode, 0, b"data").unwrap();
    tree.create_snapshot(name).unwrap();
    tree.unlink(root, name).unwrap();

    let shown = tree.lookup(tree.snapshots().unwrap()[0].root, name);
    let file = snapshots.past_file(shown.unwrap().inode).unwrap();
    let list = || snapshots.list_past(Past::new(Generation::FIRST, root), 0..100, 100);
    let seek = || snapshots.first_past_page(&file, 0..1, Sought::Data);
    assert_eq!((list().unwrap().len(), seek().unwrap()), (1, Some(0)));
    let shared = file.locate_shared(&snapshots.state.lock().unwrap(), 0..1);

    tree.delete_snapshot(name).unwrap();
    (0..3).for_each(|_| tree.sync().unwrap());
    assert!(!tree.snapshot_usage().unwrap().is_deleting);
    assert!(matches!(list(), Err(FsError::SnapshotDeleted)));
    assert!(matches!(seek(), Err(FsError::SnapshotDeleted)));
    let rest = snapshots.locate_rest(&file, shared.unwrap());
    assert!(matches!(rest, Err(FsError::SnapshotDeleted)));
}
