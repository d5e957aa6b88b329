//! The records of quotas: limits, sums and members. `docs/format-metadata.md` has the layouts.
//!
//! All limits are held in memory, and so are the sums of directories. Like inodes, these go to the index once
//! for each transaction.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::ControlFlow;

use borsh::{BorshDeserialize, BorshSerialize};

use super::QuotaSubject;
use crate::fs::records::{Inode, InodeTable, Table, keys};
use crate::fs::{InodeNumber, Result};
use crate::index::Index;

/// The first key of the table of users' limits.
const CENSUS_KEY: &[u8] = &[Table::UserLimit as u8];
/// What a changed record is expected to add to a transaction.
const RECORD_BYTES: u64 = 96;
const CACHED_MEMBERS: usize = 4096;

#[derive(Clone, Copy, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub(super) struct Amount {
    pub pages: u64,
    pub inodes: u64,
}

impl Amount {
    pub const NONE: Self = Self::pages(0);

    pub const fn pages(pages: u64) -> Self {
        Self { pages, inodes: 0 }
    }

    pub fn of(inode: &Inode) -> Self {
        let pages = inode.pages.saturating_add(inode.unwritten_pages());
        Self { pages, inodes: 1 }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            pages: self.pages.saturating_add(other.pages),
            inodes: self.inodes.saturating_add(other.inodes),
        }
    }

    pub fn minus(self, other: Self) -> Self {
        Self {
            pages: self.pages.saturating_sub(other.pages),
            inodes: self.inodes.saturating_sub(other.inodes),
        }
    }
}

/// Who is charged for an inode.
#[derive(Clone, Copy)]
pub(super) struct Payers {
    /// Its owner, if the census has reached it.
    pub user: Option<u32>,
    /// The directory that it is a member of.
    pub directory: Option<InodeNumber>,
}

/// Which inodes are charged to their owners. All users have sums once any has a quota, so that only the first
/// quota takes a count.
#[derive(Clone, Copy, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub(super) enum Census {
    /// None, and no user has a sum.
    #[default]
    Off,
    /// Those below this number.
    Counting(InodeNumber),
    /// All.
    Counted,
    /// None, and the sums are being deleted.
    Clearing,
}

/// Where a directory's quota is in its life. They follow each other in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(super) enum Stage {
    /// It has no members, and waits for its turn to count.
    Waiting,
    /// It is in force, and is finding its members. At most one quota is.
    Counting,
    /// It is in force.
    Counted,
    /// Its members are going to the quota around it. Then it waits again, if it still has a limit.
    Releasing,
    /// Its directory is gone, but a rollback could bring that back.
    Dormant,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(super) struct DirectoryQuota {
    pub limit_bytes: Option<u64>,
    pub stage: Stage,
    /// The quota that the directory itself is a member of.
    pub outer: Option<InodeNumber>,
    /// That of its members, and of those of all quotas within it.
    pub used: Amount,
}

impl DirectoryQuota {
    pub fn waiting(limit_bytes: u64) -> Self {
        Self {
            limit_bytes: Some(limit_bytes),
            stage: Stage::Waiting,
            outer: None,
            used: Amount::NONE,
        }
    }

    pub fn at(self, stage: Stage) -> Self {
        Self { stage, ..self }
    }
}

#[derive(Default)]
pub(in crate::fs) struct Ledger {
    pub(super) census: Census,
    stored_census: Census,
    user_limits: BTreeMap<u32, u64>,
    /// The sums that differ from those in the index.
    changed_sums: BTreeMap<u32, Amount>,
    directories: BTreeMap<InodeNumber, DirectoryQuota>,
    changed_directories: BTreeSet<InodeNumber>,
    stages: BTreeSet<(Stage, InodeNumber)>,
    /// The records of members that were used lately.
    members: HashMap<InodeNumber, Option<InodeNumber>>,
    /// Files whose names were all found under one quota. Without this, removing each name would read all the others.
    undivided: HashSet<InodeNumber>,
    /// No member below this belongs to a quota that is releasing. `None` if no member at all does.
    pub(super) unreleased: Option<InodeNumber>,
    /// By file, the pages that an `fallocate` has been granted and has yet to record.
    pub(super) claims: BTreeMap<InodeNumber, (Payers, u64)>,
}

/// An encrypted pool hides the id, as it does a name.
fn user_key(index: &Index, table: Table, user: u32) -> Vec<u8> {
    let key = table.named_key(InodeNumber(0), &user.to_be_bytes());
    match index.codec() {
        Some(codec) => codec.hide(key),
        None => key,
    }
}

impl Ledger {
    /// Loads the ledger and the inodes, which from then on note their changes for it.
    pub fn load_with_inodes(index: &Index) -> Result<(Self, InodeTable)> {
        let (ledger, mut inodes) = (Self::load(index)?, InodeTable::load(index)?);
        inodes.note_former_values(ledger.is_active());
        Ok((ledger, inodes))
    }

    pub fn load(index: &Index) -> Result<Self> {
        let mut ledger = Self::default();
        Table::UserLimit.visit(index, |key, value| {
            if key == CENSUS_KEY {
                ledger.census = keys::decode(value, "quota")?;
            } else {
                let (user, bytes) = keys::decode(value, "quota")?;
                ledger.user_limits.insert(user, bytes);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Table::DirectoryQuota.visit(index, |key, value| {
            ledger.set_directory(keys::inode_of(key)?, Some(keys::decode(value, "quota")?));
            Ok(ControlFlow::Continue(()))
        })?;
        ledger.changed_directories.clear();
        ledger.stored_census = ledger.census;
        Ok(ledger)
    }

    pub fn write_back(&mut self, index: &Index) {
        let store = |key: &[u8], value: Option<Vec<u8>>| match value {
            Some(value) => index.put(key, &value),
            None => index.delete(key),
        };
        if std::mem::replace(&mut self.stored_census, self.census) != self.census {
            let is_on = self.census != Census::Off;
            store(CENSUS_KEY, is_on.then(|| keys::encode(&self.census)));
        }
        for (user, sum) in std::mem::take(&mut self.changed_sums) {
            let value = (sum != Amount::NONE).then(|| keys::encode(&sum));
            store(&user_key(index, Table::UserSum, user), value);
        }
        for number in std::mem::take(&mut self.changed_directories) {
            let value = self.directories.get(&number).map(keys::encode);
            store(&Table::DirectoryQuota.key(number), value);
        }
    }

    pub fn pending_bytes(&self) -> u64 {
        let census = usize::from(self.census != self.stored_census);
        (census + self.changed_sums.len() + self.changed_directories.len()) as u64 * RECORD_BYTES
    }

    /// Whether any inode may be charged to anything.
    pub fn is_active(&self) -> bool {
        self.census != Census::Off || self.has_directories()
    }

    pub(super) fn has_directories(&self) -> bool {
        (self.stages.first()).is_some_and(|(stage, _)| *stage != Stage::Dormant)
    }

    /// Whether a count or a release is unfinished.
    pub fn has_work(&self) -> bool {
        let stages = [Stage::Waiting, Stage::Counting, Stage::Releasing];
        matches!(self.census, Census::Counting(_) | Census::Clearing)
            || stages.iter().any(|stage| self.first_at(*stage).is_some())
    }

    pub(super) fn user_limits(&self) -> &BTreeMap<u32, u64> {
        &self.user_limits
    }

    pub(super) fn set_user_limit(&mut self, index: &Index, user: u32, limit_bytes: Option<u64>) {
        let key = user_key(index, Table::UserLimit, user);
        if let Some(bytes) = limit_bytes {
            self.user_limits.insert(user, bytes);
            index.put(&key, &keys::encode(&(user, bytes)));
        } else if self.user_limits.remove(&user).is_some() {
            index.delete(&key);
        }
    }

    pub(super) fn directories(&self) -> &BTreeMap<InodeNumber, DirectoryQuota> {
        &self.directories
    }

    pub(super) fn set_directory(&mut self, number: InodeNumber, quota: Option<DirectoryQuota>) {
        if let Some(old) = self.directories.remove(&number) {
            self.stages.remove(&(old.stage, number));
        }
        if let Some(quota) = quota {
            self.directories.insert(number, quota);
            self.stages.insert((quota.stage, number));
            match quota.stage {
                Stage::Releasing => self.unreleased = Some(InodeNumber(0)),
                // Only a new edge can come between the names of a file.
                Stage::Counting => self.undivided.clear(),
                _ => {}
            }
        }
        self.changed_directories.insert(number);
    }

    pub(super) fn all_at(
        &self,
        stage: Stage,
    ) -> impl Iterator<Item = (InodeNumber, DirectoryQuota)> {
        let numbers = (self.stages).range((stage, InodeNumber(0))..=(stage, InodeNumber(u64::MAX)));
        numbers.map(|(_, number)| (*number, self.directories[number]))
    }

    pub(super) fn first_at(&self, stage: Stage) -> Option<(InodeNumber, DirectoryQuota)> {
        self.all_at(stage).next()
    }

    /// The quota of a directory, if it is in force.
    pub(super) fn in_force(&self, directory: InodeNumber) -> Option<DirectoryQuota> {
        let quota = self.directories.get(&directory).copied();
        quota.filter(|own| matches!(own.stage, Stage::Counting | Stage::Counted))
    }

    /// The quota of `first` and all those around it, whether or not they are in force.
    pub(super) fn outwards(&self, first: Option<InodeNumber>) -> impl Iterator<Item = InodeNumber> {
        let next = |number: &InodeNumber| self.directories.get(number)?.outer;
        // Damaged records could form a circle.
        std::iter::successors(first, next).take(self.directories.len())
    }

    /// The first of those that is in force.
    pub(super) fn resolve(&self, first: Option<InodeNumber>) -> Option<InodeNumber> {
        (self.outwards(first)).find(|number| self.in_force(*number).is_some())
    }

    pub(super) fn member_of(
        &mut self,
        index: &Index,
        inode: InodeNumber,
    ) -> Result<Option<InodeNumber>> {
        if !self.has_directories() {
            return Ok(None);
        }
        if let Some(directory) = self.members.get(&inode) {
            return Ok(*directory);
        }
        let directory = keys::load(index, &Table::Member.key(inode), "member of a quota")?;
        self.remember_member(inode, directory);
        Ok(directory)
    }

    /// Moves no charge.
    pub(super) fn set_member(
        &mut self,
        index: &Index,
        inode: InodeNumber,
        of: Option<InodeNumber>,
    ) {
        match of {
            Some(directory) => index.put(&Table::Member.key(inode), &keys::encode(&directory)),
            None => index.delete(&Table::Member.key(inode)),
        }
        self.remember_member(inode, of);
    }

    fn remember_member(&mut self, inode: InodeNumber, directory: Option<InodeNumber>) {
        if self.members.len() >= CACHED_MEMBERS {
            self.members.clear();
        }
        self.members.insert(inode, directory);
    }

    pub(super) fn is_undivided(&self, file: InodeNumber) -> bool {
        self.undivided.contains(&file)
    }

    pub(super) fn note_undivided(&mut self, file: InodeNumber) {
        if self.undivided.len() >= CACHED_MEMBERS {
            self.undivided.clear();
        }
        self.undivided.insert(file);
    }

    pub(super) fn payers(
        &mut self,
        index: &Index,
        number: InodeNumber,
        user: u32,
    ) -> Result<Payers> {
        Ok(Payers {
            user: self.is_in_census(number).then_some(user),
            directory: self.member_of(index, number)?,
        })
    }

    pub(super) fn is_in_census(&self, number: InodeNumber) -> bool {
        match self.census {
            Census::Off | Census::Clearing => false,
            Census::Counting(next) => number < next,
            Census::Counted => true,
        }
    }

    pub(super) fn is_among(&self, subject: QuotaSubject, payers: Payers) -> bool {
        match subject {
            QuotaSubject::User(user) => payers.user == Some(user),
            QuotaSubject::Directory(own) => self.outwards(payers.directory).any(|it| it == own),
        }
    }

    pub(super) fn used(&self, index: &Index, subject: QuotaSubject) -> Result<Amount> {
        let sum = match subject {
            QuotaSubject::Directory(own) => self.directories.get(&own).map(|quota| quota.used),
            QuotaSubject::User(user) => match self.changed_sums.get(&user) {
                Some(sum) => Some(*sum),
                None => keys::load(
                    index,
                    &user_key(index, Table::UserSum, user),
                    "sum of a user",
                )?,
            },
        };
        Ok(sum.unwrap_or_default())
    }

    pub(super) fn set_sum(&mut self, user: u32, sum: Amount) {
        self.changed_sums.insert(user, sum);
    }

    /// Changes the sums of the quota of `first`, and of all those around it.
    pub(super) fn charge_outwards(
        &mut self,
        first: Option<InodeNumber>,
        less: Amount,
        more: Amount,
    ) {
        for number in Vec::from_iter(self.outwards(first)) {
            if let Some(quota) = self.directories.get_mut(&number) {
                quota.used = quota.used.minus(less).plus(more);
                self.changed_directories.insert(number);
            }
        }
    }

    /// Books the change of an inode from `old` to `new`, where `None` means that there is none.
    pub fn book(
        &mut self,
        index: &Index,
        number: InodeNumber,
        old: Option<&Inode>,
        new: Option<&Inode>,
    ) -> Result<()> {
        let charge = |inode: &Inode| (inode.owner.user, Amount::of(inode));
        let (old, new) = (old.map(charge), new.map(charge));
        if old == new {
            return Ok(());
        }
        let directory = self.member_of(index, number)?;
        if self.is_in_census(number) {
            let mut sums = Vec::new();
            for (user, _) in old.into_iter().chain(new) {
                let share = |charge: Option<(u32, Amount)>| {
                    (charge.filter(|own| own.0 == user)).map_or(Amount::NONE, |own| own.1)
                };
                let sum = self.used(index, QuotaSubject::User(user))?;
                sums.push((user, sum.minus(share(old)).plus(share(new))));
            }
            self.changed_sums.extend(sums);
        }
        let [less, more] = [old, new].map(|charge| charge.map_or(Amount::NONE, |own| own.1));
        self.charge_outwards(directory, less, more);
        Ok(())
    }
}
