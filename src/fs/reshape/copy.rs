//! Giving the new array the tree's metadata, and switching to it.
//!
//! The copy is made while changes go on, and the index notes which keys they touch. Those are copied
//! again, the last time with everything paused.
//!
//! Encrypting a pool hides the names in its keys, which changes their order. Those records are left out of the
//! sorted copy, and follow as changes to it.

use std::borrow::Cow;
use std::ops::ControlFlow;

use mubfs_backends::{ChangesBuilder, Scan};

use super::Reshaper;
use crate::fs::Result;
use crate::fs::commit::Pause;
use crate::fs::data::AllFiles;
use crate::fs::packing::NoPacking;
use crate::fs::quotas::Ledger;
use crate::fs::records::{
    EncryptedRecords, Extent, InodeTable, Table, keys, named_keys, named_keys_around, prepare_index,
};
use crate::index::{Codec, Index, after};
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
struct RecordReader<'a> {
    index: &'a Index,
    /// What is left, last first: a key to go on from, and the first byte to stop at.
    parts: Vec<(Vec<u8>, u8)>,
    /// How the new array stores them, if it is encrypted.
    codec: Option<EncryptedRecords>,
}

impl RecordReader<'_> {
    fn new<'a>(index: &'a Index, proposal: &Proposal) -> RecordReader<'a> {
        let (extents, unmoved) = (Table::Extent as u8, Table::Unmoved as u8);
        let parts = vec![
            (vec![unmoved + 1], keys::END),
            (vec![extents], extents + 1),
            (vec![extents + 1], unmoved),
            (keys::HEADER.to_vec(), extents),
        ];
        let codec = proposal
            .master()
            .map(|master| EncryptedRecords::new(Some(master)));
        RecordReader {
            index,
            parts,
            codec,
        }
    }

    fn next_scan(&mut self) -> Result<Scan> {
        let mut entries = ChangesBuilder::default();
        while entries.bytes() < SCAN_BYTES
            && let Some((from, until)) = self.parts.pop()
        {
            let batch = self.index.scan(&from, &[until], BATCH_RECORDS)?;
            let hides_names = self.codec.is_some() && self.index.codec().is_none();
            for (key, value) in batch
                .iter()
                .filter(|(key, _)| !hides_names || named_keys_around(key).is_none())
            {
                let (key, mut value) = translate(key, Some(value))?;
                if let (Some(codec), Some(value)) = (&self.codec, &mut value) {
                    *value = codec.encode(&key, value).into();
                }
                entries.push((&key, value.as_deref()));
            }
            let next = |key: &[u8]| {
                named_keys_around(key)
                    .filter(|_| hides_names)
                    .map_or(after(key), |own| own.end)
            };
            (self.parts).extend(batch.last().map(|(key, _)| (next(key), until)));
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
        let mut reading = RecordReader::new(index, &proposal);
        let mut before_step = || -> Result<()> {
            control.check()?;
            if standstill.is_none() && index.tracked_bytes() > MAX_TRACKED_BYTES {
                standstill = Some(self.stand_still()?);
            }
            Ok(())
        };
        let next_scan = || before_step().and_then(|()| reading.next_scan());
        let made = self.pool.arrays().make_successor(proposal, next_scan);
        let successor = made.inspect_err(|_| index.set_tracking(false))?;
        prepare_index(successor.index(), successor.encryption());
        if let Err(error) = self.copy_hidden_names(&successor, before_step) {
            self.abandon(successor);
            return Err(error);
        }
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
        let tables = match self.complete(&successor, &mut standstill) {
            Ok(tables) => tables,
            Err(error) => {
                self.abandon(successor);
                return Err(error);
            }
        };
        self.pool.index().set_tracking(false);
        let lock = || self.state.lock_even_if_failed();
        let state = &mut *self.pool.arrays().hand_over(successor, lock)?;
        (state.ledger, state.inodes) = tables;
        Ok(())
    }

    /// Brings everything to a standstill and finishes the copy. Returns the quotas and inodes as that has them.
    fn complete<'a>(
        &'a self,
        successor: &Successor,
        standstill: &mut Option<Standstill<'a>>,
    ) -> Result<(Ledger, InodeTable)> {
        if standstill.is_none() {
            (0..ROUNDS).try_for_each(|_| self.update_copy(successor))?;
            *standstill = Some(self.stand_still()?);
        }
        self.update_copy(successor)?;
        let preallocated_pages = self.align_preallocations(successor)?;
        self.pool.arrays().complete(successor, preallocated_pages)?;
        Ledger::load_with_inodes(successor.index())
    }

    /// How `successor` hides names, if it does and the present array does not.
    fn name_hider<'a>(&self, successor: &'a Successor) -> Option<&'a dyn Codec> {
        successor
            .index()
            .codec()
            .filter(|_| !self.pool.is_encrypted())
    }

    fn copy_hidden_names(
        &self,
        successor: &Successor,
        mut before_step: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        for keys in named_keys().filter(|_| self.name_hider(successor).is_some()) {
            (self.pool.index()).visit(keys.start, &keys.end, |key, value| {
                before_step()?;
                self.copy_record(successor, key, Some(value))
                    .map(ControlFlow::Continue)
            })?;
        }
        Ok(())
    }

    fn update_copy(&self, successor: &Successor) -> Result<()> {
        let index = self.pool.index();
        (index.take_tracked().iter())
            .try_for_each(|key| self.copy_record(successor, key, index.get(key)?.as_deref()))
    }

    fn copy_record(&self, successor: &Successor, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let (mut key, value) = translate(key, value)?;
        if let Some(hider) = self.name_hider(successor) {
            key = hider.hide(key.into_owned()).into();
        }
        match value {
            Some(value) => successor.index().put(&key, &value),
            None => successor.index().delete(&key),
        }
        Ok(successor.commit_if_due()?)
    }

    pub(super) fn abandon(&self, successor: Successor) {
        self.pool.index().set_tracking(false);
        self.pool.arrays().abandon(successor);
    }
}
