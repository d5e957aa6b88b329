//! Checking the files and the pool, and waiting for a state.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use serde_json::Value;

use super::Rig;
use crate::{PAGE_BYTES, comes_true, is_errno, read_uncached, uncache, wait_until};

impl Rig {
    /// Asserts that every file in `files` reads back with the right bytes.
    #[track_caller]
    pub fn verify(&self) {
        for (name, expected) in &self.files {
            let found = read_uncached(&self.path(name));
            let found = found.unwrap_or_else(|error| panic!("{name}: {error}"));
            assert!(found == *expected, "{name} has wrong bytes");
        }
    }

    /// Like `verify`, and asserts that no backend has been given up.
    #[track_caller]
    pub fn verify_healthy(&self) {
        let status = self.status();
        assert_eq!(status["state"], "healthy", "{status}");
        self.verify();
    }

    /// The pages of a file that fail with EIO. All others must be right.
    pub fn unreadable_pages(&self, name: &str) -> Vec<usize> {
        let file = File::open(self.path(name)).unwrap();
        uncache(&file);
        let is_unreadable = |(page, expected): &(usize, &[u8])| {
            let mut found = vec![0; expected.len()];
            let read = file.read_exact_at(&mut found, (page * PAGE_BYTES) as u64);
            assert!(is_errno(&read, libc::EIO) || found == *expected, "{read:?}");
            read.is_err()
        };
        let pages = self.files[name].chunks(PAGE_BYTES).enumerate();
        pages.filter(is_unreadable).map(|(page, _)| page).collect()
    }

    /// Asserts that a scrub finds nothing to repair.
    #[track_caller]
    pub fn scrub_clean(&self) {
        let report = self.json("scrub");
        assert!(report["checked_bytes"].as_u64() > Some(0), "{report}");
        assert_eq!(report["repaired_bytes"], 0, "{report}");
        assert_eq!(report["damaged_files"], serde_json::json!([]), "{report}");
    }

    /// Shows that the mounted pool is whole: a scrub finds nothing, and the backends other than
    /// `absent` hold every file. Leaves those mounted, read-only.
    #[track_caller]
    pub fn prove_without(&mut self, absent: [usize; 2]) {
        self.scrub_clean();
        self.run("status", &[]).succeeds();
        self.unmount();
        self.lose_index();
        self.mount_without(&absent, &["-o", "ro"]);
        self.verify();
    }

    /// Reads everything with each run of `parity` backends left out, and leaves the pool mounted.
    pub fn verify_without(&mut self, parity: usize) {
        self.unmount();
        let all = self.backends.clone();
        for first in (0..all.len()).step_by(parity) {
            let kept = all
                .iter()
                .cycle()
                .skip(first + parity)
                .take(all.len() - parity);
            self.backends = kept.cloned().collect();
            self.try_mount(&["-o", "ro"]).succeeds();
            self.verify();
            self.unmount();
        }
        self.backends = all;
        self.mount();
    }

    #[track_caller]
    pub fn wait_for_state(&self, state: &str) -> Duration {
        wait_until(state, || self.status()["state"] == state)
    }

    #[track_caller]
    pub fn wait_for_backend(&self, index: usize, state: &str) {
        wait_until(state, || self.status()["backends"][index]["state"] == state);
    }

    /// Waits until the pool has failed, and the `waiting` field of its status equals `is_waiting`.
    #[track_caller]
    pub fn wait_for_outage(&self, is_waiting: bool) {
        let has_begun = || {
            let status = self.status();
            status["state"] == "failed" && status["waiting"] == is_waiting
        };
        assert!(comes_true(has_begun), "{}", self.status());
    }

    /// A removed file lives until the kernel lets go of it, which `unlink` does not wait for.
    #[track_caller]
    pub fn wait_until_no_file_is_damaged(&self) {
        wait_until("no file is damaged", || {
            self.status()["damaged_files"] == serde_json::json!([])
        });
    }

    pub fn events(&self) -> Vec<Value> {
        self.json("events")["events"].as_array().unwrap().clone()
    }

    /// The last event of a kind, once there is one.
    #[track_caller]
    pub fn await_event(&self, kind: &str) -> Value {
        let find = || {
            self.events()
                .into_iter()
                .rfind(|event| event["event"] == kind)
        };
        wait_until(kind, || find().is_some());
        find().unwrap()
    }
}
