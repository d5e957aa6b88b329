//! Whether the data fits in the new array, both in the end and at every point on the way.
//!
//! The move goes through the former array's groups in order, and frees each once its data has been
//! copied. This simulates those steps, and tracks the free space of each disk.

use std::collections::BTreeMap;

use mubfs_backends::{DiskSpace, Geometry, GroupId, PAGE_BYTES, Shape};
use mubfs_crypto::{Keyring, MasterKey};

use super::{Arrays, ReshapePlan, ReshapeTarget};
use crate::pool::alloc::capacity;
use crate::pool::array::Array;
use crate::pool::error::Result;
use crate::pool::layout::Addresses;
use crate::pool::members::inspect_all;
use crate::pool::open::geometry;
use crate::pool::{PageAddress, PoolError};

const PAGE: u64 = PAGE_BYTES as u64;
/// What a log keeps of its space while it is lent, and what a new backend's small files take.
const SLACK_BYTES: u64 = 16 * PAGE;
/// Encrypting the records makes them at most this many times as large.
const ENCRYPTED_GROWTH: u64 = 2;

/// The space that the filesystem's data will need in the new array.
pub(crate) struct Demand {
    addresses: Addresses,
    /// The pages that it takes there to empty each group.
    needed_pages: BTreeMap<GroupId, u64>,
    /// The pages in use.
    pub pages: u64,
}

impl Demand {
    /// Notes that `needed_pages` are taken when the move comes to `address`.
    pub fn add(&mut self, address: PageAddress, needed_pages: u64) {
        let (block, _) = self.addresses.block_of(address);
        *self.needed_pages.entry(block.group).or_default() += needed_pages;
    }

    /// Where the group of `address` ends.
    pub fn group_end(&self, address: PageAddress) -> PageAddress {
        let group_pages = self.addresses.group_pages();
        PageAddress((address.0 / group_pages + 1).saturating_mul(group_pages))
    }

    pub fn needed_pages(&self) -> u64 {
        self.needed_pages.values().sum()
    }
}

/// A new array that has room for the data.
pub(crate) struct Proposal {
    pub(super) target: ReshapeTarget,
    pub plan: ReshapePlan,
    /// Whether there is room only if the present array releases the space of its logs, after which
    /// it takes no more changes.
    pub is_tight: bool,
    pub(super) pages: u64,
    demand: Demand,
    needed_bytes: u64,
    pub(super) needed_pages: u64,
}

impl Proposal {
    /// The key of the new array, if that is encrypted.
    pub fn master(&self) -> Option<&MasterKey> {
        self.target.keyring.as_ref().map(Keyring::master)
    }
}

impl Arrays {
    pub fn demand(&self) -> Demand {
        Demand {
            addresses: Addresses::new(&self.current().geometry),
            needed_pages: BTreeMap::new(),
            pages: 0,
        }
    }

    /// Writes nothing.
    pub fn fit(&self, target: ReshapeTarget, demand: Demand) -> Result<Proposal> {
        let array = self.current();
        let needed_bytes = (demand.needed_pages() + array.allocator.preallocated_pages()) * PAGE;
        let (mut shape, usable_bytes) = (target.plan.shape, target.plan.usable_bytes);
        if needed_bytes > usable_bytes || usable_bytes == 0 {
            return Err(PoolError::DoesNotFit {
                needed_bytes: needed_bytes.max(PAGE),
                usable_bytes,
            });
        }
        let missing = |shape, is_tight| {
            let dry_run = DryRun::new(array, (&target, &target.spaces), geometry(shape)?, is_tight);
            Ok(dry_run.missing_bytes(&demand, needed_bytes))
        };
        let is_tight = missing(shape, false)? > 0;
        let mut missing_bytes = missing(shape, true)?;
        while missing_bytes > 0 {
            shape.log_bytes = shape.log_bytes * 3 / 4 / PAGE * PAGE;
            // A smaller log slows overwrites permanently, so it is cut to no less than a quarter.
            let is_allowed =
                !target.is_log_given && shape.log_bytes >= target.plan.shape.log_bytes / 4;
            match missing(shape, true) {
                Ok(bytes) if is_allowed => missing_bytes = bytes,
                Ok(_) | Err::<_, PoolError>(_) => {
                    return Err(PoolError::NoRoomToMove { missing_bytes });
                }
            }
        }
        let plan = ReshapePlan {
            is_new: true,
            shape,
            backends: Vec::from_iter(target.sites.iter().map(|site| site.name().to_owned())),
            leaving: target.leaving.clone(),
            usable_bytes,
            free_bytes: usable_bytes - needed_bytes,
            moving_bytes: demand.pages * PAGE,
            warnings: target.warnings.clone(),
        };
        Ok(Proposal {
            target,
            plan,
            is_tight,
            pages: demand.pages,
            needed_pages: demand.needed_pages(),
            demand,
            needed_bytes,
        })
    }

    /// Fails unless lending the logs has freed enough. Some hosts cannot take space back.
    pub(super) fn check_lent_space(&self, proposal: &Proposal) -> Result<()> {
        let array = self.current();
        let found = inspect_all(&array.members.runner, &proposal.target.sites)?;
        let spaces = Vec::from_iter(found.iter().map(|found| found.space));
        let dry_run = DryRun::new(
            array,
            (&proposal.target, &spaces),
            geometry(proposal.plan.shape)?,
            false,
        );
        match dry_run.missing_bytes(&proposal.demand, proposal.needed_bytes) {
            0 => Ok(()),
            missing_bytes => Err(PoolError::NoRoomToMove { missing_bytes }),
        }
    }
}

struct DryRun<'a> {
    array: &'a Array,
    /// The space of the whole filesystem that each new column is on.
    spaces: &'a [DiskSpace],
    geometry: Geometry,
    /// The free space of each filesystem, before the new array takes any.
    free_bytes: BTreeMap<u128, u64>,
    metadata_bytes: u64,
}

impl<'a> DryRun<'a> {
    fn new(
        array: &'a Array,
        (target, spaces): (&ReshapeTarget, &'a [DiskSpace]),
        geometry: Geometry,
        is_tight: bool,
    ) -> DryRun<'a> {
        let mut free_bytes =
            BTreeMap::from_iter(spaces.iter().map(|own| (own.device, own.free_bytes)));
        let mut metadata_bytes = None;
        for member in array.members.live() {
            let health = member.health.lock().clone();
            if member.is_current() && !health.needs_metadata {
                metadata_bytes = metadata_bytes.max(Some(health.metadata_bytes));
            }
            if is_tight && let Some(free) = free_bytes.get_mut(&health.space.device) {
                let lent_bytes = array.geometry.shape().log_bytes - SLACK_BYTES;
                *free = (free.saturating_add(lent_bytes))
                    .saturating_add(member.sweeping.deferred_bytes());
            }
        }
        let converts = target.keyring.is_some() && !array.encryption.is_on();
        let growth = if converts { ENCRYPTED_GROWTH } else { 1 };
        DryRun {
            array,
            spaces,
            geometry,
            free_bytes,
            metadata_bytes: growth * metadata_bytes.unwrap_or(0),
        }
    }

    /// The largest shortage of space at any point of the move.
    fn missing_bytes(mut self, demand: &Demand, needed_bytes: u64) -> u64 {
        let members = self.array.members.live();
        // The move packs short blocks in a different order than `demand` assumed, and may need a little
        // more. Allow one group extra, since a single missing page would keep it from freeing a group.
        let mut taken_bytes = demand.addresses.group_pages() * PAGE;
        let (mut room_bytes, mut missing_bytes) = (0, self.shortfall());
        for (group, data_columns) in self.array.allocator.all_groups() {
            taken_bytes += demand.needed_pages.get(&group).unwrap_or(&0) * PAGE;
            taken_bytes = taken_bytes.min(needed_bytes);
            if taken_bytes > room_bytes {
                room_bytes = self.room_bytes(taken_bytes, needed_bytes);
                missing_bytes = missing_bytes.max(taken_bytes.saturating_sub(room_bytes));
            }
            for member in &members {
                let device = member.health.lock().space.device;
                let bytes = (self.array.geometry).group_bytes(data_columns.contains(member.column));
                (self.free_bytes.entry(device))
                    .and_modify(|free| *free = free.saturating_add(bytes));
            }
        }
        let in_the_end = needed_bytes.saturating_sub(self.room_bytes(needed_bytes, needed_bytes));
        missing_bytes.max(in_the_end)
    }

    fn shape(&self) -> &Shape {
        self.geometry.shape()
    }

    /// Each column's share of its disk, and what its backend takes of that before any data.
    fn shares(&self) -> (Vec<u64>, u64) {
        let spaces = self.spaces;
        let share = |device| {
            let sharers = spaces.iter().filter(|other| other.device == device);
            self.free_bytes[&device] / sharers.count() as u64
        };
        let fixed_bytes = capacity::fixed_bytes(self.shape()) + SLACK_BYTES + self.metadata_bytes
            - capacity::headroom_bytes(self.shape()) / 2;
        let shares = spaces.iter().map(|own| share(own.device)).collect();
        (shares, fixed_bytes)
    }

    /// About how much data would have to go for every disk to take a backend with one group.
    fn shortfall(&self) -> u64 {
        let (shares, fixed_bytes) = self.shares();
        let least = fixed_bytes + self.geometry.group_bytes(true);
        let most = shares.into_iter().map(|share| least.saturating_sub(share));
        most.max().unwrap_or(0) * self.array.geometry.code().needed() as u64
    }

    /// The data that fits once `taken_bytes` of `needed_bytes` have moved. The metadata grows meanwhile,
    /// by the changes to the extents.
    fn room_bytes(&self, taken_bytes: u64, needed_bytes: u64) -> u64 {
        let (shares, fixed_bytes) = self.shares();
        let growth = u128::from(self.metadata_bytes / 2) * u128::from(taken_bytes);
        let kept_bytes = fixed_bytes + (growth / u128::from(needed_bytes.max(1))) as u64;
        let rest = shares.iter().map(|share| share.saturating_sub(kept_bytes));
        capacity::data_bytes(&self.geometry, &Vec::from_iter(rest))
    }
}
