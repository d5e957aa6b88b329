//! Gathering a stream's frames into large writes, with points to resume from among them.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::backup::error::{BackupError, Result};
use crate::backup::items::{Item, Progress};
use crate::backup::stream::{DATA_BYTES, Encoder};

/// Less than this is gathered, and more is written as it is.
const BATCH_BYTES: usize = 256 << 10;
/// The least distance between two points to resume from.
const RESUME_BYTES: u64 = 64 << 10;
/// How often the output is asked whether to go on, while there is nothing to write.
const PULSE: Duration = Duration::from_millis(200);

/// Where a stream goes.
pub trait Output {
    /// Takes the next bytes, which may be none, and returns whether to go on.
    fn write(&mut self, bytes: &[u8]) -> bool;

    /// Is told of each file that is left out because it is damaged. The path is relative to what is sent.
    fn skipped(&mut self, path: &Path);
}

pub(super) struct Sink<'a> {
    pub output: &'a mut dyn Output,
    encoder: Encoder,
    is_resumable: bool,
    written_bytes: u64,
    /// The length of the stream at the last point to resume from.
    reached_bytes: u64,
    last_write: Instant,
}

impl<'a> Sink<'a> {
    pub fn new(output: &'a mut dyn Output, is_resumable: bool) -> Self {
        Self {
            output,
            encoder: Encoder::new(),
            is_resumable,
            written_bytes: 0,
            reached_bytes: 0,
            last_write: Instant::now(),
        }
    }

    pub fn put(&mut self, item: &Item) -> Result<()> {
        self.encoder.put(item, &[]);
        self.pulse()
    }

    pub fn put_data(&mut self, mut offset: u64, data: &[u8]) -> Result<()> {
        for part in data.chunks(DATA_BYTES) {
            if part.len() < BATCH_BYTES {
                self.encoder.put(&Item::Data { offset }, part);
            } else {
                let end = self.encoder.begin(&Item::Data { offset }, part);
                self.flush()?;
                self.write(part)?;
                self.encoder.pending.extend(end);
            }
            offset += part.len() as u64;
        }
        self.pulse()
    }

    /// Puts a point to resume from into the stream, unless the last is less than `RESUME_BYTES` back.
    pub fn reach(&mut self, progress: Progress) -> Result<()> {
        let length = self.written_bytes + self.encoder.pending.len() as u64;
        if self.is_resumable && length >= self.reached_bytes + RESUME_BYTES {
            self.reached_bytes = length;
            self.encoder.put(&Item::Reached(progress), &[]);
        }
        self.pulse()
    }

    /// Writes what has gathered, if that is much or has waited long.
    pub fn pulse(&mut self) -> Result<()> {
        match self.encoder.pending.len() >= BATCH_BYTES || self.last_write.elapsed() >= PULSE {
            true => self.flush(),
            false => Ok(()),
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        let pending = std::mem::take(&mut self.encoder.pending);
        self.write(&pending)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let goes_on = self.output.write(bytes);
        (self.written_bytes, self.last_write) =
            (self.written_bytes + bytes.len() as u64, Instant::now());
        goes_on.then_some(()).ok_or(BackupError::CalledOff)
    }
}
