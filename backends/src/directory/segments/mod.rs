//! Segment files and their generations.
//!
//! A segment's generation rises whenever live cells in it change, and the superblock records it. A file
//! with a lower one is an older copy: it reads as damaged, and the next write replaces it.
//!
//! Locks: those in `locks.rs` (or `syncing_names`), then a segment's `trailer`, then `state`.

mod cells;
mod generations;
mod header;
mod locks;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLockReadGuard, RwLockWriteGuard};
use rangemap::RangeInclusiveSet;

pub use self::cells::{Cell, Cells, Entry, Flaw, Write};
pub use self::generations::Generations;
use self::header::FIRST_GENERATION;
pub use self::header::HEADER_BYTES;
use self::locks::{GroupReadGuard, Locks, WriteGuard};
use crate::directory::files::{Context, MANY_FILES, SEGMENT, numbered};
use crate::disk::{Advice, File};
use crate::error::{During, Result};
use crate::geometry::PAGE;
use crate::ids::SegmentId;
use crate::{BackendError, GroupId, StripeId, TxnId};

const GENERATIONS_PER_TXN: u64 = 1 << 16;
const MAX_OPEN_FILES: usize = 24;
/// `find_deleted` skips one call between listings of the directory for every this many segments.
const FILES_PER_SKIP: u64 = MANY_FILES as u64;
/// The same while the host says that no name has changed. Not every host is right about that.
const FILES_PER_QUIET_SKIP: u64 = 8;
/// More probes than a mount makes before its first `release`, which lists the directory.
const MAX_PUT_OFF_CALLS: usize = 64;
/// Bounds the files that unsynced writes keep open.
pub const MAX_UNSYNCED_SEGMENTS: usize = 8;

pub struct Segment {
    pub id: SegmentId,
    pub file: Arc<dyn File>,
    pub copies_on_write: bool,
    /// The kernel reports a write-back error to one caller only, so syncs take turns.
    syncing: Mutex<()>,
    /// The offset and generation of the trailer, if one was written since the file was opened.
    trailer: Mutex<Option<(u64, u64)>>,
}

/// Segments written and not yet synced, each with the generation that a sync makes safe to record.
pub type Unsynced = BTreeMap<SegmentId, (Option<Arc<Segment>>, u64)>;

pub fn written_files(unsynced: &Unsynced) -> impl Iterator<Item = &Arc<Segment>> {
    unsynced.values().filter_map(|(own, _)| own.as_ref())
}

/// The segments that `generations` lists. Most follow each other.
fn ranges_of(generations: &Generations) -> RangeInclusiveSet<u64> {
    let mut ranges: Vec<(u64, u64)> = Vec::new();
    for (SegmentId(number), _) in generations.iter() {
        match ranges.last_mut() {
            Some((_, last)) if *last + 1 == number => *last = number,
            _ => ranges.push((number, number)),
        }
    }
    (ranges.into_iter().map(|(first, last)| first..=last)).collect()
}

#[derive(Default)]
struct SegmentsState {
    expected: Generations,
    /// Most recently used last.
    open: Vec<Arc<Segment>>,
    /// Whether a file was created since the directory was last synced.
    unsynced_names: bool,
    /// The files that should be there, as of the last look at the directory.
    present: RangeInclusiveSet<u64>,
    /// How many calls of `find_deleted` have been skipped since that look, and the version of the names then.
    listed: Option<(u64, Option<i128>)>,
    /// How many more calls the first look may be put off for.
    put_off_calls: usize,
    /// The segments found missing or out of date, each with whether `take_lost` has reported it. Each
    /// is reported once, or every attempt to heal it would trigger another.
    lost: BTreeMap<SegmentId, bool>,
    /// The files that are up to date, but whose header is damaged or cannot be read.
    bad_headers: BTreeSet<SegmentId>,
}

impl SegmentsState {
    fn lose(&mut self, id: SegmentId) {
        self.present.remove(id.0..=id.0);
        self.bad_headers.remove(&id);
        self.lost.entry(id).or_default();
    }

    /// Notes that the file is there and up to date.
    fn regain(&mut self, id: SegmentId) {
        if self.lost.get(&id) == Some(&true) {
            self.lost.remove(&id);
        }
        if !self.present.contains(&id.0) {
            self.present.insert(id.0..=id.0);
        }
    }

    fn count_present(&self) -> u64 {
        let ranges = self.present.iter();
        ranges.map(|own| own.end() - own.start() + 1).sum()
    }
}

pub struct Segments {
    state: Mutex<SegmentsState>,
    pub cx: Arc<Context>,
    locks: Locks,
    syncing_names: Mutex<()>,
}

impl Segments {
    pub fn new(cx: &Arc<Context>, expected: Generations) -> Segments {
        Segments {
            cx: cx.clone(),
            state: Mutex::new(SegmentsState {
                present: ranges_of(&expected),
                expected,
                ..SegmentsState::default()
            }),
            locks: Locks::new(),
            syncing_names: Mutex::new(()),
        }
    }

    /// Keeps a segment from being replaced or removed.
    pub fn read_lock(&self, id: SegmentId) -> RwLockReadGuard<'_, ()> {
        self.locks.file(id).read()
    }

    /// Hold this to read the cells of one group, until their updates have been added.
    pub fn group_read_lock(&self, group: GroupId) -> GroupReadGuard<'_> {
        let file = self.read_lock(self.cx.layout.segment_of(group));
        [file, self.locks.group(group).read()]
    }

    /// Hold this to change, replace or remove a segment.
    pub fn write_lock(&self, id: SegmentId) -> WriteGuard<'_> {
        let changes = self.locks.changes(id).lock();
        (self.locks.file(id).write(), changes)
    }

    /// Keeps all but the holder from changing a segment, and lets readers go on.
    pub fn fold_lock(&self, id: SegmentId) -> MutexGuard<'_, ()> {
        self.locks.changes(id).lock()
    }

    /// Hold this under `fold_lock` to change the cells of one group.
    pub fn group_write_lock(&self, group: GroupId) -> RwLockWriteGuard<'_, ()> {
        self.locks.group(group).write()
    }

    /// The file, whatever its generation.
    pub fn open(&self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        let mut state = self.state.lock();
        if let Some(place) = state.open.iter().rposition(|segment| segment.id == id) {
            state.open[place..].rotate_left(1);
            return Ok(state.open.last().cloned());
        }
        drop(state);
        let file = self.cx.files.open(&numbered(SEGMENT, id.0))?;
        Ok(file.map(|file| self.remember(id, file)))
    }

    fn remember(&self, id: SegmentId, file: Arc<dyn File>) -> Arc<Segment> {
        let segment = Arc::new(Segment {
            id,
            copies_on_write: file.copies_on_write(),
            file,
            syncing: Mutex::new(()),
            trailer: Mutex::new(None),
        });
        let open = &mut self.state.lock().open;
        open.retain(|other| other.id != id);
        if open.len() == MAX_OPEN_FILES {
            open.remove(0);
        }
        open.push(segment.clone());
        segment
    }

    /// Closes the file, so that its next use opens it by name again.
    pub fn forget(&self, id: SegmentId) {
        self.state.lock().open.retain(|segment| segment.id != id);
    }

    /// The file's generation. `None` if it is older than expected, or neither header nor trailer is intact.
    pub fn generation(&self, segment: &Segment) -> Result<Option<u64>> {
        let _header = self.locks.header(segment.id).read();
        let (id, expected) = (segment.id, self.expected(segment.id));
        // A bad sector can take seconds to fail, so a header that is known to be bad is not read again.
        if self.has_bad_header(id)
            && let Ok(Some(generation)) = self.generation_without_header(segment, true)
        {
            return Ok(Some(generation));
        }
        let header = self.read_header(segment, expected);
        let found = match header {
            Ok(Some(generation)) => Some(generation).filter(|own| *own >= expected),
            _ => match self.generation_without_header(segment, header.is_err()) {
                Ok(Some(generation)) => {
                    self.state.lock().bad_headers.insert(id);
                    Some(generation)
                }
                trailer => header.and(trailer).during("read a segment's header")?,
            },
        };
        if found.is_some() {
            self.state.lock().regain(id);
        }
        Ok(found)
    }

    /// A generation that the file is known to have reached, if that is the expected one or later.
    fn generation_without_header(
        &self,
        segment: &Segment,
        is_unreadable: bool,
    ) -> io::Result<Option<u64>> {
        let expected = self.expected(segment.id);
        if is_unreadable && expected <= FIRST_GENERATION {
            return Ok(Some(FIRST_GENERATION));
        }
        let Some((offset, true)) = self.trailer_place(segment) else {
            return Ok(None);
        };
        let found = self.read_trailer(segment, offset)?;
        Ok(found.filter(|generation| *generation >= expected))
    }

    /// The trailer's offset, and whether the file reaches that far. A file with no group has no trailer.
    fn trailer_place(&self, segment: &Segment) -> Option<(u64, bool)> {
        let length = segment.file.length().ok()?;
        let offset = self.cx.layout.end_of_groups(length);
        (offset > PAGE).then_some((offset, length == offset + PAGE))
    }

    /// Whether the header is in a bad sector, and the trailer cannot show that the file is up to date
    /// either.
    fn has_lost_generation(&self, segment: &Segment) -> bool {
        let is_bad = |offset| self.cx.files.is_bad_sector(&*segment.file, offset);
        let has_lost_trailer = || match self.generation_without_header(segment, true) {
            Ok(found) => found.is_none(),
            Err(_) => (self.trailer_place(segment)).is_some_and(|(offset, _)| is_bad(offset)),
        };
        is_bad(0) && has_lost_trailer()
    }

    pub fn has_bad_header(&self, id: SegmentId) -> bool {
        self.state.lock().bad_headers.contains(&id)
    }

    pub fn bad_headers(&self) -> BTreeSet<SegmentId> {
        self.state.lock().bad_headers.clone()
    }

    /// Rewrites a bad header, and brings the trailer up to date. The file is made longer for that
    /// only if the host `has_room`. Hold the write lock.
    pub fn refresh_header(&self, segment: &Segment, has_room: impl Fn() -> bool) -> Result<()> {
        // It may have been removed since it was written, and must not count as present again.
        if !self.state.lock().present.contains(&segment.id.0) {
            return Ok(());
        }
        let Ok(Some(generation)) = self.generation(segment) else {
            self.state.lock().bad_headers.remove(&segment.id);
            return Ok(());
        };
        if self.has_bad_header(segment.id) {
            self.write_header(segment, generation)?;
        }
        let place = (generation > FIRST_GENERATION).then(|| self.trailer_place(segment));
        let Some((offset, exists)) = place.flatten() else {
            return Ok(());
        };
        let (file, mut last) = (&*segment.file, segment.trailer.lock());
        let written = match exists {
            true if *last == Some((offset, generation)) => return Ok(()),
            true => Ok(()),
            // After a write past the end of a file, XFS would set aside much more than the page.
            false if has_room() => self.cx.files.allocate(file, offset..offset + PAGE),
            false => return Ok(()),
        }
        .and_then(|()| self.write_trailer(segment, offset, generation));
        match written.during("write a segment's trailer") {
            Err(BackendError::Full) => Ok(()),
            other => other.map(|()| *last = Some((offset, generation))),
        }
    }

    /// The segment files in the directory. Ascending.
    pub fn list(&self) -> Result<Vec<SegmentId>> {
        let numbers = self.cx.files.numbers(SEGMENT)?;
        Ok(numbers.into_iter().map(SegmentId).collect())
    }

    fn expected(&self, id: SegmentId) -> u64 {
        self.state.lock().expected.get(id).unwrap_or(0)
    }

    /// The segment with its generation, if it is linked and up to date.
    pub fn current(&self, id: SegmentId) -> Result<Option<(Arc<Segment>, u64)>> {
        let mut segment = self.open(id)?;
        if segment.as_ref().is_some_and(|open| !open.file.is_linked()) {
            self.cx.files.check_linked()?;
            self.forget(id);
            self.report_lost(id);
            segment = self.open(id)?;
        }
        let Some(segment) = segment else {
            let mut state = self.state.lock();
            if state.present.contains(&id.0) {
                state.lose(id);
            }
            return Ok(None);
        };
        let generation = match self.generation(&segment) {
            Err(error) if error.is_io() && self.has_lost_generation(&segment) => None,
            other => other?,
        };
        if generation.is_none() {
            self.report_lost(id);
        }
        Ok(generation.map(|generation| (segment, generation)))
    }

    /// Recreates a segment that is missing or out of date.
    pub fn create(&self, id: SegmentId, unsynced: &mut Unsynced) -> Result<Arc<Segment>> {
        // A new file, not a truncated one: after a crash no old cell may sit under a new header.
        let segment = self.remember(id, self.cx.files.replace(&numbered(SEGMENT, id.0))?);
        self.state.lock().unsynced_names = true;
        self.state.lock().regain(id);
        self.raise(id, Some((segment.clone(), 0)), TxnId(0), unsynced)?;
        Ok(segment)
    }

    /// Raises the generation, so that every copy of the segment but `current` is out of date. Call it
    /// after changing cells, so that any copy with the new header has the changes too.
    ///
    /// The high bits of a generation are the last transaction `folded`. A plain counter would repeat
    /// its values after the whole directory had been restored from an older copy.
    pub fn raise(
        &self,
        id: SegmentId,
        current: Option<(Arc<Segment>, u64)>,
        folded: TxnId,
        unsynced: &mut Unsynced,
    ) -> Result<()> {
        let _header = self.locks.header(id).write();
        let found = current.as_ref().map_or(0, |(_, generation)| *generation);
        let generation = (found.max(self.expected(id)).saturating_add(1))
            .max(folded.0.saturating_mul(GENERATIONS_PER_TXN));
        let segment = current.map(|(segment, _)| segment);
        if let Some(segment) = &segment {
            self.write_header(segment, generation)?;
        }
        self.state.lock().expected.raise(id, generation);
        unsynced.insert(id, (segment, generation));
        Ok(())
    }

    /// Makes the writes durable, and returns the generations that may now be recorded.
    pub fn sync(&self, unsynced: Unsynced) -> Result<BTreeMap<SegmentId, u64>> {
        for segment in written_files(&unsynced) {
            let _turn = segment.syncing.lock();
            self.cx.files.sync(&*segment.file, "a segment")?;
        }
        let _turn = self.syncing_names.lock();
        if std::mem::take(&mut self.state.lock().unsynced_names) {
            self.cx.files.sync_names()?;
        }
        self.cx.files.check()?;
        let generations = unsynced.into_iter().map(|(id, (_, number))| (id, number));
        let generations = BTreeMap::from_iter(generations);
        // After a crash a file may be newer than expected. Once its generation is recorded, a file that is
        // made in its place has to start above that, or the next mount would take it for an older copy.
        let written = generations.iter().filter(|(_, own)| **own > 0);
        self.state.lock().expected.raise_all(written);
        Ok(generations)
    }

    /// Fails if a file that holds unsynced writes is no longer the backend's.
    pub fn check_linked(&self, unsynced: &Unsynced) -> Result<()> {
        let mut segments = written_files(unsynced);
        let Some(gone) = segments.find(|segment| !segment.file.is_linked()) else {
            return Ok(());
        };
        self.cx.files.check_linked()?;
        let name = numbered(SEGMENT, gone.id.0);
        let cause = format!("{name} was deleted while it was being written");
        Err(BackendError::Io(cause))
    }

    pub fn remove(&self, id: SegmentId) -> Result<()> {
        self.forget(id);
        self.state.lock().present.remove(id.0..=id.0);
        self.state.lock().lost.remove(&id);
        self.state.lock().bad_headers.remove(&id);
        self.cx.files.remove(&numbered(SEGMENT, id.0))
    }

    pub fn report_lost(&self, id: SegmentId) {
        self.state.lock().lose(id);
    }

    /// Whether listing the directory takes long.
    pub fn are_many(&self) -> bool {
        self.state.lock().count_present() >= MANY_FILES as u64
    }

    pub fn have_been_listed(&self) -> bool {
        self.state.lock().listed.is_some()
    }

    /// Has `find_deleted` skip the next calls, or no longer. Returns whether it was going to skip any.
    pub fn put_off_listing(&self, is_put_off: bool) -> bool {
        let calls = if is_put_off { MAX_PUT_OFF_CALLS } else { 0 };
        std::mem::replace(&mut self.state.lock().put_off_calls, calls) > 0
    }

    /// Marks the segments whose files are gone as lost. A large directory is not listed on every call,
    /// and this returns whether it was.
    pub fn find_deleted(&self) -> Result<bool> {
        let version = self.cx.files.directory().names_version();
        let mut state = self.state.lock();
        if let Some(calls) = state.put_off_calls.checked_sub(1) {
            state.put_off_calls = calls;
            return Ok(false);
        }
        let files = state.count_present();
        if let Some((skips, listed)) = &mut state.listed {
            let files_per_skip = match version.is_some() && version == *listed {
                true => FILES_PER_QUIET_SKIP,
                false => FILES_PER_SKIP,
            };
            *skips += 1;
            if *skips <= files / files_per_skip {
                return Ok(false);
            }
            // The first call follows the opening, whose listing will do.
            self.cx.files.forget_listing();
        }
        state.listed = Some((0, version));
        let mut gone = Vec::from_iter(state.present.iter().cloned().flatten().map(SegmentId));
        drop(state);
        let mut listed = self.list()?.into_iter().peekable();
        gone.retain(|id| {
            while listed.next_if(|own| own < id).is_some() {}
            listed.peek() != Some(id)
        });
        let mut state = self.state.lock();
        gone.retain(|id| state.present.contains(&id.0));
        gone.into_iter().for_each(|id| state.lose(id));
        Ok(true)
    }

    /// Closes the open files that were deleted or replaced, and marks their segments as lost.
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
        let new = |(id, is_reported): (&SegmentId, &mut bool)| {
            (!std::mem::replace(is_reported, true)).then_some(*id)
        };
        lost.iter_mut().filter_map(new).collect()
    }

    /// Makes later reads of a segment reopen its file and bypass the host's cache.
    pub fn evict(&self, id: SegmentId) {
        let _guard = self.write_lock(id);
        self.forget(id);
        if let Ok(Some(segment)) = self.open(id) {
            segment.file.advise(Advice::Evict);
        }
    }

    /// Gives hints to the file that holds `group`, if there is one.
    pub fn with_file(&self, group: GroupId, advise: impl FnOnce(&dyn File)) {
        let id = self.cx.layout.segment_of(group);
        let _guard = self.read_lock(id);
        if let Ok(Some(segment)) = self.open(id) {
            advise(&*segment.file);
        }
    }

    /// The segments with some of `stripes` that exist, or may come back. Ascending.
    pub fn overlapping(&self, stripes: &Range<StripeId>) -> Result<Vec<SegmentId>> {
        let groups = self.cx.layout.groups_around(stripes);
        let expected = self.state.lock().expected.clone();
        let mut segments = BTreeSet::from_iter(expected.iter().map(|(id, _)| id));
        segments.extend(self.list()?);
        let overlaps = |id: &SegmentId| {
            let own = self.cx.layout.groups_of(*id);
            own.start < groups.end && groups.start < own.end
        };
        Ok(segments.into_iter().filter(overlaps).collect())
    }
}
