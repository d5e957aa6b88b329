//! What is done before a change is refused for lack of space.
//!
//! A change asks the pool for space with one `reserve`, which is told the purpose. While the answer is
//! `Full`, space is reclaimed in this order, from the cheapest to the most expensive:
//!
//! 1. The pending deletions of files and snapshots are finished.
//! 2. The logs are folded, which frees the space of metadata.
//! 3. A rebalance ends its round, which holds back free space.
//! 4. A reshape takes steps, if the array that it is emptying holds the space.
//! 5. Short blocks are packed together, so that whole ones come free.
//!
//! `Committer::retry_when_full` does the first two right where the space is asked for. The others move
//! blocks and so take the locks of files. They are done here, once the change has let go of its own.

use std::sync::Arc;

use crate::fs::packing::Packer;
use crate::fs::rebalance::Rebalancer;
use crate::fs::reshape::Reshaper;
use crate::fs::{FsError, Result};
use crate::pool::Pool;

/// A caller gives up after this many rounds of packing that leave the gaps no smaller than before. A
/// failed `fallocate` undoes its work, which can leave the same gaps to pack each time.
const MAX_IDLE_ROUNDS: u32 = 16;

pub(super) struct Reclaimer {
    pub pool: Arc<Pool>,
    pub reshaper: Arc<Reshaper>,
    pub rebalancer: Arc<Rebalancer>,
    pub packer: Arc<Packer>,
}

/// What a caller has had from the reshape since its last round of packing.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Help {
    /// Nothing yet, or steps that made room.
    MayGiveMore,
    /// Another attempt with no step, since somebody else's step may have made room.
    Retry,
    /// Steps, until one failed.
    Stalled,
}

impl Reclaimer {
    /// Runs `attempt`, and again after each piece of reclaiming while it finds the pool full. The
    /// caller holds no file's lock.
    pub fn with_room<T>(&self, attempt: impl FnMut() -> Result<T>) -> Result<T> {
        self.with_room_for(0, attempt)
    }

    /// The same for an attempt that needs at least `bytes`. If they cannot fit, nothing is packed.
    pub fn with_room_for<T>(
        &self,
        bytes: u64,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let fits = || bytes == 0 || bytes <= self.pool.space().free_bytes;
        let (mut may_pack, mut between_rounds) = (fits(), None);
        let (mut help, mut least_gap_pages, mut idle_rounds) = (Help::MayGiveMore, u64::MAX, 0);
        loop {
            let (was_moving, searches) = (self.pool.arrays().is_moving(), self.packer.searches());
            let was_rebalancing = self.rebalancer.is_running();
            let outcome = attempt();
            if !matches!(outcome, Err(FsError::Full)) {
                return outcome;
            }
            if between_rounds.is_none() && (was_rebalancing || self.rebalancer.is_running()) {
                between_rounds = Some(self.rebalancer.end_round());
                may_pack = fits();
            } else if (was_moving || self.pool.arrays().is_moving())
                && let Some(next) = self.advance_reshape(help)
            {
                help = next;
            } else if may_pack && idle_rounds < MAX_IDLE_ROUNDS && self.packer.pack(searches)? {
                help = Help::MayGiveMore;
                match self.pool.gap_pages() {
                    pages if pages < least_gap_pages => (least_gap_pages, idle_rounds) = (pages, 0),
                    _ => idle_rounds += 1,
                }
            } else {
                return outcome;
            }
        }
    }

    /// Takes steps of the reshape while it holds the space. `None` if it has no more to give.
    fn advance_reshape(&self, so_far: Help) -> Option<Help> {
        let lacks_room = || self.pool.arrays().lacks_room_beside_move();
        if so_far == Help::Stalled {
            return None;
        }
        if !lacks_room() {
            return (so_far != Help::Retry).then_some(Help::Retry);
        }
        while lacks_room() {
            if self.reshaper.step().is_err() {
                return Some(Help::Stalled);
            }
        }
        Some(Help::MayGiveMore)
    }
}
