//! Pages and metadata, kept on n backends so that any k of them hold everything.
//!
//! The pool knows nothing of files. Its user reserves room, writes pages and index changes in
//! transactions, and reads pages through views. `docs/architecture.md` follows one write and one
//! rebuild through these modules.

#[path = "layout/address.rs"]
mod address;
#[path = "repair/admit.rs"]
mod admit;
#[path = "alloc/table.rs"]
mod allocator;
#[path = "members/backoff.rs"]
mod backoff;
#[path = "alloc/capacity.rs"]
mod capacity;
#[path = "repair/catch_up.rs"]
mod catch_up;
#[path = "open/complete.rs"]
mod complete;
#[path = "open/create.rs"]
mod create;
#[path = "damage/lost.rs"]
mod damage;
#[path = "open/discover.rs"]
mod discover;
mod error;
#[path = "write/fresh.rs"]
mod fresh;
#[path = "read/gather.rs"]
mod gather;
#[path = "alloc/group.rs"]
mod group;
#[path = "repair/heal.rs"]
mod heal;
#[path = "layout/history.rs"]
mod history;
#[path = "members/link.rs"]
mod link;
#[path = "members/member.rs"]
mod member;
mod members;
#[path = "alloc/free_space.rs"]
mod offers;
mod open;
mod options;
#[path = "write/pace.rs"]
mod pace;
#[path = "alloc/placement.rs"]
mod placement;
#[path = "read/pages.rs"]
mod read;
#[path = "repair/rebuild.rs"]
mod rebuild;
#[path = "layout/records.rs"]
mod records;
#[path = "repair/restore.rs"]
mod restore;
#[path = "repair/scrub.rs"]
mod scrub;
#[path = "members/sites.rs"]
mod sites;
#[path = "read/solve.rs"]
mod solve;
#[path = "alloc/mod.rs"]
mod space;
mod status;
#[path = "damage/suspects.rs"]
mod suspects;
#[path = "write/transaction.rs"]
mod transaction;
#[path = "read/view.rs"]
mod unqueued;
mod upkeep;
#[path = "open/verdict.rs"]
mod verdict;
#[path = "write/chain.rs"]
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub use mubfs_backends::PAGE_BYTES;
use mubfs_backends::{Geometry, PoolId, Shape, TxnId};
use parking_lot::{Mutex, RwLock};

pub use self::address::{Page, PageAddress, Run};
pub use self::allocator::Room;
pub use self::create::{Plan, plan};
pub use self::error::PoolError;
use self::error::Result;
pub use self::options::{Access, Control, CreateOptions, OpenOptions, RebuildOptions, Resolver};
pub use self::read::View;
pub use self::space::Space;
pub use self::status::{
    BackendState, BackendStatus, Progress, RepairTraffic, ScrubReport, State, Stats, Status, Task,
    UpdateTraffic,
};
pub use self::transaction::Transaction;
use crate::index::Index;
pub use crate::index::IndexError;

/// The most that one transaction may hold, so that its frames fit in the logs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    /// Pages given to `Transaction::write`.
    pub dirty_pages: u64,
    /// Those of them that are known to be in-place updates. Each is copied several times, so fewer
    /// stay in the processor's cache and leave less for an fsync to wait for.
    pub scattered_pages: u64,
    /// `Pool::pending_metadata_bytes`, before the operation that passes it.
    pub metadata_bytes: u64,
}

/// An open pool. Dropping it without `close` is like a crash.
pub struct Pool {
    id: PoolId,
    geometry: Arc<Geometry>,
    addresses: address::Addresses,
    members: Arc<members::Members>,
    /// The last transaction that recovery kept, and the last it knew to be committed.
    recovered: (TxnId, TxnId),
    warnings: Vec<String>,
    /// Metadata committed since the members' space was last measured.
    unprobed_bytes: AtomicU64,

    // Locks are taken in this order. The user's own lock comes after `views`.
    scrubbing: Mutex<()>,
    repairing: Mutex<catch_up::Repairing>,
    admitting: Mutex<()>,
    writer: Mutex<writer::Writer>,
    views: RwLock<()>,
    /// Held while suspects are stored, so that an older list never overtakes a newer one.
    saving: Mutex<()>,
    provisioning: Mutex<space::Provisioning>,
    /// The pages of the open transaction.
    staged: RwLock<BTreeMap<PageAddress, Page>>,
    allocator: Arc<Mutex<allocator::Allocator>>,
    index: Index,
    damage: Mutex<damage::DamageList>,
    suspects: Mutex<suspects::Suspects>,
    activity: Mutex<status::Activity>,
    pace: Mutex<pace::Pace>,
    upkeep: Mutex<upkeep::Upkeep>,
}

impl Pool {
    /// The pool's identity.
    pub fn id(&self) -> PoolId {
        self.id
    }

    /// The settings it was created with.
    pub fn shape(&self) -> &Shape {
        self.geometry.shape()
    }

    /// What the user should hear about named sites that are no part of the pool.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The metadata.
    pub(crate) fn index(&self) -> &Index {
        &self.index
    }

    /// Pages in a block: 1 to 64.
    pub fn block_pages(&self) -> u64 {
        self.geometry.block_pages() as u64
    }

    /// Whether it was opened for writing.
    pub fn is_writable(&self) -> bool {
        self.members.access == Access::ReadWrite
    }

    /// Fails once the pool has stopped.
    pub fn check(&self) -> Result<()> {
        self.members.check()
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.members.check_writes()?;
        self.is_writable().then_some(()).ok_or(PoolError::ReadOnly)
    }

    /// The most that one transaction may hold.
    pub(crate) fn budget(&self) -> Budget {
        let log_bytes = self.shape().log_bytes;
        Budget {
            dirty_pages: (log_bytes / 4).min(32 << 20) / PAGE_BYTES as u64,
            scattered_pages: (8 << 20) / PAGE_BYTES as u64,
            metadata_bytes: (log_bytes / 16).min(4 << 20),
        }
    }

    /// What the unsealed index changes and frees will add to a frame.
    pub(crate) fn pending_metadata_bytes(&self) -> u64 {
        self.index.unsealed_bytes() + self.allocator.lock().unsealed_bytes()
    }

    /// The pages found to be beyond repair, in address order.
    pub fn damaged(&self) -> Vec<Run> {
        self.damage.lock().runs(self.addresses)
    }

    /// Folds every log, returns unused space, stamps the index and releases the backends.
    pub fn close(&self) -> Result<()> {
        self.stop_upkeep();
        let saved = if self.is_writable() {
            self.save_damage()
        } else {
            Ok(())
        };
        let writer = self.writer.lock();
        let folded = saved.and_then(|()| self.put_to_rest());
        if folded.is_ok() {
            let stamp = open::index_stamp(writer.epoch, writer.head);
            // The index is disposable, so this costs only time at the next mount.
            if let Err(error) = self.index.close(&stamp) {
                log::warn!("{error}");
            }
        }
        self.members.close();
        folded
    }

    fn put_to_rest(&self) -> Result<()> {
        if self.is_writable() {
            self.check_writable()?;
            self.release_spare(true);
            self.fold_all()?;
            self.settle(&self.members.live());
        }
        self.check()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.members.close();
    }
}
