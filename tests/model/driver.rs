//! Makes the same random calls on the filesystem and on the reference, and compares them.

use std::ffi::{OsStr, OsString};
use std::fmt::Debug;
use std::mem::discriminant;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use fastrand::Rng;
use mubfs::fs::{
    AttributeChanges, FileKind, FsError, InodeNumber, NewNode, Owner, RenameMode, SpaceChange,
    XattrMode,
};
use mubfs::pool::PAGE_BYTES;

use crate::bench::Bench;
use crate::compare::Comparison;
use crate::quotas::Quotas;
use kit::tree::{Node, Result, Tree};

const LARGEST_OFFSET: usize = 600 << 10;
const LARGEST_LENGTH: usize = 400 << 10;

pub struct Driver {
    pub bench: Bench,
    pub tree: Tree,
    pub takes_snapshots: bool,
    /// Oldest first.
    pub snapshots: Vec<(String, Tree)>,
    pub quotas: Quotas,
    pub dice: Rng,
}

/// Asserts that both sides gave the same value or the same kind of error.
#[track_caller]
fn agree<T: PartialEq + Debug>(actual: Result<T>, expected: Result<T>) {
    let same = match (&actual, &expected) {
        (Ok(actual), Ok(expected)) => actual == expected,
        (Err(actual), Err(expected)) => discriminant(actual) == discriminant(expected),
        _ => false,
    };
    assert!(same, "got {actual:?}, expected {expected:?}");
}

impl Driver {
    pub fn new(bench: Bench, seed: u64) -> Self {
        Self {
            bench,
            tree: Tree::default(),
            takes_snapshots: false,
            snapshots: Vec::new(),
            quotas: Quotas::default(),
            dice: Rng::with_seed(seed),
        }
    }

    pub fn step(&mut self) {
        if self.quotas.are_used && self.dice.u32(..6) == 0 {
            self.step_with_quotas();
        }
        let file = self.pick(|node| node.kind == FileKind::File);
        match (self.dice.u32(..100), file) {
            (0..28, Some(file)) => self.write(file),
            (28..38, Some(file)) => self.read(file),
            (38..44, Some(file)) => self.truncate(file),
            (44..52, Some(file)) => self.change_space(file),
            (0..60, _) => self.create(),
            (60..62, _) => self.create_unnamed(),
            (62..65, _) => self.link(),
            (65..73, _) => self.remove(),
            (73..83, _) => self.rename(),
            (83..87, _) => self.change_xattr(),
            (87..88, _) => self.chmod(),
            (88..92, _) => self.hold_or_release(),
            (92..95, _) if self.takes_snapshots => self.take_or_delete_snapshot(),
            _ => self.bench.sync().unwrap(),
        }
    }

    /// A step among those that make, remove and move names.
    pub fn change_names(&mut self) {
        match self.dice.u32(..10) {
            0..4 => self.create(),
            4 => self.link(),
            5 => self.remove(),
            _ => self.rename(),
        }
    }

    fn pick(&mut self, wanted: impl Fn(&Node) -> bool) -> Option<InodeNumber> {
        let nodes = self.tree.nodes.iter().filter(|(_, node)| wanted(node));
        let numbers: Vec<_> = nodes.map(|(number, _)| *number).collect();
        self.dice.choice(numbers)
    }

    pub fn any_inode(&mut self) -> InodeNumber {
        self.pick(|_| true).unwrap()
    }

    /// A name from a small set, so that calls often collide, and nearly always in a directory.
    fn any_place(&mut self) -> (InodeNumber, OsString) {
        let anything = self.dice.u32(..30) == 0;
        let directory = self.pick(|node| anything || node.is_directory()).unwrap();
        let names: [&[u8]; 5] = [b"a", b"ab", b"...", b"\xff\n", &[b'n'; 255]];
        let name = self.dice.choice(names).unwrap();
        (directory, OsString::from_vec(name.to_vec()))
    }

    /// A number below `limit`, as likely small as large, and often on a page or block boundary.
    fn any_size(&mut self, limit: usize) -> usize {
        let size = self.dice.usize(..limit) >> self.dice.choice([0, 0, 2, 5, 8]).unwrap();
        size - size % self.dice.choice([1, 1, 4 << 10, 32 << 10]).unwrap()
    }

    fn any_range(&mut self, file: InodeNumber) -> (usize, usize) {
        let end = (self.tree.nodes[&file].size_bytes as usize).min(LARGEST_OFFSET);
        let offset = match self.dice.u32(..4) {
            0 => end,
            _ => self.any_size(LARGEST_OFFSET),
        };
        (offset, self.any_size(LARGEST_LENGTH).max(1))
    }

    fn any_bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.dice.fill(&mut bytes);
        bytes
    }

    fn write(&mut self, file: InodeNumber) {
        let (offset, length) = self.any_range(file);
        let data = self.any_bytes(length);
        let mut written = 0;
        self.within_quotas(file, self.bench.block_bytes(), || {
            written = self.bench.write(file, offset as u64, &data)?;
            // A short write must have a reason, which the next one gives.
            match written < length {
                true => Err(self
                    .bench
                    .write(file, (offset + written) as u64, &data[written..])
                    .unwrap_err()),
                false => Ok(()),
            }
        });
        if written > 0 {
            self.tree.node(file).write(offset as u64, &data[..written]);
        }
    }

    fn read(&mut self, file: InodeNumber) {
        let (offset, length) = self.any_range(file);
        let data = self.bench.read(file, offset as u64, length).unwrap();
        let expected = self.tree.nodes[&file].read(offset as u64..(offset + length) as u64);
        assert!(data == expected, "{file:?} reads wrong at {offset}");
    }

    fn truncate(&mut self, file: InodeNumber) {
        let size = self.any_size(LARGEST_OFFSET);
        self.bench.truncate(file, size as u64).unwrap();
        let node = self.tree.node(file);
        if size as u64 <= node.size_bytes {
            node.allocated.split_off(&size.div_ceil(PAGE_BYTES));
        }
        node.resize(size as u64);
    }

    fn change_space(&mut self, file: InodeNumber) {
        let (offset, length) = self.any_range(file);
        let keep_size = self.dice.bool();
        let choices = [
            (SpaceChange::Allocate { keep_size }, false, !keep_size),
            (SpaceChange::Zero { keep_size }, true, !keep_size),
            (SpaceChange::PunchHole, true, false),
        ];
        let (change, zeroes, extends) = self.dice.choice(choices).unwrap();
        let most_bytes = match change {
            SpaceChange::PunchHole => 0,
            _ => length as u64 + 2 * self.bench.block_bytes(),
        };
        let attempt = || (self.bench).change_space(file, offset as u64, length as u64, change);
        if self.within_quotas(file, most_bytes, attempt) {
            return assert_ne!(change, SpaceChange::PunchHole);
        }
        let node = self.tree.node(file);
        if extends {
            node.extend_to((offset + length) as u64);
        }
        if zeroes {
            node.zero(offset as u64..(offset + length) as u64);
        }
        let pages = offset / PAGE_BYTES..(offset + length).div_ceil(PAGE_BYTES);
        if change == SpaceChange::PunchHole {
            // A punch to the end of the file may take the rest of the last block.
            let block_pages = self.bench.block_bytes() as usize / PAGE_BYTES;
            let freed = pages.start..pages.end.next_multiple_of(block_pages);
            return node.allocated.retain(|page| !freed.contains(page));
        }
        node.allocated.extend(pages);
        let allocated = || self.bench.attributes(file).unwrap().allocated_bytes;
        let (before, again) = (allocated(), SpaceChange::Allocate { keep_size: true });
        (self
            .bench
            .change_space(file, offset as u64, length as u64, again))
        .unwrap();
        assert_eq!(allocated(), before, "allocating again took more");
    }

    fn create(&mut self) {
        use FileKind::{Directory, Fifo, File, Symlink};
        let (directory, name) = self.any_place();
        let kinds = [File, File, File, Directory, Directory, Symlink, Fifo];
        let mut node = Node::new(self.dice.choice(kinds).unwrap(), 0o777);
        let (user, group) = (self.any_user(), 0);
        let made = if node.kind == Symlink {
            let target = vec![b't'; self.dice.usize(1..4096)];
            node.write(0, &target);
            let target = OsStr::from_bytes(&target);
            self.bench
                .symlink(directory, &name, target, Owner { user, group })
        } else {
            let mut new = NewNode::new(node.kind, node.permissions);
            new.owner.user = user;
            self.bench.create(directory, &name, new)
        };
        let expected = self.tree.create((directory, &name), node);
        (expected.iter()).for_each(|number| self.quotas.note_new(*number, directory));
        agree(made.map(|made| made.inode), expected);
    }

    fn create_unnamed(&mut self) {
        let new = NewNode::new(FileKind::File, 0o600);
        let made = self.bench.create_unnamed(InodeNumber::ROOT, new).unwrap();
        let number = self.tree.add(Node::new(new.kind, new.permissions));
        self.tree.node(number).holds = 1;
        self.quotas.note_new(number, InodeNumber::ROOT);
        assert_eq!(made.inode, number);
    }

    fn link(&mut self) {
        let (number, (directory, name)) = (self.any_inode(), self.any_place());
        // A count that has yet to find a file cannot know where it may be linked.
        self.finish_counting();
        let actual = self.bench.link(number, directory, &name).map(drop);
        let expected = match self.quotas.allows_link(number, directory) {
            true => self.tree.link(number, (directory, &name)),
            false => {
                (self.tree.clone().link(number, (directory, &name))).and(Err(FsError::CrossesQuota))
            }
        };
        agree(actual, expected);
    }

    fn remove(&mut self) {
        let (directory, name) = self.any_place();
        let as_directory = self.dice.u32(..3) == 0;
        self.remove_at(directory, &name, as_directory);
    }

    fn remove_at(&mut self, directory: InodeNumber, name: &OsStr, as_directory: bool) {
        let actual = if as_directory {
            self.bench.remove_directory(directory, name)
        } else {
            self.bench.unlink(directory, name)
        };
        agree(actual, self.tree.remove((directory, name), as_directory));
        self.quotas.follow(&self.tree);
    }

    fn rename(&mut self) {
        use RenameMode::{Exchange, NoReplace, Replace};
        let ((from, name), (to, new_name)) = (self.any_place(), self.any_place());
        let mode = self
            .dice
            .choice([Replace, Replace, NoReplace, Exchange])
            .unwrap();
        let actual = self.bench.rename(from, &name, to, &new_name, mode);
        let (old, new) = ((from, &*name), (to, &*new_name));
        let are_found = matches!(
            (self.tree.find(old), self.tree.find(new)),
            (Ok(Some(_)), Ok(_))
        );
        match are_found && self.quotas.inside(from) != self.quotas.inside(to) {
            true => agree(actual, Err(FsError::CrossesQuota)),
            false => agree(actual, self.tree.rename(old, new, mode)),
        }
        self.quotas.follow(&self.tree);
    }

    fn change_xattr(&mut self) {
        use XattrMode::{Create, Replace, Set};
        let number = self.any_inode();
        let name = OsStr::new(self.dice.choice(["user.a", "trusted.b"]).unwrap());
        let length = self.any_size(20_000);
        let value = self.any_bytes(length);
        let mode = self
            .dice
            .choice([Some(Set), Some(Create), Some(Replace), None]);
        let node = self.tree.node(number);
        if let Some(mode) = mode.flatten() {
            let actual = self.bench.set_xattr(number, name, &value, mode);
            agree(actual, node.set_xattr(name, &value, mode));
        } else {
            let expected = node.xattrs.remove(name).map(drop).ok_or(FsError::NoXattr);
            agree(self.bench.remove_xattr(number, name), expected);
        }
    }

    fn chmod(&mut self) {
        let (number, permissions) = (self.any_inode(), self.dice.u16(..0o2000));
        let mut changes = AttributeChanges::default();
        changes.permissions = Some(permissions);
        self.bench.set_attributes(number, &changes).unwrap();
        self.tree.node(number).permissions = permissions;
    }

    fn hold_or_release(&mut self) {
        if let Some(number) = self
            .pick(|node| node.holds > 0)
            .filter(|_| self.dice.bool())
        {
            self.bench.release(number, 1);
            self.tree.node(number).holds -= 1;
            self.tree.sweep();
        } else {
            let number = self.any_inode();
            self.bench.hold(number);
            self.tree.node(number).holds += 1;
        }
    }

    /// Compares everything that can be read.
    pub fn compare(&self) {
        Comparison::new(&self.bench, &self.tree, InodeNumber::ROOT).compare();
        self.compare_snapshots();
    }

    /// Empties every file, which must leave it no space.
    pub fn empty_files(&self) {
        let nodes = self.tree.nodes.iter();
        for (file, _) in nodes.filter(|(_, node)| node.kind == FileKind::File) {
            assert_eq!(self.bench.truncate(*file, 0).unwrap().allocated_bytes, 0);
        }
    }

    /// Removes every name, and the root's extended attributes.
    pub fn remove_everything(&mut self) {
        let leaves = |tree: &Tree| {
            let mut names = tree.names.clone();
            names.retain(|_, number| tree.entries(*number).next().is_none());
            names
        };
        while let Some(((parent, name), number)) = self.dice.choice(leaves(&self.tree)) {
            self.remove_at(parent, &name, self.tree.nodes[&number].is_directory());
        }
        for name in self.tree.nodes[&InodeNumber::ROOT].xattrs.keys() {
            self.bench.remove_xattr(InodeNumber::ROOT, name).unwrap();
        }
    }

    /// Checks that no inode and no page has leaked. Nothing may be waiting to commit.
    pub fn compare_totals(&self) {
        let usage = self.bench.usage().unwrap();
        assert_eq!(usage.inodes as usize, self.tree.nodes.len());
        let allocated = |number| self.bench.attributes(number).unwrap().allocated_bytes;
        let allocated_bytes: u64 = self.tree.nodes.keys().copied().map(allocated).sum();
        let allocated_bytes = allocated_bytes + self.bench.snapshot_usage().unwrap().held_bytes;
        assert_eq!(usage.total_bytes - usage.free_bytes, allocated_bytes);
    }
}
