//! What the filesystem should hold, and reading what it does hold.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use mubfs::fs::{FileKind, Filesystem, FsError, InodeNumber};
use mubfs::pool::{PAGE_BYTES, Page, PoolError};

use crate::file::{PAGE, ZEROS, pieces};

pub const XATTR: &str = "user.note";

/// A directory, and a name in it.
pub type Name = (InodeNumber, OsString);

#[derive(Clone, PartialEq, Eq)]
pub struct Node {
    pub kind: FileKind,
    pub permissions: u16,
    pub xattr: Option<Arc<[u8]>>,
    pub size_bytes: u64,
    /// `None` for a page that could not be read.
    pub pages: Vec<Option<Page>>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Tree {
    pub names: BTreeMap<Name, InodeNumber>,
    pub nodes: BTreeMap<InodeNumber, Arc<Node>>,
    /// These have none of their own.
    pub snapshots: BTreeMap<String, Arc<Tree>>,
}

/// The number that an inode of a snapshot has in the live tree.
pub fn live_number(shown: InodeNumber) -> InodeNumber {
    InodeNumber(shown.0 % (1 << 44))
}

impl Node {
    pub fn new(kind: FileKind) -> Node {
        Node {
            kind,
            permissions: 0o755,
            xattr: None,
            size_bytes: 0,
            pages: Vec::new(),
        }
    }

    pub fn resize(&mut self, size_bytes: u64) {
        let tail = size_bytes..self.size_bytes.min(size_bytes.next_multiple_of(PAGE));
        if !tail.is_empty() {
            self.write(tail.start, &ZEROS[..(tail.end - tail.start) as usize]);
        }
        self.size_bytes = size_bytes;
        (self.pages).resize(size_bytes.div_ceil(PAGE) as usize, Some(ZEROS.clone()));
    }

    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) {
        let end = offset + bytes.len() as u64;
        if end > self.size_bytes {
            self.resize(end);
        }
        for (number, part) in pieces(offset..end) {
            let page = self.pages[number as usize].as_mut().unwrap();
            let source = bytes.split_off(..part.len()).unwrap();
            Arc::make_mut(page)[part].copy_from_slice(source);
        }
    }

    pub fn is_readable(&self) -> bool {
        self.pages.iter().all(Option::is_some)
    }

    fn difference(&self, found: &Node) -> Option<String> {
        let facts = |node: &Node| (node.kind, node.permissions, node.size_bytes);
        if facts(self) != facts(found) {
            return Some(format!("is {:?}, not {:?}", facts(found), facts(self)));
        }
        if self.xattr != found.xattr {
            return Some("has the wrong attribute".to_owned());
        }
        let mut pages = self.pages.iter().zip(&found.pages);
        let wrong = pages.position(|(right, found)| found.is_some() && found != right)?;
        Some(format!("has wrong bytes in page {wrong}"))
    }

    fn observe(filesystem: &Filesystem, inode: InodeNumber) -> Result<Node, FsError> {
        let attributes = filesystem.attributes(inode)?;
        let mut node = Node::new(attributes.kind);
        node.permissions = attributes.permissions;
        node.xattr = match filesystem.xattr(inode, OsStr::new(XATTR)) {
            Err(FsError::NoXattr) => None,
            value => Some(value?.into()),
        };
        if node.kind == FileKind::File {
            node.size_bytes = attributes.size_bytes;
            node.pages = read_pages(filesystem, inode, 0, node.size_bytes.div_ceil(PAGE))?;
        }
        Ok(node)
    }
}

/// Reads `count` pages, halving the request until the unreadable ones are singled out.
fn read_pages(
    filesystem: &Filesystem,
    file: InodeNumber,
    first: u64,
    count: u64,
) -> Result<Vec<Option<Page>>, FsError> {
    match filesystem.read(file, first * PAGE, (count * PAGE) as usize) {
        Err(FsError::Pool(PoolError::Unreadable(lost))) if lost == count => {
            Ok(vec![None; count as usize])
        }
        Err(FsError::Pool(PoolError::Unreadable(_))) => {
            let half = count / 2;
            let mut pages = read_pages(filesystem, file, first, half)?;
            pages.extend(read_pages(filesystem, file, first + half, count - half)?);
            Ok(pages)
        }
        answer => {
            let mut bytes = answer?;
            bytes.resize(bytes.len().next_multiple_of(PAGE_BYTES), 0);
            let pages = bytes.as_chunks().0;
            assert_eq!(pages.len() as u64, count, "a read came back short");
            Ok(pages.iter().map(|page| Some(Arc::new(*page))).collect())
        }
    }
}

impl Tree {
    pub fn new() -> Tree {
        Tree {
            names: BTreeMap::new(),
            nodes: [(InodeNumber::ROOT, Arc::new(Node::new(FileKind::Directory)))].into(),
            snapshots: BTreeMap::new(),
        }
    }

    pub fn node(&mut self, inode: InodeNumber) -> &mut Node {
        Arc::make_mut(self.nodes.get_mut(&inode).unwrap())
    }

    pub fn inodes(&self, kind: FileKind) -> Vec<InodeNumber> {
        let nodes = self.nodes.iter().filter(|(_, node)| node.kind == kind);
        nodes.map(|(inode, _)| *inode).collect()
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

    /// Reads everything.
    pub fn observe(filesystem: &Filesystem) -> Result<Tree, FsError> {
        let mut tree = Tree::observe_below(filesystem, InodeNumber::ROOT)?;
        for snapshot in filesystem.snapshots()? {
            let found = Tree::observe_below(filesystem, snapshot.root)?;
            tree.snapshots.insert(snapshot.name, Arc::new(found));
        }
        Ok(tree)
    }

    fn observe_below(filesystem: &Filesystem, root: InodeNumber) -> Result<Tree, FsError> {
        let (mut tree, mut waiting, mut files) = (Tree::new(), vec![root], BTreeMap::new());
        while let Some(inode) = waiting.pop() {
            let node = Node::observe(filesystem, inode)?;
            if node.kind == FileKind::Directory {
                for entry in filesystem.list(inode, 0..u64::MAX, 1000)? {
                    assert_eq!(filesystem.lookup(inode, &entry.name)?.inode, entry.inode);
                    waiting.push(entry.inode);
                    (tree.names).insert((live_number(inode), entry.name), live_number(entry.inode));
                }
            } else {
                *files.entry(inode).or_default() += 1;
            }
            tree.nodes.insert(live_number(inode), Arc::new(node));
        }
        for (file, names) in files {
            assert_eq!(filesystem.attributes(file)?.links, names);
        }
        Ok(tree)
    }
}

/// The states that a crash may leave: the last acknowledged one, then each since.
pub struct History(pub Vec<Tree>);

impl History {
    pub fn latest(&self) -> &Tree {
        self.0.last().unwrap()
    }

    /// Adds the state that `change` makes of the latest.
    pub fn push(&mut self, change: impl FnOnce(&mut Tree)) {
        let mut tree = self.latest().clone();
        change(&mut tree);
        self.0.push(tree);
    }

    pub fn acknowledge(&mut self) {
        self.0.drain(..self.0.len() - 1);
    }

    /// The places of the states from `first` on that `found` can be. Panics if there are none.
    pub fn matches(&self, first: usize, found: &Tree) -> Vec<usize> {
        let differences = || self.0[first..].iter().map(|tree| tree.difference(found));
        let places = (first..).zip(differences()).filter(|(_, d)| d.is_none());
        let places: Vec<_> = places.map(|(place, _)| place).collect();
        assert!(
            !places.is_empty(),
            "the tree is in none of the {} states it may be in. Against the oldest: {}. \
             Against the newest: {}",
            self.0.len() - first,
            differences().flatten().next().unwrap(),
            differences().flatten().next_back().unwrap(),
        );
        places
    }

    /// Keeps only the states that `found` can be.
    pub fn narrow(&mut self, found: &Tree) {
        let places = self.matches(0, found).into_iter();
        self.0 = places.map(|place| self.0[place].clone()).collect();
        self.0.dedup();
    }
}
