//! Snapshots among the driver's calls.

use std::sync::Arc;

use mubfs::fs::{FsError, InodeNumber};

use crate::compare::Comparison;
use crate::driver::Driver;

const MOST_SNAPSHOTS: usize = 6;

impl Driver {
    /// Adds the present to the reference's snapshots, and returns its name.
    fn remember_present(&mut self) -> String {
        let (name, mut tree) = (format!("{:x}", self.dice.u64(..)), self.tree.clone());
        tree.end_holds();
        (tree.nodes.values_mut()).for_each(|node| Arc::make_mut(node).allocated.clear());
        self.snapshots.push((name.clone(), tree));
        name
    }

    pub fn take_or_delete_snapshot(&mut self) {
        let place = self.dice.usize(..MOST_SNAPSHOTS);
        if place < self.snapshots.len() {
            let (name, _) = self.snapshots.remove(place);
            self.bench.delete_snapshot(name.as_ref()).unwrap();
        } else {
            self.take_snapshot();
        }
    }

    pub fn take_snapshot(&mut self) {
        let name = self.remember_present();
        self.bench.create_snapshot(name.as_ref()).unwrap();
    }

    pub fn roll_back(&mut self) {
        if !self.snapshots.is_empty() {
            self.roll_back_unchecked();
            self.compare();
            self.compare_totals();
        }
    }

    pub fn roll_back_unchecked(&mut self) {
        let (target, tree) = self.dice.choice(&self.snapshots).cloned().unwrap();
        let present = self.remember_present();
        self.bench.roll_back(&target, &present);
        self.tree.roll_back(&tree);
        self.quotas.roll_back(&self.tree);
    }

    /// Deletes them in any order. Each must free what the list says, and leave the others whole.
    pub fn delete_snapshots(&mut self) {
        let held_bytes = |driver: &Driver| driver.bench.snapshot_usage().unwrap().held_bytes;
        while !self.snapshots.is_empty() {
            let place = self.dice.usize(..self.snapshots.len());
            let (listed, before) = (
                self.bench.snapshots().unwrap().remove(place),
                held_bytes(self),
            );
            self.snapshots.remove(place);
            self.bench.delete_snapshot(listed.name.as_ref()).unwrap();
            let gone = self.bench.attributes(listed.root);
            assert!(matches!(gone, Err(FsError::SnapshotDeleted)), "{gone:?}");
            self.bench.remount();
            assert_eq!(before - held_bytes(self), listed.unique_bytes);
            self.compare_snapshots();
        }
        assert_eq!(held_bytes(self), 0);
    }

    pub fn compare_snapshots(&self) {
        let listed = self.bench.snapshots().unwrap();
        assert_eq!(listed.len(), self.snapshots.len());
        for (found, (name, tree)) in listed.iter().zip(&self.snapshots) {
            let path = self.bench.snapshot_directory().unwrap().join(name);
            let step = |parent, name| self.bench.lookup(parent, name).unwrap().inode;
            assert_eq!(path.iter().fold(InodeNumber::ROOT, step), found.root);
            Comparison::new(&self.bench, tree, found.root).compare();
        }
    }
}
