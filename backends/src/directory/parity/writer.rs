//! The bytes of a parity run, and writing one.
//!
//! Batches come first, each a list of records and then their payloads. The table at the end has
//! each batch's stripes and the checksum of its records, and the superblock has the table's.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use borsh::{BorshDeserialize, BorshSerialize};

use super::ParityRuns;
use crate::checksum::Checksum;
use crate::directory::files::{Context, PARITY, numbered};
use crate::directory::superblock::{Listed, Stripes};
use crate::disk::{Advice, File};
use crate::error::{During, Result};
use crate::{BackendError, Column, Geometry, PAGE_BYTES, TxnId, Update};

pub(super) const RECORD_BYTES: usize = 41;
/// A read of one stripe fetches the whole batch, and each batch takes 64 bytes of memory.
const MAX_BATCH_BYTES: u64 = 16 << 10;
/// The most that a table, or the records of a batch, may take.
pub(super) const MAX_LIST_BYTES: u64 = 16 << 20;
const WRITE_BYTES: usize = 1 << 20;

/// An update as in a frame, unless the backend owns its block. Its mask then names planes of the
/// backend's parity, and its payload is their change.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct RunRecord {
    pub txn: TxnId,
    pub update: Update,
    pub crc: u64,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct TableEntry {
    pub stripes: Stripes,
    pub records: u32,
    pub payload_bytes: u32,
    pub checksum: Checksum,
}

/// The length of a record's payload, unless its update makes no sense on `column`.
pub(super) fn payload_bytes(geometry: &Geometry, column: Column, update: &Update) -> Option<usize> {
    let code = geometry.code();
    if update.owner != column {
        return update.payload_bytes(geometry, column);
    }
    let bytes = update.mask.count_ones() as usize * code.plane_parity_bytes();
    (update.mask <= code.all_planes()).then_some(bytes)
}

/// A run that could not be read back is refused as on a full disk, so the fold updates its parity in place.
fn check_list(bytes: usize) -> Result<()> {
    (bytes as u64 <= MAX_LIST_BYTES)
        .then_some(())
        .ok_or(BackendError::Full)
}

pub struct ParityWriter<'a> {
    cx: &'a Context,
    number: u64,
    file: Arc<dyn File>,
    /// Counts the bytes that have reached the file.
    written_bytes: &'a AtomicU64,
    gives_way: &'a dyn Fn() -> bool,
    /// Finished batches that have not been written yet.
    unwritten: Vec<u8>,
    records: Vec<RunRecord>,
    payloads: Vec<u8>,
    table: Vec<TableEntry>,
}

impl<'a> ParityWriter<'a> {
    pub fn create(
        runs: &'a ParityRuns,
        number: u64,
        gives_way: &'a dyn Fn() -> bool,
    ) -> Result<ParityWriter<'a>> {
        let (cx, written_bytes) = (&*runs.cx, &runs.unlisted_bytes);
        written_bytes.store(0, Ordering::Relaxed);
        Ok(ParityWriter {
            file: cx.files.replace(&numbered(PARITY, number))?,
            cx,
            number,
            written_bytes,
            gives_way,
            unwritten: Vec::new(),
            records: Vec::new(),
            payloads: Vec::new(),
            table: Vec::new(),
        })
    }

    /// Updates come by stripe, and oldest first within one.
    pub fn push(&mut self, record: RunRecord, payload: &[u8]) -> Result<()> {
        let batch_bytes = MAX_BATCH_BYTES.min(self.cx.shape.log_bytes / 64);
        let is_new = |last: &RunRecord| last.update.stripe.id != record.update.stripe.id;
        if self.payloads.len() as u64 >= batch_bytes && self.records.last().is_some_and(is_new) {
            self.end_batch()?;
        }
        self.records.push(record);
        self.payloads.extend_from_slice(payload);
        Ok(())
    }

    fn end_batch(&mut self) -> Result<()> {
        check_list(self.records.len() * RECORD_BYTES)?;
        let start = self.unwritten.len();
        for record in &self.records {
            record
                .serialize(&mut self.unwritten)
                .during("encode parity")?;
        }
        self.table.push(TableEntry {
            stripes: Stripes::around(self.records.iter().map(|own| own.update.stripe.id)),
            records: self.records.len() as u32,
            payload_bytes: self.payloads.len() as u32,
            checksum: self.cx.hasher.checksum(&self.unwritten[start..]),
        });
        self.records.clear();
        self.unwritten.append(&mut self.payloads);
        if self.unwritten.len() < WRITE_BYTES {
            return Ok(());
        }
        // Write only whole pages: to append to a stored page, the host would have to read it.
        self.write_out(self.unwritten.len() / PAGE_BYTES * PAGE_BYTES)?;
        match (self.gives_way)() {
            true => self.sync(),
            false => Ok(()),
        }
    }

    fn sync(&self) -> Result<()> {
        self.cx.files.sync(&*self.file, "parity")
    }

    fn write_out(&mut self, length: usize) -> Result<()> {
        let (start, bytes) = (self.written(), length as u64);
        (self.file.write(start, &self.unwritten[..length])).during("write parity")?;
        self.written_bytes.store(start + bytes, Ordering::Relaxed);
        self.file.advise(Advice::WriteBack(start..start + bytes));
        self.unwritten.drain(..length);
        self.cx.files.advance();
        Ok(())
    }

    fn written(&self) -> u64 {
        self.written_bytes.load(Ordering::Relaxed)
    }

    /// Makes the run and its name durable. It must have an update.
    pub fn finish(mut self, through: TxnId) -> Result<Listed> {
        assert!(!self.records.is_empty(), "a parity run would be empty");
        self.end_batch()?;
        let bytes = self.written() + self.unwritten.len() as u64;
        let table = borsh::to_vec(&self.table).during("encode parity")?;
        check_list(table.len())?;
        self.unwritten.extend(&table);
        self.write_out(self.unwritten.len())?;
        self.sync()?;
        self.cx.files.sync_names()?;
        let (first, last) = (&self.table[0], &self.table[self.table.len() - 1]);
        Ok(Listed {
            number: self.number,
            through,
            bytes,
            table_bytes: table.len() as u32,
            table_checksum: self.cx.hasher.checksum(&table),
            unswept: Vec::from_iter([first.stripes.range.start..last.stripes.range.end]),
        })
    }
}
