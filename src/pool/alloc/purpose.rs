//! Reserving space, with the share of it that each purpose may take.

use super::Allocator;
use super::reservation::Reservation;
use crate::pool::PoolError;
use crate::pool::error::Result;

/// What a reservation is for. The later ones may take space that the earlier ones leave free.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// It leaves the space that `fallocate` has promised, and that a reshape still needs.
    NewData,
    /// A write to a block that a reshape has yet to move. That frees nothing soon, so it leaves the
    /// reshape its margin.
    WriteToUnmoved,
    /// The first write to a preallocated block, whose space was set aside by `fallocate`.
    Preallocated,
    /// A reshape's own moves.
    Reshape,
    /// Saving a write that was accepted, or a reshape that has freed all that it can. It may take some
    /// of the room that is kept for metadata.
    LastResort,
}

impl Allocator {
    /// Sets space aside for 1 to `block_pages` pages.
    pub fn reserve(&self, pages: u64, purpose: Purpose) -> Result<Reservation> {
        self.members.check_writable()?;
        match purpose {
            Purpose::NewData => {
                self.check_with_spare_returned(|| self.has_merge_room())?;
                self.take_space(pages, purpose)
            }
            Purpose::Preallocated if self.is_taking_over() => {
                self.reserve(pages, Purpose::WriteToUnmoved)
            }
            Purpose::Preallocated => self.reserve(pages, Purpose::LastResort),
            Purpose::LastResort if !self.is_taking_over() && self.preallocated_pages() == 0 => {
                self.take_space(pages, Purpose::NewData)
            }
            _ => self.take_space(pages, purpose),
        }
    }

    /// Takes a free block, provisioning groups while there is none, or else a gap in a used one.
    fn take_space(&self, pages: u64, purpose: Purpose) -> Result<Reservation> {
        self.check_not_exhausted()?;
        if purpose == Purpose::WriteToUnmoved && self.lacks_room_beside_move() {
            return Err(PoolError::Full);
        }
        loop {
            let reserved = match purpose {
                Purpose::NewData => self.table.lock().reserve_unpromised_block(),
                _ => self.table.lock().reserve_block(),
            };
            if let Some(reserved) = reserved {
                let block_pages = self.geometry.block_pages() as u64;
                return Ok(Reservation::new(&self.table, reserved, block_pages));
            }
            let has_grown = match purpose {
                Purpose::NewData => self.renew_allowance() && self.provision(1)?,
                Purpose::LastResort => self.provision(1)? || self.provision_one()?,
                _ => self.provision(1)?,
            };
            if !has_grown {
                // An outage looks like full disks.
                self.members.check_writes()?;
                return self.try_gap(pages)?.ok_or(PoolError::Full);
            }
        }
    }
}
