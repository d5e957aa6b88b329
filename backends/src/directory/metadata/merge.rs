//! Merges sorted metadata from several sources, holding one batch of each.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use crate::error::Result;
use crate::{Change, Changes};

/// Batches in ascending key order.
pub type Source = Box<dyn Iterator<Item = Result<Changes>>>;

struct Cursor {
    source: Source,
    age: usize,
    batch: Changes,
    offset: usize,
}

impl Cursor {
    fn change(&self) -> Change<'_> {
        self.batch.entry_at(self.offset).unwrap_or_default().0
    }

    /// Moves past the present entry, if there is one. False at the end.
    fn advance(&mut self) -> Result<bool> {
        if let Some((_, next)) = self.batch.entry_at(self.offset) {
            self.offset = next;
        }
        while self.offset == self.batch.as_bytes().len() {
            let Some(batch) = self.source.next() else {
                return Ok(false);
            };
            (self.batch, self.offset) = (batch?, 0);
        }
        Ok(true)
    }
}

/// Reversed for the max-heap: the least key comes first, and among equal keys the newest source.
impl Ord for Cursor {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.change().0, other.age).cmp(&(self.change().0, self.age))
    }
}

impl PartialOrd for Cursor {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Cursor {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Cursor {}

/// Visits the latest change to each key from `from` on, until `visit` says false. `sources` are
/// oldest first, and `visit` is also given the index of the source that has the change.
pub(super) fn merge(
    sources: Vec<Source>,
    from: &[u8],
    mut visit: impl FnMut(Change<'_>, usize) -> Result<bool>,
) -> Result<()> {
    let count = sources.len();
    let mut heap = BinaryHeap::with_capacity(sources.len());
    for (age, source) in sources.into_iter().rev().enumerate() {
        let mut cursor = Cursor {
            source,
            age,
            batch: Changes::default(),
            offset: 0,
        };
        while cursor.advance()? {
            if cursor.change().0 >= from {
                heap.push(cursor);
                break;
            }
        }
    }
    let mut previous: Option<Vec<u8>> = None;
    while let Some(mut cursor) = heap.peek_mut() {
        let change = cursor.change();
        if previous.as_deref() < Some(change.0) {
            change.0.clone_into(previous.get_or_insert_default());
            if !visit(change, count - 1 - cursor.age)? {
                break;
            }
        }
        if !cursor.advance()? {
            PeekMut::pop(cursor);
        }
    }
    Ok(())
}
