//! Cutting entries off the end of a run, with no copy of the rest.
//!
//! The entries stay where they are, and a new table leaves some out. It is first written past the end of
//! the file, since the old one is still in use. Once a superblock lists it, it can move down to the
//! entries that are left, and the file can be shortened.

use super::run::OpenRun;
use crate::PAGE_BYTES;
use crate::directory::superblock::RunRef;
use crate::error::{During, Result};
use crate::geometry::PAGE;

impl OpenRun {
    /// Takes the last entry out of the table in memory, and those before it up to `bytes` in all.
    /// Returns the least of their keys.
    pub fn cut(&mut self, bytes: u64) -> Result<Vec<u8>> {
        let (mut end, mut key) = (self.entries_bytes(), None);
        let wanted_end = end.saturating_sub(bytes);
        while let Some(mut last) = self.table.pop() {
            end -= u64::from(last.bytes);
            if end < wanted_end {
                let batch = self.batch(end, &last)?;
                let mut kept = 0;
                while let Some(((own, _), next)) = batch.entry_at(kept) {
                    let is_last = key.is_none() && next == batch.as_bytes().len();
                    if is_last || end + kept as u64 >= wanted_end {
                        key = Some(own.to_vec());
                        break;
                    }
                    kept = next;
                }
                if kept > 0 {
                    last.bytes = kept as u32;
                    last.checksum = self.cx.hasher.checksum(&batch.as_bytes()[..kept]);
                    self.table.push(last);
                    break;
                }
            }
            key = Some(last.first_key);
        }
        Ok(key.unwrap_or_default())
    }

    /// Writes the table after everything that the stored run uses. Returns the run with it, or `None`
    /// if it is empty.
    pub fn append_table(&self) -> Result<Option<RunRef>> {
        let offset = end_of(&self.run).next_multiple_of(PAGE);
        (!self.table.is_empty())
            .then(|| self.write_table(offset))
            .transpose()
    }

    /// Copies the table down to the end of the entries, unless that would overlap it. Returns the run
    /// with the copy.
    pub fn lower_table(&self) -> Result<Option<RunRef>> {
        // Writing a part of a page could tear the entries in it.
        let offset = self.entries_bytes().next_multiple_of(PAGE);
        let end = (offset + u64::from(self.run.table_bytes)).next_multiple_of(PAGE);
        (end <= self.run.bytes)
            .then(|| self.write_table(offset))
            .transpose()
    }

    fn write_table(&self, offset: u64) -> Result<RunRef> {
        let mut table = borsh::to_vec(&self.table).during("encode metadata")?;
        let run = RunRef {
            number: self.run.number,
            bytes: offset,
            table_bytes: table.len() as u32,
            table_checksum: self.cx.hasher.checksum(&table),
        };
        table.resize(table.len().next_multiple_of(PAGE_BYTES), 0);
        self.file.write(offset, &table).during("write metadata")?;
        self.cx.files.sync(&*self.file, "metadata").map(|()| run)
    }

    /// Truncates the file after the table of `listed`, which is this run as the superblock has it.
    pub fn shorten(&self, listed: &RunRef) -> Result<()> {
        let end = end_of(listed).next_multiple_of(PAGE);
        match self.file.length().is_ok_and(|length| length > end) {
            true => self.file.set_length(end).during("shorten metadata"),
            false => Ok(()),
        }
    }
}

fn end_of(run: &RunRef) -> u64 {
    run.bytes + u64::from(run.table_bytes)
}
