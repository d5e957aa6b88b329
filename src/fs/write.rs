//! Writing, truncating and `fallocate`, as series of edits that each fit the write buffer.

use std::ops::Range;

use super::edit::{Edit, Fill};
use super::extents::END_PAGE;
use super::file_lock::FileLock;
use super::inodes::Inode;
use super::state::State;
use super::{
    AttributeChanges, Attributes, Filesystem, FsError, InodeNumber, MAX_FILE_BYTES, PAGE_BYTES_U64,
    Result, SpaceChange,
};

/// The most blocks in one edit, which bounds the metadata that it adds.
const EDIT_BLOCKS: u64 = 64;

impl Filesystem {
    /// Writes `data` at `offset` and returns how much was written, which is less than all only if
    /// an error stopped it partway. A long write is atomic block by block.
    pub fn write(&self, file: InodeNumber, offset: u64, data: &[u8]) -> Result<usize> {
        let bytes = byte_range(offset, data.len() as u64)?;
        let lock = self.file_locks.lock(file);
        let mut rest = bytes.clone();
        match self.fill(&lock, &mut rest, Fill::Data(data), true) {
            Err(error) if rest == bytes => Err(error),
            _ => Ok((rest.start - offset) as usize),
        }
    }

    /// Sets the length of a file.
    pub fn truncate(&self, file: InodeNumber, size_bytes: u64) -> Result<Attributes> {
        let changes = AttributeChanges {
            size_bytes: Some(size_bytes),
            ..AttributeChanges::default()
        };
        self.set_attributes(file, &changes)
    }

    /// Allocates, zeroes or frees a range of a file. Allocating writes zeros, so that later
    /// writes to the range need no room.
    pub fn change_space(
        &self,
        file: InodeNumber,
        offset: u64,
        length: u64,
        change: SpaceChange,
    ) -> Result<()> {
        let mut bytes = byte_range(offset, length)?;
        if bytes.is_empty() {
            return Err(FsError::Invalid("the range is empty"));
        }
        self.check_writable()?;
        let lock = self.file_locks.lock(file);
        let (fill, keep_size) = match change {
            SpaceChange::Allocate { keep_size } => (Fill::OnlyHoles, keep_size),
            SpaceChange::Zero { keep_size } => (Fill::Zeros, keep_size),
            SpaceChange::PunchHole => return self.punch(&lock, bytes),
        };
        self.retry_when_full(|| self.check_could_fit(file, length))?;
        self.fill(&lock, &mut bytes, fill, !keep_size)
    }

    /// Refuses at once a length that would only fill the pool and then fail.
    fn check_could_fit(&self, file: InodeNumber, length: u64) -> Result<()> {
        let allocated_bytes = self.lock()?.file(file)?.pages * PAGE_BYTES_U64;
        if length.saturating_sub(allocated_bytes) > self.pool.space().free_bytes {
            return Err(FsError::Full);
        }
        Ok(())
    }

    /// Fills `rest` from its start, which it advances, so that an error leaves what is not done.
    fn fill(
        &self,
        lock: &FileLock,
        rest: &mut Range<u64>,
        fill: Fill,
        extends: bool,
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
                extends,
            };
            let finish = |state: &mut State, mut inode: Inode| {
                inode.mark_modified(state.now());
                state.inodes.put(lock.file, inode);
                Ok(())
            };
            match self.edit(lock, &edit, finish) {
                Ok(()) => rest.start = edit.bytes.end,
                // The last of the pool's room may still hold a part.
                Err(FsError::Full) if edit_blocks > 1 => edit_blocks = 1,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn punch(&self, lock: &FileLock, mut bytes: Range<u64>) -> Result<()> {
        let block_bytes = self.block_bytes();
        let size_bytes = self.lock()?.file(lock.file)?.size_bytes;
        if bytes.start < size_bytes && size_bytes <= bytes.end {
            // The rest of the last block is zeros, so the hole may as well take it.
            bytes.end = bytes.end.max(size_bytes.next_multiple_of(block_bytes));
        }
        let start = bytes.start.next_multiple_of(block_bytes).min(bytes.end);
        let end = (bytes.end - bytes.end % block_bytes).max(start);
        for mut edge in [bytes.start..start, end..bytes.end] {
            self.fill(lock, &mut edge, Fill::ZerosExceptHoles, false)?;
        }
        if start < end {
            self.change(|state| {
                let mut inode = state.file(lock.file)?;
                inode.mark_modified(state.now());
                let pages = start / PAGE_BYTES_U64..end / PAGE_BYTES_U64;
                state.start_freeing(lock.file, inode, pages)
            })?;
        }
        self.finish_freeing(lock)
    }

    /// Sets the length of a file and, in the same atomic change, lets `adjust` set the rest.
    pub(super) fn resize(
        &self,
        file: InodeNumber,
        size_bytes: u64,
        adjust: impl FnOnce(&mut State, &mut Inode) -> Result<()>,
    ) -> Result<Attributes> {
        byte_range(size_bytes, 0)?;
        let lock = self.file_locks.lock(file);
        let old_bytes = self.lock()?.file(file)?.size_bytes;
        let zero_tail = Edit {
            bytes: size_bytes..old_bytes.min(size_bytes.next_multiple_of(PAGE_BYTES_U64)),
            fill: Fill::ZerosExceptHoles,
            extends: false,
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
        self.finish_freeing(&lock)?;
        self.attributes(file)
    }
}

fn byte_range(offset: u64, length: u64) -> Result<Range<u64>> {
    match offset.checked_add(length) {
        Some(end) if end <= MAX_FILE_BYTES => Ok(offset..end),
        _ => Err(FsError::FileTooLarge),
    }
}
