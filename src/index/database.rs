//! The files of one local copy, from their opening to their close or their first failure.
//!
//! sled has the branches. The leaves, which are a hundred times as large, have a plain file, since opening
//! sled takes time in proportion to its size.
//!
//! Any call here may hang or panic, so only workers make them.

use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use mubfs_backends::Changes;
use parking_lot::Mutex;
use rustix::fs::{Advice, FallocateFlags};

use super::manifest::Manifest;
use super::node::{Branch, BranchRef, LeafRef, digest};
use super::place::{FileId, IndexPlace};
use super::slots::{Retired, SLOT_BYTES};
use super::source::{Commit, Position};
use super::{journal, sealed};

const CACHE_BYTES: u64 = 4 << 20;
/// Leaves are synced after this many bytes, since a disk answers no read while it flushes.
const UNSYNCED_BYTES: u64 = 8 << 20;
/// The threads of a sled that was just dropped can keep its lock for a moment.
const LOCK_TRIES: u32 = 50;
const LOCK_PAUSE: Duration = Duration::from_millis(10);

/// Used and free bytes.
pub(super) type Space = (u64, Option<u64>);

/// Nodes to store.
#[derive(Default)]
pub(super) struct Nodes {
    pub leaves: Vec<(u64, Changes)>,
    pub branches: Vec<(u64, Vec<u8>)>,
}

pub(super) struct Database {
    place: IndexPlace,
    name: String,
    branches: sled::Db,
    leaves: File,
    ids: [FileId; 2],
    unsynced_bytes: AtomicU64,
    journal: Mutex<Option<File>>,
}

impl Database {
    /// Opens the files in `place`, and makes those that are missing.
    pub fn open(place: IndexPlace, name: &str) -> io::Result<Database> {
        place.check_space()?;
        // This fails on a link or a special file, which sled would open.
        place.used_bytes()?;
        let mut options = sealed::plain_file();
        let leaves = (options.read(true).write(true).create(true)).open(place.leaves())?;
        let config = sled::Config::new().path(place.sled());
        let config = config.cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let mut tries = 1;
        let branches = loop {
            match config.open() {
                Err(_) if tries < LOCK_TRIES && place.is_sled_locked() => tries += 1,
                opened => break opened.map_err(explain)?,
            }
            std::thread::sleep(LOCK_PAUSE);
        };
        Ok(Database {
            ids: place.data_ids()?,
            place,
            name: name.to_owned(),
            branches,
            leaves,
            unsynced_bytes: AtomicU64::new(0),
            journal: Mutex::default(),
        })
    }

    /// Fails if a file was deleted or replaced, or the disk is nearly full.
    fn check_writable(&self) -> io::Result<()> {
        if self.place.data_ids().ok() != Some(self.ids) {
            return Err(io::Error::other("it was deleted or replaced"));
        }
        self.place.check_space()
    }

    /// The size of its files, and the free space of their disk. Fails as the next write would.
    pub fn space(&self) -> io::Result<Space> {
        self.check_writable()?;
        Ok((self.place.used_bytes()?, self.place.free_bytes()?))
    }

    /// `None` if sled has something else there, or nothing.
    pub fn read_branch(&self, branch: BranchRef) -> io::Result<Option<Branch>> {
        let found = (self.branches.get(branch.number.to_be_bytes())).map_err(explain)?;
        let bytes = found.filter(|bytes| digest(bytes) == branch.digest);
        bytes.map(|bytes| borsh::from_slice(&bytes)).transpose()
    }

    /// `None` if the file has something else in the place of any of them.
    pub fn read_leaves(&self, leaves: &[LeafRef]) -> io::Result<Option<Vec<Changes>>> {
        let rows = leaves.chunk_by(|leaf, next| leaf.slot + 1 == next.slot);
        let span = |row: &[LeafRef]| {
            let (first, last) = (row[0].slot * SLOT_BYTES, &row[row.len() - 1]);
            (
                first,
                last.slot * SLOT_BYTES + u64::from(last.bytes) - first,
            )
        };
        for (offset, bytes) in rows.clone().skip(1).map(span) {
            let _ = rustix::fs::fadvise(
                &self.leaves,
                offset,
                NonZeroU64::new(bytes),
                Advice::WillNeed,
            );
        }
        let (mut bytes, mut found) = (Vec::new(), Vec::new());
        for row in rows {
            let (offset, length) = span(row);
            bytes.resize(length as usize, 0);
            match self.leaves.read_exact_at(&mut bytes, offset) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
                other => other?,
            }
            found.extend(row.iter().map(|leaf| {
                let start = ((leaf.slot - row[0].slot) * SLOT_BYTES) as usize;
                let own = bytes.get(start..start + leaf.bytes as usize)?;
                (digest(own) == leaf.digest).then(|| Changes::parse(own).ok())?
            }));
        }
        Ok(found.into_iter().collect())
    }

    pub fn write(&self, Nodes { leaves, branches }: Nodes) -> io::Result<()> {
        self.check_writable()?;
        let end_of = |(slot, own): &(u64, Changes)| {
            slot * SLOT_BYTES + (own.as_bytes().len() as u64).next_multiple_of(SLOT_BYTES)
        };
        let end = leaves.iter().map(end_of).max().unwrap_or(0);
        // After a write past the end of a file, XFS would set aside as much again as the file has.
        if end > self.leaves.metadata()?.len() {
            self.leaves.set_len(end)?;
        }
        let mut bytes = Vec::new();
        for adjacent in leaves.chunk_by(|(slot, _), (next, _)| slot + 1 == *next) {
            bytes.clear();
            for (_, entries) in adjacent {
                bytes.extend_from_slice(entries.as_bytes());
                bytes.resize(bytes.len().next_multiple_of(SLOT_BYTES as usize), 0);
            }
            (self.leaves).write_all_at(&bytes, adjacent[0].0 * SLOT_BYTES)?;
            (self.unsynced_bytes).fetch_add(bytes.len() as u64, Ordering::Relaxed);
        }
        for (number, bytes) in branches {
            (self.branches.insert(number.to_be_bytes(), bytes)).map_err(explain)?;
        }
        match self.unsynced_bytes.load(Ordering::Relaxed) >= UNSYNCED_BYTES {
            true => self.sync_leaves(),
            false => Ok(()),
        }
    }

    fn sync_leaves(&self) -> io::Result<()> {
        self.unsynced_bytes.store(0, Ordering::Relaxed);
        self.leaves.sync_data()
    }

    /// Makes all nodes durable, and then `manifest`.
    pub fn checkpoint(&self, manifest: &Manifest) -> io::Result<()> {
        self.check_writable()?;
        self.sync_leaves()?;
        self.branches.flush().map_err(explain)?;
        manifest.write(&self.place.manifest(), &self.name)
    }

    pub fn remove(&self, retired: Retired) -> io::Result<()> {
        for slots in retired.slots {
            let (offset, bytes) = (
                slots.start * SLOT_BYTES,
                (slots.end - slots.start) * SLOT_BYTES,
            );
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            // On a host that cannot do this, the slots keep their space until they are used again.
            let _ = rustix::fs::fallocate(&self.leaves, punch, offset, bytes);
        }
        for number in retired.branches {
            (self.branches.remove(number.to_be_bytes())).map_err(explain)?;
        }
        Ok(())
    }

    /// Replaces the journal with one that has `commits`, of which the first follows `previous`.
    pub fn restart_journal(&self, previous: Position, commits: &[Commit]) -> io::Result<()> {
        self.check_writable()?;
        let bytes = journal::encode(&self.name, previous, commits)?;
        *self.journal.lock() = Some(sealed::replace_file(&self.place.journal(), &bytes)?);
        Ok(())
    }

    pub fn extend_journal(
        &self,
        previous: Position,
        commits: &[Commit],
        syncs: bool,
    ) -> io::Result<()> {
        self.check_writable()?;
        let mut journal = self.journal.lock();
        let file = (journal.as_mut()).ok_or_else(|| io::Error::other("it has no journal"))?;
        file.write_all(&journal::encode(&self.name, previous, commits)?)?;
        if syncs { file.sync_data() } else { Ok(()) }
    }
}

fn explain(error: sled::Error) -> io::Error {
    match error {
        sled::Error::Corruption { .. } => io::Error::other("its files are damaged"),
        // When sled repeats an error of the system, it keeps the kind and replaces the text with a debug dump.
        sled::Error::Io(error)
            if error.get_ref().is_some() && error.kind() != io::ErrorKind::Other =>
        {
            error.kind().into()
        }
        other => other.into(),
    }
}
