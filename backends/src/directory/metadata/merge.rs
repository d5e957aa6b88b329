//! Merges sorted metadata from several sources, holding one batch of each that it has reached.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use crate::error::Result;
use crate::{Change, Changes};

/// Batches in ascending key order.
pub type Batches = Box<dyn Iterator<Item = Result<Changes>>>;

pub struct MergeSource {
    /// It is opened once the merge has come to this key.
    pub least_key: Vec<u8>,
    pub open: Box<dyn FnOnce() -> Result<Batches>>,
}

impl MergeSource {
    /// At most one batch, which is in memory.
    pub fn of(batch: Option<Changes>) -> MergeSource {
        MergeSource {
            least_key: Vec::new(),
            open: Box::new(|| Ok(Box::new(batch.into_iter().map(Ok)))),
        }
    }
}

struct Cursor {
    batches: Batches,
    age: usize,
    batch: Changes,
    offset: usize,
}

impl Cursor {
    /// A cursor at the first entry from `from` on, if there is one.
    fn open(source: MergeSource, age: usize, from: &[u8]) -> Result<Option<Cursor>> {
        let mut cursor = Cursor {
            batches: (source.open)()?,
            age,
            batch: Changes::default(),
            offset: 0,
        };
        while cursor.advance()? {
            if cursor.change().0 >= from {
                return Ok(Some(cursor));
            }
        }
        Ok(None)
    }

    fn change(&self) -> Change<'_> {
        self.batch.entry_at(self.offset).unwrap_or_default().0
    }

    /// Moves past the present entry, if there is one. False at the end.
    fn advance(&mut self) -> Result<bool> {
        if let Some((_, next)) = self.batch.entry_at(self.offset) {
            self.offset = next;
        }
        while self.offset == self.batch.as_bytes().len() {
            let Some(batch) = self.batches.next() else {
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
    sources: Vec<MergeSource>,
    from: &[u8],
    mut visit: impl FnMut(Change<'_>, usize) -> Result<bool>,
) -> Result<()> {
    let count = sources.len();
    let mut unopened = Vec::from_iter(sources.into_iter().rev().enumerate());
    unopened.sort_by(|(_, left), (_, right)| right.least_key.cmp(&left.least_key));
    let (mut heap, mut previous) = (BinaryHeap::<Cursor>::new(), None::<Vec<u8>>);
    loop {
        while let Some((age, source)) = unopened
            .pop_if(|(_, own)| (heap.peek()).is_none_or(|next| *own.least_key <= *next.change().0))
        {
            heap.extend(Cursor::open(source, age, from)?);
        }
        let Some(mut cursor) = heap.peek_mut() else {
            break;
        };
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
