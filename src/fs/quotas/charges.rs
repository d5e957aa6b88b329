//! Keeping the sums in step with the inodes.

use std::collections::BTreeSet;

use super::ledger::{Amount, DirectoryQuota, Payers, Stage};
use super::{QuotaSubject, Quotas};
use crate::fs::{FsError, InodeNumber, Result};

/// The most unfinished deletions that count as done, which bounds how long a check holds the lock.
const COUNTED_DELETIONS: usize = 1024;

/// What is charged for inodes that are already deleted, as their users see it.
pub(super) type Leaving = Vec<(Payers, Amount)>;

impl Quotas<'_> {
    /// Books the changes that inodes have had since the last call. This comes before any use of the sums, and
    /// before the inodes are written back.
    pub fn settle(&mut self) -> Result<()> {
        while let Some((number, old)) = self.inodes.first_former_value(self.index)? {
            let new = self.inodes.get(self.index, number)?;
            (self.ledger).book(self.index, number, old.as_ref(), Some(&new))?;
            if new.links == 0 {
                self.release(number);
            }
            self.inodes.forget_former_value(number);
        }
        Ok(())
    }

    /// Call this before an inode is removed.
    pub fn discharge(&mut self, number: InodeNumber) -> Result<()> {
        if !self.ledger.is_active() {
            return Ok(());
        }
        self.settle()?;
        let inode = self.inodes.get(self.index, number)?;
        let is_member = self.ledger.member_of(self.index, number)?.is_some();
        self.ledger.book(self.index, number, Some(&inode), None)?;
        if is_member {
            self.ledger.set_member(self.index, number, None);
        }
        self.release(number);
        Ok(())
    }

    /// Takes a directory's quota out of force, if it has one.
    pub(super) fn release(&mut self, directory: InodeNumber) {
        if let Some(quota) = self.ledger.in_force(directory) {
            (self.ledger).set_directory(directory, Some(quota.at(Stage::Releasing)));
        }
    }

    /// Makes an inode a member of another quota, or of none. A directory takes its own quota along.
    pub(super) fn reassign(&mut self, number: InodeNumber, to: Option<InodeNumber>) -> Result<()> {
        let from = self.ledger.member_of(self.index, number)?;
        let mut amount = Amount::of(&self.inodes.get(self.index, number)?);
        if let Some(own) = self.ledger.in_force(number) {
            amount = amount.plus(own.used);
            let moved = DirectoryQuota { outer: to, ..own };
            self.ledger.set_directory(number, Some(moved));
        }
        self.ledger.charge_outwards(from, amount, Amount::NONE);
        self.ledger.charge_outwards(to, Amount::NONE, amount);
        self.ledger.set_member(self.index, number, to);
        Ok(())
    }

    /// A large file is freed over several commits, and its space must count as free before that.
    pub(super) fn leaving(&mut self) -> Result<Leaving> {
        let begun = self.unfinished.into_iter().flatten().copied();
        let begun = begun.chain(self.inodes.each_orphan());
        let unheld = begun.filter(|number| !self.holds.contains_key(number));
        let mut leaving = Leaving::new();
        for number in BTreeSet::from_iter(unheld.take(COUNTED_DELETIONS)) {
            let inode = match self.inodes.get(self.index, number) {
                Err(FsError::NotFound) => continue,
                found => found?,
            };
            if inode.links == 0 {
                let payers = self.ledger.payers(self.index, number, inode.owner.user)?;
                leaving.push((payers, Amount::of(&inode)));
            }
        }
        Ok(leaving)
    }

    /// The sum of `subject`, without what is `leaving`.
    pub(super) fn used(&self, subject: QuotaSubject, leaving: &Leaving) -> Result<Amount> {
        let own = (leaving.iter()).filter(|(payers, _)| self.ledger.is_among(subject, *payers));
        let sum = self.ledger.used(self.index, subject)?;
        Ok(own.fold(sum, |sum, (_, amount)| sum.minus(*amount)))
    }
}
