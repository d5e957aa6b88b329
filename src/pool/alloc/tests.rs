use mubfs_backends::GroupId;

use super::summary::Summary;
use crate::pool::tests::small_pool;
use crate::pool::{PAGE_BYTES, PoolError};

#[test]
fn a_pool_with_all_the_groups_that_its_format_allows_is_full_and_goes_on() {
    let (_scratch, pool) = small_pool();
    let (allocator, block_pages) = (&pool.current().allocator, pool.block_pages());
    allocator.table.lock().max_groups = 5;
    let blocks = 5 * 3 * u64::from(pool.shape().group_stripes);
    let total_bytes = blocks * block_pages * PAGE_BYTES as u64;
    assert_eq!(pool.space().total_bytes, total_bytes);

    let mut held = Vec::from_iter((0..blocks).map(|_| pool.reserve(block_pages).unwrap()));
    assert!(matches!(pool.reserve(1), Err(PoolError::Full)));
    assert_eq!((allocator.count_groups(), pool.space().free_bytes), (5, 0));
    held.pop();
    pool.reserve(1).unwrap();
}

#[test]
fn notes_that_leave_out_a_group_in_use_are_not_believed() {
    let (_scratch, pool) = small_pool();
    let (array, page) = (pool.current(), std::sync::Arc::new([1; PAGE_BYTES]));
    let mut transaction = pool.begin().unwrap();
    let placed = transaction.place(vec![(pool.reserve(1).unwrap(), 1)]);
    transaction.write(placed.unwrap()[0], page);
    transaction.seal().unwrap();
    transaction.commit().unwrap();
    let noted_groups = || {
        array.index.write_back(0);
        while array.index.tend() {}
        let noted = Summary::from_notes(&array.index, &array.geometry).unwrap();
        noted.map(|summary| summary.free_space.count())
    };
    assert_eq!(noted_groups(), Some(1));
    array.allocator.table.lock().free_space.remove(GroupId(0));
    array.index.forget_notes();
    assert_eq!(noted_groups(), None);
}
