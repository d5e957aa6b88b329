//! Free space that is held until a value is dropped: for a write, or for a preallocation.

use std::sync::Arc;

use parking_lot::Mutex;

use super::preallocated::Preallocated;
use super::table::{PageTable, Reserved};

/// Space set aside for up to one block. Dropping it gives the space back.
pub struct Reservation {
    table: Arc<Mutex<PageTable>>,
    reserved: Option<Reserved>,
    pages: u64,
}

impl Reservation {
    pub(super) fn new(
        table: &Arc<Mutex<PageTable>>,
        reserved: Reserved,
        pages: u64,
    ) -> Reservation {
        Reservation {
            table: table.clone(),
            reserved: Some(reserved),
            pages,
        }
    }

    /// How many pages it can hold.
    pub fn pages(&self) -> u64 {
        self.pages
    }

    /// Hands the space over to a caller that holds the table's lock.
    pub(super) fn redeem(mut self) -> Reserved {
        self.reserved
            .take()
            .expect("only this method takes the space, and only once")
    }
}

impl std::fmt::Debug for Reservation {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Reservation({} pages)", self.pages)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(reserved) = self.reserved {
            self.table.lock().give_back(reserved);
        }
    }
}

/// Free space that is held while a preallocation is being recorded. It is not stored, and dropping
/// it gives back what is left.
pub(crate) struct Claim {
    table: Arc<Mutex<PageTable>>,
    pages: u64,
}

impl Claim {
    /// `preallocated` is that of `table`, which the caller has locked.
    pub(super) fn new(
        table: &Arc<Mutex<PageTable>>,
        preallocated: &mut Preallocated,
        pages: u64,
    ) -> Claim {
        preallocated.claimed_pages += pages;
        preallocated.allowance_blocks = 0;
        let table = table.clone();
        Claim { table, pages }
    }

    /// Makes `pages` of it preallocated, as part of the next sealed transaction.
    pub fn keep(&mut self, pages: u64) {
        let (preallocated, taken) = (&mut self.table.lock().preallocated, pages.min(self.pages));
        self.pages -= taken;
        preallocated.claimed_pages -= taken;
        preallocated.add(pages);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.table.lock().preallocated.claimed_pages -= self.pages;
    }
}
