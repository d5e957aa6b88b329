//! The pages that were lately read or written, so that an overwrite need not fetch them.
//!
//! An entry may be out of date. It is only ever used as a guess, which the page's backend checks.

use std::collections::HashMap;
use std::sync::Arc;

use mubfs_backends::PAGE_BYTES;
use parking_lot::Mutex;

use crate::pool::layout::{Page, PageAddress};

/// There are two generations. When the younger has this many pages, the older is dropped.
const GENERATION_PAGES: usize = (16 << 20) / PAGE_BYTES;
/// Reads of up to this many pages are always kept. Of longer ones, only one generation's worth is kept between
/// two calls of `allow_more`, since copying all of a fast stream would slow it down.
const SHORT_READ_PAGES: usize = 16;

#[derive(Default)]
struct Generations {
    younger: HashMap<PageAddress, Page>,
    older: HashMap<PageAddress, Page>,
    long_read_pages: usize,
}

#[derive(Default)]
pub(in crate::pool) struct RecentPages(Mutex<Generations>);

impl RecentPages {
    pub(super) fn get(&self, address: PageAddress) -> Option<Page> {
        let all = self.0.lock();
        (all.younger.get(&address).or(all.older.get(&address))).cloned()
    }

    pub fn keep(&self, pages: impl IntoIterator<Item = (PageAddress, Page)>) {
        for (address, page) in pages {
            let mut all = self.0.lock();
            all.younger.insert(address, page);
            if all.younger.len() >= GENERATION_PAGES {
                let full = std::mem::take(&mut all.younger);
                let oldest = std::mem::replace(&mut all.older, full);
                // Other threads need not wait while those are freed.
                drop(all);
                drop(oldest);
            }
        }
    }

    /// Keeps a copy of what one request has read, from each address on.
    pub(super) fn keep_read(&self, reads: &[(PageAddress, &mut [u8])]) {
        let count: usize = reads.iter().map(|(_, own)| own.len() / PAGE_BYTES).sum();
        if count > SHORT_READ_PAGES {
            let mut all = self.0.lock();
            if all.long_read_pages >= GENERATION_PAGES {
                return;
            }
            all.long_read_pages += count;
        }
        for (start, bytes) in reads {
            let pages = bytes.as_chunks().0.iter().map(|page| Arc::new(*page));
            self.keep((start.0..).map(PageAddress).zip(pages));
        }
    }

    /// Lets another generation of long reads in.
    pub fn allow_more(&self) {
        self.0.lock().long_read_pages = 0;
    }
}
