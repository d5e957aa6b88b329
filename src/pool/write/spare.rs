//! Keeping the pages of a stream's transaction for the next one.
//!
//! Freed, they would go back to the kernel, and each would cost a page fault to get again.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::pool::layout::Page;

/// Writers take from here before they allocate, so this adds nothing to the peak of memory.
#[derive(Default)]
pub(in crate::pool) struct SparePages(Mutex<Vec<Page>>);

impl SparePages {
    /// Keeps those of `pages` that nothing else refers to, up to `most` in all.
    pub(super) fn keep(&self, pages: impl Iterator<Item = Page>, most: usize) {
        let mut unshared = Vec::from_iter(pages.filter(|page| Arc::strong_count(page) == 1));
        let mut spare = self.0.lock();
        unshared.truncate(most.saturating_sub(spare.len()));
        spare.append(&mut unshared);
    }

    /// Up to `count` pages, with whatever they last held.
    pub fn take(&self, count: usize) -> Vec<Page> {
        let mut spare = self.0.lock();
        let kept = spare.len().saturating_sub(count);
        spare.drain(kept..).collect()
    }

    pub(super) fn free(&self) {
        let pages = std::mem::take(&mut *self.0.lock());
        drop(pages);
    }
}
