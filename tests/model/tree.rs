//! The reference: a directory tree in memory, written for plainness.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};

use mubfs::fs::{FileKind, FsError, InodeNumber, RenameMode, XattrMode};

pub type Result<T> = std::result::Result<T, FsError>;

#[derive(Clone)]
pub struct Node {
    pub kind: FileKind,
    pub permissions: u16,
    /// A file's contents or a link's target.
    pub data: Vec<u8>,
    /// The pages that `fallocate` was asked for, and that nothing has freed since.
    pub allocated: BTreeSet<usize>,
    pub entries: BTreeMap<OsString, InodeNumber>,
    pub xattrs: BTreeMap<OsString, Vec<u8>>,
    pub holds: u64,
}

impl Node {
    pub fn new(kind: FileKind, permissions: u16) -> Self {
        Self {
            kind,
            permissions,
            data: Vec::new(),
            allocated: BTreeSet::new(),
            entries: BTreeMap::new(),
            xattrs: BTreeMap::new(),
            holds: 0,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.kind == FileKind::Directory
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        self.extend_to(offset + data.len());
        self.data[offset..][..data.len()].copy_from_slice(data);
    }

    pub fn extend_to(&mut self, size: usize) {
        self.data.resize(self.data.len().max(size), 0);
    }

    /// The part of a range that lies within the file.
    pub fn slice(&mut self, offset: usize, length: usize) -> &mut [u8] {
        let size = self.data.len();
        &mut self.data[offset.min(size)..(offset + length).min(size)]
    }

    pub fn set_xattr(&mut self, name: &OsStr, value: &[u8], mode: XattrMode) -> Result<()> {
        match (mode, self.xattrs.contains_key(name)) {
            (XattrMode::Create, true) => return Err(FsError::Exists),
            (XattrMode::Replace, false) => return Err(FsError::NoXattr),
            _ => self.xattrs.insert(name.to_owned(), value.to_vec()),
        };
        Ok(())
    }
}

/// A directory and a name in it.
pub type Place<'a> = (InodeNumber, &'a OsStr);

#[derive(Clone)]
pub struct Tree {
    pub nodes: BTreeMap<InodeNumber, Node>,
    next_number: u64,
}

impl Tree {
    pub fn new() -> Self {
        Self {
            nodes: [(InodeNumber::ROOT, Node::new(FileKind::Directory, 0o755))].into(),
            next_number: 2,
        }
    }

    pub fn node(&mut self, number: InodeNumber) -> &mut Node {
        self.nodes.get_mut(&number).unwrap()
    }

    /// The directory of each name that `number` has.
    pub fn parents(&self, number: InodeNumber) -> Vec<InodeNumber> {
        let entries = self
            .nodes
            .iter()
            .flat_map(|(parent, node)| node.entries.values().map(move |child| (*parent, *child)));
        let names = entries.filter(|(_, child)| *child == number);
        names.map(|(parent, _)| parent).collect()
    }

    pub fn links(&self, number: InodeNumber) -> usize {
        let node = &self.nodes[&number];
        let names = self.parents(number).len() + usize::from(number == InodeNumber::ROOT);
        if !node.is_directory() || names == 0 {
            return names;
        }
        let children = node.entries.values().map(|child| &self.nodes[child]);
        2 + children.filter(|child| child.is_directory()).count()
    }

    /// Drops the inodes that have no name and no hold.
    pub fn sweep(&mut self) {
        let is_unused =
            |number: &InodeNumber| self.nodes[number].holds == 0 && self.links(*number) == 0;
        let unused: Vec<_> = self.nodes.keys().copied().filter(is_unused).collect();
        self.nodes.retain(|number, _| !unused.contains(number));
    }

    pub fn end_holds(&mut self) {
        self.nodes.values_mut().for_each(|node| node.holds = 0);
        self.sweep();
    }

    pub fn find(&self, (directory, name): Place) -> Result<Option<InodeNumber>> {
        let node = &self.nodes[&directory];
        if !node.is_directory() {
            return Err(FsError::NotDirectory);
        }
        if self.links(directory) == 0 {
            return Err(FsError::NotFound);
        }
        Ok(node.entries.get(name).copied())
    }

    pub fn add(&mut self, node: Node) -> InodeNumber {
        let number = InodeNumber(self.next_number);
        self.next_number += 1;
        self.nodes.insert(number, node);
        number
    }

    pub fn create(&mut self, place: Place, node: Node) -> Result<InodeNumber> {
        if self.find(place)?.is_some() {
            return Err(FsError::Exists);
        }
        let number = self.add(node);
        self.set(place, Some(number));
        Ok(number)
    }

    pub fn link(&mut self, number: InodeNumber, place: Place) -> Result<()> {
        if self.find(place)?.is_some() {
            return Err(FsError::Exists);
        }
        if self.nodes[&number].is_directory() {
            return Err(FsError::LinkToDirectory);
        }
        self.set(place, Some(number));
        Ok(())
    }

    pub fn remove(&mut self, place: Place, as_directory: bool) -> Result<()> {
        let number = self.find(place)?.ok_or(FsError::NotFound)?;
        self.check_removable(number, as_directory)?;
        self.set(place, None);
        self.sweep();
        Ok(())
    }

    pub fn rename(&mut self, from: Place, to: Place, mode: RenameMode) -> Result<()> {
        let source = self.find(from)?.ok_or(FsError::NotFound)?;
        let target = self.find(to)?;
        match (mode, target) {
            (RenameMode::Exchange, None) => return Err(FsError::NotFound),
            (RenameMode::NoReplace, Some(_)) => return Err(FsError::Exists),
            _ if target == Some(source) => return Ok(()),
            _ => self.check_outside(source, to.0)?,
        }
        match (mode, target) {
            (RenameMode::Exchange, Some(target)) => self.check_outside(target, from.0)?,
            (_, Some(target)) => {
                self.check_removable(target, self.nodes[&source].is_directory())?
            }
            (_, None) => {}
        }
        self.set(from, target.filter(|_| mode == RenameMode::Exchange));
        self.set(to, Some(source));
        self.sweep();
        Ok(())
    }

    fn set(&mut self, (directory, name): Place, number: Option<InodeNumber>) {
        let entries = &mut self.node(directory).entries;
        match number {
            Some(number) => entries.insert(name.to_owned(), number),
            None => entries.remove(name),
        };
    }

    fn check_removable(&self, number: InodeNumber, as_directory: bool) -> Result<()> {
        let node = &self.nodes[&number];
        match (node.is_directory(), as_directory) {
            (true, false) => Err(FsError::IsDirectory),
            (false, true) => Err(FsError::NotDirectory),
            _ if !node.entries.is_empty() => Err(FsError::NotEmpty),
            _ => Ok(()),
        }
    }

    /// Checks that `directory` is neither `top` nor below it.
    fn check_outside(&self, top: InodeNumber, directory: InodeNumber) -> Result<()> {
        if top == directory {
            return Err(FsError::Invalid("a loop"));
        }
        let mut children = self.nodes[&top].entries.values();
        children.try_for_each(|child| self.check_outside(*child, directory))
    }
}
