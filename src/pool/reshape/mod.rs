//! The arrays of a pool, and going from one to the next.
//!
//! A reshape makes a second array beside the first, on the same sites and any new ones. Each has its
//! own logs, epochs and repairs, and no transaction spans both.
//!
//! 1. `target` chooses the new shape, and `fit` checks that the data can get there.
//! 2. `successor` formats the new array and gives it the filesystem's metadata. Until the next step, a
//!    crash or an error abandons it.
//! 3. One commit in the old array *hands over*. From then on every transaction of the filesystem goes to
//!    the new array, and the *former* one only supplies the pages that still lie there.
//! 4. The filesystem copies those pages, commits, and names the groups that it no longer needs. `emptying`
//!    frees them, and at last erases the former array.
//!
//! `find` works out, when a pool is opened, where a crash left this. `report` and `repairs` make the two
//! arrays look like one.
//!
//! The filesystem runs one reshape at a time. Lock order: `changing_records`, a view of the new array,
//! one of the former, and the filesystem's state lock. Nothing is locked under `stall`.

mod emptying;
mod find;
mod fit;
mod keys;
mod repairs;
mod report;
mod settings;
mod successor;
mod target;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub(crate) use self::fit::{Demand, Proposal};
pub(crate) use self::successor::Successor;
pub use self::target::ReshapePlan;
pub(crate) use self::target::ReshapeTarget;
use crate::pool::array::Array;
use crate::pool::error::Result;
use crate::pool::{OpenOptions, View};

/// Arrays are only ever added, so that a borrow of one lasts as long as the pool.
struct ArrayNode {
    array: Arc<Array>,
    /// Whether pages may still lie in the array before.
    is_taking_over: AtomicBool,
    next: OnceLock<Box<ArrayNode>>,
}

impl ArrayNode {
    fn new(array: Arc<Array>, is_taking_over: bool) -> ArrayNode {
        ArrayNode {
            array,
            is_taking_over: AtomicBool::new(is_taking_over),
            next: OnceLock::new(),
        }
    }
}

pub(crate) struct Arrays {
    first: ArrayNode,
    options: OpenOptions,
    warnings: Vec<String>,
    /// Why the filesystem cannot go on moving pages.
    stall: Mutex<Option<String>>,
    /// Held while the key slots or the settings change, and during a hand-over.
    changing_records: Mutex<()>,
}

impl Arrays {
    /// Lets go of all backends, with nothing folded.
    pub fn release_backends(&self) {
        self.nodes().for_each(|node| node.array.members.close());
    }

    fn nodes(&self) -> impl Iterator<Item = &ArrayNode> {
        std::iter::successors(Some(&self.first), |node| node.next.get().map(Box::as_ref))
    }

    fn last(&self) -> &ArrayNode {
        self.nodes().last().unwrap_or(&self.first)
    }

    /// The array that takes the filesystem's transactions.
    pub(in crate::pool) fn current(&self) -> &Array {
        &self.last().array
    }

    /// The current array, and the one that is being emptied. A salvage may have to do without the second.
    pub(in crate::pool) fn both(&self) -> (&Array, Option<&Array>) {
        let (mut before, mut last) = (None, &self.first);
        while let Some(next) = last.next.get() {
            (before, last) = (Some(&*last.array), next);
        }
        let is_taking_over = last.is_taking_over.load(Ordering::Acquire);
        (&last.array, before.filter(|_| is_taking_over))
    }

    /// The arrays of `both`, the current one first.
    pub(in crate::pool) fn in_use(&self) -> impl Iterator<Item = &Array> {
        let (current, former) = self.both();
        [current].into_iter().chain(former)
    }

    /// Whether pages may lie in a former array. This becomes true only under the filesystem's state
    /// lock, and false only once no page lies there.
    pub fn is_moving(&self) -> bool {
        self.last().is_taking_over.load(Ordering::Acquire)
    }

    /// The number of the current array, which rises with each reshape.
    pub fn number(&self) -> u64 {
        self.current().number
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub fn view(&self) -> View<'_> {
        loop {
            let (current, former) = self.both();
            let view = current.reader.view();
            if std::ptr::eq(current, self.current()) {
                return view.with_former(former.map(|former| former.reader.view()));
            }
        }
    }

    /// Runs `attempt`. If it fails during an outage of either array, waits for that to end and runs
    /// it again.
    pub fn patiently<T, E>(
        &self,
        mut attempt: impl FnMut() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        match self.both() {
            (current, None) => current.patiently(attempt),
            (current, Some(former)) => current.patiently(|| former.patiently(&mut attempt)),
        }
    }

    /// Calls `call` for each array in use, even after an error. The former array's error is
    /// ignored if the reshape has ended meanwhile.
    pub(in crate::pool) fn try_each(
        &self,
        mut call: impl FnMut(&Array) -> Result<()>,
    ) -> Result<()> {
        let (current, former) = self.both();
        let outcome = call(current);
        outcome.and(former.map_or(Ok(()), |former| self.unless_emptied(former, call(former))))
    }

    fn unless_emptied(&self, former: &Array, outcome: Result<()>) -> Result<()> {
        match self.in_use().any(|array| std::ptr::eq(array, former)) {
            true => outcome,
            false => Ok(()),
        }
    }
}
