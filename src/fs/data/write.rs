//! Writing and truncating, as series of edits that each fit the write buffer.

use std::collections::BTreeMap;
use std::ops::Range;

use super::FileData;
use super::edit::{Edit, Fill};
use super::file_lock::FileLock;
use crate::fs::records::{END_PAGE, Inode};
use crate::fs::state::State;
use crate::fs::{Attributes, FsError, InodeNumber, MAX_FILE_BYTES, PAGE_BYTES_U64, Result};
use crate::pool::Page;

/// The most blocks in one edit, which bounds the metadata that it adds.
const EDIT_BLOCKS: u64 = 64;

impl FileData {
    /// Takes what it has written off the start of `data`, also after an error.
    pub fn write(&self, file: InodeNumber, offset: u64, data: &mut &[u8]) -> Result<()> {
        let mut rest = byte_range(offset, data.len() as u64)?;
        let lock = self.lock_file(file)?;
        if !data.is_empty() {
            self.committer.check_log_room()?;
            self.clear_tail(&lock, offset)?;
        }
        let outcome = self.fill(&lock, &mut rest, Fill::Data(data), &BTreeMap::new());
        *data = &data[(rest.start - offset) as usize..];
        outcome
    }

    /// Fills the byte range `rest`, advancing its start, so that after an error it is the part not
    /// done. Only `Fill::Data` makes the file longer.
    pub(super) fn fill(
        &self,
        lock: &FileLock,
        rest: &mut Range<u64>,
        fill: Fill,
        old_pages: &BTreeMap<u64, Page>,
    ) -> Result<()> {
        let (offset, block_bytes) = (rest.start, self.block_bytes());
        let budget_blocks = self.pool.budget().dirty_pages / self.pool.block_pages();
        let mut edit_blocks = (budget_blocks / 2).clamp(1, EDIT_BLOCKS);
        while !rest.is_empty() {
            let limit = (rest.start / block_bytes + edit_blocks) * block_bytes;
            let edit = Edit {
                bytes: rest.start..rest.end.min(limit),
                fill: match fill {
                    Fill::Data(data) => Fill::Data(&data[(rest.start - offset) as usize..]),
                    other => other,
                },
                old_pages,
            };
            let finish = |state: &mut State, mut inode: Inode| {
                if matches!(fill, Fill::Data(_)) {
                    inode.size_bytes = inode.size_bytes.max(edit.bytes.end);
                }
                if !matches!(fill, Fill::OnlyHoles | Fill::Unchanged) {
                    inode.mark_modified(state.now());
                }
                state.inodes.put(lock.file, inode);
                Ok(())
            };
            match self.edit(lock, &edit, finish) {
                Ok(()) => rest.start = edit.bytes.end,
                // There may still be space for some of the blocks.
                Err(FsError::Full | FsError::QuotaExceeded) if edit_blocks > 1 => edit_blocks = 1,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Call this before a file grows to `new_bytes` with nothing written up to there. Its last page
    /// may hold old bytes past the end, if the zeros of a truncation were lost to a read error.
    pub(super) fn clear_tail(&self, lock: &FileLock, new_bytes: u64) -> Result<()> {
        let size_bytes = self.state.lock()?.file(lock.file)?.size_bytes;
        let mut tail = size_bytes..size_bytes.next_multiple_of(PAGE_BYTES_U64);
        if new_bytes <= size_bytes || tail.is_empty() {
            return Ok(());
        }
        let last = size_bytes / PAGE_BYTES_U64;
        let page = self.read_pages(lock.file, &[last])?.remove(0);
        if page[(size_bytes % PAGE_BYTES_U64) as usize..]
            .iter()
            .all(|byte| *byte == 0)
        {
            return Ok(());
        }
        self.fill(
            lock,
            &mut tail,
            Fill::ZerosExceptHoles,
            &[(last, page)].into(),
        )
    }

    /// Sets the length of a file and, in the same atomic change, lets `adjust` set the rest.
    pub fn resize(
        &self,
        file: InodeNumber,
        size_bytes: u64,
        adjust: impl FnOnce(&mut State, &mut Inode) -> Result<()>,
    ) -> Result<Attributes> {
        byte_range(size_bytes, 0)?;
        let lock = self.lock_file(file)?;
        self.check_room_to_keep(file)?;
        self.clear_tail(&lock, size_bytes)?;
        let old_bytes = self.state.lock()?.file(file)?.size_bytes;
        if size_bytes >= old_bytes {
            self.committer.check_log_room()?;
        }
        let zero_tail = Edit {
            bytes: size_bytes..old_bytes.min(size_bytes.next_multiple_of(PAGE_BYTES_U64)),
            fill: Fill::ZerosExceptHoles,
            old_pages: &BTreeMap::new(),
        };
        self.edit(&lock, &zero_tail, |state, mut inode| {
            inode.size_bytes = size_bytes;
            inode.mark_modified(state.now());
            adjust(state, &mut inode)?;
            if size_bytes > old_bytes {
                state.inodes.put(file, inode);
                return Ok(());
            }
            state.start_freeing(file, inode, size_bytes.div_ceil(PAGE_BYTES_U64)..END_PAGE)
        })?;
        self.free_or_postpone(&lock)?;
        Ok(self.state.lock()?.inode(file)?.attributes(file))
    }
}

pub(super) fn byte_range(offset: u64, length: u64) -> Result<Range<u64>> {
    match offset.checked_add(length) {
        Some(end) if end <= MAX_FILE_BYTES => Ok(offset..end),
        _ => Err(FsError::FileTooLarge),
    }
}
