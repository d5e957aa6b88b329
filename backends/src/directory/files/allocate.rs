//! Allocating host space in a file, by writing zeros if the host has no `fallocate`.

use std::io;
use std::ops::Range;

use super::Files;
use crate::PAGE_BYTES;
use crate::disk::File;

const CHUNK_BYTES: u64 = 1 << 20;

/// `range` in pieces that are small enough to hold in memory, each as its offset and length.
pub fn chunks(range: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    let end = range.end;
    (range.step_by(CHUNK_BYTES as usize)).map(move |at| (at, CHUNK_BYTES.min(end - at) as usize))
}

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |all, byte| all | byte) == 0
}

/// Writes those pages of `bytes` that are `wanted`, in as few calls as can be.
pub fn write_pages(
    file: &dyn File,
    mut offset: u64,
    mut bytes: &[u8],
    wanted: impl Fn(&[u8]) -> bool,
) -> io::Result<()> {
    let choices: Vec<_> = bytes.chunks(PAGE_BYTES).map(wanted).collect();
    for alike in choices.chunk_by(|left, right| left == right) {
        let run;
        (run, bytes) = bytes.split_at(bytes.len().min(alike.len() * PAGE_BYTES));
        if alike[0] {
            file.write(offset, run)?;
        }
        offset += run.len() as u64;
    }
    Ok(())
}

impl Files {
    /// Allocates host space for `range`, changing no byte. Nothing else may write to the file meanwhile.
    pub fn allocate(&self, file: &dyn File, range: Range<u64>) -> io::Result<()> {
        let allocated = file.allocate(range.clone());
        self.advance();
        match allocated {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {}
            other => return other,
        }
        let end_of_file = file.length()?.clamp(range.start, range.end);
        if !file.is_allocated(range.start..end_of_file) {
            for (offset, length) in chunks(range.start..end_of_file) {
                let mut bytes = vec![0; length];
                // An unreadable range is not a hole, and must not fail the repair that will overwrite it.
                if file.read(offset, &mut bytes).is_ok() {
                    write_pages(file, offset, &bytes, is_zero)?;
                }
                self.advance();
            }
        }
        for (offset, length) in chunks(end_of_file..range.end) {
            file.write(offset, &vec![0; length])?;
            self.advance();
        }
        Ok(())
    }
}
