//! Taking, listing and reading snapshots.

use std::path::PathBuf;

use serde_json::Value;

use super::Rig;
use crate::{Outcome, read_uncached, wait_until};

impl Rig {
    /// Runs `mubfs snapshot WORDS... POOL`.
    pub fn snapshot(&self, words: &[&str]) -> Outcome {
        self.run("snapshot", words)
    }

    #[track_caller]
    pub fn take_snapshot(&self, name: &str) {
        self.snapshot(&["create", name]).succeeds();
    }

    #[track_caller]
    pub fn snapshot_list(&self) -> Value {
        self.snapshot(&["list", "--json"]).succeeds().json()
    }

    #[track_caller]
    pub fn snapshot_names(&self) -> Vec<String> {
        let name = |own: &Value| own["name"].as_str().unwrap().to_owned();
        self.snapshot_list()["snapshots"]
            .as_array()
            .unwrap()
            .iter()
            .map(name)
            .collect()
    }

    /// Deletes a snapshot, and waits until its space is back.
    #[track_caller]
    pub fn purge_snapshot(&self, name: &str) {
        self.snapshot(&["delete", name]).succeeds();
        wait_until("the snapshot is purged", || {
            self.snapshot_list()["deleting"] == false
        });
        self.sync();
    }

    /// Where `SNAPSHOT/FILE` is on the mount.
    pub fn past(&self, path: &str) -> PathBuf {
        self.path(".mubfs/snapshots").join(path)
    }

    #[track_caller]
    pub fn assert_past(&self, path: &str, expected: &[u8]) {
        assert!(
            read_uncached(&self.past(path)).unwrap() == expected,
            "{path} differs"
        );
    }
}
