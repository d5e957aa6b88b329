//! The pool on real directories, without a filesystem above it.

use std::collections::BTreeMap;
use std::sync::Arc;

use kit::delete_tree;
use mubfs::pool::{
    Control, CreateOptions, OpenOptions, PAGE_BYTES, Page, PageAddress, Pool, PoolError,
    RebuildOptions, Run, State,
};
use mubfs_backends::Site;

struct Rig {
    root: tempfile::TempDir,
    sites: Vec<Arc<dyn Site>>,
    pages: BTreeMap<PageAddress, Page>,
    rng: fastrand::Rng,
}

impl Rig {
    fn new(columns: usize, parity: usize, block_bytes: Option<u64>) -> Rig {
        let root = tempfile::tempdir().unwrap();
        let site = |index: usize| mubfs_backends::directory(root.path().join(index.to_string()));
        let sites: Vec<_> = (0..columns).map(site).collect();
        let mut options = CreateOptions::default();
        (options.parity, options.block_bytes) = (Some(parity), block_bytes);
        (options.log_bytes, options.segment_groups) = (Some(8 << 20), Some(2));
        options.group_stripes = Some(4);
        Pool::create(&sites, &options).unwrap();
        Rig {
            root,
            sites,
            pages: BTreeMap::new(),
            rng: fastrand::Rng::with_seed(1),
        }
    }

    fn open(&self) -> Result<Arc<Pool>, PoolError> {
        Pool::open(&self.sites, &OpenOptions::default())
    }

    fn lose(&self, index: usize) {
        delete_tree(&self.root.path().join(index.to_string()));
    }

    fn new_page(&mut self, address: PageAddress) -> Page {
        let mut bytes = [0; PAGE_BYTES];
        self.rng.fill(&mut bytes);
        self.pages.insert(address, Arc::new(bytes));
        self.pages[&address].clone()
    }

    /// Allocates a run of each size in one transaction.
    fn allocate(&mut self, pool: &Pool, sizes: &[u64]) {
        let rooms = sizes
            .iter()
            .map(|pages| (pool.reserve(*pages).unwrap(), *pages));
        let rooms = rooms.collect();
        let mut transaction = pool.begin().unwrap();
        for (start, pages) in transaction.place(rooms).unwrap().into_iter().zip(sizes) {
            for address in (start.0..start.0 + pages).map(PageAddress) {
                assert!(!self.pages.contains_key(&address));
                transaction.write(address, self.new_page(address));
            }
        }
        transaction.seal().unwrap();
        transaction.commit().unwrap();
    }

    fn overwrite(&mut self, pool: &Pool, addresses: impl IntoIterator<Item = PageAddress>) {
        let mut transaction = pool.begin().unwrap();
        for address in addresses {
            transaction.write(address, self.new_page(address));
        }
        transaction.commit().unwrap();
    }

    fn churn(&mut self, pool: &Pool) {
        for _ in 0..4 {
            let sizes = [(); 24].map(|()| self.rng.u64(1..=pool.block_pages().min(16)));
            self.allocate(pool, &sizes);
            let chosen = self.rng.choose_multiple(self.pages.keys().copied(), 30);
            for start in chosen.iter().copied().take(10) {
                self.pages.remove(&start);
                pool.free(Run { start, pages: 1 }).unwrap();
            }
            self.overwrite(pool, chosen.into_iter().skip(10));
        }
    }

    fn verify(&self, pool: &Pool) {
        let mut bytes = vec![0; self.pages.len() * PAGE_BYTES];
        let addresses = self.pages.keys().copied();
        let mut reads: Vec<_> = addresses.zip(bytes.chunks_mut(PAGE_BYTES)).collect();
        pool.view().read(&mut reads).unwrap();
        for (address, found) in reads {
            assert!(*found == *self.pages[&address], "{address:?} differs");
        }
    }
}

#[test]
fn every_geometry_survives_losses_before_and_after_a_rebuild() {
    let small = Some(4096);
    for (columns, parity, block_bytes) in [
        (6, 2, None),
        (6, 2, small),
        (2, 1, None),
        (4, 2, None),
        (5, 2, None),
        (9, 3, None),
        (12, 2, None),
        (5, 4, None),
    ] {
        let mut rig = Rig::new(columns, parity, block_bytes);
        let pool = rig.open().unwrap();
        rig.churn(&pool);
        rig.verify(&pool);
        (0..parity).for_each(|index| rig.lose(index));
        rig.churn(&pool);
        rig.verify(&pool);
        assert_eq!(pool.status().state, State::Degraded);
        pool.rebuild(&RebuildOptions::default()).unwrap();
        rig.churn(&pool);
        assert_eq!(pool.scrub(&Control::default()).unwrap().repaired_bytes, 0);
        rig.churn(&pool);
        drop(pool);
        (columns - parity..columns).for_each(|index| rig.lose(index));
        let pool = rig.open().unwrap();
        rig.verify(&pool);
        pool.close().unwrap();
        rig.lose(0);
        assert!(rig.open().is_err());
    }
}

#[test]
fn traffic_meets_the_bounds() {
    for block_bytes in [None, Some(4096)] {
        let mut rig = Rig::new(6, 2, block_bytes);
        let pool = rig.open().unwrap();
        let block_pages = pool.block_pages();
        rig.allocate(&pool, &[block_pages; 60]);
        let addresses: Vec<_> = rig.pages.keys().copied().collect();
        let blocks = addresses.chunks(block_pages as usize).step_by(7);
        rig.overwrite(&pool, blocks.flatten().copied());
        let update = pool.stats().update;
        assert_eq!(update.shipped_bytes * 4, update.data_bytes * 5);
        for index in 0..6 {
            rig.lose(index);
            let repair = pool.rebuild(&RebuildOptions::default()).unwrap();
            assert_eq!(repair.rebuilt_bytes, 10 * block_pages * 6144);
            assert_eq!(repair.downloaded_bytes * 2, repair.rebuilt_bytes * 5);
        }
        rig.verify(&pool);
        pool.close().unwrap();
    }
}

#[test]
fn a_deleted_segment_is_healed_without_being_read() {
    let mut rig = Rig::new(6, 2, None);
    let mut options = OpenOptions::default();
    options.seed = Some(1);
    let pool = Pool::open(&rig.sites, &options).unwrap();
    rig.churn(&pool);
    pool.close().unwrap();
    std::fs::remove_file(rig.root.path().join("0/segment.00000000")).unwrap();
    options.seed = Some(2);
    let pool = Pool::open(&rig.sites, &options).unwrap();
    while pool.tend().unwrap() {}
    rig.lose(1);
    rig.lose(2);
    pool.tend().unwrap();
    rig.verify(&pool);
}

#[test]
fn a_rebuild_does_not_erase_a_backend_that_it_cannot_read() {
    let (rig, other) = (Rig::new(3, 1, None), Rig::new(3, 1, None));
    let directory = other.root.path().join("0");
    // Backends follow no symlink, so opening these fails even for root.
    for name in ["superblock.0", "superblock.1"] {
        let moved = other.root.path().join(name);
        std::fs::rename(directory.join(name), &moved).unwrap();
        std::os::unix::fs::symlink(moved, directory.join(name)).unwrap();
    }
    rig.lose(0);
    let mut options = RebuildOptions::default();
    options.onto = vec![other.sites[0].clone()];
    let error = rig.open().unwrap().rebuild(&options).unwrap_err();
    assert!(error.to_string().contains("cannot open the superblock"));
    assert!(directory.join("superblock.0").is_symlink());
}
