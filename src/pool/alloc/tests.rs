use mubfs_backends::GroupId;

use super::group::FreeSpace;
use super::summary::GroupSummary;
use crate::pool::layout::DataColumns;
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
        let noted = GroupSummary::from_notes(&array.index, &array.geometry).unwrap();
        noted.map(|summary| summary.free_space.count())
    };
    assert_eq!(noted_groups(), Some(1));
    array.allocator.table.lock().free_space.remove(GroupId(0));
    array.index.forget_notes();
    assert_eq!(noted_groups(), None);
}

#[test]
fn a_large_pool_returns_what_a_crash_left_after_its_opening_and_before_it_grows() {
    let (scratch, pool) = small_pool();
    let (array, allocator) = (pool.current(), &pool.current().allocator);
    array.stop_jobs();
    let segment_groups = u64::from(pool.shape().segment_groups);
    let leave_a_group = || {
        let group = (GroupId(5000 * segment_groups), DataColumns(0));
        assert!(allocator.provision_on_members(&[group]).unwrap());
    };
    let is_left = || scratch.path().join("a/segment.00005000").exists();
    let is_left_after_opening = |may_wait| {
        leave_a_group();
        allocator.release_at_opening(may_wait);
        is_left()
    };
    assert!(!is_left_after_opening(true));

    let (mut table, full) = (allocator.table.lock(), FreeSpace::none(DataColumns(0b11)));
    (0..1024 * segment_groups).for_each(|id| table.free_space.set(GroupId(id), full));
    drop(table);
    assert!(!is_left_after_opening(false));
    assert!(is_left_after_opening(true));
    array.tend().unwrap();
    assert!(!is_left());
    assert!(is_left_after_opening(true));
    pool.reserve(1).unwrap();
    assert!(!is_left());
}
