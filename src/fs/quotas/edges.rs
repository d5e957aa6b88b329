//! Which directory's quota an inode belongs to, as names come, go and move.
//!
//! While a quota is counting, names can move from where the count has yet to go to where it has been. So any
//! inode whose name is touched there is counted at once.

use super::Quotas;
use super::ledger::Stage;
use crate::fs::{FsError, InodeNumber, Result};

impl Quotas<'_> {
    /// The innermost quota that covers the entries of `directory`.
    pub fn quota_inside(&mut self, mut directory: InodeNumber) -> Result<Option<InodeNumber>> {
        self.settle()?;
        if self.ledger.first_at(Stage::Counting).is_none() {
            return self.recorded_quota(directory);
        }
        for _ in 0..self.inodes.count() {
            if self.ledger.in_force(directory).is_some() {
                return Ok(Some(directory));
            }
            if directory == InodeNumber::ROOT {
                return Ok(None);
            }
            directory = (self.inodes.get(self.index, directory)?.directory_fields()?).parent;
        }
        Err(FsError::Malformed("chain of parent directories"))
    }

    /// An inode's own quota, or else the one that it is a member of. A count may have yet to change that.
    pub(super) fn recorded_quota(&mut self, inode: InodeNumber) -> Result<Option<InodeNumber>> {
        match self.ledger.in_force(inode) {
            Some(_) => Ok(Some(inode)),
            None => self.quota_around(inode),
        }
    }

    /// The innermost quota in force that is charged for an inode.
    pub(super) fn quota_around(&mut self, inode: InodeNumber) -> Result<Option<InodeNumber>> {
        let directory = self.ledger.member_of(self.index, inode)?;
        Ok(self.ledger.resolve(directory))
    }

    /// Makes an inode that is yet to be stored a member of `quota`, which is that inside its directory.
    pub fn enrol(&mut self, number: InodeNumber, quota: Option<InodeNumber>) {
        if quota.is_some() {
            self.ledger.set_member(self.index, number, quota);
        }
    }

    /// Call this before `inode` gets a further name in `directory`.
    pub fn check_link(&mut self, inode: InodeNumber, directory: InodeNumber) -> Result<()> {
        let quota = self.count_ahead(inode, directory)?;
        ((self.quota_around(inode)? == quota).then_some(())).ok_or(FsError::CrossesQuota)
    }

    pub fn check_move(&mut self, from: InodeNumber, to: InodeNumber) -> Result<()> {
        let is_within = from == to || self.quota_inside(from)? == self.quota_inside(to)?;
        is_within.then_some(()).ok_or(FsError::CrossesQuota)
    }

    /// Call this before the name of `inode` in `directory` moves or goes. Returns the quota inside that.
    pub fn count_ahead(
        &mut self,
        inode: InodeNumber,
        directory: InodeNumber,
    ) -> Result<Option<InodeNumber>> {
        let quota = self.quota_inside(directory)?;
        let counting = self.ledger.first_at(Stage::Counting);
        if let Some((counting, _)) = counting.filter(|own| Some(own.0) == quota) {
            self.adopt(inode, counting)?;
        }
        Ok(quota)
    }
}
