//! The reference: a directory tree in memory, written for plainness. Copies share their pages.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::sync::Arc;

use mubfs::fs::{FileKind, FsError, InodeNumber, RenameMode, XattrMode};

use crate::pages::{PAGE, Page, ZEROS, pieces};

pub type Result<T> = std::result::Result<T, FsError>;
/// A directory, and a name in it.
pub type Name = (InodeNumber, OsString);
/// A borrowed `Name`.
pub type Place<'a> = (InodeNumber, &'a OsStr);

#[derive(Clone, PartialEq, Eq)]
pub struct Node {
    pub kind: FileKind,
    pub permissions: u16,
    pub xattrs: BTreeMap<OsString, Arc<[u8]>>,
    pub size_bytes: u64,
    /// A file's contents or a link's target. `None` for a page that could not be read.
    pub pages: Vec<Option<Page>>,
    /// The pages that `fallocate` was asked for, and that nothing has freed since.
    pub allocated: BTreeSet<usize>,
    pub holds: u64,
}

impl Node {
    pub fn new(kind: FileKind, permissions: u16) -> Self {
        Self {
            kind,
            permissions,
            xattrs: BTreeMap::new(),
            size_bytes: 0,
            pages: Vec::new(),
            allocated: BTreeSet::new(),
            holds: 0,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.kind == FileKind::Directory
    }

    pub fn is_readable(&self) -> bool {
        self.pages.iter().all(Option::is_some)
    }

    pub fn resize(&mut self, size_bytes: u64) {
        let tail = size_bytes..self.size_bytes.min(size_bytes.next_multiple_of(PAGE));
        if !tail.is_empty() {
            self.write(tail.start, &ZEROS[..(tail.end - tail.start) as usize]);
        }
        self.size_bytes = size_bytes;
        (self.pages).resize(size_bytes.div_ceil(PAGE) as usize, Some(ZEROS.clone()));
    }

    pub fn extend_to(&mut self, size_bytes: u64) {
        if size_bytes > self.size_bytes {
            self.resize(size_bytes);
        }
    }

    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) {
        let end = offset + bytes.len() as u64;
        self.extend_to(end);
        for (number, part) in pieces(offset..end) {
            let page = self.pages[number as usize].as_mut().unwrap();
            let source = bytes.split_off(..part.len()).unwrap();
            Arc::make_mut(page)[part].copy_from_slice(source);
        }
    }

    /// The part of `range` that lies within the file.
    fn clip(&self, range: Range<u64>) -> Range<u64> {
        range.start.min(self.size_bytes)..range.end.min(self.size_bytes)
    }

    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let page = |number: u64| self.pages[number as usize].as_ref().unwrap();
        let parts = pieces(self.clip(range)).map(|(number, part)| &page(number)[part]);
        Vec::from_iter(parts).concat()
    }

    pub fn zero(&mut self, range: Range<u64>) {
        let Range { start, end } = self.clip(range);
        self.write(start, &vec![0; (end - start) as usize]);
    }

    pub fn set_xattr(&mut self, name: &OsStr, value: &[u8], mode: XattrMode) -> Result<()> {
        match (mode, self.xattrs.contains_key(name)) {
            (XattrMode::Create, true) => return Err(FsError::Exists),
            (XattrMode::Replace, false) => return Err(FsError::NoXattr),
            _ => self.xattrs.insert(name.to_owned(), value.into()),
        };
        Ok(())
    }

    fn difference(&self, found: &Node) -> Option<String> {
        let facts = |node: &Node| (node.kind, node.permissions, node.size_bytes);
        if facts(self) != facts(found) {
            return Some(format!("is {:?}, not {:?}", facts(found), facts(self)));
        }
        if self.xattrs != found.xattrs {
            return Some("has the wrong attribute".to_owned());
        }
        let mut pages = self.pages.iter().zip(&found.pages);
        let wrong = pages.position(|(right, found)| found.is_some() && found != right)?;
        Some(format!("has wrong bytes in page {wrong}"))
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Tree {
    pub names: BTreeMap<Name, InodeNumber>,
    pub nodes: BTreeMap<InodeNumber, Arc<Node>>,
    /// A snapshot's tree has no snapshots of its own.
    pub snapshots: BTreeMap<String, Arc<Tree>>,
    /// What `add` gives the next node.
    next_number: u64,
}

impl Default for Tree {
    fn default() -> Self {
        let root = Node::new(FileKind::Directory, 0o755);
        Self {
            names: BTreeMap::new(),
            nodes: [(InodeNumber::ROOT, Arc::new(root))].into(),
            snapshots: BTreeMap::new(),
            next_number: 2,
        }
    }
}

impl Tree {
    pub fn node(&mut self, inode: InodeNumber) -> &mut Node {
        Arc::make_mut(self.nodes.get_mut(&inode).unwrap())
    }

    pub fn inodes(&self, kind: FileKind) -> Vec<InodeNumber> {
        let nodes = self.nodes.iter().filter(|(_, node)| node.kind == kind);
        nodes.map(|(inode, _)| *inode).collect()
    }

    pub fn entries(&self, directory: InodeNumber) -> impl Iterator<Item = (&OsStr, InodeNumber)> {
        let from = self.names.range((directory, OsString::new())..);
        let within = from.take_while(move |((parent, _), _)| *parent == directory);
        within.map(|((_, name), number)| (&**name, *number))
    }

    /// The directory of each name that `number` has.
    pub fn parents(&self, number: InodeNumber) -> Vec<InodeNumber> {
        let names = self.names.iter().filter(|(_, own)| **own == number);
        names.map(|((parent, _), _)| *parent).collect()
    }

    pub fn links(&self, number: InodeNumber) -> usize {
        let node = &self.nodes[&number];
        let names = self.parents(number).len() + usize::from(number == InodeNumber::ROOT);
        if !node.is_directory() || names == 0 {
            return names;
        }
        let children = self.entries(number).map(|(_, child)| &self.nodes[&child]);
        2 + children.filter(|child| child.is_directory()).count()
    }

    /// Points `name` at `inode` or at nothing, and forgets a node that this leaves nameless.
    pub fn bind(&mut self, name: &Name, inode: Option<InodeNumber>) {
        let old = match inode {
            Some(inode) => self.names.insert(name.clone(), inode),
            None => self.names.remove(name),
        };
        if let Some(old) = old.filter(|old| self.names.values().all(|named| named != old)) {
            self.nodes.remove(&old);
        }
    }

    pub fn is_readable(&self) -> bool {
        self.nodes.values().all(|node| node.is_readable())
            && self.snapshots.values().all(|tree| tree.is_readable())
    }

    pub fn take_snapshot(&mut self, name: &str) {
        let mut snapshot = self.clone();
        snapshot.snapshots.clear();
        self.snapshots.insert(name.to_owned(), Arc::new(snapshot));
    }

    /// Takes the files and names of `past`, and keeps the snapshots.
    pub fn roll_back(&mut self, past: &Tree) {
        (self.names, self.nodes) = (past.names.clone(), past.nodes.clone());
    }

    /// The first way in which `found` is not this tree. Unreadable pages are no difference.
    pub fn difference(&self, found: &Tree) -> Option<String> {
        if self.names != found.names {
            return Some(format!("names are {:?}, not {:?}", found.names, self.names));
        }
        if !self.snapshots.keys().eq(found.snapshots.keys()) {
            return Some(format!("the snapshots are {:?}", found.snapshots.keys()));
        }
        let live = self.nodes.iter().find_map(|(inode, node)| {
            let difference = node.difference(&found.nodes[inode])?;
            Some(format!("inode {} {difference}", inode.0))
        });
        live.or_else(|| {
            self.snapshots.iter().find_map(|(name, tree)| {
                let difference = tree.difference(&found.snapshots[name])?;
                Some(format!("in snapshot {name}, {difference}"))
            })
        })
    }

    /// Drops the inodes that have no name and no hold.
    pub fn sweep(&mut self) {
        let is_unused =
            |number: &InodeNumber| self.nodes[number].holds == 0 && self.links(*number) == 0;
        let unused: Vec<_> = self.nodes.keys().copied().filter(is_unused).collect();
        self.nodes.retain(|number, _| !unused.contains(number));
    }

    pub fn end_holds(&mut self) {
        (self.nodes.values_mut()).for_each(|node| Arc::make_mut(node).holds = 0);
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
        Ok(self.names.get(&(directory, name.to_owned())).copied())
    }

    pub fn add(&mut self, node: Node) -> InodeNumber {
        let number = InodeNumber(self.next_number);
        self.next_number += 1;
        self.nodes.insert(number, Arc::new(node));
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
        match number {
            Some(number) => self.names.insert((directory, name.to_owned()), number),
            None => self.names.remove(&(directory, name.to_owned())),
        };
    }

    fn check_removable(&self, number: InodeNumber, as_directory: bool) -> Result<()> {
        let node = &self.nodes[&number];
        match (node.is_directory(), as_directory) {
            (true, false) => Err(FsError::IsDirectory),
            (false, true) => Err(FsError::NotDirectory),
            _ if self.entries(number).next().is_some() => Err(FsError::NotEmpty),
            _ => Ok(()),
        }
    }

    /// Checks that `directory` is neither `top` nor below it.
    fn check_outside(&self, top: InodeNumber, directory: InodeNumber) -> Result<()> {
        if top == directory {
            return Err(FsError::Invalid("a loop"));
        }
        let mut children = self.entries(top);
        children.try_for_each(|(_, child)| self.check_outside(child, directory))
    }
}
