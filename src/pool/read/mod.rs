//! Reading pages as of one committed transaction.
//!
//! A reader takes a `View`, looks up addresses, and reads them. While any view lives no commit is
//! published, so no page is reused and no backend folds past the view. A page comes from the open
//! transaction if that has written it, and else from its own backend. Failing that, it is computed
//! from just the cells of the others that it depends on. Failing that too, its stripe is gathered and
//! decoded: from k whole columns, or cell by cell. Damage that is met on the way is queued for `repair`.
//!
//! A repair takes a *long view*, which holds a commit up in the same way. A commit waits for the long views
//! before it shuts out new readers, so that no reader waits for a repair's batch.
//!
//! Lock order: `long_views`, `views`, the filesystem's state lock, `staged`, and then the folders below, the
//! recipes or the recent pages. Never take two views, and never wait for a commit while holding one.

mod coding;
mod decode;
mod fetch;
mod gather;
mod guess;
mod narrow;
mod pages;
mod recent;
mod solve;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mubfs_backends::{Geometry, PAGE_BYTES, Recipes, TxnId};
use parking_lot::{RwLock, RwLockReadGuard};

pub(super) use self::coding::PageCoding;
pub(super) use self::decode::Decoded;
pub(super) use self::fetch::{Fetch, Reply};
pub(super) use self::gather::{FetchedColumn, Gathered};
pub(super) use self::pages::{Intent, PageRequest, PendingPages};
use self::recent::RecentPages;
pub(super) use self::solve::Solved;
pub use self::view::View;
use crate::index::Index;
use crate::pool::damage::KnownDamage;
use crate::pool::layout::{Addresses, Page, PageAddress};
use crate::pool::members::Members;

/// The pages that the open transaction has written.
pub(super) type StagedPages = BTreeMap<PageAddress, Page>;

pub(super) struct Reader {
    geometry: Arc<Geometry>,
    addresses: Addresses,
    index: Arc<Index>,
    members: Arc<Members>,
    damage: Arc<KnownDamage>,
    recipes: Recipes,
    pub coding: PageCoding,
    pub recent: RecentPages,
    long_views: RwLock<()>,
    views: RwLock<()>,
    staged: RwLock<StagedPages>,
    read_bytes: AtomicU64,
    staged_bytes: AtomicU64,
}

impl Reader {
    pub fn new(
        geometry: Arc<Geometry>,
        index: Arc<Index>,
        members: Arc<Members>,
        damage: Arc<KnownDamage>,
        coding: PageCoding,
    ) -> Reader {
        Reader {
            addresses: Addresses::new(&geometry),
            geometry,
            index,
            members,
            damage,
            recipes: Recipes::default(),
            coding,
            recent: RecentPages::default(),
            long_views: RwLock::default(),
            views: RwLock::default(),
            staged: RwLock::default(),
            read_bytes: AtomicU64::new(0),
            staged_bytes: AtomicU64::new(0),
        }
    }

    pub fn view(&self) -> View<'_> {
        View::new(self, self.views.read())
    }

    /// Keeps the pool at one transaction while the result lives.
    pub fn long_view(&self) -> RwLockReadGuard<'_, ()> {
        self.long_views.read()
    }

    /// All that has been read through views.
    pub fn read_bytes(&self) -> u64 {
        self.read_bytes.load(Ordering::Relaxed)
    }

    /// All that has been written to transactions.
    pub fn staged_bytes(&self) -> u64 {
        self.staged_bytes.load(Ordering::Relaxed)
    }

    fn count_read(&self, bytes: usize) {
        self.read_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// Keeps what has been read, in case it is overwritten next.
    fn remember(&self, reads: &[(PageAddress, &mut [u8])]) {
        if self.members.is_writable() {
            self.recent.keep_read(reads);
        }
    }

    /// Decodes the pages of `request`. They lie in `buffer`, which begins with the page at `start`.
    fn decode_pages(&self, request: &PageRequest, start: PageAddress, buffer: &mut [u8]) {
        for page in request.pages.iter() {
            let address = self.addresses.address(request.block, page);
            let bytes = &mut buffer.as_chunks_mut::<PAGE_BYTES>().0[(address.0 - start.0) as usize];
            self.coding.decode(&request.stripe, address, bytes);
        }
    }

    /// Whether a commit is waiting for the long views to end.
    pub fn is_commit_waiting(&self) -> bool {
        self.long_views.try_read().is_none()
    }

    /// Shows readers a page before it is committed.
    pub fn stage(&self, address: PageAddress, page: Page) {
        self.staged_bytes
            .fetch_add(page.len() as u64, Ordering::Relaxed);
        self.staged.write().insert(address, page);
    }

    pub fn staged(&self) -> RwLockReadGuard<'_, StagedPages> {
        self.staged.read()
    }

    pub fn take_staged(&self) -> StagedPages {
        std::mem::take(&mut self.staged.write())
    }

    /// Makes all transactions up to `head` visible to readers, atomically with what `apply` does.
    pub fn publish(&self, head: TxnId, apply: impl FnOnce()) {
        self.between_views(|| {
            assert!(
                head >= self.members.committed(),
                "a commit goes back in time"
            );
            self.members.set_committed(head);
            apply()
        })
    }

    /// Runs `change` while there is no view.
    pub fn between_views<T>(&self, change: impl FnOnce() -> T) -> T {
        let _no_views = (self.long_views.write(), self.views.write());
        change()
    }

    /// How many stripes make a batch that keeps the disks busy and takes little memory.
    pub fn batch_stripes(&self) -> usize {
        let code = self.geometry.code();
        ((12 << 20) / (code.columns() * (code.block_bytes() + code.parity_bytes()))).max(1)
    }
}
