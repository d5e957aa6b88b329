//! One parity run: finding its updates, and returning the space of those that are swept.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use borsh::BorshDeserialize;
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::writer::{MAX_LIST_BYTES, RECORD_BYTES, RunRecord, TableEntry, payload_bytes};
use super::{Gap, RunBacklog};
use crate::StripeId;
use crate::checksum::Checksum;
use crate::directory::files::{Context, PARITY, numbered};
use crate::directory::log::{Logged, Payload, read_run};
use crate::directory::segments::Flaw;
use crate::directory::superblock::{Listed, MAX_UNSWEPT_RANGES, Stripes};
use crate::disk::{Advice, File};
use crate::geometry::PAGE;

/// A read within this distance of the last one counts as sequential.
const NEAR_BYTES: u64 = 64 << 10;
/// The readahead begins at the first and doubles up to the second, since each step of it takes a seek away from
/// the segment that is being read.
const READ_AHEAD_BYTES: (u64, u64) = (512 << 10, 4 << 20);
/// A window can last for seconds, in which the host may drop it. So it is asked for again at one read in this many.
const REFRESH_READS: u64 = 8;

type RunResult<T> = Result<T, Flaw>;

pub struct Run {
    cx: Arc<Context>,
    pub listed: Listed,
    /// Opened at its first use. A failure is not cached, since it may be transient.
    file: Mutex<Option<Arc<RunFile>>>,
    held_bytes: AtomicU64,
    was_measured: AtomicBool,
    /// The parts of the file whose space has been returned.
    freed: Mutex<RangeSet<u64>>,
    /// The offsets of the damaged parts that have been reported. Healing reads them again, and would
    /// never end if that reported them again.
    reported: Mutex<BTreeSet<u64>>,
}

pub struct RunFile {
    file: Arc<dyn File>,
    /// Each with its offset.
    batches: Vec<(u64, TableEntry)>,
    fetched: Mutex<RunReadAhead>,
}

/// The range last read, and the readahead for it.
#[derive(Default)]
struct RunReadAhead {
    last: Range<u64>,
    end: u64,
    window_bytes: u64,
    reads: u64,
}

impl RunReadAhead {
    /// Notes a read, and returns what is worth fetching.
    fn advance(&mut self, wanted: Range<u64>) -> Range<u64> {
        let last = std::mem::replace(&mut self.last, wanted.clone());
        if wanted.start + NEAR_BYTES < last.start || wanted.start > last.end + NEAR_BYTES {
            (self.end, self.window_bytes) = (wanted.end, 0);
            return wanted;
        }
        if wanted.end + self.window_bytes / 2 < self.end {
            self.reads += 1;
            let is_due = self.reads.is_multiple_of(REFRESH_READS);
            return if is_due { wanted.start..self.end } else { 0..0 };
        }
        self.window_bytes = (2 * self.window_bytes).clamp(READ_AHEAD_BYTES.0, READ_AHEAD_BYTES.1);
        let start = wanted.start.max(self.end);
        self.end = wanted.end + self.window_bytes;
        start..self.end
    }
}

fn place((offset, batch): &(u64, TableEntry)) -> Range<u64> {
    let records_bytes = u64::from(batch.records) * RECORD_BYTES as u64;
    *offset..offset + records_bytes + u64::from(batch.payload_bytes)
}

fn read_list(
    cx: &Context,
    file: &dyn File,
    (offset, bytes): (u64, u64),
    checksum: Checksum,
) -> RunResult<Vec<u8>> {
    let mut buffer = vec![0; bytes.min(MAX_LIST_BYTES) as usize];
    read_run(file, offset, &mut buffer)?;
    let is_intact = cx.hasher.checksum(&buffer) == checksum;
    is_intact.then_some(buffer).ok_or(Flaw::Damaged)
}

impl RunFile {
    fn open(cx: &Context, listed: &Listed) -> RunResult<RunFile> {
        let opened = cx.files.open(&numbered(PARITY, listed.number));
        let file = opened.or(Err(Flaw::Unreadable))?.ok_or(Flaw::Damaged)?;
        let table = (listed.bytes, listed.table_bytes.into());
        let table = read_list(cx, &*file, table, listed.table_checksum)?;
        let table = Vec::<TableEntry>::try_from_slice(&table).or(Err(Flaw::Damaged))?;
        let (mut batches, mut offset) = (Vec::with_capacity(table.len()), 0);
        let mut last_end = StripeId(0);
        for batch in table {
            let Range { start, end } = batch.stripes.range;
            batches.push((offset, batch));
            offset = place(&batches[batches.len() - 1]).end;
            if start < last_end || end <= start || offset > listed.bytes {
                return Err(Flaw::Damaged);
            }
            last_end = end;
        }
        Ok(RunFile {
            file,
            batches,
            fetched: Mutex::default(),
        })
    }

    /// The batches that may hold updates to `wanted`.
    fn batches_for(&self, wanted: &Stripes) -> impl Iterator<Item = &(u64, TableEntry)> {
        let Range { start, end } = wanted.range;
        let first = (self.batches).partition_point(|(_, batch)| batch.stripes.range.end <= start);
        (self.batches[first..].iter())
            .take_while(move |(_, batch)| batch.stripes.range.start < end)
            .filter(|(_, batch)| batch.stripes.common(wanted).is_some())
    }

    /// Reads ahead, since the kernel's readahead is off and a rebuild reads a little of each run at a time.
    fn prefetch(&self, wanted: Range<u64>) {
        let range = self.fetched.lock().advance(wanted);
        if !range.is_empty() {
            self.file.advise(Advice::Prefetch(range));
        }
    }

    fn updates(
        &self,
        cx: &Context,
        listed: &Listed,
        located @ (offset, batch): &(u64, TableEntry),
    ) -> RunResult<Vec<(RunRecord, u64, usize)>> {
        let records = (*offset, u64::from(batch.records) * RECORD_BYTES as u64);
        let mut offset = records.0 + records.1;
        let records = read_list(cx, &*self.file, records, batch.checksum)?;
        let parse = |bytes| {
            let record = RunRecord::try_from_slice(bytes).ok()?;
            let bytes = payload_bytes(&cx.geometry, cx.column, &record.update)?;
            let start = offset;
            offset += bytes as u64;
            let fits = batch.stripes.contains(record.update.stripe.id)
                && record.txn <= listed.through
                && offset <= place(located).end;
            fits.then_some((record, start, bytes))
        };
        let records = records.chunks(RECORD_BYTES).map(parse);
        records.collect::<Option<_>>().ok_or(Flaw::Damaged)
    }
}

impl Run {
    pub fn new(cx: &Arc<Context>, listed: Listed) -> Run {
        Run {
            cx: cx.clone(),
            held_bytes: AtomicU64::new(listed.file_bytes().next_multiple_of(PAGE)),
            listed,
            file: Mutex::default(),
            was_measured: AtomicBool::new(false),
            freed: Mutex::default(),
            reported: Mutex::default(),
        }
    }

    pub fn held_bytes(&self) -> u64 {
        self.held_bytes.load(Ordering::Relaxed)
    }

    fn open(&self) -> RunResult<Arc<RunFile>> {
        if let Some(file) = self.file.lock().clone() {
            return Ok(file);
        }
        let file = Arc::new(RunFile::open(&self.cx, &self.listed)?);
        *self.file.lock() = Some(file.clone());
        Ok(file)
    }

    fn unswept_batches<'a>(
        &'a self,
        file: &'a RunFile,
        wanted: &'a Stripes,
    ) -> impl Iterator<Item = &'a (u64, TableEntry)> {
        let is_unswept = |batch: &TableEntry| {
            (batch.stripes.common(wanted)).is_some_and(|common| self.listed.meets(&common))
        };
        (file.batches_for(wanted)).filter(move |(_, batch)| is_unswept(batch))
    }

    /// Opens the run, and starts reading what `collect` will need.
    pub fn prefetch(&self, wanted: &Stripes) -> RunResult<Arc<RunFile>> {
        let file = self.open()?;
        let places = self.unswept_batches(&file, wanted).map(place);
        if let Some(range) = places.reduce(|all, next| all.start..next.end) {
            file.prefetch(range);
        }
        Ok(file)
    }

    /// Adds the run's updates for the `wanted` stripes to the backlog, and a gap for each part it
    /// cannot read.
    pub fn collect(
        &self,
        file: RunResult<Arc<RunFile>>,
        wanted: &Stripes,
        backlog: &mut RunBacklog,
        advance: &impl Fn(),
    ) {
        let file = match file {
            Ok(file) => file,
            Err(flaw) => {
                let all = Stripes::all(self.listed.span());
                return self.add_gap(backlog, (self.listed.bytes, &all), flaw);
            }
        };
        for located @ (offset, batch) in self.unswept_batches(&file, wanted) {
            let records = file.updates(&self.cx, &self.listed, located);
            backlog.disk_bytes += u64::from(batch.records) * RECORD_BYTES as u64;
            advance();
            let records = records.unwrap_or_else(|flaw| {
                self.add_gap(backlog, (*offset, &batch.stripes), flaw);
                Vec::new()
            });
            for (RunRecord { txn, update, crc }, offset, bytes) in records {
                let id = update.stripe.id;
                if wanted.contains(id) && self.listed.unswept.iter().any(|own| own.contains(&id)) {
                    let (file, bytes) = (file.file.clone(), bytes as u32);
                    backlog.updates.entry(id).or_default().push(Logged {
                        txn,
                        update,
                        payload: Payload::InRun {
                            file,
                            offset,
                            bytes,
                        },
                        crc,
                    });
                }
            }
        }
    }

    fn add_gap(&self, backlog: &mut RunBacklog, (offset, stripes): (u64, &Stripes), flaw: Flaw) {
        let is_new = flaw == Flaw::Damaged && self.reported.lock().insert(offset);
        for stripes in self.listed.unswept_of(stripes) {
            (backlog.new_damage).extend(is_new.then(|| stripes.range.clone()));
            backlog.gaps.push(Gap {
                stripes,
                through: self.listed.through,
                flaw,
            });
        }
    }

    /// The ends and sizes of its unswept batches from `start` on, up to about `bytes` of them.
    pub fn sizes_from(&self, start: StripeId, bytes: u64) -> Option<Vec<(StripeId, u64)>> {
        let wanted = Stripes::all(start..self.listed.span().end);
        if !self.listed.meets(&wanted) {
            return Some(Vec::new());
        }
        let (file, mut sum) = (self.open().ok()?, 0);
        let sizes = self.unswept_batches(&file, &wanted).map(|located| {
            let Range { start, end } = place(located);
            (located.1.stripes.range.end, end - start)
        });
        let fits = |(_, size): &(_, u64)| {
            sum += size;
            sum - size < bytes
        };
        Some(sizes.take_while(fits).collect())
    }

    /// What is left of it once `stripes` have been swept, all but the `missed` among them.
    pub fn after_sweep(&self, stripes: &Range<StripeId>, missed: &[StripeId]) -> Option<Listed> {
        let file = self.open().ok();
        let may_hold = |range: &Range<StripeId>, wanted: Stripes| {
            self.listed.meets(&Stripes::all(range.clone()))
                && (file.as_ref()).is_none_or(|file| file.batches_for(&wanted).next().is_some())
        };
        let mut unswept = RangeSet::from_iter(self.listed.unswept.iter().cloned());
        unswept.remove(stripes.clone());
        let missed = missed.iter().map(|id| Stripes::around([*id]));
        let missed = missed.filter(|one| may_hold(&one.range, one.clone()));
        unswept.extend(missed.map(|one| one.range));
        let mut unswept = Vec::from_iter(unswept);
        unswept.retain(|range| may_hold(range, Stripes::all(range.clone())));
        if unswept.len() > MAX_UNSWEPT_RANGES {
            return Some(self.listed.clone());
        }
        let listed = self.listed.clone();
        (!unswept.is_empty()).then_some(Listed { unswept, ..listed })
    }

    /// Punches out the swept batches. If the host cannot, their space is freed when the file is removed.
    pub fn free_swept(&self) {
        let Ok(file) = self.open() else { return };
        let mut needed = RangeSet::new();
        for range in &self.listed.unswept {
            let wanted = Stripes::all(range.clone());
            let places = file.batches_for(&wanted).map(place);
            let all = places.reduce(|all, next| all.start..next.end);
            let pages = all.map(|all| all.start / PAGE * PAGE..all.end.next_multiple_of(PAGE));
            needed.extend(pages.filter(|pages| !pages.is_empty()));
        }
        let mut freed = self.freed.lock();
        needed.extend(freed.iter().cloned());
        for range in Vec::from_iter(needed.gaps(&(0..self.listed.bytes / PAGE * PAGE))) {
            if file.file.punch(range.clone()).is_err() {
                return;
            }
            let rest = self.held_bytes().saturating_sub(range.end - range.start);
            self.held_bytes.store(rest, Ordering::Relaxed);
            freed.insert(range);
        }
    }

    /// Whether the file is too short. One that is not open is looked at only once, since its disk
    /// may be failing, or asleep.
    pub fn is_cut(&self) -> bool {
        let mut file = self.file.lock().as_ref().map(|own| own.file.clone());
        if file.is_none() && !self.was_measured.swap(true, Ordering::Relaxed) {
            let opened = self.cx.files.open(&numbered(PARITY, self.listed.number));
            self.cx.files.advance();
            file = opened.ok().flatten();
        }
        let length = file.and_then(|file| file.length().ok());
        length.is_some_and(|bytes| bytes < self.listed.file_bytes())
    }

    /// Closes the file. Only the first call returns the unswept stripes, so that they are reported once.
    pub fn note_deleted(&self) -> Vec<Range<StripeId>> {
        *self.file.lock() = None;
        self.held_bytes.store(0, Ordering::Relaxed);
        match self.reported.lock().insert(self.listed.bytes) {
            true => self.listed.unswept.clone(),
            false => Vec::new(),
        }
    }

    pub fn evict(&self) {
        *self.file.lock() = None;
        self.cx.files.evict(&numbered(PARITY, self.listed.number));
    }
}
