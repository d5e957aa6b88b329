//! Verified reads of pages, parity and repair shares, with the updates in the log and the runs added.
//!
//! A read holds its segment's lock, and under it the list of parity runs. Nothing is locked under `streams`.

mod ahead;
mod streams;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use self::ahead::ReadAhead;
use crate::directory::files::{Context, Progress};
use crate::directory::log::{Log, Replay};
use crate::directory::parity::{ParityRuns, RunBacklog};
use crate::directory::segments::{Cells, HEADER_BYTES, Segments};
use crate::directory::superblock::{Stripes, Superblocks};
use crate::disk::Advice;
use crate::error::{Result, require};
use crate::layout::Area;
use crate::{BackendError, Column, Damage, GroupId, Pages, Patch, Read, TxnId, bits};

/// The most that one batch may ask for.
const MAX_READ_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy)]
enum Reason {
    Pages,
    /// Repair shares, which take these pages of each block.
    Shares(u64),
    /// Checking a write. That counts as the write's progress, or the write would look hung.
    ReadBack,
}

/// The part of a batch that lies in one area of one group.
struct GroupRead {
    group: GroupId,
    cells: Cells,
    /// For each read: its place in the batch, and its cells.
    reads: Vec<(usize, Range<usize>)>,
}

pub struct Reader {
    cx: Arc<Context>,
    segments: Arc<Segments>,
    superblock: Arc<Superblocks>,
    log: Arc<Log>,
    runs: Arc<ParityRuns>,
    pub progress: Progress,
    ahead: ReadAhead,
}

impl Reader {
    pub fn new(runs: &Arc<ParityRuns>) -> Reader {
        Reader {
            cx: runs.cx.clone(),
            segments: runs.superblock.segments.clone(),
            superblock: runs.superblock.clone(),
            log: runs.log.clone(),
            runs: runs.clone(),
            progress: Progress::default(),
            ahead: ReadAhead::new(runs.cx.clone(), runs.superblock.segments.clone()),
        }
    }

    pub fn read_pages(&self, at: TxnId, reads: &[Read]) -> Result<Pages> {
        self.read_as(at, reads, Reason::Pages)
    }

    fn read_as(&self, at: TxnId, reads: &[Read], reason: Reason) -> Result<Pages> {
        self.check_reads(reads)?;
        let progress = match reason {
            Reason::ReadBack => &self.cx.files.progress,
            _ => &self.progress,
        };
        let mut parts = self.split(Area::Data, reads, |read| read.data);
        parts.extend(self.split(Area::Parity, reads, |read| read.parity));
        let size = |area| {
            let in_area = parts.iter().filter(|part| part.cells.area == area);
            in_area.map(|part| part.cells.buffer_bytes()).sum()
        };
        let mut pages = Pages {
            data: vec![0; size(Area::Data)],
            parity: vec![0; size(Area::Parity)],
            ..Pages::default()
        };
        self.prefetch(&parts, progress);
        match reason {
            Reason::Pages => self.ahead.follow(reads, None, progress),
            Reason::Shares(pages) => self.ahead.follow(reads, Some(pages), progress),
            Reason::ReadBack => {}
        }
        let mut damaged = BTreeMap::<u32, Damage>::new();
        let (mut data, mut parity) = (&mut pages.data[..], &mut pages.parity[..]);
        for mut part in parts {
            let area = part.cells.area;
            let rest = match area {
                Area::Data => &mut data,
                Area::Parity => &mut parity,
            };
            let buffer = rest.split_off_mut(..part.cells.buffer_bytes());
            let buffer = buffer.expect("the buffer is the sum of its parts");
            pages.disk_bytes += self.read_part(at, &mut part, buffer, progress);
            for (index, cells) in part.reads {
                for cell in part.cells.cells[cells].iter().filter(|cell| !cell.intact) {
                    buffer[cell.range()].fill(0);
                    let damage = damaged.entry(index as u32).or_default();
                    match area {
                        Area::Data => damage.data |= 1 << cell.page,
                        Area::Parity => damage.parity |= 1 << cell.page,
                    }
                }
            }
        }
        pages.damaged = damaged.into_iter().collect();
        match pages.damaged.is_empty() {
            true => self.cx.files.check()?,
            // A disk that is unplugged fails its reads too. That is not damage: it may come back intact.
            false => self.cx.files.check_linked()?,
        }
        Ok(pages)
    }

    /// Checks that the disk, and not only its cache, holds what was patched.
    pub fn read_back(&self, stamp: TxnId, patches: &[Patch]) -> Result<()> {
        let group_of = |patch: &Patch| self.cx.layout.group_of(patch.stripe.id);
        let mut groups: Vec<_> = patches.iter().map(group_of).collect();
        groups.dedup_by_key(|group| self.cx.layout.segment_of(*group));
        for group in groups {
            (self.segments).with_file(group, |file| file.advise(Advice::Evict));
            self.cx.files.advance();
        }
        let written = |patch: &Patch| Read {
            stripe: patch.stripe,
            data: patch.written.data,
            parity: patch.written.parity,
        };
        for patches in patches.chunk_by(|left, right| group_of(left) == group_of(right)) {
            let reads = Vec::from_iter(patches.iter().map(written));
            let pages = self.read_as(stamp, &reads, Reason::ReadBack)?;
            if !pages.damaged.is_empty() {
                return Err(BackendError::Damaged("what it has just written".to_owned()));
            }
        }
        Ok(())
    }

    fn check_reads(&self, reads: &[Read]) -> Result<()> {
        let mut bytes = 0;
        for read in reads {
            self.cx.geometry.check_stripe(read.stripe.id)?;
            let stray = (read.data | read.parity) & !self.cx.geometry.all_pages();
            require(stray == 0, "a read names pages that a block does not have")?;
            bytes += self.cx.geometry.read_bytes(read.data, read.parity);
            require(bytes <= MAX_READ_BYTES, "a batch reads more than 256 MiB")?;
        }
        Ok(())
    }

    fn split(&self, area: Area, reads: &[Read], mask: impl Fn(&Read) -> u64) -> Vec<GroupRead> {
        let mut parts: Vec<GroupRead> = Vec::new();
        for (index, read) in reads.iter().enumerate().filter(|(_, read)| mask(read) != 0) {
            let group = self.cx.layout.group_of(read.stripe.id);
            if parts.last().is_none_or(|part| part.group != group) {
                parts.push(GroupRead {
                    group,
                    cells: Cells::new(area, 0),
                    reads: Vec::new(),
                });
            }
            if let Some(part) = parts.last_mut() {
                let cells = part.cells.push(&self.cx.layout, read.stripe, mask(read));
                part.reads.push((index, cells));
            }
        }
        parts
    }

    /// Starts all the reads of a batch at once, in the order in which they lie on the disk.
    fn prefetch(&self, parts: &[GroupRead], progress: &Progress) {
        let mut parts = Vec::from_iter(parts);
        parts.sort_by_key(|part| part.group);
        for in_group in parts.chunk_by(|left, right| left.group == right.group) {
            let cells = in_group.iter().map(|part| &part.cells);
            (self.segments).with_file(in_group[0].group, |file| Cells::prefetch(cells, file));
            progress.advance();
        }
    }

    /// Leaves a cell intact only if `buffer` holds its bytes as of `at`. Returns the bytes read.
    fn read_part(
        &self,
        at: TxnId,
        part: &mut GroupRead,
        buffer: &mut [u8],
        progress: &Progress,
    ) -> u64 {
        let id = self.cx.layout.segment_of(part.group);
        let _guard = self.segments.group_read_lock(part.group);
        let opened = self.segments.open(id);
        if matches!(opened, Ok(None)) {
            self.segments.report_lost(id);
        }
        let Ok(Some(segment)) = opened else {
            return 0;
        };
        let disk_bytes = (part.cells).load(&*segment.file, &self.cx.hasher, progress, buffer);
        // Check the generation last: an older copy that is being written over the file reaches the
        // header first.
        let generation = self.segments.generation(&segment);
        if matches!(generation, Ok(None)) {
            self.segments.report_lost(id);
        }
        let current = matches!(generation, Ok(Some(_)));
        // The pool responds with `remember_suspects`, which rewrites the header.
        if self.segments.has_bad_header(id) && part.cells.cells.iter().any(|cell| cell.intact) {
            self.superblock.suspect(part.group);
        }
        let area = part.cells.area;
        let runs = (area == Area::Parity).then(|| self.runs.hold());
        let backlog = runs.as_ref().map_or_else(RunBacklog::default, |runs| {
            let wanted = Stripes::around(part.cells.cells.iter().map(|cell| cell.stripe.id));
            runs.backlog(&wanted, progress)
        });
        let updates = |stripe, through| self.runs.updates_for((area, &backlog), stripe, through);
        let mut replay = Replay::new(&self.log, area, progress);
        for (_, range) in &part.reads {
            let cells = &mut part.cells.cells[range.clone()];
            let stripe = cells[0].stripe;
            if let Some(through) = self.log.torn().through(stripe.id) {
                replay.mend(&updates(stripe, through), cells, buffer);
            }
            backlog.note_gaps(cells);
            for cell in cells.iter_mut() {
                cell.intact &=
                    current && cell.entry.allocation == stripe.allocation && cell.entry.stamp <= at;
            }
            replay.apply(&updates(stripe, at), cells, buffer);
        }
        disk_bytes + HEADER_BYTES as u64 + backlog.disk_bytes + replay.disk_bytes
    }

    pub fn read_shares(&self, at: TxnId, lost: Column, reads: &[Read]) -> Result<Pages> {
        let code = self.cx.geometry.code();
        require(lost.index() < code.columns(), "there is no such column")?;
        let planes = code.repair_planes(lost.index()).unwrap_or(0);
        require(planes != 0, "this code has no repair shares")?;
        let pages = self.cx.geometry.pages_of(planes);
        let narrow = |read: &Read| Read {
            stripe: read.stripe,
            data: if read.data == 0 { 0 } else { pages },
            parity: pages,
        };
        let mut shares = self.read_as(
            at,
            &Vec::from_iter(reads.iter().map(narrow)),
            Reason::Shares(pages),
        )?;
        // Where a page spans several planes, it was read whole to be verified.
        let read_planes = self.cx.geometry.planes_of(pages);
        if read_planes != planes {
            let wanted: Vec<_> = bits(read_planes).map(|p| planes >> p & 1 == 1).collect();
            keep_planes(&mut shares.data, code.plane_bytes(), &wanted);
            keep_planes(&mut shares.parity, code.plane_parity_bytes(), &wanted);
        }
        Ok(shares)
    }
}

fn keep_planes(bytes: &mut Vec<u8>, plane_bytes: usize, wanted: &[bool]) {
    let mut kept = 0;
    for plane in (0..bytes.len() / plane_bytes).filter(|plane| wanted[plane % wanted.len()]) {
        bytes.copy_within(plane * plane_bytes..(plane + 1) * plane_bytes, kept);
        kept += plane_bytes;
    }
    bytes.truncate(kept);
}
