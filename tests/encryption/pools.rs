//! The pools that these tests start from.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use kit::{Rig, files_under};

/// A 4+2 pool with the key file `pool.key`, mounted.
pub fn encrypted() -> Rig {
    let mut pool = Rig::blank(6);
    pool.create_encrypted();
    pool.mount();
    pool
}

/// A digest of every file of the backends.
pub fn file_digests(pool: &Rig) -> BTreeMap<PathBuf, blake3::Hash> {
    let files = pool
        .backends
        .iter()
        .flat_map(|backend| files_under(backend));
    files
        .map(|path| (path.clone(), blake3::hash(&fs::read(path).unwrap())))
        .collect()
}
