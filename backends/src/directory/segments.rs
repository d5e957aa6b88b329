//! Segment files and their generations.
//!
//! A segment's generation rises whenever live cells in it change, and the superblock records it.
//! A file with a lower one is an older copy: it supplies nothing, and is replaced when next written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::cells::is_read_error;
use super::files::{Files, SEGMENT, numbered};
use super::layout::SegmentId;
use crate::checksum::KeyedHasher;
use crate::disk::{Advice, File};
use crate::error::{During, Result};
use crate::{BackendError, PAGE_BYTES, TxnId};

const MAGIC: &[u8; 8] = b"mubfs-sg";
pub(super) const HEADER_BYTES: usize = 44;
/// The header is stored twice, in different sectors.
const HEADER_OFFSETS: [usize; 2] = [0, PAGE_BYTES / 2];
const GENERATIONS_PER_TXN: u64 = 1 << 16;
const MAX_OPEN_FILES: usize = 24;
/// For every so many segments, `find_deleted` skips one more call between listings.
const FILES_PER_REST: usize = 1024;
const LOCKS: usize = 64;

pub(super) struct Segment {
    pub id: SegmentId,
    pub file: Arc<dyn File>,
    pub copies_on_write: bool,
    /// The kernel reports a write-back error to one caller only, so syncs take turns.
    syncing: Mutex<()>,
}

/// Segments written and not yet synced, each with the generation that a sync makes safe to record.
pub(super) type Unsynced = BTreeMap<SegmentId, (Option<Arc<Segment>>, u64)>;

#[derive(Default)]
struct State {
    expected: BTreeMap<SegmentId, u64>,
    /// Most recently used last.
    open: Vec<Arc<Segment>>,
    /// Whether a file was created since the directory was last synced.
    unsynced_names: bool,
    /// The files that should be there, as of the last look at the directory.
    present: BTreeSet<SegmentId>,
    /// Calls of `find_deleted` to pass over before it looks again.
    rests: usize,
    /// Found missing or out of date, each with whether `take_lost` has said so. It says so once,
    /// or every attempt to heal a segment would ask for another.
    lost: BTreeMap<SegmentId, bool>,
}

impl State {
    fn lose(&mut self, id: SegmentId) {
        self.present.remove(&id);
        self.lost.entry(id).or_default();
    }

    /// Notes that the file is there and up to date.
    fn regain(&mut self, id: SegmentId) {
        if self.lost.get(&id) == Some(&true) {
            self.lost.remove(&id);
        }
        self.present.insert(id);
    }
}

pub(super) struct Segments {
    files: Arc<Files>,
    hasher: Arc<KeyedHasher>,
    block_bytes: u32,
    state: Mutex<State>,
    locks: [RwLock<()>; LOCKS],
    syncing_names: Mutex<()>,
}

impl Segments {
    pub fn new(
        files: Arc<Files>,
        hasher: Arc<KeyedHasher>,
        block_bytes: u32,
        expected: BTreeMap<SegmentId, u64>,
    ) -> Segments {
        Segments {
            files,
            hasher,
            block_bytes,
            state: Mutex::new(State {
                present: expected.keys().copied().collect(),
                expected,
                ..State::default()
            }),
            locks: std::array::from_fn(|_| RwLock::new(())),
            syncing_names: Mutex::new(()),
        }
    }

    /// Hold this to read a segment's cells or header.
    pub fn read_lock(&self, id: SegmentId) -> RwLockReadGuard<'_, ()> {
        self.locks[id.0 as usize % LOCKS].read()
    }

    /// Hold this to change, replace or remove a segment.
    pub fn write_lock(&self, id: SegmentId) -> RwLockWriteGuard<'_, ()> {
        self.locks[id.0 as usize % LOCKS].write()
    }

    /// The file, whatever its generation.
    pub fn open(&self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        let mut state = self.state.lock();
        if let Some(place) = state.open.iter().rposition(|segment| segment.id == id) {
            state.open[place..].rotate_left(1);
            return Ok(state.open.last().cloned());
        }
        drop(state);
        let file = self.files.open(&numbered(SEGMENT, id.0))?;
        Ok(file.map(|file| self.remember(id, file)))
    }

    fn remember(&self, id: SegmentId, file: Arc<dyn File>) -> Arc<Segment> {
        let segment = Arc::new(Segment {
            id,
            copies_on_write: file.copies_on_write(),
            file,
            syncing: Mutex::new(()),
        });
        let open = &mut self.state.lock().open;
        open.retain(|other| other.id != id);
        if open.len() == MAX_OPEN_FILES {
            open.remove(0);
        }
        open.push(segment.clone());
        segment
    }

    /// Closes the file, so that its next use goes by its name.
    pub fn forget(&self, id: SegmentId) {
        self.state.lock().open.retain(|segment| segment.id != id);
    }

    fn header(&self, id: SegmentId, generation: u64) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        header[..8].copy_from_slice(MAGIC);
        header[8..16].copy_from_slice(&id.0.to_le_bytes());
        header[16..24].copy_from_slice(&generation.to_le_bytes());
        header[24..28].copy_from_slice(&self.block_bytes.to_le_bytes());
        let checksum = self.hasher.checksum(&header[..28]);
        header[28..].copy_from_slice(&checksum);
        header
    }

    /// The file's generation, unless it is older than expected or no header is intact.
    pub fn generation(&self, segment: &Segment) -> Result<Option<u64>> {
        let expected = self.expected(segment.id);
        let mut failure = None;
        for offset in HEADER_OFFSETS {
            let mut header = [0; HEADER_BYTES];
            let read = segment.file.read(offset as u64, &mut header);
            if is_read_error(&read) {
                failure = read.err();
            }
            let generation = u64::from_le_bytes(header.as_chunks().0[2]);
            if generation >= expected && header == self.header(segment.id, generation) {
                self.state.lock().regain(segment.id);
                return Ok(Some(generation));
            }
        }
        failure.map_or(Ok(None), |error| {
            Err(error).during("read a segment's header")
        })
    }

    /// The segments that have ever had a generation.
    pub fn known(&self) -> BTreeSet<SegmentId> {
        self.state.lock().expected.keys().copied().collect()
    }

    fn expected(&self, id: SegmentId) -> u64 {
        self.state.lock().expected.get(&id).copied().unwrap_or(0)
    }

    /// The segment with its generation, if it is linked and up to date.
    pub fn current(&self, id: SegmentId) -> Result<Option<(Arc<Segment>, u64)>> {
        let mut segment = self.open(id)?;
        if segment.as_ref().is_some_and(|open| !open.file.is_linked()) {
            self.files.check_linked()?;
            self.forget(id);
            self.report_lost(id);
            segment = self.open(id)?;
        }
        let Some(segment) = segment else {
            let mut state = self.state.lock();
            if state.present.contains(&id) {
                state.lose(id);
            }
            return Ok(None);
        };
        let generation = self.generation(&segment)?;
        if generation.is_none() {
            self.report_lost(id);
        }
        Ok(generation.map(|generation| (segment, generation)))
    }

    /// Makes a segment that is missing or out of date anew.
    pub fn create(&self, id: SegmentId, unsynced: &mut Unsynced) -> Result<Arc<Segment>> {
        // A new file, not a truncated one: after a crash no old cell may sit under a new header.
        let segment = self.remember(id, self.files.replace(&numbered(SEGMENT, id.0))?);
        self.state.lock().unsynced_names = true;
        self.state.lock().regain(id);
        self.raise(id, Some((segment.clone(), 0)), TxnId(0), unsynced)?;
        Ok(segment)
    }

    /// Outdates all existing copies of a segment but `current`. Call it after changing cells, so
    /// that a copy with the new header has them too.
    ///
    /// A generation starts with the last transaction `folded` into the segment. A mere count would
    /// be used a second time after the whole directory had been put back from an older copy.
    pub fn raise(
        &self,
        id: SegmentId,
        current: Option<(Arc<Segment>, u64)>,
        folded: TxnId,
        unsynced: &mut Unsynced,
    ) -> Result<()> {
        let found = current.as_ref().map_or(0, |(_, generation)| *generation);
        let generation = (found.max(self.expected(id)).saturating_add(1))
            .max(folded.0.saturating_mul(GENERATIONS_PER_TXN));
        let segment = current.map(|(segment, _)| segment);
        if let Some(segment) = &segment {
            let mut page = [0; PAGE_BYTES];
            for offset in HEADER_OFFSETS {
                page[offset..][..HEADER_BYTES].copy_from_slice(&self.header(id, generation));
            }
            let written = segment.file.write(0, &page);
            written.during("write a segment's header")?;
        }
        self.state.lock().expected.insert(id, generation);
        unsynced.insert(id, (segment, generation));
        Ok(())
    }

    /// Makes the writes durable, and returns the generations that may now be recorded.
    pub fn sync(&self, unsynced: Unsynced) -> Result<BTreeMap<SegmentId, u64>> {
        for segment in unsynced
            .values()
            .filter_map(|(segment, _)| segment.as_ref())
        {
            let _turn = segment.syncing.lock();
            self.files.sync(&*segment.file, "a segment")?;
        }
        let _turn = self.syncing_names.lock();
        if std::mem::take(&mut self.state.lock().unsynced_names) {
            self.files.sync_names()?;
        }
        self.files.check()?;
        let generations = unsynced.into_iter();
        Ok(generations.map(|(id, (_, number))| (id, number)).collect())
    }

    /// Fails if a file that holds unsynced writes is no longer the backend's.
    pub fn check_linked(&self, unsynced: &Unsynced) -> Result<()> {
        let mut segments = unsynced
            .values()
            .filter_map(|(segment, _)| segment.as_ref());
        match segments.find(|segment| !segment.file.is_linked()) {
            Some(segment) => self.files.check_linked().and(Err(BackendError::Io(format!(
                "{} was deleted while it was being written",
                numbered(SEGMENT, segment.id.0)
            )))),
            None => Ok(()),
        }
    }

    pub fn remove(&self, id: SegmentId) -> Result<()> {
        self.forget(id);
        self.state.lock().present.remove(&id);
        self.state.lock().lost.remove(&id);
        self.files.remove(&numbered(SEGMENT, id.0))
    }

    pub fn report_lost(&self, id: SegmentId) {
        self.state.lock().lose(id);
    }

    /// Reports the files that are gone from the directory. A large one is listed less often,
    /// and this says whether it was.
    pub fn find_deleted(&self) -> Result<bool> {
        let mut state = self.state.lock();
        if let Some(rests) = state.rests.checked_sub(1) {
            state.rests = rests;
            return Ok(false);
        }
        state.rests = state.present.len() / FILES_PER_REST;
        let mut gone = state.present.clone();
        drop(state);
        for number in self.files.numbers(SEGMENT)? {
            gone.remove(&SegmentId(number));
        }
        let mut state = self.state.lock();
        gone.retain(|id| state.present.contains(id));
        gone.into_iter().for_each(|id| state.lose(id));
        Ok(true)
    }

    /// Lets go of the open files that were deleted or replaced.
    pub fn close_unlinked(&self) {
        let open = self.state.lock().open.clone();
        for segment in open.iter().filter(|segment| !segment.file.is_linked()) {
            let _guard = self.write_lock(segment.id);
            let mut state = self.state.lock();
            if let Some(place) = state.open.iter().position(|own| Arc::ptr_eq(own, segment)) {
                state.open.remove(place);
                state.lose(segment.id);
            }
        }
    }

    /// The segments found lost since the last call.
    pub fn take_lost(&self) -> Vec<SegmentId> {
        let lost = &mut self.state.lock().lost;
        let new =
            |(id, said): (&SegmentId, &mut bool)| (!std::mem::replace(said, true)).then_some(*id);
        lost.iter_mut().filter_map(new).collect()
    }

    /// Makes later reads of a segment show what is durable. A process that was killed, or a backend
    /// that was faulted, may have left a repair in the cache, where a check would find it intact.
    pub fn write_through(&self, id: SegmentId) -> Result<()> {
        let segment = self.open(id).unwrap_or_default();
        self.sync(Unsynced::from([(id, (segment, 0))]))?;
        self.evict(id);
        Ok(())
    }

    /// Makes later reads of a segment go by its name and to the disk.
    pub fn evict(&self, id: SegmentId) {
        let _guard = self.write_lock(id);
        self.forget(id);
        if let Ok(Some(segment)) = self.open(id) {
            segment.file.advise(Advice::Evict);
        }
    }
}
