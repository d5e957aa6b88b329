//! More than r losses. Errors are then allowed, and wrong bytes are not.

use std::path::Path;

use kit::tree::Tree;
use mubfs::fs::{FileKind, FsError, InodeNumber};
use mubfs::pool::{Access, State};

use crate::observing::observe;
use crate::run::{Outcome, Run};

impl Run {
    /// Takes more than r drives away or fills them, under load. Once they are back, nothing
    /// that was acknowledged is lost.
    pub fn outage(&mut self) -> Outcome {
        self.restore_fully();
        let was_in_transit = self.transit.is_some();
        let count = (self.rig.rng).usize(self.rig.layout.parity + 1..=self.rig.layout.columns);
        let mut drives = self.rig.drives.clone();
        self.rig.rng.shuffle(&mut drives);
        drives.truncate(count);
        let fills = self.one_in(3);
        let mut works = true;
        for drive in drives.clone() {
            log::info!("outage of drive {drive}");
            match fills {
                true => self.crowd(drive),
                false => self.take_away(drive),
            }
            let operations = self.rig.rng.u32(..3);
            works = works && self.work_until_error(operations);
        }
        works = works && self.work_until_error(if fills { 30 } else { 2 });
        if self.tend().is_err() {
            self.rig.count("pool stopped");
        } else {
            // During a reshape, the drives may be of different arrays.
            let is_excused = (fills && works) || was_in_transit;
            assert!(is_excused, "the pool runs on fewer than k drives");
        }
        self.crash();
        drives.iter().for_each(|d| self.rig.machine().calm(*d));
        let mounted = self.rig.mount(Access::ReadWrite);
        mounted.expect("the pool mounts once its drives are back");
        self.rig.verify_recovered();
        self.harmed.extend(drives);
        self.restore_fully();
        Ok(())
    }

    /// False after any error but a full pool.
    pub fn work_until_error(&mut self, operations: u32) -> bool {
        (0..operations).all(|_| {
            let outcome = self.rig.operate().and_then(|()| self.rig.sync());
            if matches!(outcome, Err(FsError::WriteLost)) {
                self.rig.undo_lost_pages();
            }
            matches!(outcome, Ok(()) | Err(FsError::Full))
        })
    }

    /// Damages a whole pool past repair, and uses what is left of it. This ends the run.
    pub fn go_beyond(&mut self) {
        self.rig.count("beyond r");
        let before_last = self.rig.history.latest().clone();
        // The last transaction may go with more than r logs, so it has to be a known one.
        let changed = match before_last.inodes(FileKind::File).first() {
            Some(file) => self.rig.write(*file, 0..1),
            None => (self
                .rig
                .create(&(InodeNumber::ROOT, "last".into()), FileKind::File))
            .map(drop),
        };
        let synced = changed.and_then(|()| self.rig.sync());
        assert!(matches!(synced, Ok(()) | Err(FsError::Full)));
        self.crash();
        if self.damage_many() > self.rig.layout.parity {
            self.rig.history.0.insert(0, before_last);
        }
        for access in [Access::Salvage, Access::ReadOnly, Access::ReadWrite] {
            self.rig.kill();
            self.mount_what_is_left(access);
        }
        if self.rig.mounted.is_some() && self.rig.history.0.len() == 1 && !self.write_on_damage() {
            return;
        }
        self.crash();
        for drive in self.rig.drives.clone() {
            self.rig.machine().calm(drive);
        }
        self.mount_what_is_left(Access::ReadWrite);
        if self.rig.mounted.is_some() && self.rig.scrub().is_ok() {
            self.check_damage_is_named();
        }
    }

    /// Returns how many logs may be lost. One is left alone, or an older pool could not be told
    /// from this one.
    fn damage_many(&mut self) -> usize {
        let mut drives = self.rig.drives.clone();
        self.rig.rng.shuffle(&mut drives);
        let logs = self
            .rig
            .rng
            .usize(..drives.len().min(self.rig.layout.parity + 2));
        for (place, drive) in drives.into_iter().enumerate() {
            log::info!("harm drive {drive}");
            match self.rig.rng.u32(..5) {
                0 if place < logs => self.take_away(drive),
                1 if place < logs => self.put_back_directory(drive),
                2 if place < logs => self.damage_file(drive, "superblock"),
                _ if place < logs => self.damage_file(drive, "log"),
                0 => self.damage_file(drive, "metadata"),
                _ => {}
            }
            for _ in 0..self.rig.rng.u32(..3) {
                self.damage_file(drive, "segment");
            }
        }
        logs
    }

    fn mount_what_is_left(&mut self, access: Access) {
        if let Err(error) = self.rig.mount(access) {
            log::info!("  {error}");
            return self.rig.count("mount refused");
        }
        if let Some(found) = self.read_what_is_left(0)
            && access == Access::ReadWrite
        {
            self.rig.history.narrow(&found);
        }
    }

    /// Checks the tree against the states from `first` on, unless the pool has stopped.
    fn read_what_is_left(&self, first: usize) -> Option<Tree> {
        let found = observe(self.rig.filesystem());
        assert!(found.is_ok() || self.rig.pool().check().is_err());
        let found = found.ok()?;
        self.rig.history.matches(first, &found);
        if !found.is_readable() {
            self.rig.count("pages lost");
        }
        Some(found)
    }

    /// A write either fails, or is reported lost by its sync, or reads back. False if the pool stops.
    fn write_on_damage(&mut self) -> bool {
        if self.one_in(3) {
            let drive = *self.rig.rng.choice(&self.rig.drives).unwrap();
            self.make_flaky(drive);
        }
        for _ in 0..8 {
            let files = self.rig.history.latest().inodes(FileKind::File);
            let Some(file) = self.rig.rng.choice(files) else {
                break;
            };
            // The model takes in as much as the write reports.
            let _ = self.rig.scribble(file);
            let outcome = match self.rig.sync() {
                Err(FsError::WriteLost) => self.delete(file),
                other => other,
            };
            if outcome.is_err() {
                assert_eq!(self.rig.pool().status().state, State::Failed, "{outcome:?}");
                return false;
            }
            if self.one_in(2) {
                // Upkeep may fail here in any way, as long as the bytes stay right.
                let column = self.rig.rng.usize(..self.rig.layout.columns);
                let _ = (self.tend(), self.rig.pool().fold(column));
            }
        }
        self.read_what_is_left(0).is_some()
    }

    fn delete(&mut self, file: InodeNumber) -> Outcome {
        self.rig.count("write reported lost");
        for (name, inode) in self.rig.history.latest().names.clone() {
            match (inode == file).then(|| self.rig.remove(&name)) {
                // Deleting a file that a snapshot has takes room for metadata.
                Some(Err(FsError::Full)) => {
                    self.rig.delete_snapshots()?;
                    self.rig.remove(&name)?;
                }
                outcome => outcome.unwrap_or(Ok(()))?,
            }
        }
        self.rig.sync()
    }

    fn check_damage_is_named(&self) {
        let filesystem = self.rig.filesystem();
        filesystem.evacuate().expect("what is intact can be moved");
        let resolve = |path: &Path| {
            let step = |parent, name| filesystem.lookup(parent, name).unwrap().inode;
            path.iter().fold(InodeNumber::ROOT, step)
        };
        let named = filesystem.damaged_files().unwrap();
        let named: Vec<_> = named.iter().map(|path| resolve(path)).collect();
        let found = self.read_what_is_left(0).expect("the pool still runs");
        let snapshots = filesystem.snapshots().unwrap();
        let past = snapshots
            .iter()
            .map(|own| (own.root, &*found.snapshots[&own.name]));
        for (root, tree) in past.chain([(InodeNumber::ROOT, &found)]) {
            for (inode, _) in tree.nodes.iter().filter(|(_, node)| !node.is_readable()) {
                let shown = InodeNumber(root.0 - InodeNumber::ROOT.0 + inode.0);
                assert!(
                    named.contains(&shown),
                    "a scrub did not name inode {shown:?}"
                );
                if root != InodeNumber::ROOT {
                    self.rig.count("damage named in a snapshot");
                }
            }
        }
    }
}
