//! Ranges of keys that are known to hold no entry, so that a scan need not walk the deletions in them again.
//!
//! A deletion stays among the recent changes until it is written back, and so does the stored entry that it
//! hides. A large file leaves tens of thousands in a row.

use std::ops::Range;

use mubfs_backends::Change;
use rangemap::RangeSet;

/// A scan that takes this many steps from one entry to the next notes the gap between them.
const LONG_STEPS: usize = 16;

#[cfg(test)]
thread_local!(pub(super) static ALL_STEPS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });

#[derive(Default)]
pub(super) struct Gaps(RangeSet<Vec<u8>>);

impl Gaps {
    /// Call this whenever `key` gets a value.
    pub fn fill(&mut self, key: &[u8]) {
        if !self.0.is_empty() {
            self.0.remove(key.to_vec()..after(key));
        }
    }

    /// The first gap that meets `from..until`.
    pub fn first_between(&self, from: &[u8], until: &[u8]) -> Option<&Range<Vec<u8>>> {
        let keys = (!self.0.is_empty()).then(|| from.to_vec()..until.to_vec())?;
        self.0.overlapping(keys).next()
    }

    pub fn add(&mut self, gaps: Vec<Range<Vec<u8>>>) {
        self.0.extend(gaps);
    }
}

/// The least key above `key`.
pub(crate) fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// What one scan has found so far.
pub(super) struct Findings<'a> {
    from: &'a [u8],
    limit: usize,
    pub entries: Vec<(Vec<u8>, Vec<u8>)>,
    pub gaps: Vec<Range<Vec<u8>>>,
    /// The deletions and known gaps that it has passed since the last entry.
    steps: usize,
}

impl Findings<'_> {
    pub fn new(from: &[u8], limit: usize) -> Findings<'_> {
        Findings {
            from,
            limit,
            entries: Vec::new(),
            gaps: Vec::new(),
            steps: 0,
        }
    }

    pub fn wants_more(&self) -> bool {
        self.entries.len() < self.limit
    }

    pub fn step(&mut self) {
        #[cfg(test)]
        ALL_STEPS.set(ALL_STEPS.get() + 1);
        self.steps += 1;
    }

    /// Takes the latest of the `stored` and the `newer` changes to each key, and says whether it wants more.
    pub fn take_merged<'b>(
        &mut self,
        mut stored: impl Iterator<Item = Change<'b>>,
        newer: impl Iterator<Item = Change<'b>>,
    ) -> bool {
        let mut newer = newer.peekable();
        stored.all(|entry| {
            std::iter::from_fn(|| newer.next_if(|(key, _)| *key < entry.0))
                .all(|own| self.take(own))
                && self.take(newer.next_if(|(key, _)| *key == entry.0).unwrap_or(entry))
        }) && newer.all(|change| self.take(change))
    }

    /// Takes the next key, and says whether it wants more.
    fn take(&mut self, (key, value): Change<'_>) -> bool {
        match value {
            _ if !self.wants_more() => {}
            None => self.step(),
            Some(value) => {
                self.end_gap(key);
                self.entries.push((key.to_vec(), value.to_vec()));
            }
        }
        self.wants_more()
    }

    /// Notes that no entry lies between the last one and `key`.
    pub fn end_gap(&mut self, key: &[u8]) {
        if std::mem::take(&mut self.steps) >= LONG_STEPS {
            let start = (self.entries.last()).map_or(self.from.to_vec(), |(last, _)| after(last));
            self.gaps.push(start..key.to_vec());
        }
    }
}
