//! Opening transactions, and keeping one that an outage has interrupted.
//!
//! Once a transaction is sealed, the state in memory includes it, so it must be finished and cannot
//! be dropped. In an outage the filesystem *parks* it, which releases the chain's lock so that the
//! pool can resume, and commits it afterwards. A transaction with only the pool's own records is
//! not parked: they go into the next one.

use std::sync::atomic::Ordering;

use mubfs_backends::GroupId;

use super::Writer;
use super::transaction::{Contents, Parked, Transaction};
use crate::index::ChangeSet;
use crate::pool::PoolError;
use crate::pool::error::Result;

impl Writer {
    /// Opens a transaction, after waiting for the one before.
    pub fn begin(&self) -> Result<Transaction<'_>> {
        let mut chain = self.lock_chain();
        self.members.check_writable()?;
        if chain.tail.interrupted.has_parked {
            let reason = "it has yet to finish the transaction that was under way";
            return Err(PoolError::Failed(reason.to_owned()));
        }
        let records = std::mem::take(&mut chain.tail.interrupted.records);
        self.has_records_left.store(false, Ordering::Relaxed);
        Ok(Transaction::new(self, chain, Contents::new(self, records)))
    }

    /// Goes on with the `parked` transaction, if there is one, and else opens a new one.
    pub fn unpark(&self, parked: &mut Option<Parked>) -> Result<Transaction<'_>> {
        if parked.is_none() {
            return self.begin();
        }
        let mut chain = self.lock_chain();
        self.members.check_writable()?;
        let Parked(contents) = parked.take().expect("a transaction is parked");
        chain.tail.interrupted.has_parked = false;
        Ok(Transaction::new(self, chain, contents))
    }

    pub(super) fn has_parked(&self) -> bool {
        self.lock_chain().tail.interrupted.has_parked
    }

    /// Commits some of the pool's own records, with any others that are due.
    pub fn commit_records(&self, records: ChangeSet) -> Result<()> {
        let mut transaction = self.begin()?;
        transaction.contents.records.extend(records);
        self.commit_own(transaction)
    }

    /// Commits the changes to the index, and nothing else.
    pub fn commit_metadata(&self) -> Result<()> {
        let mut transaction = self.begin()?;
        transaction.seal()?;
        transaction.commit()
    }

    /// Frees all pages of `groups`, and commits that.
    pub fn empty_groups(&self, groups: &[GroupId]) -> Result<()> {
        let transaction = self.begin()?;
        let freed = self.allocator.empty_groups(groups)?;
        let mut lost = self.damage.lost();
        (freed.into_iter()).for_each(|(block, pages)| lost.remove(block, pages));
        drop(lost);
        self.commit_own(transaction)
    }

    fn commit_own(&self, mut transaction: Transaction<'_>) -> Result<()> {
        transaction.try_to_commit().inspect_err(|_| {
            let records = std::mem::take(&mut transaction.contents.records);
            transaction.chain.tail.interrupted.records = records;
            transaction.contents.is_begun = false;
            self.has_records_left.store(true, Ordering::Relaxed);
        })
    }
}
