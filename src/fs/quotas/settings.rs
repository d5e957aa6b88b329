//! Setting, ending and listing quotas.

use super::ledger::{Amount, Census, DirectoryQuota, Stage};
use super::limits::allowance;
use super::{Quota, QuotaSubject, Quotas};
use crate::fs::{FsError, InodeNumber, MAX_QUOTAS, PAGE_BYTES_U64, Result};

/// The most dormant quotas that one setting deletes, so that it fits a transaction.
const FORGOTTEN_AT_ONCE: usize = 64;

impl Quotas<'_> {
    /// Sets or changes a quota, or ends it if `limit_bytes` is `None`.
    pub fn set(&mut self, subject: QuotaSubject, limit_bytes: Option<u64>) -> Result<()> {
        self.settle()?;
        match subject {
            QuotaSubject::User(user) => self.set_for_user(user, limit_bytes),
            QuotaSubject::Directory(number) => self.set_for_directory(number, limit_bytes),
        }?;
        self.inodes.note_former_values(self.ledger.is_active());
        self.begin_count()
    }

    fn set_for_user(&mut self, user: u32, limit_bytes: Option<u64>) -> Result<()> {
        let limits = self.ledger.user_limits();
        if limit_bytes.is_some() && limits.len() >= MAX_QUOTAS && !limits.contains_key(&user) {
            return Err(FsError::TooManyQuotas);
        }
        self.ledger.set_user_limit(self.index, user, limit_bytes);
        self.ledger.census = match (self.ledger.census, self.ledger.user_limits().is_empty()) {
            (Census::Off, false) => Census::Counting(InodeNumber::ROOT),
            (Census::Counting(_) | Census::Counted, true) => Census::Clearing,
            (unchanged, _) => unchanged,
        };
        Ok(())
    }

    fn set_for_directory(&mut self, number: InodeNumber, limit_bytes: Option<u64>) -> Result<()> {
        let inode = self.inodes.get(self.index, number)?;
        inode.directory_fields()?;
        if inode.links == 0 {
            return Err(FsError::NotFound);
        }
        self.forget_dormant()?;
        let quotas = self.ledger.directories();
        let quota = match (quotas.get(&number).copied(), limit_bytes) {
            (None, None) => return Ok(()),
            (None, _) if quotas.len() >= MAX_QUOTAS => return Err(FsError::TooManyQuotas),
            (None, Some(bytes)) => DirectoryQuota::waiting(bytes),
            (Some(own), Some(_)) => DirectoryQuota { limit_bytes, ..own },
            (Some(own), None) => DirectoryQuota { limit_bytes, ..own }.at(Stage::Releasing),
        };
        self.ledger.set_directory(number, Some(quota));
        Ok(())
    }

    /// Deletes the quotas of directories that no snapshot has any longer.
    fn forget_dormant(&mut self) -> Result<()> {
        let mut gone = Vec::new();
        for (directory, _) in self.ledger.all_at(Stage::Dormant) {
            if gone.len() < FORGOTTEN_AT_ONCE && !self.may_return(directory)? {
                gone.push(directory);
            }
        }
        (gone.into_iter()).for_each(|directory| self.ledger.set_directory(directory, None));
        Ok(())
    }

    /// All quotas, with no paths.
    pub fn list(&mut self) -> Result<Vec<Quota>> {
        self.settle()?;
        let is_counted = self.ledger.census == Census::Counted;
        let users = self.ledger.user_limits().iter();
        let users = users.map(|(user, bytes)| (QuotaSubject::User(*user), *bytes, is_counted));
        let mut limits = Vec::from_iter(users);
        for (&number, quota) in self.ledger.directories() {
            let is_counted = quota.stage == Stage::Counted;
            let is_there = is_counted
                || match self.inodes.get(self.index, number) {
                    Err(FsError::NotFound) => false,
                    found => found?.links > 0,
                };
            let bytes = quota.limit_bytes.filter(|_| is_there);
            limits.extend(bytes.map(|bytes| (QuotaSubject::Directory(number), bytes, is_counted)));
        }
        let leaving = self.leaving()?;
        let describe = |(subject, limit_bytes, is_counted): (QuotaSubject, u64, bool)| {
            let Amount { pages, inodes } = self.used(subject, &leaving)?;
            Ok(Quota {
                subject,
                path: None,
                limit_bytes,
                used_bytes: pages.saturating_mul(PAGE_BYTES_U64),
                limit_inodes: allowance(limit_bytes).inodes,
                inodes,
                is_counting: !is_counted,
            })
        };
        limits.into_iter().map(describe).collect()
    }
}
