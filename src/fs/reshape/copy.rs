//! Giving the new array the tree's metadata, and switching to it.
//!
//! The copy is made while changes go on, and the index notes which keys they touch. Those are copied
//! again, the last time with everything paused.

use std::borrow::Cow;

use mubfs_backends::{ChangesBuilder, Scan};

use super::Reshaper;
use crate::fs::Result;
use crate::fs::commit::Pause;
use crate::fs::data::AllFiles;
use crate::fs::packing::NoPacking;
use crate::fs::records::tags::TAGGING;
use crate::fs::records::{Extent, InodeTable, Table, keys};
use crate::index::{Index, after};
use crate::pool::{Control, Proposal, Successor};

const SCAN_BYTES: usize = 1 << 20;
/// Small, since a value can be large.
const BATCH_RECORDS: usize = 64;
/// Once the list of changed keys takes this much memory, changes pause until the copy is done.
const MAX_TRACKED_BYTES: usize = 32 << 20;
/// How often the copy is brought up to date before the pause.
const ROUNDS: usize = 3;

/// While this lives, nothing changes and nobody holds space in the pool.
pub(super) struct Standstill<'a> {
    _pause: Pause<'a>,
    _files: AllFiles<'a>,
    _packing: NoPacking<'a>,
}

/// The record as the new array has it: every extent is an unmoved one there.
fn translate<'a>(key: &'a [u8], value: Option<&'a [u8]>) -> Result<Translated<'a>> {
    if key[0] != Table::Extent as u8 {
        return Ok((key.into(), value.map(Cow::from)));
    }
    let as_former = |value| -> Result<Cow<'a, [u8]>> {
        let mut extent = Extent::decode(key, value)?;
        extent.range.start = extent.range.start.as_former();
        Ok(extent.encode().into())
    };
    let key = [&[Table::Unmoved as u8], &key[1..]].concat();
    Ok((key.into(), value.map(as_former).transpose()?))
}

type Translated<'a> = (Cow<'a, [u8]>, Option<Cow<'a, [u8]>>);

/// Reads the tree's records in the order of their translated keys.
struct Reading<'a> {
    index: &'a Index,
    /// What is left, last first: a key to go on from, and the first byte to stop at.
    parts: Vec<(Vec<u8>, u8)>,
}

impl Reading<'_> {
    fn new(index: &Index) -> Reading<'_> {
        let (extents, unmoved) = (Table::Extent as u8, Table::Unmoved as u8);
        let parts = vec![
            (vec![unmoved + 1], keys::END),
            (vec![extents], extents + 1),
            (vec![extents + 1], unmoved),
            (keys::HEADER.to_vec(), extents),
        ];
        Reading { index, parts }
    }

    fn next_scan(&mut self) -> Result<Scan> {
        let mut entries = ChangesBuilder::default();
        while entries.bytes() < SCAN_BYTES
            && let Some((from, until)) = self.parts.pop()
        {
            let batch = self.index.scan(&from, &[until], BATCH_RECORDS)?;
            for (key, value) in &batch {
                let (key, value) = translate(key, Some(value))?;
                entries.push((&key, value.as_deref()));
            }
            (self.parts).extend(batch.last().map(|(key, _)| (after(key), until)));
        }
        Ok(Scan {
            entries: entries.take(),
            next: self.parts.last().map(|(from, _)| from.clone()),
        })
    }
}

impl Reshaper {
    fn stand_still(&self) -> Result<Standstill<'_>> {
        let _packing = self.packer.exclude();
        let _files = self.data.lock_all_files()?;
        Ok(Standstill {
            _pause: self.committer.pause()?,
            _files,
            _packing,
        })
    }

    /// Makes the new array and hands over to it, or returns it for the next step to do that.
    pub(super) fn copy_metadata(
        &self,
        proposal: Proposal,
        control: &Control,
    ) -> Result<Option<Successor>> {
        let (index, mut standstill) = (self.pool.index(), None);
        if proposal.is_tight {
            // This can take long, and leaves little for the standstill to wait for.
            self.pool.arrays().sweep_all()?;
            standstill = Some(self.stand_still()?);
        }
        index.set_tracking(true);
        let mut reading = Reading::new(index);
        let made = self.pool.arrays().make_successor(proposal, || {
            control.check()?;
            if standstill.is_none() && index.tracked_bytes() > MAX_TRACKED_BYTES {
                standstill = Some(self.stand_still()?);
            }
            reading.next_scan()
        });
        let successor = made.inspect_err(|_| index.set_tracking(false))?;
        successor.index().tag_with(&TAGGING);
        match self.has_background || standstill.is_some() {
            true => self.hand_over(successor, standstill).map(|()| None),
            false => Ok(Some(successor)),
        }
    }

    pub(super) fn hand_over<'a>(
        &'a self,
        successor: Successor,
        mut standstill: Option<Standstill<'a>>,
    ) -> Result<()> {
        let inodes = match self.complete(&successor, &mut standstill) {
            Ok(inodes) => inodes,
            Err(error) => {
                self.abandon(successor);
                return Err(error);
            }
        };
        self.pool.index().set_tracking(false);
        let lock = || self.state.lock_even_if_failed();
        self.pool.arrays().hand_over(successor, lock)?.inodes = inodes;
        Ok(())
    }

    /// Brings everything to a standstill and finishes the copy. Returns the inodes as that has them.
    fn complete<'a>(
        &'a self,
        successor: &Successor,
        standstill: &mut Option<Standstill<'a>>,
    ) -> Result<InodeTable> {
        if standstill.is_none() {
            (0..ROUNDS).try_for_each(|_| self.update_copy(successor))?;
            *standstill = Some(self.stand_still()?);
        }
        self.update_copy(successor)?;
        let preallocated_pages = self.align_preallocations(successor)?;
        self.pool.arrays().complete(successor, preallocated_pages)?;
        InodeTable::load(successor.index())
    }

    fn update_copy(&self, successor: &Successor) -> Result<()> {
        let index = self.pool.index();
        for key in index.take_tracked() {
            let value = index.get(&key)?;
            match translate(&key, value.as_deref())? {
                (key, Some(value)) => successor.index().put(&key, &value),
                (key, None) => successor.index().delete(&key),
            }
            successor.commit_if_due()?;
        }
        Ok(())
    }

    pub(super) fn abandon(&self, successor: Successor) {
        self.pool.index().set_tracking(false);
        self.pool.arrays().abandon(successor);
    }
}
