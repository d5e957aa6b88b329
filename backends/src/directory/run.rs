//! A metadata run: an immutable, sorted file. The checkpoint is one, and the journal is several.
//!
//! Batches come first, then a table with each batch's first key, length and checksum. The
//! superblock holds the table's checksum, so a file that is not the expected one is damage.

mod cut;

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

pub(super) use self::cut::OpenRun;
use super::files::{Files, METADATA, numbered};
use super::merge::Source;
use crate::checksum::{Checksum, KeyedHasher};
use crate::disk::{Advice, File};
use crate::error::{During, Result};
use crate::{BackendError, Change, Changes, ChangesBuilder, PAGE_BYTES};

const BATCH_BYTES: usize = 64 << 10;
/// A batch ends with the entry that fills it.
const MAX_BATCH_BYTES: u32 = 256 << 10;
const MAX_TABLE_BYTES: u32 = 64 << 20;
const PREFETCH_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct RunRef {
    pub number: u64,
    /// The offset of the table: the length of the batches, or more if the run was cut.
    pub bytes: u64,
    table_bytes: u32,
    table_checksum: Checksum,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
struct BatchRef {
    first_key: Vec<u8>,
    bytes: u32,
    checksum: Checksum,
}

impl RunRef {
    pub fn name(&self) -> String {
        numbered(METADATA, self.number)
    }

    fn damaged(&self) -> BackendError {
        BackendError::Damaged(self.name())
    }

    /// Its file and its table. Any failure to read them is damage.
    fn table(&self, files: &Files, hasher: &KeyedHasher) -> Result<(Arc<dyn File>, Vec<BatchRef>)> {
        let file = files.open(&self.name()).ok().flatten();
        let file = file.ok_or_else(|| self.damaged())?;
        let bytes = self.table_bytes.min(MAX_TABLE_BYTES);
        let table = read_checked(&*file, hasher, self.bytes, bytes, self.table_checksum);
        let table = table.and_then(|table| Vec::try_from_slice(&table).ok());
        Ok((file, table.ok_or_else(|| self.damaged())?))
    }

    fn batch(
        &self,
        file: &dyn File,
        hasher: &KeyedHasher,
        offset: u64,
        batch: &BatchRef,
    ) -> Result<Changes> {
        let bytes = batch.bytes.min(MAX_BATCH_BYTES);
        let bytes = read_checked(file, hasher, offset, bytes, batch.checksum);
        Changes::parse(&bytes.ok_or_else(|| self.damaged())?)
    }

    /// The batches that may hold keys from `from` on. Any failure to read them is damage.
    pub fn open(self, files: &Files, hasher: Arc<KeyedHasher>, from: &[u8]) -> Result<Source> {
        let (file, table) = self.table(files, &hasher)?;
        let after = table.partition_point(|batch| batch.first_key.as_slice() <= from);
        let skipped = after.saturating_sub(1);
        let mut offset: u64 = table[..skipped].iter().map(|b| u64::from(b.bytes)).sum();
        let mut prefetched = offset;
        Ok(Box::new(table.into_iter().skip(skipped).map(
            move |batch| {
                if offset + PREFETCH_BYTES > prefetched {
                    file.advise(Advice::Prefetch(prefetched..prefetched + PREFETCH_BYTES));
                    prefetched += PREFETCH_BYTES;
                }
                let changes = self.batch(&*file, &hasher, offset, &batch)?;
                offset += u64::from(batch.bytes);
                Ok(changes)
            },
        )))
    }
}

pub(super) fn total_bytes(runs: &[RunRef]) -> u64 {
    (runs.iter()).fold(0, |sum, run| run.bytes.saturating_add(sum))
}

fn read_checked(
    file: &dyn File,
    hasher: &KeyedHasher,
    offset: u64,
    bytes: u32,
    checksum: Checksum,
) -> Option<Vec<u8>> {
    let mut buffer = vec![0; bytes as usize];
    let intact = file.read(offset, &mut buffer).is_ok() && hasher.checksum(&buffer) == checksum;
    intact.then_some(buffer)
}

/// Writes a run. Entries must come in ascending key order.
pub(super) struct RunWriter {
    number: u64,
    file: Arc<dyn File>,
    hasher: Arc<KeyedHasher>,
    batch: ChangesBuilder,
    table: Vec<BatchRef>,
    bytes: u64,
    /// The end of the batches, kept back until its page is full. To add to a page that it has stored,
    /// the host would have to read it, and a bad sector would fail the write.
    unwritten: Vec<u8>,
}

impl RunWriter {
    pub fn create(files: &Files, hasher: Arc<KeyedHasher>, number: u64) -> Result<RunWriter> {
        Ok(RunWriter {
            number,
            file: files.replace(&numbered(METADATA, number))?,
            hasher,
            batch: ChangesBuilder::default(),
            table: Vec::new(),
            bytes: 0,
            unwritten: Vec::new(),
        })
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn push(&mut self, files: &Files, change: Change<'_>) -> Result<()> {
        self.batch.push(change);
        if self.batch.bytes() >= BATCH_BYTES {
            self.write_batch()?;
            files.advance();
        }
        Ok(())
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
        self.table.push(BatchRef {
            first_key: first_key.to_vec(),
            bytes: bytes.len() as u32,
            checksum: self.hasher.checksum(bytes),
        });
        Ok(())
    }

    /// Makes the run and its name durable.
    pub fn finish(mut self, files: &Files) -> Result<RunRef> {
        self.write_batch()?;
        let table = borsh::to_vec(&self.table).during("encode metadata")?;
        let rest = [&self.unwritten[..], &table].concat();
        (self.file.write(self.unwritten_offset(), &rest)).during("write metadata")?;
        files.sync(&*self.file, "metadata")?;
        files.sync_names()?;
        Ok(RunRef {
            number: self.number,
            bytes: self.bytes,
            table_bytes: table.len() as u32,
            table_checksum: self.hasher.checksum(&table),
        })
    }
}
