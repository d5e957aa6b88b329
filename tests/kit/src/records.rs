//! Reading the keys of a pool's metadata straight from a backend.

use std::sync::Arc;

use mubfs_backends::{ArrayId, Contents, Site, TxnId};

/// Asserts that a backend of a closed pool has no record but the tree's header and its root, and no
/// group with a page in use.
#[track_caller]
pub fn assert_empty(site: Arc<dyn Site>) {
    let site = match site.arrays().unwrap().pop() {
        Some((number, Contents::Labelled(label))) => {
            let pool = label.pool;
            site.array(ArrayId { pool, number }).unwrap()
        }
        _ => site,
    };
    let scan = (site.open().unwrap().scan_metadata(TxnId(u64::MAX), &[])).unwrap();
    assert!(scan.next.is_none());
    let tables = scan
        .entries
        .iter()
        .filter_map(|(key, value)| value.map(|_| key[0]));
    let tables = Vec::from_iter(
        tables.filter(|table| *table == 1 || (0x10..0x1e).contains(table) || *table >= 0x20),
    );
    assert_eq!(tables, [0x10, 0x11]);
}
