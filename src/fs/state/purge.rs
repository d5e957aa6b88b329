//! Dropping what only deleted snapshots saw.
//!
//! A *purge* goes through the versions, the kept pages and the lives in key order, a step after each
//! commit. The catalog only notes that one is needed, so after a crash it starts over.

use super::State;
use super::reclaim::StepLimit;
use crate::fs::Result;
use crate::fs::records::{Generation, KeptPages, Life, Span, Table, Version, keys};
use crate::index::after;

/// The most records that one step looks at.
const STEP_RECORDS: usize = 2048;
/// Small, since a value can be large.
const BATCH_RECORDS: usize = 64;

#[derive(Default)]
pub(super) struct Purge {
    /// The last key that has been dealt with.
    cursor: Option<Vec<u8>>,
    /// The last version that was needed: its record's key, and its generation.
    previous: Option<(Vec<u8>, Generation)>,
    /// Whether a snapshot was deleted after this purge began.
    must_repeat: bool,
}

impl State {
    pub fn delete_snapshot(&mut self, generation: Generation) {
        self.catalog.remove(self.pool.index(), generation);
        self.sharing.last_kept = None;
        self.resume_postponed();
        self.purge.must_repeat = self.purge.cursor.is_some();
    }

    pub(super) fn needs_purge(&self) -> bool {
        self.catalog.header().needs_purge && self.pool.is_writable()
    }

    /// Deals with at least one record, and more until `limit` is reached.
    pub(super) fn purge_step(&mut self, limit: StepLimit) -> Result<()> {
        if let Some((key, generation)) = &self.purge.previous
            && !Version::exists(self.pool.index(), key, *generation)?
        {
            // A change has set that record back to its old value, which deletes the version. The
            // versions after it were judged against it, so they need another pass.
            (self.purge.previous, self.purge.must_repeat) = (None, true);
        }
        for _ in 0..STEP_RECORDS / BATCH_RECORDS {
            let from = (self.purge.cursor.as_deref()).map_or(vec![Table::Version as u8], after);
            let batch = self
                .pool
                .index()
                .scan(&from, &Table::Life.end(), BATCH_RECORDS)?;
            let is_last = batch.len() < BATCH_RECORDS;
            for (key, value) in batch {
                if !self.purge_record(&key, &value, limit)? {
                    return Ok(());
                }
                self.purge.cursor = Some(key);
                if limit.is_reached(self) {
                    return Ok(());
                }
            }
            if is_last {
                self.resume_postponed();
                if !std::mem::take(&mut self.purge).must_repeat {
                    (self.catalog).update(self.pool.index(), |header| header.needs_purge = false);
                }
                break;
            }
        }
        Ok(())
    }

    /// False if the record needs another step.
    fn purge_record(&mut self, key: &[u8], value: &[u8], limit: StepLimit) -> Result<bool> {
        let is_needed = if key[0] == Table::Version as u8 {
            self.is_seen(&Version::decode(key, value)?)?
        } else if key[0] == Table::Kept as u8 {
            let kept = KeptPages::decode(key, value)?;
            let is_seen = self.catalog.narrow(kept.file, &kept.span.life).is_some();
            if !is_seen && !self.free_kept(&kept, limit)? {
                return Ok(false);
            }
            is_seen
        } else {
            let file = keys::inode_of(key)?;
            let narrow = |life| self.catalog.narrow(file, &life);
            narrow(Span::decode(key, value)?.life) != narrow(Life::since(Generation::FIRST))
        };
        if !is_needed {
            self.pool.index().delete(key);
        }
        Ok(true)
    }

    /// Whether any snapshot sees a version. Those that do are newer than the record's previous
    /// version, and no newer than this one.
    fn is_seen(&mut self, version: &Version) -> Result<bool> {
        let inode = keys::inode_of(version.key)?;
        let life = version.life(self.purge.previous.as_ref());
        let is_seen = life.is_some_and(|life| self.catalog.narrow(inode, &life).is_some());
        if is_seen {
            self.purge.previous = Some((version.key.to_vec(), version.generation));
        }
        Ok(is_seen)
    }

    fn free_kept(&mut self, kept: &KeptPages, limit: StepLimit) -> Result<bool> {
        let is_done = self.free_holder(kept.holder, limit)?;
        if is_done {
            self.catalog.update(self.pool.index(), |header| {
                header.kept_pages = header.kept_pages.saturating_sub(kept.count());
            });
        }
        Ok(is_done)
    }
}
