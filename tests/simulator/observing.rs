//! Reading what the filesystem holds into a reference tree.

use std::collections::BTreeMap;
use std::sync::Arc;

use kit::PAGE;
use kit::tree::{Node, Tree};
use mubfs::fs::{FileKind, Filesystem, FsError, InodeNumber};
use mubfs::pool::{PAGE_BYTES, Page, PoolError};

/// The one extended attribute that runs set.
pub const XATTR: &str = "user.note";

/// The number that an inode of a snapshot has in the live tree.
pub fn live_number(shown: InodeNumber) -> InodeNumber {
    InodeNumber(shown.0 % (1 << 44))
}

/// Reads everything.
pub fn observe(filesystem: &Filesystem) -> Result<Tree, FsError> {
    let mut tree = observe_below(filesystem, InodeNumber::ROOT)?;
    for snapshot in filesystem.snapshots()? {
        let found = observe_below(filesystem, snapshot.root)?;
        tree.snapshots.insert(snapshot.name, Arc::new(found));
    }
    Ok(tree)
}

fn observe_below(filesystem: &Filesystem, root: InodeNumber) -> Result<Tree, FsError> {
    let (mut tree, mut waiting, mut files) =
        (Tree::default(), vec![root], BTreeMap::<_, u32>::new());
    while let Some(inode) = waiting.pop() {
        let node = observe_node(filesystem, inode)?;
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

fn observe_node(filesystem: &Filesystem, inode: InodeNumber) -> Result<Node, FsError> {
    let attributes = filesystem.attributes(inode)?;
    let mut node = Node::new(attributes.kind, attributes.permissions);
    match filesystem.xattr(inode, XATTR.as_ref()) {
        Err(FsError::NoXattr) => {}
        value => _ = node.xattrs.insert(XATTR.into(), value?.into()),
    }
    if node.kind == FileKind::File {
        node.size_bytes = attributes.size_bytes;
        node.pages = read_pages(filesystem, inode, 0, node.size_bytes.div_ceil(PAGE))?;
    }
    Ok(node)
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
