//! Comparing the live tree or a snapshot with the reference.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;

use mubfs::fs::{FileKind, Filesystem, InodeNumber};
use mubfs::pool::PAGE_BYTES;

use kit::tree::{Node, Tree};

pub struct Comparison<'a> {
    filesystem: &'a Filesystem,
    tree: &'a Tree,
    root: InodeNumber,
}

impl<'a> Comparison<'a> {
    pub fn new(filesystem: &'a Filesystem, tree: &'a Tree, root: InodeNumber) -> Self {
        Self {
            filesystem,
            tree,
            root,
        }
    }

    /// The number that an inode of the reference has under `root`, which may be a snapshot's.
    fn shown(&self, number: InodeNumber) -> InodeNumber {
        InodeNumber(self.root.0 - InodeNumber::ROOT.0 + number.0)
    }

    /// Compares everything that can be read.
    pub fn compare(&self) {
        for (&number, node) in &self.tree.nodes {
            let (links, parents) = (self.tree.links(number), self.tree.parents(number));
            let (own, number) = (number, self.shown(number));
            let found = self.filesystem.attributes(number).unwrap();
            assert_eq!(
                (found.kind, found.permissions, found.links as usize),
                (node.kind, node.permissions, links),
            );
            let names = self.filesystem.xattr_names(number).unwrap();
            assert!(names.iter().eq(node.xattrs.keys()));
            for (name, value) in &node.xattrs {
                assert_eq!(self.filesystem.xattr(number, name).unwrap(), **value);
            }
            match node.kind {
                FileKind::File => self.compare_file(number, node),
                FileKind::Directory => self.compare_directory(own, &parents),
                FileKind::Symlink => {
                    assert_eq!(
                        self.filesystem.read_link(number).unwrap().as_bytes(),
                        node.read(0..u64::MAX)
                    );
                }
                _ => {}
            }
        }
    }

    fn compare_file(&self, file: InodeNumber, node: &Node) {
        let data = self.filesystem.read(file, 0, usize::MAX).unwrap();
        assert!(data == node.read(0..u64::MAX), "{file:?} reads wrong");
        // What a sparse copy would make of it.
        let mut copy = vec![0; data.len()];
        let (mut end, mut pages) = (0, node.allocated.clone());
        while let Ok(start) = self.filesystem.seek_data(file, end) {
            end = self.filesystem.seek_hole(file, start).unwrap();
            let range = start as usize..end as usize;
            assert!(!range.is_empty());
            pages.extend(range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES));
            copy[range.clone()].copy_from_slice(&data[range]);
        }
        assert!(copy == data, "{file:?} has data in a hole");
        let allocated_bytes = self.filesystem.attributes(file).unwrap().allocated_bytes;
        assert!(pages.len() * PAGE_BYTES <= allocated_bytes as usize);
    }

    fn compare_directory(&self, own: InodeNumber, parents: &[InodeNumber]) {
        let directory = self.shown(own);
        let listed = self.filesystem.list(directory, 0..u64::MAX, 100).unwrap();
        assert_eq!(listed.len(), self.tree.entries(own).count());
        for entry in &listed {
            let found = self.filesystem.lookup(directory, &entry.name).unwrap();
            assert_eq!((found.inode, found.kind), (entry.inode, entry.kind));
        }
        let listed = listed.into_iter().map(|entry| (entry.name, entry.inode));
        let expected = self
            .tree
            .entries(own)
            .map(|(name, own)| (name.to_owned(), self.shown(own)));
        assert_eq!(BTreeMap::from_iter(expected), listed.collect());
        if let [parent] = parents {
            assert_eq!(
                self.filesystem.parent(directory).unwrap(),
                self.shown(*parent)
            );
        }
    }
}
