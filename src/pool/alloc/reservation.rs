//! Space that is promised to a write which has no address yet.

use std::sync::Arc;

use parking_lot::Mutex;

use super::table::PageTable;
use crate::pool::layout::{BlockId, PageMask};

/// What a `Reservation` holds.
#[derive(Clone, Copy)]
pub(super) enum Reserved {
    /// Any whole block, chosen when it is placed.
    Block,
    /// These pages of a partly used block.
    Pages(BlockId, PageMask),
}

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
