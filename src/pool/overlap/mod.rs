//! Which long operations are under way, and whether one more may begin.
//!
//! Each takes a place in one queue, and `table` says what it does about those ahead of it. It never
//! waits for a later one, so none starves and no two wait for each other.
//!
//! An operation waits here holding no lock. Nothing is locked under `queue`.

mod table;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub(crate) use self::table::Operation;
use self::table::Rule;
use crate::pool::{Control, PoolError};

/// How often a waiting operation checks whether it has been cancelled.
const CANCEL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Overlaps {
    queue: Mutex<Queue>,
    ended: Condvar,
}

#[derive(Default)]
struct Queue {
    /// Those that run or wait, oldest first.
    entries: Vec<Queued>,
    last_number: u64,
}

#[derive(Clone)]
struct Queued {
    number: u64,
    operation: Operation,
    control: Control,
}

/// An operation's place in the queue, which it keeps until this is dropped.
pub(crate) struct UnderWay {
    overlaps: Arc<Overlaps>,
    entry: Queued,
}

/// Why an operation did not begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Conflict {
        asked: Operation,
        earlier: Operation,
    },
    Interrupted,
}

impl Queue {
    fn check(&self, asked: Operation, is_moving: bool) -> Result<(), Refusal> {
        let entries = self.entries.iter().map(|entry| entry.operation);
        let mut all = is_moving
            .then_some(Operation::Move)
            .into_iter()
            .chain(entries);
        match all.find(|earlier| asked.rule_for(*earlier) == Rule::No) {
            Some(earlier) => Err(Refusal::Conflict { asked, earlier }),
            None => Ok(()),
        }
    }
}

impl Overlaps {
    /// Fails if `operation` would be refused.
    pub fn check(&self, operation: Operation, is_moving: impl Fn() -> bool) -> Result<(), Refusal> {
        self.queue.lock().check(operation, is_moving())
    }

    /// Queues `operation`, and cancels those for which its rule is `Stop`. `is_moving` is called
    /// under the lock. Otherwise a reshape could start its move and leave the queue between the two
    /// checks, and be missed by both.
    pub fn enter(
        self: &Arc<Self>,
        operation: Operation,
        control: &Control,
        is_moving: impl Fn() -> bool,
    ) -> Result<UnderWay, Refusal> {
        let mut queue = self.queue.lock();
        queue.check(operation, is_moving())?;
        for earlier in &queue.entries {
            if operation.rule_for(earlier.operation) == Rule::Stop {
                earlier.control.cancel.store(true, Ordering::Relaxed);
            }
        }
        queue.last_number += 1;
        let entry = Queued {
            number: queue.last_number,
            operation,
            control: control.clone(),
        };
        queue.entries.push(entry.clone());
        let overlaps = self.clone();
        Ok(UnderWay { overlaps, entry })
    }
}

impl UnderWay {
    /// Returns once the operation may run.
    pub fn wait(&self) -> Result<(), Refusal> {
        let (own, mut queue) = (&self.entry, self.overlaps.queue.lock());
        let is_in_the_way = |other: &Queued| {
            other.number < own.number && own.operation.rule_for(other.operation) != Rule::Go
        };
        while queue.entries.iter().any(is_in_the_way) {
            own.control.check().map_err(|_| Refusal::Interrupted)?;
            self.overlaps.ended.wait_for(&mut queue, CANCEL_INTERVAL);
        }
        Ok(())
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        let entries = &mut self.overlaps.queue.lock().entries;
        entries.retain(|other| other.number != self.entry.number);
        self.overlaps.ended.notify_all();
    }
}

impl From<Refusal> for PoolError {
    fn from(refusal: Refusal) -> PoolError {
        use Operation::{Move, Reshape, Scrub};
        let Refusal::Conflict { asked, earlier } = refusal else {
            return PoolError::Interrupted;
        };
        match (asked, earlier) {
            (Scrub, Scrub) => PoolError::ScrubRunning,
            (Reshape, Reshape | Move) => PoolError::ReshapeRunning,
            (_, Reshape) => PoolError::Refused(format!(
                "{} cannot begin while a reshape copies the metadata; try again once the data moves",
                asked.noun()
            )),
            _ => PoolError::Refused(format!(
                "{} cannot begin during {}; try again once that has ended",
                asked.noun(),
                earlier.noun()
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With a control that is cancelled, `wait` tells whether it would have had to.
    fn enter_cancelled(overlaps: &Arc<Overlaps>, operation: Operation) -> UnderWay {
        let control = Control::default();
        control.cancel.store(true, Ordering::Relaxed);
        overlaps.enter(operation, &control, || false).unwrap()
    }

    #[test]
    fn one_that_waits_is_not_overtaken_and_holds_up_nobody_once_it_leaves() {
        let overlaps = Arc::default();
        let [first, snapshot, second] = [Operation::Zero, Operation::Snapshot, Operation::Zero]
            .map(|operation| enter_cancelled(&overlaps, operation));
        assert!(first.wait().is_ok() && snapshot.wait().is_err() && second.wait().is_err());
        drop(first);
        assert!(snapshot.wait().is_ok() && second.wait().is_err());
        drop(snapshot);
        assert!(second.wait().is_ok());
    }

    #[test]
    fn an_unmount_interrupts_a_scrub_and_waits_for_it() {
        let (overlaps, control) = (Arc::<Overlaps>::default(), Control::default());
        let scrub = overlaps.enter(Operation::Scrub, &control, || true).unwrap();
        let unmount = enter_cancelled(&overlaps, Operation::Unmount);
        assert!(control.check().is_err() && unmount.wait().is_err());
        assert!(overlaps.check(Operation::Snapshot, || false).is_err());
        drop(scrub);
        assert!(unmount.wait().is_ok());
    }
}
