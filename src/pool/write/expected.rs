//! Fetching the next transaction's old pages while this one's frames are sent and synced.
//!
//! Only pages that this transaction leaves alone are fetched, so they are the same before it and after. They
//! are used only if nothing else has committed since.

use mubfs_backends::TxnId;

use super::Writer;
use crate::pool::layout::{PageAddress, PageMask};
use crate::pool::read::{Intent, PageRequest, PendingPages};

/// Reads under way, of pages as they stand after `at`.
pub(super) struct Expected {
    at: TxnId,
    requests: Vec<PageRequest>,
    pending: PendingPages,
}

impl Writer {
    /// Starts to read `addresses`. Call this just before the frames of `txn` go out, so that the
    /// requests are ahead of those on each link.
    pub(super) fn expect(&self, txn: TxnId, mut addresses: Vec<PageAddress>) {
        let staged = self.reader.staged();
        addresses.retain(|address| !staged.contains_key(address));
        drop(staged);
        addresses.sort_unstable();
        let place = |address: &PageAddress| self.addresses.block_of(*address);
        let request = |pages: &[PageAddress]| {
            let mask = |all, address| all | PageMask::page(place(address).1);
            let (block, pages) = (place(&pages[0]).0, pages.iter().fold(PageMask::NONE, mask));
            self.reader.locate_committed(block, pages)
        };
        let blocks = addresses.chunk_by(|left, right| place(left).0 == place(right).0);
        let requests = Vec::from_iter(blocks.filter_map(request));
        let is_quick = |own: &PageRequest| self.members.quick_supplier(own.column).is_some();
        let pending = (self.reader).ask_owners((txn, Intent::Change), &requests, &is_quick);
        *self.expected.lock() = (!requests.is_empty()).then_some(Expected {
            at: txn,
            requests,
            pending,
        });
    }

    /// Passes the intact pages that were fetched ahead to `sink`, unless they are out of date. Returns the
    /// bytes fetched.
    pub(super) fn take_expected(&self, mut sink: impl FnMut(PageAddress, &[u8])) -> u64 {
        let Some(Expected {
            at,
            requests,
            pending,
        }) = self.expected.lock().take()
        else {
            return 0;
        };
        let is_current = at == self.members.committed();
        let mut pass_on = |request: usize, page, bytes: &[u8]| {
            if is_current {
                sink(self.addresses.address(requests[request].block, page), bytes);
            }
        };
        (self.reader.take_answers(pending, &requests, &mut pass_on)).fetched_bytes
    }
}
