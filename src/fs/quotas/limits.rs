//! Refusing what would exceed a quota, and saying how much is left.

use super::charges::Leaving;
use super::ledger::{Amount, Payers};
use super::{QuotaSubject, Quotas};
use crate::fs::records::Inode;
use crate::fs::{FsError, InodeNumber, PAGE_BYTES_U64, Result, Usage};

/// Inodes are not preallocated, so a pool or a quota counts as having room for one in this many bytes.
pub(in crate::fs) const BYTES_PER_INODE: u64 = 1024;
/// Even the smallest quota allows this many.
const LEAST_INODES: u64 = 1024;

/// What a quota of `bytes` allows. Without a limit on inodes, empty files could fill the pool.
pub(super) fn allowance(bytes: u64) -> Amount {
    Amount {
        pages: bytes / PAGE_BYTES_U64,
        inodes: LEAST_INODES.max(bytes / BYTES_PER_INODE),
    }
}

impl Quotas<'_> {
    /// Fails unless a file can take `pages` more.
    pub fn check_growth(&mut self, file: InodeNumber, inode: &Inode, pages: u64) -> Result<()> {
        if pages == 0 || !self.ledger.is_active() {
            return Ok(());
        }
        let payers = self.ledger.payers(self.index, file, inode.owner.user)?;
        self.check(payers, Amount::pages(pages))
    }

    /// Fails unless `user` can make one more inode in `directory`.
    pub fn check_new_inode(&mut self, directory: InodeNumber, user: u32) -> Result<()> {
        if !self.ledger.is_active() || directory.is_in_snapshots() {
            return Ok(());
        }
        let payers = Payers {
            user: (self.ledger.is_in_census(self.inodes.next_number())).then_some(user),
            directory: self.quota_inside(directory)?,
        };
        let (pages, inodes) = (0, 1);
        self.check(payers, Amount { pages, inodes })
    }

    /// Keeps `pages` of its quotas for a file, until they are `unclaim`ed.
    pub fn claim(&mut self, file: InodeNumber, inode: &Inode, pages: u64) -> Result<()> {
        let payers = self.ledger.payers(self.index, file, inode.owner.user)?;
        self.ledger.claims.insert(file, (payers, pages));
        Ok(())
    }

    pub fn unclaim(&mut self, file: InodeNumber, pages: u64) {
        let left = self.ledger.claims.remove(&file).filter(|own| own.1 > pages);
        (self.ledger.claims)
            .extend(left.map(|(payers, claimed)| (file, (payers, claimed - pages))));
    }

    fn check(&mut self, payers: Payers, wanted: Amount) -> Result<()> {
        self.settle()?;
        let limits = self.limits(payers);
        if self.fits(&limits, wanted, &Leaving::new())? {
            return Ok(());
        }
        let leaving = self.leaving()?;
        (self.fits(&limits, wanted, &leaving)?.then_some(())).ok_or(FsError::QuotaExceeded)
    }

    fn fits(
        &self,
        limits: &[(QuotaSubject, Amount)],
        wanted: Amount,
        leaving: &Leaving,
    ) -> Result<bool> {
        for &(subject, limit) in limits {
            let claims = self.ledger.claims.values();
            let own = claims.filter(|(payers, _)| self.ledger.is_among(subject, *payers));
            let used = self.used(subject, leaving)?;
            let left = limit.minus(own.fold(used, |sum, own| sum.plus(Amount::pages(own.1))));
            if wanted.minus(left) != Amount::NONE {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The quotas of `payers` that are in force. Those of directories come innermost first.
    fn limits(&self, payers: Payers) -> Vec<(QuotaSubject, Amount)> {
        let of_user = payers.user.and_then(|user| {
            let bytes = self.ledger.user_limits().get(&user)?;
            Some((QuotaSubject::User(user), allowance(*bytes)))
        });
        let of_directories = self.ledger.outwards(payers.directory).filter_map(|own| {
            let bytes = self.ledger.in_force(own)?.limit_bytes?;
            Some((QuotaSubject::Directory(own), allowance(bytes)))
        });
        of_directories.chain(of_user).collect()
    }

    /// Turns the pool's `usage` into that of the directory's quota which covers `inode`, if any does.
    pub fn narrow(&mut self, mut usage: Usage, inode: InodeNumber) -> Result<Usage> {
        self.settle()?;
        let (user, directory) = (None, self.recorded_quota(inode)?);
        let limits = self.limits(Payers { user, directory });
        if limits.is_empty() {
            return Ok(usage);
        }
        let leaving = self.leaving()?;
        for (subject, limit) in limits.into_iter().rev() {
            let used = self.used(subject, &leaving)?;
            let left = limit.minus(used);
            usage = Usage {
                total_bytes: limit.pages * PAGE_BYTES_U64,
                free_bytes: left.pages * PAGE_BYTES_U64,
                available_bytes: usage.available_bytes.min(left.pages * PAGE_BYTES_U64),
                inodes: used.inodes,
                free_inodes: usage.free_inodes.min(left.inodes),
            };
        }
        Ok(usage)
    }
}
