//! The log file: a ring of frames, each checksummed together with its predecessor's checksum.
//!
//! Offsets count all bytes ever appended. A frame from an earlier lap of the ring, or a dropped one, is
//! never replayed, since it names another predecessor's checksum.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use borsh::BorshDeserialize;
use parking_lot::RwLock;

use crate::checksum::Checksum;
use crate::directory::files::{Context, LOG, is_read_error};
use crate::directory::superblock::LogPoint;
use crate::disk::{Advice, File};
use crate::error::{During, Result, require};
use crate::{BackendError, EpochId, Frame, PAGE_BYTES, TxnId};

/// The checksum, the predecessor's checksum, and the length of the body.
const HEADER_BYTES: usize = 16 + 16 + 4;
/// A sync costs less on bytes that were written before, so zeros are written ahead of small frames.
const ZERO_AHEAD_BYTES: u64 = 1 << 20;
const SMALL_FRAME_BYTES: usize = 64 << 10;
const REPLAY_PREFETCH_BYTES: u64 = 2 << 20;

/// Where a frame lies.
#[derive(Clone, Copy)]
pub struct Stored {
    pub payload_offset: u64,
    pub end: LogPoint,
}

pub struct Ring {
    cx: Arc<Context>,
    file: RwLock<Option<Arc<dyn File>>>,
    bytes: u64,
    zeroed: AtomicU64,
    /// Whether frames take host space only as they are written.
    pub(super) is_lent: AtomicBool,
    /// Frames that are held in memory only, by offset.
    previews: RwLock<BTreeMap<u64, Vec<u8>>>,
}

impl Ring {
    /// A missing log reads as an empty one; the superblock then shows that commits are missing.
    pub fn open(cx: &Arc<Context>, is_lent: bool) -> Result<Ring> {
        let log = Ring {
            cx: cx.clone(),
            file: RwLock::default(),
            bytes: cx.shape.log_bytes,
            zeroed: AtomicU64::new(0),
            is_lent: AtomicBool::new(is_lent),
            previews: RwLock::default(),
        };
        if let Some(file) = cx.files.open(LOG)? {
            file.advise(Advice::Evict);
            log.adopt(file);
        }
        Ok(log)
    }

    fn adopt(&self, file: Arc<dyn File>) {
        self.cx.files.watch_log(file.clone());
        *self.file.write() = Some(file);
    }

    /// Switches to the copy that has taken the file's name.
    pub fn reopen(&self) -> Result<()> {
        self.adopt(self.cx.files.open(LOG)?.ok_or(BackendError::Missing)?);
        Ok(())
    }

    pub fn copies_on_write(&self) -> bool {
        self.file().is_ok_and(|file| file.copies_on_write())
    }

    /// Punches out all but the `unfolded` offsets. The next `activate` allocates them again.
    pub fn punch_spent(&self, unfolded: Range<u64>) -> Result<()> {
        let file = self.file()?;
        let lap_end = unfolded.end.max(unfolded.start + self.bytes);
        let mut spent = self.places(unfolded.end..lap_end).into_iter();
        spent.try_for_each(|place| file.punch(place).during("free a part of the log"))
    }

    pub fn check_writable(&self) -> Result<()> {
        let is_real = self.previews.read().is_empty();
        require(is_real, "a backend that previews frames cannot be written")
    }

    /// Creates and allocates the file if need be, and syncs it. No append may be under way.
    pub fn activate(&self) -> Result<()> {
        if self.file().is_err() {
            self.adopt(self.cx.files.replace(LOG)?);
        }
        let file = &*self.file()?;
        if !self.is_lent.load(Ordering::Relaxed) {
            match self.cx.files.allocate(file, 0..self.bytes) {
                // The file could only be opened for reading.
                Err(error) if error.raw_os_error() == Some(libc::EBADF) => Err(BackendError::Io(
                    "its disk is read-only, or its files may not be written".to_owned(),
                )),
                other => other.during("allocate the log"),
            }?;
        }
        self.cx.files.sync(file, "the log")
    }

    fn file(&self) -> Result<Arc<dyn File>> {
        self.file.read().clone().ok_or(BackendError::Missing)
    }

    /// The one or two pieces of the ring that hold `bytes` from `offset` on.
    fn pieces(&self, offset: u64, bytes: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
        let start = offset % self.bytes;
        let first = bytes.min((self.bytes - start) as usize);
        [(start, 0..first), (0, first..bytes)]
            .into_iter()
            .filter(|(_, range)| !range.is_empty())
    }

    /// Makes reads from `offset` on find `bytes`. Previews never outgrow the log.
    pub fn preview(&self, offset: u64, bytes: Vec<u8>) -> Result<()> {
        let mut previews = self.previews.write();
        previews.split_off(&offset);
        let earlier_bytes: usize = previews.values().map(Vec::len).sum();
        let fits = (earlier_bytes + bytes.len()) as u64 <= self.bytes;
        require(fits, "a frame does not fit in the log")?;
        previews.insert(offset, bytes);
        Ok(())
    }

    /// `Io` if the disk fails the read, and another error if the bytes are not there.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if let Some((start, frame)) = self.previews.read().range(..=offset).next_back() {
            let mut rest = frame.get((offset - start) as usize..).unwrap_or_default();
            return io::Read::read_exact(&mut rest, buffer).during("read the log");
        }
        for (position, range) in self.pieces(offset, buffer.len()) {
            let read = self.file()?.read(position, &mut buffer[range]);
            if read.is_err() && !is_read_error(&read) {
                return Err(BackendError::Damaged("the log".to_owned()));
            }
            read.during("read the log")?;
        }
        Ok(())
    }

    pub fn prefetch(&self, range: Range<u64>) {
        let Ok(file) = self.file() else { return };
        for place in self.places(range) {
            file.advise(Advice::Prefetch(place));
        }
    }

    /// Where in the file a range of offsets lies.
    pub fn places(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let pieces = self.pieces(range.start, (range.end - range.start) as usize);
        (pieces.map(|(position, piece)| position..position + piece.len() as u64)).collect()
    }

    /// The frame after `previous`, or `None` if it is absent or damaged. A read error proves neither.
    pub fn read_frame(&self, previous: LogPoint) -> Result<Option<(Frame, Stored)>> {
        match self.read_frame_bytes(previous) {
            Err(error) if error.is_io() => Err(error),
            Ok(Some(bytes)) => Ok(self.decode(previous, &bytes)),
            _ => Ok(None),
        }
    }

    /// After a read error in the frame that follows `last`, searches the ring up to the offset `end`
    /// for later frames, and returns their highest mark. `None` if the cause is not a bad sector: the
    /// error may then be transient, and the log readable at the next try.
    pub fn look_past_bad_sector(&self, last: LogPoint, end: u64) -> Option<TxnId> {
        let (file, mut mark, mut found) = (self.file().ok()?, TxnId(0), false);
        for offset in (last.offset..end).step_by(PAGE_BYTES) {
            if offset.is_multiple_of(REPLAY_PREFETCH_BYTES) {
                self.prefetch(offset..end.min(offset + REPLAY_PREFETCH_BYTES));
            }
            let mut head = [0; HEADER_BYTES + 16];
            if self
                .read(offset, &mut head)
                .is_err_and(|error| error.is_io())
            {
                found =
                    (self.cx.files.is_bad_sector(&*file, offset % self.bytes)).then_some(true)?;
                continue;
            }
            self.cx.files.advance();
            let (_, checksum, _, _, txn) =
                <(Checksum, Checksum, u32, EpochId, u64)>::try_from_slice(&head).ok()?;
            // Each frame takes a page at least.
            let most_frames = (offset - last.offset) / PAGE_BYTES as u64 + 1;
            if (1..=most_frames).contains(&txn.saturating_sub(last.txn.0)) {
                let txn = TxnId(txn - 1);
                let previous = LogPoint {
                    txn,
                    offset,
                    checksum,
                };
                if let Ok(Some((frame, _))) = self.read_frame(previous) {
                    mark = mark.max(frame.mark);
                }
            }
        }
        (found && self.read_frame(last).is_err()).then_some(mark)
    }

    fn read_frame_bytes(&self, previous: LogPoint) -> Result<Option<Vec<u8>>> {
        let mut bytes = vec![0; HEADER_BYTES];
        self.read(previous.offset, &mut bytes)?;
        let (_, predecessor, body_bytes) =
            <(Checksum, Checksum, u32)>::try_from_slice(&bytes).unwrap_or_default();
        let length = HEADER_BYTES + body_bytes as usize;
        if predecessor != previous.checksum || body_bytes == 0 || length as u64 > self.bytes {
            return Ok(None);
        }
        bytes.resize(length, 0);
        self.read(previous.offset, &mut bytes)?;
        Ok(Some(bytes))
    }

    fn decode(&self, previous: LogPoint, bytes: &[u8]) -> Option<(Frame, Stored)> {
        let (checksum, length) = (*bytes.first_chunk()?, bytes.len());
        if self.cx.hasher.checksum(&bytes[16..]) != checksum {
            return None;
        }
        let frame = Frame::try_from_slice(&bytes[HEADER_BYTES..]).ok()?;
        let stored = Stored::new(&frame, previous, length, checksum);
        if stored.end.offset / REPLAY_PREFETCH_BYTES != previous.offset / REPLAY_PREFETCH_BYTES {
            let ahead = (2 * REPLAY_PREFETCH_BYTES).min(self.bytes);
            self.prefetch(stored.end.offset..stored.end.offset + ahead);
        }
        (frame.txn == previous.txn.next()).then_some((frame, stored))
    }

    /// The bytes of `frame` when it follows `previous`.
    pub fn encode(&self, frame: &Frame, previous: LogPoint) -> Result<(Vec<u8>, Stored)> {
        let body_bytes = borsh::object_length(frame).during("encode a frame")?;
        let length = HEADER_BYTES + body_bytes;
        let mut bytes = Vec::with_capacity(length.next_multiple_of(PAGE_BYTES));
        let header = (Checksum::default(), previous.checksum, body_bytes as u32);
        borsh::to_writer(&mut bytes, &(header, frame)).during("encode a frame")?;
        let checksum = self.cx.hasher.checksum(&bytes[16..]);
        bytes[..16].copy_from_slice(&checksum);
        bytes.resize(length.next_multiple_of(PAGE_BYTES), 0);
        Ok((bytes, Stored::new(frame, previous, length, checksum)))
    }

    /// Writes and syncs. The caller has made sure that the ring has room.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = &*self.file()?;
        let is_lent = self.is_lent.load(Ordering::Relaxed);
        for (position, range) in self.pieces(offset, bytes.len()) {
            let write = || (file.write(position, &bytes[range.clone()])).during("write the log");
            self.cx.files.or_poison(match is_lent {
                true => self.cx.files.with_ballast(write),
                false => write(),
            })?;
        }
        let end = offset + bytes.len() as u64;
        let first_lap = !is_lent && end < self.bytes && bytes.len() <= SMALL_FRAME_BYTES;
        if first_lap && end >= self.zeroed.load(Ordering::Relaxed) {
            let ahead = ZERO_AHEAD_BYTES.min(self.bytes / 16).min(self.bytes - end);
            // A part of a page could not be written over a bad sector.
            let ahead = ahead - ahead % PAGE_BYTES as u64;
            let written = file.write(end, &vec![0; ahead as usize]);
            self.cx.files.or_poison(written.during("write the log"))?;
            self.zeroed.store(end + ahead, Ordering::Relaxed);
        }
        self.cx.files.sync(file, "the log")?;
        self.cx.files.check_linked()
    }
}

impl Stored {
    fn new(frame: &Frame, previous: LogPoint, length: usize, checksum: Checksum) -> Stored {
        Stored {
            payload_offset: previous.offset + (length - frame.payload.len()) as u64,
            end: LogPoint {
                txn: frame.txn,
                offset: previous.offset + length.next_multiple_of(PAGE_BYTES) as u64,
                checksum,
            },
        }
    }
}
