//! Counting the inodes that are older than a quota, and releasing the members of one that has ended.
//!
//! The work goes in steps. What is left of it follows from the records, so it goes on after a crash.

use super::ledger::{Amount, Census, DirectoryQuota, Stage};
use super::{QuotaSubject, Quotas};
use crate::fs::records::{Table, Version, decode_listed, keys};
use crate::fs::{FsError, InodeNumber, Result};

type Records = Vec<(Vec<u8>, Vec<u8>)>;

impl Quotas<'_> {
    /// Whether the next step makes members, and so needs room for their records.
    pub fn is_about_to_grow(&self) -> bool {
        matches!(self.ledger.census, Census::Off | Census::Counted)
            && self.ledger.first_at(Stage::Releasing).is_none()
            && self.ledger.first_at(Stage::Counting).is_some()
    }

    /// Deals with up to `most` records, and with fewer once it `is_late`.
    pub fn step(&mut self, most: usize, is_late: impl Fn() -> bool) -> Result<()> {
        self.settle()?;
        if self.ledger.census == Census::Clearing {
            self.clear_sums(most)?;
        } else if let Census::Counting(next) = self.ledger.census {
            self.count_owners(next, most, is_late)?;
        } else if self.ledger.first_at(Stage::Releasing).is_some() {
            self.release_members(most, is_late)?;
        } else if let Some((directory, quota)) = self.ledger.first_at(Stage::Counting) {
            self.count_entries(directory, quota, most, is_late)?;
        } else {
            self.begin_count()?;
        }
        self.inodes.note_former_values(self.ledger.is_active());
        Ok(())
    }

    fn scan(&self, table: Table, first: InodeNumber, most: usize) -> Result<Records> {
        Ok(self.index.scan(&table.key(first), &table.end(), most)?)
    }

    /// Deletes the first records of `table`. False if it has none.
    fn delete_some(&self, table: Table, most: usize) -> Result<bool> {
        let records = self.scan(table, InodeNumber(0), most)?;
        records.iter().for_each(|(key, _)| self.index.delete(key));
        Ok(!records.is_empty())
    }

    fn clear_sums(&mut self, most: usize) -> Result<()> {
        self.ledger.write_back(self.index);
        if !self.delete_some(Table::UserSum, most)? {
            self.ledger.census = match self.ledger.user_limits().is_empty() {
                true => Census::Off,
                false => Census::Counting(InodeNumber::ROOT),
            };
        }
        Ok(())
    }

    fn count_owners(
        &mut self,
        next: InodeNumber,
        most: usize,
        is_late: impl Fn() -> bool,
    ) -> Result<()> {
        let inodes = self.inodes.scan(self.index, next, most)?;
        for (number, inode) in &inodes {
            let user = inode.owner.user;
            let sum = self.ledger.used(self.index, QuotaSubject::User(user))?;
            let next = number.0.checked_add(1).ok_or(FsError::Malformed("key"))?;
            self.ledger.set_sum(user, sum.plus(Amount::of(inode)));
            self.ledger.census = Census::Counting(InodeNumber(next));
            if is_late() {
                return Ok(());
            }
        }
        if inodes.len() < most {
            self.ledger.census = Census::Counted;
        }
        Ok(())
    }

    /// Puts the first quota that waits in force, unless another is counting or releasing.
    pub(super) fn begin_count(&mut self) -> Result<()> {
        let is_at = |stage| self.ledger.first_at(stage).is_some();
        let is_busy = is_at(Stage::Counting) || is_at(Stage::Releasing);
        let Some((directory, quota)) = self.ledger.first_at(Stage::Waiting).filter(|_| !is_busy)
        else {
            return Ok(());
        };
        let next = match self.inodes.get(self.index, directory) {
            Ok(inode) if inode.links > 0 => {
                let outer = self.quota_around(directory)?;
                self.set_unlisted(directory, 0);
                Some(DirectoryQuota { outer, ..quota }.at(Stage::Counting))
            }
            Ok(_) | Err(FsError::NotFound) => {
                (self.may_return(directory)?).then_some(quota.at(Stage::Dormant))
            }
            Err(error) => return Err(error),
        };
        self.ledger.set_directory(directory, next);
        Ok(())
    }

    /// Whether a snapshot may have a directory that has been removed.
    pub(super) fn may_return(&self, directory: InodeNumber) -> Result<bool> {
        let versions = Version::keys_of(&Table::Inode.key(directory));
        Ok(self.catalog.newest_with(directory).is_some()
            && (self.inodes.is_changed(directory)
                || !(self.index.scan(&versions.start, &versions.end, 1)?).is_empty()))
    }

    /// Notes that the entries of `directory` from `position` on are yet to be counted.
    fn set_unlisted(&self, directory: InodeNumber, position: u64) {
        (self.index).put(&Table::Unlisted.key(directory), &keys::encode(&position));
    }

    fn count_entries(
        &mut self,
        counting: InodeNumber,
        quota: DirectoryQuota,
        most: usize,
        is_late: impl Fn() -> bool,
    ) -> Result<()> {
        let Some((key, position)) = self.scan(Table::Unlisted, InodeNumber(0), 1)?.pop() else {
            (self.ledger).set_directory(counting, Some(quota.at(Stage::Counted)));
            return Ok(());
        };
        let directory = keys::inode_of(&key)?;
        let [from, until] = [keys::decode(&position, "count of a quota")?, u64::MAX]
            .map(|position| Table::Listing.numbered_key(directory, position));
        let listed = self.index.scan(&from, &until, most)?;
        for (done, (key, value)) in (1..).zip(&listed) {
            let entry = decode_listed(key, value)?;
            self.adopt(entry.inode, counting)?;
            if done == most || is_late() {
                self.set_unlisted(directory, entry.position.saturating_add(1));
                return Ok(());
            }
        }
        self.index.delete(&key);
        Ok(())
    }

    /// Makes an inode a member of the quota that is `counting`, in whose directory it has a name. One that has
    /// another name under a quota within that one, or beside it, stays there.
    pub(super) fn adopt(&mut self, number: InodeNumber, counting: InodeNumber) -> Result<()> {
        if let Some(present) = self.quota_around(number)?
            && !(self.ledger.outwards(Some(counting)).skip(1)).any(|outer| outer == present)
        {
            return Ok(());
        }
        let fields = self.inodes.get(self.index, number)?.directory;
        self.reassign(number, Some(counting))?;
        if fields.is_some_and(|own| own.entries > 0) && self.ledger.in_force(number).is_none() {
            self.set_unlisted(number, 0);
        }
        Ok(())
    }

    fn release_members(&mut self, most: usize, is_late: impl Fn() -> bool) -> Result<()> {
        // A quota that ended while it was counting has left these behind.
        if self.ledger.first_at(Stage::Counting).is_none()
            && self.delete_some(Table::Unlisted, most)?
        {
            return Ok(());
        }
        let has_members = (self.ledger.all_at(Stage::Releasing)).any(|own| own.1.used.inodes > 0);
        let Some(first) = self.ledger.unreleased.filter(|_| has_members) else {
            for (directory, quota) in
                Vec::from_iter(self.ledger.all_at(Stage::Releasing).take(most))
            {
                (self.ledger)
                    .set_directory(directory, quota.limit_bytes.map(DirectoryQuota::waiting));
            }
            return Ok(());
        };
        for (done, (key, value)) in (1..).zip(self.scan(Table::Member, first, most)?) {
            let number = keys::inode_of(&key)?;
            let directory = Some(keys::decode(&value, "member of a quota")?);
            if self.ledger.resolve(directory) != directory {
                let heir = self.heir(number)?;
                self.reassign(number, heir)?;
            }
            if done == most || is_late() {
                self.ledger.unreleased = number.0.checked_add(1).map(InodeNumber);
                return Ok(());
            }
        }
        self.ledger.unreleased = None;
        Ok(())
    }

    /// Has one more directory's quota start over, since a rollback has moved names with no regard for it. False
    /// if all have.
    pub fn start_one_over(&mut self) -> bool {
        let stages = [Stage::Counting, Stage::Counted, Stage::Dormant].into_iter();
        let first = stages
            .filter_map(|stage| self.ledger.first_at(stage))
            .next();
        if let Some((directory, quota)) = first {
            (self.ledger).set_directory(directory, Some(quota.at(Stage::Releasing)));
            self.inodes.note_former_values(true);
        }
        first.is_some()
    }
}
