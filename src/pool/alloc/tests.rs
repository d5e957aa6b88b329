use crate::pool::{CreateOptions, OpenOptions, PAGE_BYTES, Pool, PoolError};

#[test]
fn a_pool_with_all_the_groups_that_its_format_allows_is_full_and_goes_on() {
    let scratch = tempfile::tempdir().unwrap();
    let sites = ["a", "b", "c"].map(|name| mubfs_backends::directory(scratch.path().join(name)));
    let creating = CreateOptions {
        log_bytes: Some(1 << 20),
        ..CreateOptions::default()
    };
    Pool::create(&sites, &creating).unwrap();
    let pool = Pool::open(&sites, &OpenOptions::default()).unwrap();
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
