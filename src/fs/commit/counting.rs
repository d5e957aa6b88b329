//! Fitting the steps of a quota's count between other changes.

use super::{Committer, Requester};
use crate::fs::Result;

/// A step counts one record for each this many bytes of a transaction's metadata budget, which leaves most of
/// the budget to other changes.
const BUDGET_PER_RECORD: u64 = 4096;
const MOST_RECORDS: u64 = 256;

impl Committer {
    /// Takes the next step in counting for quotas. False if there is none to take.
    pub fn count_for_quotas(&self) -> Result<bool> {
        if !self.state.lock_even_if_failed().ledger.has_work() {
            return Ok(false);
        }
        if self.state.lock()?.quotas().is_about_to_grow() {
            // A large tree would take all of root's room.
            let _requester = Requester::new(|| false);
            self.check_metadata_room()?;
        }
        let most = (self.pool.budget().metadata_bytes / BUDGET_PER_RECORD).clamp(1, MOST_RECORDS);
        let mut state = self.admit(0)?;
        let limit = state.step_limit();
        (state.quotas()).step(most as usize, || limit.is_out_of_time())?;
        self.note_change(&mut state);
        self.state.give_way(&mut state);
        Ok(true)
    }
}
