//! The quotas and settings of the stored pool that has some.

use std::path::Path;

use kit::MemoryDisk;
use mubfs::fs::{Filesystem, FsError, InodeNumber, QuotaSubject};
use mubfs::pool::Control;

use crate::{ROOT, name};

const USER_BYTES: u64 = 1 << 30;
const DIRECTORY_BYTES: u64 = 1 << 20;

pub fn set(tree: &Filesystem, directory: InodeNumber) {
    tree.set_quota(QuotaSubject::User(0), Some(USER_BYTES))
        .unwrap();
    tree.set_quota(QuotaSubject::Directory(directory), Some(DIRECTORY_BYTES))
        .unwrap();
    tree.finish_counting(&Control::default()).unwrap();
    let (pool, spare) = (tree.pool(), MemoryDisk::default().site("/disk7/pool"));
    pool.set_spares(&[spare], &|_| None).unwrap();
    pool.set_name("tank").unwrap();
    pool.set_options("allow_other,noatime").unwrap();
}

pub fn verify(tree: &Filesystem) {
    let settings = tree.pool().settings();
    assert_eq!(
        [settings.name, settings.options],
        ["tank", "allow_other,noatime"]
    );
    assert_eq!(settings.spares, ["/disk7/pool"]);
    let directory = tree.lookup(ROOT, name("directory")).unwrap().inode;
    let [large, sparse] = ["link", "sparse"].map(|own| tree.lookup(directory, name(own)).unwrap());
    let used_bytes = large.allocated_bytes + sparse.allocated_bytes;
    let quotas = tree.quotas().unwrap();
    let figures = quotas.iter().map(|own| {
        (
            own.path.as_deref(),
            own.limit_bytes,
            own.used_bytes,
            own.inodes,
        )
    });
    assert_eq!(
        Vec::from_iter(figures),
        [
            (None, USER_BYTES, used_bytes, 5),
            (Some(Path::new("directory")), DIRECTORY_BYTES, used_bytes, 2)
        ]
    );
    let write = |_| {
        tree.write(
            sparse.inode,
            tree.attributes(sparse.inode)?.size_bytes,
            &[1; 1 << 16],
        )
    };
    let refusal = (0..20).map(write).find_map(Result::err);
    assert!(
        matches!(refusal, Some(FsError::QuotaExceeded)),
        "{refusal:?}"
    );
}
