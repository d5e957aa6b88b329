//! Operations on the filesystem, each mirrored in the model as the states it passes through.

use std::ffi::OsStr;
use std::ops::Range;
use std::sync::Arc;

use kit::PAGE;
use kit::tree::{Name, Node};
use mubfs::fs::{
    AttributeChanges, FileKind, FsError, InodeNumber, NewNode, RenameMode, SpaceChange, XattrMode,
};
use mubfs::pool::PoolError;

use crate::observing::{XATTR, observe};
use crate::rig::Rig;

type Outcome = Result<(), FsError>;

impl Rig {
    /// Makes one random change.
    pub fn operate(&mut self) -> Outcome {
        let files = self.history.latest().inodes(FileKind::File);
        match self.streams.then(|| self.rng.u32(..8)) {
            Some(0) => (self.rng.choice(files)).map_or(Ok(()), |file| self.stream(file)),
            Some(1) => self.change_during_commit(),
            _ => self.change_something(),
        }
    }

    /// Makes changes between the start of a commit and its end, as writers do beside the committer's thread.
    fn change_during_commit(&mut self) -> Outcome {
        let change = |rig: &mut Rig| {
            (0..rig.rng.u32(1..5)).try_for_each(|_| match rig.rng.bool() {
                true => rig.overwrite_a_page(),
                false => rig.change_something(),
            })
        };
        change(self)?;
        log::info!("begin a commit");
        let outcome = self.filesystem().begin_commit().and_then(|()| change(self));
        self.sync().and(outcome)
    }

    /// Writes buffer after buffer into one transaction, as the committer's thread would, among other changes.
    fn stream(&mut self, file: InodeNumber) -> Outcome {
        let block_bytes = self.filesystem().block_bytes();
        let mut offset = self.draw_range(file).start;
        let outcome = (0..self.rng.u32(2..10)).try_for_each(|_| {
            let grain = [1, block_bytes, block_bytes][self.rng.usize(..3)];
            let length = self.rng.u64(1..=(12 * PAGE).max(3 * block_bytes));
            let range = offset..(offset + length).next_multiple_of(grain);
            offset = range.end;
            if self.history.latest().nodes.contains_key(&file) {
                self.write(file, range)?;
            }
            if self.rng.u32(..3) == 0 {
                self.change_something()?;
            }
            log::info!("write ahead");
            self.filesystem().write_ahead()
        });
        self.sync().and(outcome)
    }

    fn change_something(&mut self) -> Outcome {
        if self.takes_snapshots && self.rng.u32(..7) == 0 {
            return self.take_or_delete_snapshot();
        }
        let files = self.history.latest().inodes(FileKind::File);
        let Some(file) = self.rng.choice(files) else {
            return self.create_somewhere(FileKind::File);
        };
        match self.rng.u32(..32) {
            0..=2 => self.create_somewhere(FileKind::File),
            3 => self.create_somewhere(FileKind::Directory),
            4..=5 => self.remove_something(),
            6 => self.rename_or_link(file, true),
            7 => self.rename_or_link(file, false),
            8..=9 => self.annotate(file),
            10..=11 => self.truncate(file),
            12 => self.punch(file),
            13..=14 => self.allocate_somewhere(file),
            _ => self.scribble(file),
        }
    }

    pub fn sync(&mut self) -> Outcome {
        log::info!("sync");
        self.filesystem().sync()?;
        self.history.acknowledge();
        Ok(())
    }

    /// A range of a file, of any size from a byte to a few stripes, and often aligned.
    fn draw_range(&mut self, file: InodeNumber) -> Range<u64> {
        let block_bytes = self.filesystem().block_bytes();
        let reach_bytes = (self.reach_bytes).min(2 * block_bytes * self.layout.columns as u64);
        let size_bytes = self.history.latest().nodes[&file].size_bytes;
        let grain = [1, 1, PAGE, block_bytes][self.rng.usize(..4)];
        let most = [64, PAGE, 3 * PAGE, block_bytes, reach_bytes][self.rng.usize(..5)];
        let start = match self.rng.u32(..8) {
            0 => 0,
            1 => size_bytes,
            2 => size_bytes + self.rng.u64(..2 * block_bytes),
            _ => self.rng.u64(..=size_bytes),
        };
        let start = start.min(reach_bytes) / grain * grain;
        start..start + self.rng.u64(1..=most).next_multiple_of(grain)
    }

    fn draw_name(&mut self) -> Name {
        let directories = self.history.latest().inodes(FileKind::Directory);
        let name = self.rng.char('a'..='d').to_string();
        (self.rng.choice(directories).unwrap(), name.into())
    }

    pub fn scribble(&mut self, file: InodeNumber) -> Outcome {
        let range = self.draw_range(file);
        self.write(file, range)
    }

    /// Writes random bytes, which reach the disks block by block.
    pub fn write(&mut self, file: InodeNumber, range: Range<u64>) -> Outcome {
        log::info!("write {range:?} of inode {}", file.0);
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.rng.fill(&mut bytes);
        let (mut offset, mut rest) = (range.start, &bytes[..]);
        let block_bytes = self.filesystem().block_bytes();
        while !rest.is_empty() {
            let written = self.filesystem().write(file, offset, rest)?;
            let mut written = rest.split_off(..written).unwrap();
            while !written.is_empty() {
                let length = written.len().min((block_bytes - offset % block_bytes) as _);
                let part = written.split_off(..length).unwrap();
                self.history
                    .push(|tree| tree.node(file).write(offset, part));
                offset += length as u64;
            }
        }
        Ok(())
    }

    fn create_somewhere(&mut self, kind: FileKind) -> Outcome {
        let (name, tree) = (self.draw_name(), self.history.latest());
        if tree.names.contains_key(&name) || tree.nodes.len() >= 8 {
            return Ok(());
        }
        self.create(&name, kind).map(drop)
    }

    pub fn create(&mut self, name: &Name, kind: FileKind) -> Result<InodeNumber, FsError> {
        let node = Node::new(kind, 0o755);
        let new = NewNode::new(kind, node.permissions);
        let inode = self.filesystem().create(name.0, &name.1, new)?.inode;
        log::info!("create {name:?} as inode {}", inode.0);
        self.history.push(|tree| {
            tree.nodes.insert(inode, Arc::new(node));
            tree.bind(name, Some(inode));
        });
        Ok(inode)
    }

    fn remove_something(&mut self) -> Outcome {
        let names = &self.history.latest().names;
        let (name, inode) = self.rng.choice(names).unwrap();
        if names.keys().any(|(parent, _)| parent == inode) {
            return Ok(());
        }
        self.remove(&name.clone())
    }

    pub fn remove(&mut self, name: &Name) -> Outcome {
        log::info!("remove {name:?}");
        let tree = self.history.latest();
        match tree.nodes[&tree.names[name]].kind {
            FileKind::Directory => self.filesystem().remove_directory(name.0, &name.1),
            _ => self.filesystem().unlink(name.0, &name.1),
        }?;
        self.history.push(|tree| tree.bind(name, None));
        Ok(())
    }

    fn rename_or_link(&mut self, file: InodeNumber, renames: bool) -> Outcome {
        let (new, tree) = (self.draw_name(), self.history.latest());
        let (old, _) = tree.names.iter().find(|(_, i)| **i == file).unwrap();
        let replaceable = |i: &InodeNumber| *i != file && tree.nodes[i].kind == FileKind::File;
        if !(tree.names.get(&new)).is_none_or(|taken| renames && replaceable(taken)) {
            return Ok(());
        }
        let (old, filesystem) = (old.clone(), self.filesystem());
        log::info!("name {old:?} {new:?}, dropping the first: {renames}");
        match renames {
            true => filesystem.rename(old.0, &old.1, new.0, &new.1, RenameMode::Replace),
            false => filesystem.link(file, new.0, &new.1).map(drop),
        }?;
        self.history.push(|tree| {
            tree.bind(&new, Some(file));
            if renames {
                tree.bind(&old, None);
            }
        });
        Ok(())
    }

    /// Changes a file's mode, then its extended attribute, whose size makes the metadata grow.
    pub fn annotate(&mut self, file: InodeNumber) -> Outcome {
        log::info!("annotate inode {}", file.0);
        let permissions = self.rng.u16(..0o1000);
        let mut changes = AttributeChanges::default();
        changes.permissions = Some(permissions);
        self.filesystem().set_attributes(file, &changes)?;
        (self.history).push(|tree| tree.node(file).permissions = permissions);
        let mut value = vec![0; self.rng.usize(..6000)];
        self.rng.fill(&mut value);
        (self.filesystem()).set_xattr(file, OsStr::new(XATTR), &value, XattrMode::Set)?;
        (self.history).push(|tree| _ = tree.node(file).xattrs.insert(XATTR.into(), value.into()));
        Ok(())
    }

    fn truncate(&mut self, file: InodeNumber) -> Outcome {
        let (size_bytes, before) = (self.draw_range(file).start, self.history.0.len());
        log::info!("truncate inode {} to {size_bytes}", file.0);
        self.history.push(|tree| tree.node(file).resize(size_bytes));
        let outcome = self.filesystem().truncate(file, size_bytes).map(drop);
        self.find_how_far(before, outcome)
    }

    /// Only whole blocks are preallocated, so most ranges are made to hold some.
    fn allocate_somewhere(&mut self, file: InodeNumber) -> Outcome {
        let (mut range, keep_size) = (self.draw_range(file), self.rng.bool());
        range.end += self.rng.u64(..3) * self.filesystem().block_bytes();
        self.allocate(file, range, keep_size)
    }

    pub fn allocate(&mut self, file: InodeNumber, range: Range<u64>, keep_size: bool) -> Outcome {
        log::info!(
            "allocate {range:?} of inode {}, keeping its size: {keep_size}",
            file.0
        );
        let (length, change) = (range.end - range.start, SpaceChange::Allocate { keep_size });
        (self.filesystem()).change_space(file, range.start, length, change)?;
        self.count("range allocated");
        if !keep_size && range.end > self.history.latest().nodes[&file].size_bytes {
            self.history.push(|tree| tree.node(file).resize(range.end));
        }
        Ok(())
    }

    /// The partial blocks at the two ends are zeroed first, and then the whole ones between.
    fn punch(&mut self, file: InodeNumber) -> Outcome {
        let (Range { start, end }, before) = (self.draw_range(file), self.history.0.len());
        log::info!("punch {start}..{end} of inode {}", file.0);
        let (filesystem, length) = (self.filesystem(), end - start);
        let outcome = filesystem.change_space(file, start, length, SpaceChange::PunchHole);
        // The ends are read before anything changes.
        if matches!(outcome, Err(FsError::Pool(PoolError::Unreadable(_)))) {
            return outcome;
        }
        let block_bytes = filesystem.block_bytes();
        let size_bytes = self.history.latest().nodes[&file].size_bytes;
        let first = start.next_multiple_of(block_bytes).min(end);
        let last = (end - end % block_bytes).max(first);
        for part in [start..first, last..end, first..last] {
            let zeros = vec![0; part.end.min(size_bytes).saturating_sub(part.start) as usize];
            if !zeros.is_empty() {
                (self.history).push(|tree| tree.node(file).write(part.start, &zeros));
            }
        }
        self.find_how_far(before, outcome)
    }

    /// After a failure, drops the model's states from `first` on that the filesystem did not reach.
    fn find_how_far(&mut self, first: usize, outcome: Outcome) -> Outcome {
        if outcome.is_err()
            && let Ok(found) = observe(self.filesystem())
            && found.is_readable()
        {
            let reached = self.history.matches(first - 1, &found)[0];
            self.history.0.truncate(reached + 1);
        } else if matches!(
            outcome,
            Err(FsError::Full | FsError::Pool(PoolError::Unreadable(_)))
        ) {
            // A refusal changes nothing, even if that cannot be read back now.
            self.history.0.truncate(first);
        }
        outcome
    }
}
