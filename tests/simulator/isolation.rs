//! What keeps one transaction, or one life of a stripe, apart from the next.

use std::sync::Arc;

use kit::PAGE;
use mubfs::pool::{Access, PAGE_BYTES, PageRange};
use mubfs_backends::{
    Allocation, Backend, Column, ColumnBatch, ColumnHead, Frame, Geometry, Holds, Purpose, Read,
    StripeId, StripeRef, TxnId, Update,
};

use crate::machine::Presence;
use crate::rig::{FOUR_TWO_SMALL, Rig};
use crate::scenes::FILE;

/// Backend 0 of an empty pool, driven by hand.
struct Alone {
    backend: Arc<dyn Backend>,
    geometry: Geometry,
}

fn life(allocation: u64) -> StripeRef {
    StripeRef {
        id: StripeId(0),
        allocation: Allocation(allocation),
    }
}

impl Alone {
    fn new() -> Alone {
        let mut rig = Rig::empty(FOUR_TWO_SMALL, 1);
        rig.unmount().unwrap();
        let backend = rig.sites(&[0])[0].open().unwrap();
        let summary = backend.summary().unwrap();
        backend.activate(summary.head).unwrap();
        let geometry = Geometry::new(summary.label.shape).unwrap();
        Alone { backend, geometry }
    }

    fn head(&self) -> TxnId {
        self.backend.summary().unwrap().head
    }

    /// Writes a stripe of zeros.
    fn write(&self, stripe: StripeRef) {
        let holds = Holds::Both;
        let batch = ColumnBatch {
            stamp: self.head(),
            purpose: Purpose::Fresh,
            sync: true,
            columns: vec![ColumnHead { stripe, holds }],
            data: vec![0; PAGE_BYTES],
            parity: vec![0; self.geometry.code().parity_bytes()],
        };
        self.backend.write_columns(&batch).unwrap();
    }

    /// Adds ones to the block.
    fn update(&self, stripe: StripeRef) {
        let mut frame = Frame {
            epoch: self.backend.summary().unwrap().epoch.id(),
            txn: self.head().next(),
            ..Frame::default()
        };
        let (owner, mask) = (Column(0), self.geometry.planes_of(1));
        let update = Update {
            stripe,
            owner,
            mask,
        };
        frame.push(&self.geometry, owner, update, &[1; PAGE_BYTES]);
        self.backend.append(&frame).unwrap();
    }

    /// The block's first byte, unless the backend refuses to supply it.
    fn read(&self, at: TxnId, stripe: StripeRef) -> Option<u8> {
        let (data, parity) = (1, 0);
        let pages = self
            .backend
            .read(
                at,
                &[Read {
                    stripe,
                    data,
                    parity,
                }],
            )
            .unwrap();
        pages.damaged.is_empty().then_some(pages.data[0])
    }
}

#[test]
fn a_cell_that_is_newer_than_a_view_is_not_supplied_to_it() {
    let alone = Alone::new();
    alone.write(life(1));
    let before = alone.head();
    alone.update(life(1));
    assert_eq!(alone.read(before, life(1)), Some(0));
    alone.backend.fold(alone.head()).unwrap();
    assert_eq!(alone.read(alone.head(), life(1)), Some(1));
    assert_eq!(alone.read(before, life(1)), None);
}

#[test]
fn an_update_is_added_only_to_the_life_that_it_names() {
    let alone = Alone::new();
    alone.write(life(2));
    alone.update(life(1));
    assert_eq!(alone.read(alone.head(), life(2)), Some(0));
    alone.backend.fold(alone.head()).unwrap();
    assert_eq!(alone.read(alone.head(), life(2)), Some(0));
}

#[test]
fn a_freed_page_keeps_its_bytes_for_readers_until_the_commit() {
    let rig = Rig::empty(FOUR_TWO_SMALL, 1);
    let pool = rig.pool();
    let rooms = |count| Vec::from_iter((0..count).map(|_| (pool.reserve(1).unwrap(), 1)));
    let (six, one) = (rooms(6), rooms(1));
    let mut transaction = pool.begin().unwrap();
    let addresses = transaction.place(six).unwrap();
    (addresses.iter()).for_each(|address| transaction.write(*address, Arc::new([1; PAGE_BYTES])));
    transaction.commit().unwrap();

    let (start, mut page) = (addresses[0], [0; PAGE_BYTES]);
    pool.free(PageRange { start, pages: 1 }).unwrap();
    let mut transaction = pool.begin().unwrap();
    transaction.seal().unwrap();
    let address = transaction.place(one).unwrap()[0];
    transaction.write(address, Arc::new([2; PAGE_BYTES]));
    pool.view().read(&mut [(start, &mut page)]).unwrap();
    assert_eq!(page[0], 1);
    transaction.commit().unwrap();
}

#[test]
fn a_long_absence_costs_only_the_stripes_that_changed_in_it() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.machine().set_presence(0, Presence::Unplugged);
    (0..3).for_each(|_| rig.commit(FILE, 0..PAGE));
    rig.machine().calm(0);
    rig.remount(Access::ReadWrite);
    rig.catch_up();
    assert_eq!(rig.pool().stats().repair.rebuilt_bytes, PAGE * 3 / 2);
    rig.verify_whole();
}
