//! A metadata run: an immutable, sorted file. The checkpoint is one series of them, and the journal several.
//!
//! Batches come first, then a table with each batch's first key, length and checksum. The
//! superblock holds the table's checksum, so a file that is not the expected one is damage.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::merge::Batches;
use crate::checksum::Checksum;
use crate::directory::files::{Context, METADATA, numbered};
use crate::directory::superblock::RunRef;
use crate::disk::{Advice, File};
use crate::error::{During, Result};
use crate::{BackendError, Change, Changes, ChangesBuilder, PAGE_BYTES};

const BATCH_BYTES: usize = 64 << 10;
/// A batch ends with the entry that fills it.
const MAX_BATCH_BYTES: u32 = 256 << 10;
/// Releases before 0.3 wrote runs of any size, so a larger table is read too, if the file is that long.
const USUAL_TABLE_BYTES: u32 = 64 << 20;
const PREFETCH_BYTES: u64 = 1 << 20;
/// A disk answers no read while it flushes, so a long run is synced in parts of this size.
const SYNC_BYTES: u64 = 4 << 20;

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct BatchRef {
    pub first_key: Vec<u8>,
    pub bytes: u32,
    pub checksum: Checksum,
}

/// No key of a run lies outside these.
#[derive(Clone)]
pub struct KeySpan {
    pub first: Vec<u8>,
    /// `None` if it is not known.
    pub last: Option<Vec<u8>>,
}

fn first_key(table: &[BatchRef]) -> Vec<u8> {
    (table.first()).map_or_else(Vec::new, |batch| batch.first_key.clone())
}

fn last_key(batch: &Changes) -> Option<Vec<u8>> {
    batch.iter().last().map(|(key, _)| key.to_vec())
}

/// A run with its table in memory. Any failure to read it is damage.
pub struct OpenRun {
    pub cx: Arc<Context>,
    pub run: RunRef,
    pub file: Arc<dyn File>,
    pub table: Vec<BatchRef>,
}

impl OpenRun {
    pub fn new(cx: &Arc<Context>, run: RunRef) -> Result<OpenRun> {
        let damaged = || BackendError::Damaged(run.name());
        let file = cx.files.open(&run.name()).ok().flatten();
        let (cx, file, table) = (cx.clone(), file.ok_or_else(damaged)?, Vec::new());
        let open = OpenRun {
            cx,
            run,
            file,
            table,
        };
        let end = run.bytes.saturating_add(run.table_bytes.into());
        let is_in_file = || open.file.length().is_ok_and(|length| length >= end);
        if run.table_bytes > USUAL_TABLE_BYTES && !is_in_file() {
            return Err(damaged());
        }
        let table = open.read_checked(run.bytes, run.table_bytes, run.table_checksum)?;
        let table = Vec::try_from_slice(&table).map_err(|_| damaged())?;
        Ok(OpenRun { table, ..open })
    }

    fn read_checked(&self, offset: u64, bytes: u32, checksum: Checksum) -> Result<Vec<u8>> {
        let mut buffer = vec![0; bytes as usize];
        let is_read = self.file.read(offset, &mut buffer).is_ok();
        match is_read && self.cx.hasher.checksum(&buffer) == checksum {
            true => Ok(buffer),
            false => Err(BackendError::Damaged(self.run.name())),
        }
    }

    pub fn batch(&self, offset: u64, batch: &BatchRef) -> Result<Changes> {
        let bytes = batch.bytes.min(MAX_BATCH_BYTES);
        Changes::parse(&self.read_checked(offset, bytes, batch.checksum)?)
    }

    pub fn entries_bytes(&self) -> u64 {
        self.table.iter().map(|own| u64::from(own.bytes)).sum()
    }

    /// Damage to the last batch is left for those who need that batch.
    pub fn span(&self) -> KeySpan {
        let read = |last: &BatchRef| self.batch(self.entries_bytes() - u64::from(last.bytes), last);
        KeySpan {
            first: first_key(&self.table),
            last: (self.table.last()).and_then(|last| last_key(&read(last).ok()?)),
        }
    }

    /// The batches that may hold keys from `from` on.
    pub fn batches(mut self, from: &[u8]) -> Batches {
        let table = std::mem::take(&mut self.table);
        let after = table.partition_point(|batch| batch.first_key.as_slice() <= from);
        let skipped = after.saturating_sub(1);
        let mut offset: u64 = table[..skipped].iter().map(|b| u64::from(b.bytes)).sum();
        let mut prefetched = offset;
        Box::new(table.into_iter().skip(skipped).map(move |batch| {
            if offset + PREFETCH_BYTES > prefetched {
                (self.file).advise(Advice::Prefetch(prefetched..prefetched + PREFETCH_BYTES));
                prefetched += PREFETCH_BYTES;
            }
            let changes = self.batch(offset, &batch)?;
            offset += u64::from(batch.bytes);
            Ok(changes)
        }))
    }
}

/// Writes a run. Entries must come in ascending key order.
pub struct RunWriter {
    cx: Arc<Context>,
    number: u64,
    file: Arc<dyn File>,
    batch: ChangesBuilder,
    pub table: Vec<BatchRef>,
    /// The size of the finished batches, and the last of them.
    pub bytes: u64,
    last_batch: Changes,
    /// The last partial page of the batches. To append to a page that it has already stored, the host
    /// would have to read it, and a bad sector would fail the write.
    unwritten: Vec<u8>,
}

impl RunWriter {
    pub fn create(cx: &Arc<Context>, number: u64) -> Result<RunWriter> {
        Ok(RunWriter {
            number,
            file: cx.files.replace(&numbered(METADATA, number))?,
            cx: cx.clone(),
            batch: ChangesBuilder::default(),
            table: Vec::new(),
            bytes: 0,
            last_batch: Changes::default(),
            unwritten: Vec::new(),
        })
    }

    pub fn push(&mut self, change: Change<'_>) -> Result<()> {
        self.batch.push(change);
        if self.batch.bytes() >= BATCH_BYTES {
            self.write_batch()?;
            self.cx.files.advance();
        }
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        self.cx.files.sync(&*self.file, "metadata")
    }

    fn unwritten_offset(&self) -> u64 {
        self.bytes - self.unwritten.len() as u64
    }

    fn write_batch(&mut self) -> Result<()> {
        let batch = self.batch.take();
        let Some((first_key, _)) = batch.iter().next() else {
            return Ok(());
        };
        let bytes = batch.as_bytes();
        let offset = self.unwritten_offset();
        self.unwritten.extend_from_slice(bytes);
        self.bytes += bytes.len() as u64;
        let whole_bytes = self.unwritten.len() / PAGE_BYTES * PAGE_BYTES;
        if whole_bytes > 0 {
            let pages = self.unwritten.drain(..whole_bytes);
            (self.file.write(offset, pages.as_slice())).during("write metadata")?;
        }
        if offset / SYNC_BYTES < self.unwritten_offset() / SYNC_BYTES {
            self.sync()?;
        }
        self.table.push(BatchRef {
            first_key: first_key.to_vec(),
            bytes: bytes.len() as u32,
            checksum: self.cx.hasher.checksum(bytes),
        });
        self.last_batch = batch;
        Ok(())
    }

    /// Makes the run and its name durable.
    pub fn finish(mut self) -> Result<(RunRef, KeySpan)> {
        self.write_batch()?;
        let table = borsh::to_vec(&self.table).during("encode metadata")?;
        let rest = [&self.unwritten[..], &table].concat();
        (self.file.write(self.unwritten_offset(), &rest)).during("write metadata")?;
        self.sync()?;
        self.cx.files.sync_names()?;
        let run = RunRef {
            number: self.number,
            bytes: self.bytes,
            table_bytes: table.len() as u32,
            table_checksum: self.cx.hasher.checksum(&table),
        };
        let (first, last) = (first_key(&self.table), last_key(&self.last_batch));
        Ok((run, KeySpan { first, last }))
    }
}
