//! Reading parts of a file in order, with several reads under way so that all disks are busy.

use std::collections::VecDeque;
use std::ops::Range;

use crossbeam::channel::{self, Receiver, Sender};

use crate::backup::error::{Doing, Result};
use crate::fs::{Filesystem, FsError, InodeNumber};
use crate::pool::PoolError;

const READ_BYTES: u64 = 2 << 20;
const READERS: usize = 6;
/// Up to this much is read on the caller's thread, since starting others would take longer.
const SMALL_BYTES: u64 = 1 << 20;

pub(super) struct Piece {
    pub bytes: Range<u64>,
    /// `None` for a hole.
    pub data: Option<Vec<u8>>,
}

pub(super) struct FileRanges<'a> {
    pub filesystem: &'a Filesystem,
    pub file: InodeNumber,
    /// In order, and within the file.
    pub ranges: Vec<Range<u64>>,
}

/// Whether the error concerns only the file that was being read.
pub(super) fn is_damage(error: &FsError) -> bool {
    matches!(error, FsError::Pool(PoolError::Unreadable(_)))
}

impl FileRanges<'_> {
    pub fn read(&self, mut take: impl FnMut(Piece) -> Result<()>) -> Result<()> {
        let total_bytes: u64 = self
            .ranges
            .iter()
            .map(|own| own.end.saturating_sub(own.start))
            .sum();
        if total_bytes <= SMALL_BYTES {
            return self.divide(|bytes, is_data| take(self.fetch(bytes, is_data)?));
        }
        std::thread::scope(|scope| {
            let (orders, ordered) = channel::unbounded();
            for ordered in vec![ordered; READERS] {
                let work = move || {
                    for (bytes, is_data, reply) in ordered {
                        let _ = Sender::send(&reply, self.fetch(bytes, is_data));
                    }
                };
                (std::thread::Builder::new().spawn_scoped(scope, work))
                    .doing("start", "a thread")?;
            }
            let mut waiting = VecDeque::<Receiver<Result<Piece>>>::new();
            let mut take_all_but = |waiting: &mut VecDeque<Receiver<_>>, count| {
                let done = waiting.drain(..waiting.len().saturating_sub(count));
                done.map(|own| own.recv().expect("a reader answers every order"))
                    .try_for_each(|own: Result<Piece>| take(own?))
            };
            self.divide(|bytes, is_data| {
                let (reply, answer) = channel::bounded(1);
                (orders.send((bytes, is_data, reply))).expect("the readers outlast the orders");
                waiting.push_back(answer);
                take_all_but(&mut waiting, READERS)
            })?;
            take_all_but(&mut waiting, 0)
        })
    }

    /// Visits the holes, and the data in pieces of one read each.
    fn divide(&self, mut visit: impl FnMut(Range<u64>, bool) -> Result<()>) -> Result<()> {
        for Range { mut start, end } in self.ranges.iter().cloned() {
            while start < end {
                let data = self
                    .filesystem
                    .first_data(self.file, start..end, READ_BYTES)?;
                let data = data.unwrap_or(end..end);
                if start < data.start {
                    visit(start..data.start, false)?;
                }
                start = data.end;
                if !data.is_empty() {
                    visit(data, true)?;
                }
            }
        }
        Ok(())
    }

    fn fetch(&self, bytes: Range<u64>, is_data: bool) -> Result<Piece> {
        let read =
            || (self.filesystem).read(self.file, bytes.start, (bytes.end - bytes.start) as usize);
        let data = is_data.then(read).transpose()?;
        Ok(Piece { bytes, data })
    }
}
