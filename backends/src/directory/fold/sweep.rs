//! Adding the parity runs to the stored parity, and the budget that says when.
//!
//! A sweep cycles through the stripes, taking a few MiB of the runs in each step. A step is recorded as
//! a fold with no frames, so that recovery treats the two alike.

use std::ops::Range;

use super::Folder;
use crate::directory::parity::{Rule, Sparse};
use crate::directory::superblock::{Listed, MAX_RUNS, Scope};
use crate::error::Result;
use crate::{StripeId, Sweep, SweepStep, TxnId};

/// The runs take at most this many times the log, which bounds the memory that indexes them.
const MAX_LOGS: u64 = 16;
/// A fold or an unmount waits for the step that is under way.
const MAX_STEP_BYTES: u64 = 4 << 20;

impl Folder {
    /// The size limit of the runs, including `new`. Runs larger than the parity that they change would
    /// save few seeks, and slow down every read of it.
    fn budget_bytes(&self, new: &Sparse) -> Result<u64> {
        let listed = self.runs.listed();
        let spans = (listed.iter()).map(|run: &Listed| self.cx.layout.groups_around(&run.span()));
        let ends = spans.flat_map(|groups| [groups.start.0, groups.end.0 - 1]);
        let new_ends = new.groups.first().into_iter().chain(new.groups.last());
        let ends = ends.chain(new_ends.map(|group| group.0));
        let groups =
            (ends.clone().max().zip(ends.min())).map_or(0, |(last, first)| last + 1 - first);
        let space_bytes = (self.space.host()?.free_bytes).saturating_add(self.runs.held_bytes());
        let free_bytes = space_bytes.saturating_sub(self.space.spared_bytes());
        Ok((free_bytes / 4 * 3)
            .min(MAX_LOGS * self.cx.shape.log_bytes)
            .min(groups.saturating_mul(self.cx.geometry.group_bytes(false))))
    }

    /// The rule by which a fold up to `through` defers parity, once there is room for its run. `None` if
    /// it defers nothing. The caller holds `folding`.
    pub(super) fn choose_deferral(&self, through: TxnId) -> Result<Option<Rule>> {
        let mut rule = Rule::Cheaper;
        let mut new = self.runs.sparse_groups(through, rule);
        // A run that takes most of the budget would share its sweep with no other.
        if new.bytes > 0 && new.bytes > self.budget_bytes(&new)? / 2 {
            rule = Rule::Format;
            new = self.runs.sparse_groups(through, rule);
        }
        Ok(self.make_room_for_run(&new)?.then_some(rule))
    }

    /// Sweeps until there is room for a run of `new`, and says whether there is. That may mend torn stripes,
    /// and so change which groups are sparse.
    fn make_room_for_run(&self, new: &Sparse) -> Result<bool> {
        if self.runs.count() == 0 && new.bytes == 0 {
            return Ok(false);
        }
        // While its files may still copy on write or have holes, a backend has no free space to spare
        // for runs.
        let is_wanted = new.bytes > 0 && self.space.is_reserved();
        let is_wanted = is_wanted && new.bytes <= self.budget_bytes(new)?;
        let (bytes, count) = if is_wanted { (new.bytes, 1) } else { (0, 0) };
        let fits = self.sweep_until(|| {
            let held_bytes = self.runs.held_bytes().saturating_add(bytes);
            Ok(self.runs.count() + count <= MAX_RUNS && held_bytes <= self.budget_bytes(new)?)
        })?;
        Ok(fits && is_wanted)
    }

    /// Sweeps until the host has room for `bytes`. The pool counts the space of the parity runs as
    /// free, so they must give it up on demand. The caller holds no lock.
    pub fn sweep_for_space(&self, bytes: u64) -> Result<()> {
        let has_room = || {
            Ok(self.runs.held_bytes() == 0
                || self.space.host()?.free_bytes >= bytes.saturating_add(self.space.spared_bytes()))
        };
        if !has_room()? {
            let _turn = self.folding.lock();
            self.sweep_until(has_room)?;
        }
        Ok(())
    }

    /// Gives up after a whole cycle through the stripes, since only read errors can leave any unswept.
    fn sweep_until(&self, is_enough: impl Fn() -> Result<bool>) -> Result<bool> {
        let (mut last_start, mut turns) = (None, 0);
        while !is_enough()? {
            let Some(stripes) = self.next_step()? else {
                return Ok(false);
            };
            turns += u32::from(last_start.replace(stripes.start) >= Some(stripes.start));
            if turns == 2 {
                return Ok(false);
            }
            self.sweep_stripes(stripes)?;
        }
        Ok(true)
    }

    /// Sweeping starts before the limit is reached, so that folds seldom have to sweep themselves.
    fn is_near_budget(&self) -> Result<bool> {
        Ok(self.runs.count() > MAX_RUNS / 8 * 7
            || self.runs.held_bytes() > self.budget_bytes(&Sparse::default())? / 8 * 7)
    }

    pub fn sweep_once(&self, all: bool) -> Result<Sweep> {
        let _turn = self.folding.lock();
        let is_due = self.runs.count() > 0 && (all || self.is_near_budget()?);
        let step = match is_due.then(|| self.next_step()).transpose()?.flatten() {
            Some(stripes) => match self.sweep_stripes(stripes)? {
                true => SweepStep::Advanced,
                false => SweepStep::Stuck,
            },
            None if self.runs.count() > 0 => SweepStep::NotDue,
            None => SweepStep::Finished,
        };
        Ok(Sweep::new(step, self.runs.held_bytes()))
    }

    fn next_step(&self) -> Result<Option<Range<StripeId>>> {
        let step_bytes = MAX_STEP_BYTES.min(self.cx.shape.log_bytes / 32);
        self.runs.next_step(step_bytes, |start| {
            let ahead = self.segments.overlapping(&(start..StripeId(u64::MAX)))?;
            let limit = self.cx.geometry.groups().end;
            let end = (ahead.first()).map_or(limit, |id| self.cx.layout.groups_of(*id).end);
            Ok(self.cx.geometry.stripe(end.min(limit), 0))
        })
    }

    /// False if read errors kept the step from making progress.
    fn sweep_stripes(&self, stripes: Range<StripeId>) -> Result<bool> {
        let (through, scope) = (self.log.pending().start.txn, Scope::Sweep(stripes.clone()));
        self.readers.forget_writers();
        let pass = self.prepare_pass(through, scope.clone(), None)?;
        let unread = self.run_pass(&pass)?;
        let missed = unread.iter().filter(|(_, [_, parity])| *parity != 0);
        let missed: Vec<_> = missed.map(|(id, _)| *id).collect();
        let (before, after) = (self.runs.listed(), self.runs.after_sweep(&stripes, &missed));
        self.end_keeping_frames(self.log.still_torn(&unread, &scope), Some(&after))?;
        self.cx.files.or_poison(self.runs.shrink_to(&after))?;
        self.space.update_free_space();
        Ok(after != before)
    }

    /// The most host space that so many groups take.
    pub fn most_bytes_of(&self, groups: usize) -> u64 {
        groups as u64 * self.cx.geometry.group_bytes(true)
    }

    /// A repair may need new space: its groups may have been lost, or provisioned while the backend was
    /// away.
    pub fn make_room_to_repair(&self, stripes: impl Iterator<Item = StripeId>) -> Result<()> {
        let mut groups: Vec<_> = stripes.map(|id| self.cx.layout.group_of(id)).collect();
        groups.dedup();
        self.sweep_for_space(self.most_bytes_of(groups.len()))
    }
}
