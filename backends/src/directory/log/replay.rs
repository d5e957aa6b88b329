//! Adding logged updates to cells in memory, for a read and a fold alike.
//!
//! A cell takes exactly the updates that are newer than its stamp, so none is added twice.

use std::io;

use super::Log;
use super::pending::{Logged, Payload};
use crate::directory::files::Progress;
use crate::directory::segments::{Cell, Flaw};
use crate::disk::File;
use crate::layout::Area;
use crate::{PAGE_BYTES, bits, xor_into};

const SECTOR_BYTES: usize = 512;

/// Applies the updates of one stripe at a time to one of its areas.
pub struct Replay<'a> {
    log: &'a Log,
    area: Area,
    progress: &'a Progress,
    /// The sum of the updates added so far, as large as the column's area.
    sum: Vec<u8>,
    payload: Vec<u8>,
    pub disk_bytes: u64,
}

/// Fills `buffer` from a parity run, unverified.
pub fn read_run(file: &dyn File, offset: u64, buffer: &mut [u8]) -> Result<(), Flaw> {
    file.read(offset, buffer)
        .map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Flaw::Damaged,
            _ => Flaw::Unreadable,
        })
}

impl Log {
    /// Puts an update's payload in `buffer`, unverified.
    pub(super) fn read_payload(&self, logged: &Logged, buffer: &mut Vec<u8>) -> Result<(), Flaw> {
        buffer.resize(logged.payload.bytes(), 0);
        match &logged.payload {
            Payload::InLog { offset, .. } => match self.ring.read(*offset, buffer) {
                Ok(()) => {}
                Err(error) if error.is_io() => return Err(Flaw::Unreadable),
                Err(_) => return Err(Flaw::Damaged),
            },
            Payload::InRun { file, offset, .. } => read_run(&**file, *offset, buffer)?,
            Payload::Leftover(bytes) => buffer.copy_from_slice(bytes),
        }
        Ok(())
    }

    /// Like `read_payload`, and fails unless the bytes are right.
    pub fn verified_payload(&self, logged: &Logged, buffer: &mut Vec<u8>) -> Result<(), Flaw> {
        self.read_payload(logged, buffer)?;
        let is_intact = crc_fast::crc64_nvme(buffer) == logged.crc;
        is_intact.then_some(()).ok_or(Flaw::Damaged)
    }

    /// Whether an update's mask names planes of the parity, and its payload is their change.
    fn is_parity_change(&self, logged: &Logged) -> bool {
        matches!(logged.payload, Payload::InRun { .. }) && logged.update.owner == self.cx.column
    }

    /// The pages whose cells in `area` an update changes.
    pub fn pages_changed(&self, area: Area, logged: &Logged) -> u64 {
        let (update, column) = (logged.update, self.cx.column);
        let (owner, code) = (update.owner.index(), self.cx.geometry.code());
        self.cx.geometry.pages_of(match area {
            Area::Data if update.owner == column => update.mask,
            Area::Data => 0,
            Area::Parity if self.is_parity_change(logged) => update.mask,
            Area::Parity => code.folded_planes(owner, column.index(), update.mask),
        })
    }
}

impl<'a> Replay<'a> {
    pub fn new(log: &'a Log, area: Area, progress: &'a Progress) -> Replay<'a> {
        Replay {
            log,
            area,
            progress,
            sum: Vec::new(),
            payload: Vec::new(),
            disk_bytes: 0,
        }
    }

    /// Empties the sum for `cells`. The rest of it is never looked at.
    fn clear(&mut self, cells: &[Cell]) {
        let code = self.log.cx.geometry.code();
        match self.area {
            Area::Data => self.sum.resize(code.block_bytes(), 0),
            Area::Parity => self.sum.resize(code.parity_bytes(), 0),
        }
        for Cell { place, .. } in cells {
            self.sum[place.column_offset..][..place.bytes].fill(0);
        }
    }

    /// Adds an update to the sum, unless something is wrong with its payload.
    fn add(&mut self, logged: &Logged) -> Option<Flaw> {
        let log = self.log;
        self.disk_bytes += logged.payload.bytes() as u64;
        self.progress.advance();
        if let Err(flaw) = log.verified_payload(logged, &mut self.payload) {
            return Some(flaw);
        }
        let (update, column) = (logged.update, log.cx.column.index());
        match self.area {
            Area::Data => {
                let pages = bits(log.cx.geometry.pages_of(update.mask));
                for (page, difference) in pages.zip(self.payload.chunks(PAGE_BYTES)) {
                    xor_into(&mut self.sum[page * PAGE_BYTES..], difference);
                }
            }
            Area::Parity if log.is_parity_change(logged) => {
                let bytes = log.cx.geometry.code().plane_parity_bytes();
                for (plane, change) in bits(update.mask).zip(self.payload.chunks(bytes)) {
                    xor_into(&mut self.sum[plane * bytes..], change);
                }
            }
            Area::Parity => log.cx.geometry.code().fold(
                update.owner.index(),
                column,
                update.mask,
                &self.payload,
                &mut self.sum,
            ),
        }
        None
    }

    fn sum_for(&self, cell: &Cell) -> &[u8] {
        &self.sum[cell.place.column_offset..][..cell.place.bytes]
    }

    /// Brings the intact `cells` of one stripe up to date with `updates`, which are oldest first.
    ///
    /// Updates are summed from the newest backwards, and a cell takes the sum once that reaches its stamp.
    pub fn apply(&mut self, updates: &[Logged], cells: &mut [Cell], buffer: &mut [u8]) {
        if updates.is_empty() {
            return;
        }
        self.clear(cells);
        let mut waiting: Vec<_> = (cells.iter_mut())
            .filter(|cell| cell.intact && cell.entry.allocation == cell.stripe.allocation)
            .map(|cell| (cell, None))
            .collect();
        for logged in updates.iter().rev().map(Some).chain([None]) {
            waiting.retain_mut(|(cell, newest)| {
                let wants_more = logged.is_some_and(|logged| logged.txn > cell.entry.stamp);
                if let Some(stamp) = newest.filter(|_| !wants_more && cell.intact) {
                    xor_into(&mut buffer[cell.range()], self.sum_for(cell));
                    (cell.entry.stamp, cell.changed) = (stamp, true);
                }
                wants_more
            });
            let Some(logged) = logged else { break };
            let pages = self.log.pages_changed(self.area, logged);
            let mut added = None;
            for (cell, newest) in &mut waiting {
                if pages >> cell.page & 1 == 1 {
                    if let Some(flaw) = *added.get_or_insert_with(|| self.add(logged)) {
                        cell.note(flaw);
                    }
                    newest.get_or_insert(logged.txn);
                }
            }
        }
        for cell in cells {
            cell.changed &= cell.intact;
        }
    }

    /// Restores each cell that a fold of `updates` left torn to the version its stamp names.
    pub fn mend(&mut self, updates: &[Logged], cells: &mut [Cell], buffer: &mut [u8]) {
        for cell in cells {
            if cell.intact || cell.unreadable || cell.entry.allocation != cell.stripe.allocation {
                continue;
            }
            let (differences, flaw) = self.differences(updates, cell);
            let bytes = &mut buffer[cell.range()];
            let mut longest_first = differences.iter().rev();
            cell.intact = longest_first.any(|difference| self.untear(cell, difference, bytes));
            cell.changed = cell.intact;
            if let Some(flaw) = flaw.filter(|_| !cell.intact) {
                cell.note(flaw);
            }
        }
    }

    /// The differences that the interrupted fold may have been adding to `cell`. If the cell's entry is
    /// already the new one, its old stamp is unknown, since a repair may have set it to any of the
    /// updates. Every suffix of them is then a candidate, and an unreadable update only ends the list:
    /// the cell may already have included it.
    fn differences(&mut self, updates: &[Logged], cell: &Cell) -> (Vec<Vec<u8>>, Option<Flaw>) {
        let (log, area) = (self.log, self.area);
        let touching: Vec<_> = (updates.iter())
            .filter(|logged| log.pages_changed(area, logged) >> cell.page & 1 == 1)
            .collect();
        let entry_is_new = (touching.last()).is_some_and(|last| last.txn == cell.entry.stamp);
        let mut differences = Vec::new();
        self.clear(std::slice::from_ref(cell));
        for logged in touching.into_iter().rev() {
            if !entry_is_new && logged.txn <= cell.entry.stamp {
                break;
            }
            if let Some(flaw) = self.add(logged) {
                differences.retain(|_| entry_is_new);
                return (differences, Some(flaw));
            }
            if !entry_is_new {
                differences.clear();
            }
            differences.push(self.sum_for(cell).to_vec());
        }
        (differences, None)
    }

    /// Each sector of a torn cell is either old or new. Adds `difference` to each subset of them, at
    /// most 2^9, until the checksum matches.
    fn untear(&self, cell: &Cell, difference: &[u8], bytes: &mut [u8]) -> bool {
        let skew = cell.place.file_offset as usize % SECTOR_BYTES;
        let sectors: Vec<_> = (0..(skew + bytes.len()).div_ceil(SECTOR_BYTES))
            .map(|sector| {
                let end = ((sector + 1) * SECTOR_BYTES - skew).min(bytes.len());
                (sector * SECTOR_BYTES).saturating_sub(skew)..end
            })
            .filter(|sector| difference[sector.clone()].iter().any(|byte| *byte != 0))
            .collect();
        let mut candidate = bytes.to_vec();
        for chosen in (1..1u64 << sectors.len()).rev() {
            candidate.copy_from_slice(bytes);
            for sector in bits(chosen).map(|index| sectors[index].clone()) {
                xor_into(&mut candidate[sector.clone()], &difference[sector]);
            }
            if cell.matches(&self.log.cx.hasher, &candidate) {
                bytes.copy_from_slice(&candidate);
                return true;
            }
        }
        false
    }
}
