//! Snapshots among a run's other actions.

use mubfs::fs::{FileKind, FsError};
use mubfs::pool::Access;

use crate::machine::Phase;
use crate::rig::Rig;
use crate::run::{Outcome, Run};

/// Kept small, since every check reads all snapshots.
pub const MOST_SNAPSHOTS: usize = 4;

impl Rig {
    fn snapshot_count(&self) -> usize {
        self.filesystem().snapshot_usage().unwrap().count
    }

    fn draw_snapshot(&mut self) -> Option<String> {
        self.rng
            .choice(self.history.latest().snapshots.keys())
            .cloned()
    }

    pub fn draw_free_name(&mut self) -> String {
        let names = (0..).map(|number: u32| number.to_string());
        let taken = &self.history.latest().snapshots;
        let mut free = names.filter(|name| !taken.contains_key(name));
        free.nth(self.rng.usize(..2)).unwrap()
    }

    pub fn take_or_delete_snapshot(&mut self) -> Outcome {
        let count = self.history.latest().snapshots.len();
        match self.draw_snapshot() {
            Some(name) if self.rng.usize(..MOST_SNAPSHOTS) < count => self.delete_snapshot(&name),
            _ => {
                let name = self.draw_free_name();
                self.take_snapshot(&name)
            }
        }
    }

    pub fn take_snapshot(&mut self, name: &str) -> Outcome {
        log::info!("take snapshot {name}");
        let outcome = self.filesystem().create_snapshot(name.as_ref());
        if self.snapshot_count() > self.history.latest().snapshots.len() {
            self.history.push(|tree| tree.take_snapshot(name));
        }
        self.conclude_with("snapshot taken", outcome)
    }

    pub fn delete_snapshot(&mut self, name: &str) -> Outcome {
        log::info!("delete snapshot {name}");
        let outcome = self.filesystem().delete_snapshot(name.as_ref());
        if self.snapshot_count() < self.history.latest().snapshots.len() {
            self.history.push(|tree| drop(tree.snapshots.remove(name)));
        }
        self.conclude_with("snapshot deleted", outcome)
    }

    pub fn delete_snapshots(&mut self) -> Outcome {
        let names = Vec::from_iter(self.history.latest().snapshots.keys().cloned());
        names.iter().try_for_each(|name| self.delete_snapshot(name))
    }

    fn conclude_with(&mut self, event: &str, outcome: Outcome) -> Outcome {
        outcome.map(|()| {
            self.history.acknowledge();
            self.count(event);
        })
    }

    /// Leaves the pool unmounted, unless the machine crashes.
    pub fn roll_back(&mut self, target: &str, present: &str) -> Outcome {
        log::info!("roll back to {target}, keeping {present}");
        self.history.push(|tree| {
            tree.take_snapshot(present);
            tree.roll_back(&tree.snapshots[target].clone());
        });
        let outcome = self
            .filesystem()
            .roll_back(target.as_ref(), present.as_ref());
        match outcome {
            Ok(()) => self.count("rolled back"),
            Err(FsError::Full | FsError::RollbackInReshape) => drop(self.history.0.pop()),
            Err(_) => return outcome,
        }
        self.history.acknowledge();
        let filesystem = self.mounted.take().unwrap();
        Ok(filesystem.pool().close()?)
    }

    pub fn delete_everything(&mut self) -> Outcome {
        self.delete_snapshots()?;
        while let tree = self.history.latest()
            && let Some((name, _)) = tree.names.iter().find(|(_, inode)| {
                tree.nodes[inode].kind == FileKind::File
                    || tree.names.keys().all(|(parent, _)| parent != *inode)
            })
        {
            self.remove(&name.clone())?;
        }
        Ok(())
    }

    /// Deletes everything, and checks that this leaves no page and no record.
    pub fn verify_nothing_is_left(&mut self) {
        self.delete_everything().unwrap();
        self.unmount().unwrap();
        self.mount(Access::ReadWrite).unwrap();
        self.verify_space();
        let is_whole =
            self.pool().status().reshape.is_none() && self.drives.len() == self.layout.columns;
        self.unmount().unwrap();
        if is_whole {
            kit::assert_empty(self.sites(&self.drives).remove(0));
            self.count("nothing left");
        }
    }
}

impl Run {
    pub fn roll_back(&mut self) -> Outcome {
        let Some(target) = self.rig.draw_snapshot() else {
            return Ok(());
        };
        if self.rig.history.latest().snapshots.len() > MOST_SNAPSHOTS {
            return self.rig.delete_snapshot(&target);
        }
        if self.one_in(3) {
            self.set_trap(Some(Phase::Commit), "", 10 * self.rig.layout.columns as u32);
        }
        let present = self.rig.draw_free_name();
        let outcome = self.rig.roll_back(&target, &present);
        if self.rig.machine().crashed {
            self.rig.count("crash in a rollback");
        }
        outcome
    }
}
