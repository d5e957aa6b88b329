//! What a fold keeps for the cells that it cannot read.
//!
//! A cell that cannot be read may be good, so it is left alone and the updates that it lacks are
//! kept. A few go into the superblock as *leftovers*, which reads add and each later fold tries
//! again. If there are more, or the log itself cannot be read, the frames stay in the log.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Log;
use super::pending::{Logged, stripe_as_of};
use crate::directory::segments::Flaw;
use crate::directory::superblock::{Leftover, Scope, TornStripes};
use crate::layout::Area;
use crate::{StripeId, TxnId};

/// What a leftover takes in the superblock beside its payload.
const LEFTOVER_OVERHEAD_BYTES: usize = 45;

/// The folds that a crash cut short, whose cells may be part old and part new.
pub struct Torn {
    /// The last transaction of the interrupted fold, until that fold has been repeated.
    pub all: Option<TxnId>,
    /// The stripes that could not be read when a fold was repeated. Until one is mended, only the
    /// updates of that same fold are applied to it, so that each of its sectors is one of two versions.
    pub stripes: TornStripes,
}

impl Torn {
    /// The end of the fold that may have torn `stripe`.
    pub fn through(&self, stripe: StripeId) -> Option<TxnId> {
        self.stripes.get(&stripe).copied().or(self.all)
    }
}

/// For each stripe that a fold could not read, the masks of those pages' data and parity cells.
pub type Unread = BTreeMap<StripeId, [u64; 2]>;

impl Log {
    /// The torn stripes that a pass could not read, or that lie outside its `scope`.
    pub fn still_torn(&self, unread: &Unread, scope: &Scope) -> TornStripes {
        let torn = self.torn.read();
        let passed_over = torn.stripes.keys().filter(|id| !scope.includes(**id));
        let with_end = |stripe: &StripeId| Some((*stripe, torn.through(*stripe)?));
        let stripes = unread.keys().chain(passed_over);
        stripes.filter_map(with_end).collect()
    }

    /// The updates up to `through` that some cell still lacks after a fold. `None` if they are too
    /// many to keep, or cannot be read.
    pub fn leftovers(&self, unread: &Unread, through: TxnId) -> Option<Vec<Leftover>> {
        // The ballast lets both superblocks grow by this much on a full disk.
        let mut room_bytes = self.cx.shape.ballast_bytes() as usize / 4;
        let torn = self.torn.read().stripes.clone();
        let stripes: BTreeSet<_> = unread.keys().chain(torn.keys()).copied().collect();
        let mut leftovers = Vec::new();
        for id in stripes {
            let latest = |chain: &Vec<Logged>| stripe_as_of(chain, through);
            let Some(stripe) = self.pending.read().updates.get(&id).and_then(latest) else {
                continue;
            };
            let [data, parity] = unread.get(&id).copied().unwrap_or_default();
            let is_lacked = |logged: &&Logged| {
                torn.get(&id).is_some_and(|end| logged.txn > *end)
                    || self.pages_changed(Area::Data, logged) & data != 0
                    || self.pages_changed(Area::Parity, logged) & parity != 0
            };
            for logged in self.updates_of(stripe, through).iter().filter(is_lacked) {
                let bytes = LEFTOVER_OVERHEAD_BYTES + logged.payload.bytes();
                room_bytes = room_bytes.checked_sub(bytes)?;
                leftovers.push(self.copy_out(logged)?);
            }
        }
        Some(leftovers)
    }

    /// A damaged payload is copied as it is, and goes on failing its checksum.
    fn copy_out(&self, logged: &Logged) -> Option<Leftover> {
        let mut payload = Vec::new();
        let read = self.read_payload(logged, &mut payload);
        (read != Err(Flaw::Unreadable)).then(|| Leftover {
            txn: logged.txn,
            update: logged.update,
            crc: logged.crc,
            payload: Arc::new(payload),
        })
    }
}
