//! Deleting a directory that a pool is using.

use std::io::ErrorKind;
use std::path::Path;

/// Like `remove_dir_all`, but goes on if a commit or a fold adds a file meanwhile.
#[track_caller]
pub fn delete_tree(path: &Path) {
    while let Err(error) = std::fs::remove_dir_all(path) {
        assert_eq!(
            error.kind(),
            ErrorKind::DirectoryNotEmpty,
            "{path:?}: {error}"
        );
    }
}
