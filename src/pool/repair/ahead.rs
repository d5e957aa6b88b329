//! Work ahead of a rebuild's batches, which keeps the target's disk from waiting and from seeking.

use std::ops::Range;
use std::sync::Arc;

use mubfs_backends::{Column, GroupId, GroupSpace};

use super::Parts;
use crate::pool::error::Result;
use crate::pool::layout::{ChangedStripes, GroupRecord, Kind, Stripe, records};
use crate::pool::members::{Lane, Member};

/// As many as a writer provisions at once.
const RUN_GROUPS: usize = 128;
/// Warming the helpers reads one batch twice, which is too large a share of a rebuild with fewer batches than this.
const LEAST_BATCHES_TO_WARM: usize = 32;

/// The live stripes of each of the first `count` groups from `from` on.
fn groups_from(parts: &Parts, from: GroupId, count: usize) -> Result<Vec<(GroupId, Vec<Stripe>)>> {
    let stripes_of = |(group, _): (GroupId, ChangedStripes)| {
        let record = GroupRecord::require(&parts.index, &parts.geometry, group)?;
        let stripes = record.stripes(&parts.geometry, group);
        Ok((group, stripes.map(|(_, stripe)| stripe).collect()))
    };
    let groups = records::scan(&parts.index, Kind::ChangedStripes, from, count)?;
    groups.into_iter().map(stripes_of).collect()
}

/// Has the local helpers for `lost` bring their first batch into their hosts' caches, while its target is
/// being formatted. Nobody waits for this, or looks at the answers.
pub(super) fn warm_helpers(parts: &Parts, lost: Column) -> Result<()> {
    let (members, geometry) = (&parts.members, &parts.geometry);
    let has_shares = geometry.code().repair_planes(lost.index()).is_some();
    if !members.is_threaded() || !has_shares || members.supplier(lost).is_some() {
        return Ok(());
    }
    let count = (parts.reader.batch_stripes()).div_ceil(geometry.shape().group_stripes as usize);
    if parts.allocator.count_groups() < (LEAST_BATCHES_TO_WARM * count) as u64 {
        return Ok(());
    }
    let view = parts.reader.long_view();
    let (groups, at) = (groups_from(parts, GroupId(0), count)?, members.committed());
    drop(view);
    for helper in members.current().iter().filter(|own| !own.site.is_remote()) {
        let stripes = groups.iter().flat_map(|(_, stripes)| stripes);
        let reads = Vec::from_iter(stripes.map(|stripe| stripe.read(geometry, helper.column)));
        (helper.link).submit(Lane::Read, move |backend| {
            backend.repair_shares(at, lost, &reads)
        });
    }
    Ok(())
}

/// The groups that were last provisioned on blank targets. Left to take the space group by group, a host
/// scatters them.
#[derive(Default)]
pub(super) struct TargetRoom(Range<GroupId>);

impl TargetRoom {
    /// Call this before the batch that begins at `from`, under its view. A full disk is left for the batch to find.
    pub fn provide(&mut self, parts: &Parts, targets: &[Arc<Member>], from: GroupId) -> Result<()> {
        let mut blank = targets.to_vec();
        blank.retain(|target| target.blank_from() <= from);
        // A reshape works out its room as if a rebuild took each group's space only when it comes to it.
        if blank.is_empty() || self.0.contains(&from) || parts.allocator.is_in_reshape() {
            return Ok(());
        }
        let groups = groups_from(parts, from, RUN_GROUPS)?;
        let Some((last, _)) = groups.last() else {
            return Ok(());
        };
        self.0 = from..GroupId(last.0.saturating_add(1));
        parts.members.probe_after(&blank, Lane::Read, |target| {
            let space = |(group, stripes): &(GroupId, Vec<Stripe>)| {
                let (group, bears_data) = (
                    *group,
                    stripes.first()?.data_columns.contains(target.column),
                );
                Some(GroupSpace { group, bears_data })
            };
            let wanted = Vec::from_iter(groups.iter().filter_map(space));
            move |backend| backend.provision(&wanted)
        });
        Ok(())
    }
}
