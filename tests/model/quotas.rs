//! Quotas among the driver's calls.
//!
//! The reference keeps no sums. It adds up what `stat` says of each inode whenever it is asked, and takes
//! a directory's members from the names as they are at the moment that its quota is set. A file with several
//! names moves on when it has none left under its quota.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use kit::tree::{Result, Tree};
use mubfs::fs::{AttributeChanges, FileKind, FsError, InodeNumber, QuotaSubject, SpaceChange};
use mubfs::pool::{Control, PAGE_BYTES};

use crate::driver::Driver;

const USERS: u32 = 3;
const PAGE: u64 = PAGE_BYTES as u64;

#[derive(Default)]
pub struct Quotas {
    pub are_used: bool,
    /// Includes the limits of directories that are gone, since a rollback can bring those back.
    limits: BTreeMap<QuotaSubject, u64>,
    /// The innermost directory with a quota that each inode belongs to.
    members: BTreeMap<InodeNumber, InodeNumber>,
    /// For each directory whose quota is in force, the next one outwards.
    in_force: BTreeMap<InodeNumber, Option<InodeNumber>>,
    /// Whether the filesystem may still be counting.
    may_count: bool,
}

impl Quotas {
    fn outwards(&self, first: Option<InodeNumber>) -> Vec<InodeNumber> {
        std::iter::successors(first, |own| self.in_force[own]).collect()
    }

    /// The innermost directory quota that `inode` is charged to.
    fn around(&self, inode: InodeNumber) -> Option<InodeNumber> {
        self.members.get(&inode).copied()
    }

    /// The innermost directory quota that a new entry of `directory` would be charged to.
    pub fn inside(&self, directory: InodeNumber) -> Option<InodeNumber> {
        match self.in_force.contains_key(&directory) {
            true => Some(directory),
            false => self.around(directory),
        }
    }

    pub fn note_new(&mut self, inode: InodeNumber, directory: InodeNumber) {
        self.members
            .extend(self.inside(directory).map(|quota| (inode, quota)));
    }

    pub fn allows_link(&self, inode: InodeNumber, directory: InodeNumber) -> bool {
        self.around(inode) == self.inside(directory)
    }

    fn begin(&mut self, tree: &Tree, quota: InodeNumber) {
        let outer = self.outwards(self.around(quota));
        self.in_force.insert(quota, self.around(quota));
        let mut below = Vec::from_iter(tree.entries(quota).map(|(_, inode)| inode));
        while let Some(inode) = below.pop() {
            if self.around(inode).is_none_or(|own| outer.contains(&own)) {
                self.members.insert(inode, quota);
            }
            match self.in_force.get_mut(&inode) {
                Some(next) => *next = Some(quota),
                None => below.extend(tree.entries(inode).map(|(_, inode)| inode)),
            }
        }
    }

    fn end(&mut self, quota: InodeNumber) {
        let Some(outer) = self.in_force.remove(&quota) else {
            return;
        };
        let pass_on = |own: InodeNumber| if own == quota { outer } else { Some(own) };
        let members = self.members.iter();
        self.members =
            (members.filter_map(|(inode, own)| Some((*inode, pass_on(*own)?)))).collect();
        (self.in_force.values_mut()).for_each(|next| *next = next.and_then(pass_on));
    }

    /// Ends the quotas of directories that have been removed, and moves the files that have lost their place.
    pub fn follow(&mut self, tree: &Tree) {
        for quota in Vec::from_iter(self.in_force.keys().copied()) {
            if !is_named(tree, quota) {
                self.end(quota);
                self.may_count = true;
            }
        }
        if self.in_force.is_empty() {
            return;
        }
        for &inode in tree.nodes.keys() {
            let homes = self.homes(tree, inode);
            let is_at_home = self.around(inode).is_some_and(|own| homes.contains(&own));
            if !is_at_home && !tree.parents(inode).is_empty() {
                self.members.remove(&inode);
                (self.members).extend(homes.first().map(|home| (inode, *home)));
            }
        }
    }

    /// The innermost quotas above an inode's names, by the tree alone.
    fn homes(&self, tree: &Tree, inode: InodeNumber) -> BTreeSet<InodeNumber> {
        let above = |directory| {
            let chain = std::iter::successors(Some(directory), |own| tree.parents(*own).pop());
            Vec::from_iter(chain.filter(|own| self.in_force.contains_key(own)))
        };
        let chains = Vec::from_iter(tree.parents(inode).into_iter().map(above));
        let is_outer =
            |quota| (chains.iter().flat_map(|chain| chain.iter().skip(1))).any(|own| *own == quota);
        let firsts = chains.iter().filter_map(|chain| chain.first().copied());
        firsts.filter(|quota| !is_outer(*quota)).collect()
    }

    pub fn roll_back(&mut self, tree: &Tree) {
        (self.members, self.in_force) = Default::default();
        for subject in Vec::from_iter(self.limits.keys().copied()) {
            match subject {
                QuotaSubject::Directory(own) if is_named(tree, own) => self.begin(tree, own),
                _ => {}
            }
        }
    }
}

fn is_named(tree: &Tree, inode: InodeNumber) -> bool {
    tree.nodes.contains_key(&inode) && tree.links(inode) > 0
}

fn path_of(tree: &Tree, directory: InodeNumber) -> PathBuf {
    let name = tree.names.iter().find(|(_, own)| **own == directory);
    name.map_or(PathBuf::new(), |((parent, name), _)| {
        path_of(tree, *parent).join(name)
    })
}

impl Driver {
    /// The quotas in force that are charged for an inode.
    fn subjects_of(&self, inode: InodeNumber) -> Vec<QuotaSubject> {
        let user = QuotaSubject::User(self.bench.attributes(inode).unwrap().owner.user);
        let directories = self.quotas.outwards(self.quotas.around(inode)).into_iter();
        let subjects = directories.map(QuotaSubject::Directory).chain([user]);
        (subjects.filter(|own| self.quotas.limits.contains_key(own))).collect()
    }

    fn allocated_bytes(&self, inode: InodeNumber) -> u64 {
        self.bench.attributes(inode).unwrap().allocated_bytes
    }

    /// The bytes and inodes of each quota that has any.
    fn sums(&self) -> BTreeMap<QuotaSubject, (u64, u64)> {
        let mut sums = BTreeMap::<_, (u64, u64)>::new();
        for inode in self.tree.nodes.keys() {
            for subject in self.subjects_of(*inode) {
                let sum = sums.entry(subject).or_default();
                *sum = (sum.0 + self.allocated_bytes(*inode), sum.1 + 1);
            }
        }
        sums
    }

    /// The bytes that a file may gain. Less than zero if it is over a quota.
    fn room_of(&self, file: InodeNumber) -> i64 {
        let sums = self.sums();
        let room = |own| (self.quotas.limits[&own] / PAGE * PAGE) as i64 - sums[&own].0 as i64;
        (self.subjects_of(file).into_iter().map(room).min()).unwrap_or(i64::MAX)
    }

    /// Runs a change of `file` that takes up to `most_bytes` at once, and checks that it was refused only for
    /// good reason, and took no more than it may. It returns whether it was refused.
    pub fn within_quotas(
        &self,
        file: InodeNumber,
        most_bytes: u64,
        change: impl FnOnce() -> Result<()>,
    ) -> bool {
        if self.quotas.limits.is_empty() {
            change().unwrap();
            return false;
        }
        // A reshape to larger blocks fills holes, and no quota limits that.
        let is_exact = !self.quotas.may_count && self.bench.pool().status().reshape.is_none();
        let (before, outcome) = (self.allocated_bytes(file), change());
        let room = self.room_of(file);
        if is_exact && self.allocated_bytes(file) > before {
            assert!(room >= 0, "{file:?} has grown {room} bytes past a quota");
        }
        match outcome {
            Err(FsError::QuotaExceeded) => {
                assert!(room < most_bytes as i64, "{room} bytes were left")
            }
            ref other => other.clone().unwrap(),
        }
        outcome.is_err()
    }

    pub fn finish_counting(&mut self) {
        if std::mem::take(&mut self.quotas.may_count) {
            self.bench.finish_counting(&Control::default()).unwrap();
        }
    }

    pub fn step_with_quotas(&mut self) {
        match self.dice.u32(..10) {
            0..2 => self.chown().unwrap(),
            2..4 => self.set_quota(),
            4 if self.dice.u32(..4) == 0 => self.compare_quotas(),
            _ => _ = self.bench.step_counting().unwrap(),
        }
    }

    pub fn any_user(&mut self) -> u32 {
        match self.quotas.are_used {
            true => self.dice.u32(..USERS),
            false => 0,
        }
    }

    fn chown(&mut self) -> Result<()> {
        let (inode, mut changes) = (self.any_inode(), AttributeChanges::default());
        changes.user = Some(self.any_user());
        self.bench.set_attributes(inode, &changes).map(drop)
    }

    fn set_quota(&mut self) {
        let mut directories = self.tree.inodes(FileKind::Directory);
        directories.retain(|own| is_named(&self.tree, *own));
        let ends = self.dice.u32(..3) == 0;
        if ends && self.dice.bool() {
            directories.retain(|own| self.quotas.in_force.contains_key(own));
        }
        let subject = match self
            .dice
            .choice(directories)
            .filter(|_| self.dice.u32(..3) > 0)
        {
            Some(directory) => QuotaSubject::Directory(directory),
            None => QuotaSubject::User(self.any_user()),
        };
        let limit_bytes = (!ends).then(|| self.dice.u64(1..8 << 20) >> self.dice.u32(..4));
        self.set_quota_of(subject, limit_bytes);
    }

    fn set_quota_of(&mut self, subject: QuotaSubject, limit_bytes: Option<u64>) {
        // Where a file with several names belongs depends on what a count finds first.
        let has_links = (self.tree.nodes.keys()).any(|own| self.tree.parents(*own).len() > 1);
        let is_new = limit_bytes.is_some() && !self.quotas.limits.contains_key(&subject);
        if let QuotaSubject::Directory(directory) = subject {
            if is_new {
                self.finish_counting();
                self.quotas.begin(&self.tree, directory);
            } else if limit_bytes.is_none() {
                self.quotas.end(directory);
                self.quotas.follow(&self.tree);
            }
        }
        self.bench.set_quota(subject, limit_bytes).unwrap();
        self.quotas.limits.remove(&subject);
        (self.quotas.limits).extend(limit_bytes.map(|bytes| (subject, bytes)));
        self.quotas.may_count = true;
        if has_links || self.dice.u32(..3) == 0 {
            self.finish_counting();
        }
    }

    /// Crashes in the middle of changes that take several commits. What survives is not predicted, but the
    /// sums must be those of the files.
    pub fn crash_unsynced_with_quotas(&mut self) {
        let files = self.tree.inodes(FileKind::File);
        for _ in 0..4 {
            for file in self.dice.choose_multiple(files.iter().copied(), 5) {
                let (offset, length) = (self.dice.u64(..600 << 10), self.dice.usize(1..300 << 10));
                let outcome = match self.dice.u32(..4) {
                    0 => self.bench.truncate(file, offset).map(drop),
                    1 => self.chown(),
                    2 => (self.bench).change_space(
                        file,
                        offset,
                        length as u64,
                        SpaceChange::Zero { keep_size: false },
                    ),
                    _ => self.bench.write(file, offset, &vec![1; length]).map(drop),
                };
                assert!(matches!(outcome, Ok(()) | Err(FsError::QuotaExceeded)));
            }
            self.bench.crash();
            self.compare_quotas();
        }
    }

    /// Ends them all, which must leave no record once the snapshots are gone.
    pub fn end_quotas(&mut self) {
        for subject in Vec::from_iter(self.quotas.limits.keys().copied()) {
            match subject {
                QuotaSubject::Directory(own) if !is_named(&self.tree, own) => {}
                _ => self.set_quota_of(subject, None),
            }
        }
        self.compare_quotas();
        self.set_quota_of(QuotaSubject::Directory(InodeNumber::ROOT), None);
    }

    pub fn compare_quotas(&mut self) {
        self.finish_counting();
        let sums = self.sums();
        let expected = self
            .quotas
            .limits
            .iter()
            .filter_map(|(&subject, &limit_bytes)| {
                let path = match subject {
                    QuotaSubject::Directory(own) if !is_named(&self.tree, own) => return None,
                    QuotaSubject::Directory(own) => Some(path_of(&self.tree, own)),
                    _ => None,
                };
                Some((
                    subject,
                    path,
                    limit_bytes,
                    sums.get(&subject).copied().unwrap_or_default(),
                    false,
                ))
            });
        let found = self.bench.quotas().unwrap().into_iter().map(|own| {
            (
                own.subject,
                own.path,
                own.limit_bytes,
                (own.used_bytes, own.inodes),
                own.is_counting,
            )
        });
        assert_eq!(Vec::from_iter(found), Vec::from_iter(expected));
        for &inode in self.tree.nodes.keys() {
            if !self.tree.parents(inode).is_empty() {
                let homes = self.quotas.homes(&self.tree, inode);
                let around = self.quotas.around(inode);
                assert!(
                    around.map_or(homes.is_empty(), |own| homes.contains(&own)),
                    "{inode:?} counts for {around:?}, and has names under {homes:?}"
                );
            }
            let quotas = self.quotas.outwards(self.quotas.inside(inode)).into_iter();
            let sizes = Vec::from_iter(quotas.map(QuotaSubject::Directory).map(|own| {
                let total_bytes = self.quotas.limits[&own] / PAGE * PAGE;
                (
                    total_bytes,
                    total_bytes.saturating_sub(sums.get(&own).map_or(0, |sum| sum.0)),
                )
            }));
            let usage = self.bench.usage_at(inode).unwrap();
            match sizes.iter().map(|size| size.1).min() {
                Some(least) => assert_eq!(
                    ((usage.total_bytes, usage.free_bytes), usage.available_bytes),
                    (sizes[0], least)
                ),
                None => assert!(usage.total_bytes > 1 << 30),
            }
        }
    }
}
