//! The groups whose host space a member may lack, though it holds every transaction.
//!
//! A member that fails while groups are provisioned is left out of the next epoch, and takes their
//! space when it catches up. If an outage comes before that epoch, it returns as a current member.

use std::collections::BTreeSet;

use mubfs_backends::{GroupId, GroupSpace, TxnId};

use super::Allocator;
use crate::pool::members::{Lane, Member};

/// The groups provisioned lately, in two sets. A new set begins when groups are added after a
/// commit. Two are enough: one commit may have been under way when a member failed, and the next
/// has excluded it.
#[derive(Default)]
pub(super) struct RecentGroups {
    committed: TxnId,
    newer: BTreeSet<GroupId>,
    older: BTreeSet<GroupId>,
}

impl RecentGroups {
    pub fn add(&mut self, committed: TxnId, groups: impl Iterator<Item = GroupId>) {
        if std::mem::replace(&mut self.committed, committed) != committed {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.extend(groups);
    }
}

impl Allocator {
    /// Runs `change`, which ends an outage, while no space is being taken or returned. Then probes
    /// the new members, and has them take the space that they may have missed.
    pub fn changing_members(&self, change: impl FnOnce()) {
        let provisioning = self.provisioning.lock();
        change();
        let recent = &provisioning.recent;
        let wanted_by = |member: &Member| -> Vec<_> {
            let table = self.table.lock();
            let space = |group: &GroupId| {
                let bears_data =
                    (table.free_space.get(*group)?.data_columns).contains(member.column);
                let group = *group;
                Some(GroupSpace { group, bears_data })
            };
            recent
                .newer
                .union(&recent.older)
                .filter_map(space)
                .collect()
        };
        // Refusing a member whose disk is full would keep the pool from resuming.
        (self.members).probe_after(&self.members.live(), Lane::Read, |member| {
            let wanted = wanted_by(member);
            move |backend| match wanted.is_empty() {
                true => Ok(()),
                false => backend.provision(&wanted),
            }
        });
    }
}
