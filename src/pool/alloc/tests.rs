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
