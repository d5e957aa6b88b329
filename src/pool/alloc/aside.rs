//! Host space that is set aside for metadata which has been promised, so that no other program takes it.
//!
//! It has the form of groups with numbers that no data ever gets. Nothing records them, so they outlast a
//! crash, and the next writable mount returns them like any groups that are not in use.

use mubfs_backends::GroupId;

use super::Allocator;
use crate::pool::error::Result;
use crate::pool::layout::DataColumns;

/// The most groups that one request provisions.
const BATCH_GROUPS: usize = 1024;

#[derive(Default)]
pub(super) struct Aside {
    groups: u64,
    /// What is still promised. It is at least what the groups take.
    bytes: u64,
}

impl Allocator {
    /// The first of those groups. It begins a segment, whose file can be deleted where holes cannot be punched.
    pub(super) fn first_aside(&self) -> GroupId {
        let segment_groups = u64::from(self.geometry.shape().segment_groups);
        GroupId(self.geometry.groups().end.0 / 2 / segment_groups * segment_groups)
    }

    /// Takes the room for `metadata_bytes` and for a copy of them on every member, as far as there is any.
    pub fn set_aside(&self, metadata_bytes: u64) -> Result<()> {
        self.members.check_writable()?;
        let aside = &mut self.provisioning.lock().aside;
        let (first, group_bytes) = (self.first_aside().0, self.geometry.group_bytes(false));
        self.members.probe_all();
        let spare_bytes = self
            .spare_host_bytes()
            .saturating_sub(self.headroom_bytes() / 2);
        aside.bytes = aside.bytes.max(metadata_bytes.saturating_mul(2));
        let wanted = (aside.bytes / group_bytes).min(aside.groups + spare_bytes / group_bytes);
        while aside.groups < wanted {
            let ids = (first + aside.groups..first + wanted).take(BATCH_GROUPS);
            let groups = Vec::from_iter(ids.map(|id| (GroupId(id), DataColumns(0))));
            aside.groups += groups.len() as u64;
            if !self.provision_on_members(&groups)? {
                break;
            }
        }
        // If the disks had less room than was wanted, `draw_aside` must start returning it at once.
        aside.bytes = aside.bytes.min((aside.groups + 1) * group_bytes);
        Ok(())
    }

    /// Returns the room that was set aside for `metadata_bytes`, which are about to be committed.
    pub fn draw_aside(&self, metadata_bytes: u64) {
        let aside = &mut self.provisioning.lock().aside;
        aside.bytes = aside.bytes.saturating_sub(metadata_bytes.saturating_mul(2));
        let groups = aside.bytes / self.geometry.group_bytes(false);
        if groups < aside.groups {
            aside.groups = groups;
            let unused = GroupId(self.first_aside().0 + groups)..GroupId(u64::MAX);
            self.release_on(&self.members.live(), vec![unused]);
        }
    }
}
