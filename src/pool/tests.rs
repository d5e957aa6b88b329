//! The pool that unit tests start from.

use std::sync::Arc;

use tempfile::TempDir;

use super::{CreateOptions, OpenOptions, Pool};

/// An empty 2+1 pool with small logs, and the directory that holds it.
pub(crate) fn small_pool() -> (TempDir, Arc<Pool>) {
    let scratch = tempfile::tempdir().unwrap();
    let sites = ["a", "b", "c"].map(|name| mubfs_backends::directory(scratch.path().join(name)));
    let creating = CreateOptions {
        log_bytes: Some(1 << 20),
        ..CreateOptions::default()
    };
    Pool::create(&sites, &creating).unwrap();
    let pool = Pool::open(&sites, &OpenOptions::default()).unwrap();
    (scratch, pool)
}
