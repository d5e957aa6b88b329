//! Telling a transaction which pages the next one will overwrite, so that it fetches their old contents
//! while its own frames are sent and synced.

use std::time::{Duration, Instant};

use super::Committer;
use super::staging::whole_stripes;
use crate::fs::state::{Destination, State};
use crate::pool::{PageAddress, Transaction};

/// The pause for writers lasts at most the last commit's time divided by this.
const PAUSE_PARTS: u32 = 8;

impl Committer {
    /// Announces the overwrites that have been buffered since `transaction` took its own. If writers had
    /// been waiting for that, they first get a moment to fill the buffer: a request that follows the frames
    /// on a slow link would have to wait for them all.
    pub(super) fn announce_overwrites(&self, transaction: &mut Transaction, writers_wait: bool) {
        if transaction.is_forwarded() {
            return;
        }
        let mut state = self.state.lock_even_if_failed();
        let pause = match writers_wait && state.schedule.has_thread {
            true => state.schedule.last_commit / PAUSE_PARTS,
            false => Duration::ZERO,
        };
        let (deadline, most) = (Instant::now() + pause, self.pool.budget().scattered_pages);
        while Instant::now() < deadline
            && state.buffer.scattered_pages < most
            && state.admits(1)
            && state.schedule.waiters.is_empty()
        {
            self.work_arrived.wait_until(&mut state, deadline);
        }
        if state.buffer.scattered_pages > 0 {
            transaction.announce(updated_in_place(&state));
        }
    }
}

fn updated_in_place(state: &State) -> Vec<PageAddress> {
    let mut fresh = whole_stripes(state).into_iter().peekable();
    let mut addresses = Vec::new();
    for (key, block) in state.buffer.iter() {
        let place = (key.owner, key.first_page);
        while (fresh.next_if(|(owner, pages)| (*owner, pages.end) <= place)).is_some() {}
        let is_fresh = (fresh.peek()).is_some_and(|(owner, pages)| (*owner, pages.start) <= place);
        if let (Destination::Mapped(start), false) = (&block.destination, is_fresh) {
            let written = (start.0..)
                .zip(&block.pages)
                .filter(|(_, page)| page.is_some());
            addresses.extend(written.map(|(address, _)| PageAddress(address)));
        }
    }
    addresses
}
