//! Which quota a file with several names goes to, when it loses a name or its quota ends.
//!
//! No link is made across an edge, but a quota can be set on a file that has names on both sides of it. Such a file
//! is a member of a quota that it has a name under, for as long as there is one.

use std::collections::BTreeSet;

use super::Quotas;
use super::ledger::Stage;
use crate::fs::records::tags;
use crate::fs::{InodeNumber, Result};

/// A file's change of quota, which is due once it has lost a name.
#[must_use]
pub(in crate::fs) struct Handover {
    file: InodeNumber,
    to: Option<InodeNumber>,
}

impl Quotas<'_> {
    /// Call this before `inode` loses its name in `directory`, and [`Self::hand_over`] afterwards.
    pub fn plan_unlink(
        &mut self,
        inode: InodeNumber,
        directory: InodeNumber,
    ) -> Result<Option<Handover>> {
        let quota = self.count_ahead(inode, directory)?;
        let Some(present) = self.ledger.member_of(self.index, inode)? else {
            return Ok(None);
        };
        let keeps_its_name = self.ledger.in_force(present).is_some() && quota != Some(present);
        if keeps_its_name || !self.may_straddle(inode)? {
            return Ok(None);
        }
        let to = self.find_home(inode, Some(directory))?;
        Ok((to != Some(present)).then_some(Handover { file: inode, to }))
    }

    pub fn hand_over(&mut self, handover: Option<Handover>) -> Result<()> {
        handover.map_or(Ok(()), |own| self.reassign(own.file, own.to))
    }

    /// The quota that takes over a member of one that has ended.
    pub(super) fn heir(&mut self, member: InodeNumber) -> Result<Option<InodeNumber>> {
        let stages = [Stage::Counting, Stage::Counted];
        let has_others = (stages.iter()).any(|stage| self.ledger.first_at(*stage).is_some());
        match has_others && self.may_straddle(member)? {
            true => self.find_home(member, None),
            false => self.quota_around(member),
        }
    }

    /// Whether an inode may have names on both sides of an edge.
    fn may_straddle(&mut self, number: InodeNumber) -> Result<bool> {
        let inode = self.inodes.get(self.index, number)?;
        Ok(inode.directory.is_none() && inode.links > 1 && !self.ledger.is_undivided(number))
    }

    /// One of the innermost quotas that `file` has a name under, and its present one if that will do. One name in
    /// the directory `leaving` does not count.
    fn find_home(
        &mut self,
        file: InodeNumber,
        mut leaving: Option<InodeNumber>,
    ) -> Result<Option<InodeNumber>> {
        let mut directories = BTreeSet::new();
        tags::names_of(self.index, &[file].into(), |directory, _| {
            if leaving.take_if(|own| *own == directory).is_none() {
                directories.insert(directory);
            }
        })?;
        let sides = directories.into_iter().map(|own| self.quota_inside(own));
        let sides = sides.collect::<Result<BTreeSet<_>>>()?;
        let present = self.quota_around(file)?;
        if sides.iter().eq([&present]) {
            self.ledger.note_undivided(file);
        }
        let around = |side: &Option<InodeNumber>| self.ledger.outwards(*side).skip(1);
        let outer = BTreeSet::from_iter(sides.iter().flat_map(around));
        let mut homes = (sides.iter().flatten().copied()).filter(|own| !outer.contains(own));
        Ok((homes.clone().find(|own| Some(*own) == present)).or_else(|| homes.next()))
    }
}
