//! Setting a transaction aside, so that it no longer holds the chain's lock.

use super::{Contents, Transaction};
use crate::index::ChangeSet;

/// A transaction that has released the chain's lock.
pub(crate) struct Parked(pub(in crate::pool::write) Contents);

impl Transaction<'_> {
    /// Sets the transaction aside if there is an outage, and else drops it.
    pub(crate) fn park(self) -> Option<Parked> {
        self.writer.members.has_outage().then(|| self.set_aside())
    }

    /// Releases the chain's lock. No other transaction opens until this one is taken up again.
    pub(crate) fn set_aside(mut self) -> Parked {
        self.chain.tail.interrupted.has_parked = true;
        let blank = Contents::new(self.writer, ChangeSet::new());
        Parked(std::mem::replace(&mut self.contents, blank))
    }
}
