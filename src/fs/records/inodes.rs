//! Inode records, and their write-back cache.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use super::keys;
use super::keys::Table;
use super::timestamp::Timestamp;
use super::versions::Keeper;
use crate::fs::{
    Attributes, FileKind, FsError, InodeNumber, MAX_FILE_BYTES, Owner, PAGE_BYTES_U64, Result,
};
use crate::index::Index;

const FORMAT_VERSION: u32 = 1;
/// Unchanged inodes kept decoded.
const CACHED_INODES: usize = 32_768;
/// What a changed inode is expected to add to a transaction.
const CHANGED_INODE_BYTES: u64 = 160;
/// Positions 1 and 2 of a listing belong to `.` and `..`.
const FIRST_POSITION: u64 = 3;

pub(super) const SETUID: u16 = 0o4000;
pub(in crate::fs) const SETGID: u16 = 0o2000;
pub(in crate::fs) const PERMISSION_BITS: u16 = 0o7777;

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(in crate::fs) struct Inode {
    pub kind: FileKind,
    pub permissions: u16,
    pub owner: Owner,
    pub links: u32,
    pub device: u32,
    pub size_bytes: u64,
    /// The pages that extents map or the write buffer has reserved. Only `OwnedPages` changes this count.
    pub pages: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub has_xattrs: bool,
    pub directory: Option<DirectoryFields>,
    /// A range of pages that is being freed in steps. It already reads as a hole.
    pub freeing: Option<Range<u64>>,
    /// If the file has preallocated ranges, their unwritten pages. Stored last, and only then.
    #[borsh(skip)]
    pub preallocated: Option<u64>,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(in crate::fs) struct DirectoryFields {
    pub parent: InodeNumber,
    pub entries: u64,
    pub next_position: u64,
}

impl Inode {
    /// An inode that no directory lists yet.
    pub fn new(kind: FileKind, owner: Owner, parent: InodeNumber, now: Timestamp) -> Self {
        let is_directory = kind == FileKind::Directory;
        Self {
            kind,
            permissions: 0,
            owner,
            links: if is_directory { 2 } else { 1 },
            device: 0,
            size_bytes: if is_directory { PAGE_BYTES_U64 } else { 0 },
            pages: 0,
            accessed: now,
            modified: now,
            changed: now,
            has_xattrs: false,
            directory: is_directory.then_some(DirectoryFields {
                parent,
                entries: 0,
                next_position: FIRST_POSITION,
            }),
            freeing: None,
            preallocated: None,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = keys::encode(self);
        if let Some(pages) = self.preallocated {
            bytes.extend(pages.to_le_bytes());
        }
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self> {
        let mut inode = Self::deserialize(&mut bytes).map_err(|_| FsError::Malformed("inode"))?;
        if !bytes.is_empty() {
            inode.preallocated = Some(keys::decode(bytes, "inode")?);
        }
        (inode.is_well_formed().then_some(inode)).ok_or(FsError::Malformed("inode"))
    }

    /// The pages that are preallocated and not yet written.
    pub fn unwritten_pages(&self) -> u64 {
        self.preallocated.unwrap_or(0)
    }

    pub fn attributes(&self, inode: InodeNumber) -> Attributes {
        Attributes {
            inode,
            kind: self.kind,
            permissions: self.permissions,
            owner: self.owner,
            links: self.links,
            size_bytes: self.size_bytes,
            allocated_bytes: (self.pages.saturating_add(self.unwritten_pages()))
                .saturating_mul(PAGE_BYTES_U64),
            device: self.device,
            accessed: self.accessed.into(),
            modified: self.modified.into(),
            changed: self.changed.into(),
        }
    }

    pub fn mark_modified(&mut self, now: Timestamp) {
        self.modified = now;
        self.changed = now;
    }

    /// Fails unless it is a regular file.
    pub fn regular(self) -> Result<Self> {
        match self.kind {
            FileKind::File => Ok(self),
            FileKind::Directory => Err(FsError::IsDirectory),
            _ => Err(FsError::Invalid("not a regular file")),
        }
    }

    pub fn directory_fields(&self) -> Result<DirectoryFields> {
        self.directory.ok_or(FsError::NotDirectory)
    }

    /// The setuid and setgid bits that a write by an unprivileged user clears.
    pub fn privilege_bits(&self) -> u16 {
        match self.kind {
            FileKind::Directory => 0,
            _ if self.permissions & 0o010 == 0 => self.permissions & SETUID,
            _ => self.permissions & (SETUID | SETGID),
        }
    }

    /// Whether the next mount would have something of this inode to free.
    fn is_orphan(&self) -> bool {
        self.links == 0 || self.freeing.is_some()
    }

    fn is_well_formed(&self) -> bool {
        self.size_bytes <= MAX_FILE_BYTES
            && self.permissions <= PERMISSION_BITS
            && self.directory.is_some() == (self.kind == FileKind::Directory)
    }
}

#[derive(Clone, Copy, PartialEq, BorshSerialize, BorshDeserialize)]
struct TreeHeader {
    version: u32,
    next_inode: InodeNumber,
    inodes: u64,
}

impl TreeHeader {
    const EMPTY: Self = Self {
        version: FORMAT_VERSION,
        next_inode: InodeNumber::ROOT,
        inodes: 0,
    };

    fn load(index: &Index) -> Result<Self> {
        let Some(bytes) = index.get(keys::HEADER)? else {
            return Ok(Self::EMPTY);
        };
        match bytes.first_chunk().copied().map(u32::from_le_bytes) {
            Some(version) if version != FORMAT_VERSION => Err(FsError::UnknownVersion(version)),
            _ => keys::decode(&bytes, "header"),
        }
    }
}

pub(in crate::fs) struct InodeTable {
    header: TreeHeader,
    stored_header: TreeHeader,
    cache: HashMap<InodeNumber, Inode>,
    changed: BTreeSet<InodeNumber>,
    /// Those of the changed inodes that have only been read.
    accessed: HashSet<InodeNumber>,
    /// The inodes on the index's orphan list.
    orphans: BTreeSet<InodeNumber>,
    /// Only while there are quotas: for each changed inode that they have yet to book, its former value.
    /// That is `None` if it was not cached, and so is whatever the index has.
    former: Option<BTreeMap<InodeNumber, Option<Inode>>>,
}

impl InodeTable {
    pub fn load(index: &Index) -> Result<Self> {
        let header = TreeHeader::load(index)?;
        let mut orphans = BTreeSet::new();
        Table::Orphan.visit(index, |key, _| {
            orphans.insert(keys::inode_of(key)?);
            Ok(std::ops::ControlFlow::Continue(()))
        })?;
        Ok(Self {
            header,
            stored_header: header,
            cache: HashMap::new(),
            changed: BTreeSet::new(),
            accessed: HashSet::new(),
            orphans,
            former: None,
        })
    }

    pub fn count(&self) -> u64 {
        self.header.inodes
    }

    pub fn next_number(&self) -> InodeNumber {
        self.header.next_inode
    }

    pub fn orphans(&self) -> Vec<InodeNumber> {
        self.each_orphan().collect()
    }

    pub fn each_orphan(&self) -> impl Iterator<Item = InodeNumber> {
        self.orphans.iter().copied()
    }

    /// Starts or stops noting what inodes were before they changed.
    pub fn note_former_values(&mut self, is_on: bool) {
        self.former = is_on.then(|| self.former.take().unwrap_or_default());
    }

    /// An inode that has changed, and what it was before unless it is new.
    pub fn first_former_value(
        &self,
        index: &Index,
    ) -> Result<Option<(InodeNumber, Option<Inode>)>> {
        let Some((&number, cached)) = self.former.as_ref().and_then(BTreeMap::first_key_value)
        else {
            return Ok(None);
        };
        let value = match cached {
            Some(inode) => Some(inode.clone()),
            None => Self::stored(index, number)?,
        };
        Ok(Some((number, value)))
    }

    pub fn forget_former_value(&mut self, number: InodeNumber) {
        (self.former.iter_mut()).for_each(|former| _ = former.remove(&number));
    }

    /// The first `most` inodes from `first` on. This leaves the cache as it is.
    pub fn scan(
        &self,
        index: &Index,
        first: InodeNumber,
        most: usize,
    ) -> Result<Vec<(InodeNumber, Inode)>> {
        let mut inodes = BTreeMap::new();
        for (key, value) in index.scan(&Table::Inode.key(first), &Table::Inode.end(), most)? {
            inodes.insert(keys::inode_of(&key)?, Inode::decode(&value)?);
        }
        let changed = self.changed.range(first..).take(most);
        inodes.extend(changed.map(|number| (*number, self.cache[number].clone())));
        Ok(inodes.into_iter().take(most).collect())
    }

    fn stored(index: &Index, number: InodeNumber) -> Result<Option<Inode>> {
        let stored = index.get(&Table::Inode.key(number))?;
        stored.as_deref().map(Inode::decode).transpose()
    }

    /// Whether an inode has lost its last name. Only changed inodes and orphans can have, so no
    /// other is read. One that cannot be read is left for the next mount.
    pub fn is_nameless(&mut self, index: &Index, number: InodeNumber) -> bool {
        (self.changed.contains(&number) || self.orphans.contains(&number))
            && self.get(index, number).is_ok_and(|inode| inode.links == 0)
    }

    pub fn pending_bytes(&self) -> u64 {
        self.changed.len() as u64 * CHANGED_INODE_BYTES
    }

    pub fn get(&mut self, index: &Index, number: InodeNumber) -> Result<Inode> {
        if let Some(inode) = self.cache.get(&number) {
            return Ok(inode.clone());
        }
        let inode = Self::stored(index, number)?.ok_or(FsError::NotFound)?;
        self.trim();
        self.cache.insert(number, inode.clone());
        Ok(inode)
    }

    pub fn put(&mut self, number: InodeNumber, inode: Inode) {
        let cached = self.cache.insert(number, inode);
        if let Some(former) = &mut self.former {
            former.entry(number).or_insert(cached);
        }
        self.changed.insert(number);
        self.accessed.remove(&number);
    }

    /// Like `put`, if only the access time is new. Snapshots keep no version for that, or else reading
    /// would fill the pool.
    pub fn put_accessed(&mut self, number: InodeNumber, inode: Inode) {
        self.cache.insert(number, inode);
        if self.changed.insert(number) {
            self.accessed.insert(number);
        }
    }

    pub fn is_changed(&self, number: InodeNumber) -> bool {
        self.changed.contains(&number)
    }

    pub fn allocate_number(&mut self) -> InodeNumber {
        let number = self.header.next_inode;
        self.header.next_inode.0 += 1;
        self.header.inodes += 1;
        number
    }

    /// Brings back an inode that was removed.
    pub fn revive(&mut self, number: InodeNumber, inode: Inode) {
        self.header.inodes += 1;
        self.put(number, inode);
    }

    pub fn remove(&mut self, keeper: Keeper, number: InodeNumber) -> Result<()> {
        if number < self.stored_header.next_inode {
            keeper.set(&Table::Inode.key(number), None)?;
        }
        self.cache.remove(&number);
        self.changed.remove(&number);
        self.accessed.remove(&number);
        self.header.inodes = self.header.inodes.saturating_sub(1);
        if self.orphans.remove(&number) {
            keeper.index.delete(&Table::Orphan.key(number));
        }
        Ok(())
    }

    /// Hands the changed inodes to the index, and keeps the orphan list in step with them.
    pub fn write_back(&mut self, keeper: Keeper) -> Result<()> {
        let index = keeper.index;
        assert!(
            self.former.as_ref().is_none_or(BTreeMap::is_empty),
            "inodes were to be committed without their quotas' sums"
        );
        for number in std::mem::take(&mut self.changed) {
            let inode = &self.cache[&number];
            let (key, value) = (Table::Inode.key(number), inode.encode());
            match self.accessed.remove(&number) {
                true => index.put(&key, &value),
                false => keeper.set(&key, Some(&value))?,
            }
            if inode.is_orphan() {
                if self.orphans.insert(number) {
                    index.put(&Table::Orphan.key(number), &[]);
                }
            } else if self.orphans.remove(&number) {
                index.delete(&Table::Orphan.key(number));
            }
        }
        if self.header != self.stored_header {
            index.put(keys::HEADER, &keys::encode(&self.header));
            self.stored_header = self.header;
        }
        self.trim();
        Ok(())
    }

    /// Empties a full cache of all that is unchanged; the hot inodes are soon read again. The
    /// root stays, since on an empty read-only pool it is nowhere else.
    fn trim(&mut self) {
        if self.cache.len() > CACHED_INODES + self.changed.len() {
            self.cache
                .retain(|number, _| *number == InodeNumber::ROOT || self.changed.contains(number));
        }
    }
}
