//! The `Site` and `Backend` traits, and the types of their requests and answers.

pub(crate) mod compat;
mod extension;
pub mod forward;
mod guess;
mod patch;
mod whereabouts;

use std::ffi::OsStr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

use self::compat::no_arrays;
pub use self::extension::Extension;
use self::forward::Forwarder;
pub use self::guess::{Checked, Guess, Omitted};
pub use self::patch::Patch;
pub use self::whereabouts::Whereabouts;
use crate::error::Result;
use crate::{
    ArrayId, BackendError, Chain, Changes, Column, Epoch, Frame, GroupId, Label, LabelId,
    PAGE_BYTES, PoolId, Shape, StripeRef, TxnId,
};

/// A place that may hold a backend.
pub trait Site: Send + Sync {
    /// Its absolute path or URL, spelled the same way whenever it is the same place.
    fn name(&self) -> &OsStr;

    /// Looks at what is there, without locking or changing it.
    fn inspect(&self) -> Result<Found>;

    /// Takes the lock and reads the log. Nothing is written before `Backend::activate`.
    fn open(&self) -> Result<Arc<dyn Backend>>;

    /// Makes a new, active backend, and its directory if need be. Refuses a site that holds
    /// foreign files, or a backend other than `start.overwrites`.
    fn format(&self, label: &Label, start: &Start) -> Result<Arc<dyn Backend>>;

    /// Fails with `Unsupported` if what serves this site is too old for pools of `shape`.
    fn check_shape(&self, _shape: &Shape) -> Result<()> {
        Ok(())
    }

    /// Whether it is reached over a network.
    fn is_remote(&self) -> bool {
        false
    }

    /// How long the lock may stay held after its holder was killed or disconnected.
    fn lock_linger(&self) -> Duration {
        Duration::ZERO
    }

    /// A number that changes while `open` or `format` advances. Never blocks.
    fn progress(&self) -> u64 {
        0
    }

    /// The numbers of the arrays that have a backend or its remains here, with what each has.
    fn arrays(&self) -> Result<Vec<(u64, Contents)>> {
        Err(no_arrays())
    }

    /// The site of one array's backend within this one, under the same name. Once a pool has been
    /// reshaped, its backends open only this way.
    fn array(&self, _id: ArrayId) -> Result<Arc<dyn Site>> {
        Err(no_arrays())
    }

    /// Removes what an array has here. Fails with `Busy` while its backend is open.
    fn erase_array(&self, _id: ArrayId) -> Result<()> {
        Err(no_arrays())
    }

    /// The host and the disks that it is or would be on.
    fn locate(&self) -> Result<Whereabouts> {
        let cause = "it cannot tell its disks";
        Err(BackendError::Unsupported(cause.to_owned()))
    }

    /// Whether it has the label of a spare of `pool`. That label changes nothing else about a site.
    fn is_spare_of(&self, _pool: PoolId) -> Result<bool> {
        Ok(false)
    }

    /// Durably gives it that label, and its directory if need be, or takes the label off.
    fn set_spare_of(&self, _pool: PoolId, _is_spare: bool) -> Result<()> {
        Err(BackendError::Unsupported("it cannot be a spare".to_owned()))
    }

    /// Whether its backend has the feature flag of `extension`, if that can be told without taking its lock.
    fn has_extension(&self, _extension: Extension) -> bool {
        false
    }
}

/// The store of one column. Calls may come from several threads at once.
///
/// Damage to pages is part of an answer, not an error. After an error from a call that writes, the
/// backend must be reopened. The exceptions are `Full` from `provision`, `release`, `fold` or an
/// import, and `Damaged` from `patch`.
pub trait Backend: Send + Sync {
    /// Where the backend stands in the pool's history.
    fn summary(&self) -> Result<Summary>;

    /// Drops the frames after both `keep` and the mark, finishes a fold that a crash cut short, and
    /// allows writes.
    fn activate(&self, keep: TxnId) -> Result<()>;

    /// Folds the log and skips ahead to `txn` of `epoch`. The backend is then `Behind` for all
    /// that changed after `since`, and has no metadata until some is imported.
    fn join(&self, epoch: &Epoch, txn: TxnId, since: TxnId) -> Result<()>;

    /// Appends the next frame and syncs it. Folds first if the log is full.
    fn append(&self, frame: &Frame) -> Result<LogState>;

    /// Serves reads as if `frame` had been appended in place of any frames from its transaction
    /// on, and writes nothing. For a backend that is not active, and that then never can be.
    fn preview(&self, frame: &Frame) -> Result<()>;

    /// Reads back a frame that is not yet folded.
    fn frame(&self, txn: TxnId) -> Result<Frame>;

    /// Folds a large batch of the frames up to `committed`. While read errors keep it from that,
    /// the frames stay in the log and `LogState::folded` does not move.
    fn fold(&self, committed: TxnId) -> Result<LogState>;

    /// A number that grows while slow work advances, to tell a busy backend from a hung one.
    /// Never blocks.
    fn progress(&self) -> u64;

    /// Reads and verifies pages and parity as they stood after transaction `at`.
    fn read(&self, at: TxnId, reads: &[Read]) -> Result<Pages>;

    /// Like `read` of whole blocks and parity, but hands over only the planes that repair `lost`.
    fn repair_shares(&self, at: TxnId, lost: Column, reads: &[Read]) -> Result<Pages>;

    /// Writes whole columns, bypassing the log.
    fn write_columns(&self, batch: &ColumnBatch) -> Result<()>;

    /// Makes all repairs so far durable, and records what the backend still lacks.
    fn settle(&self, behind: Option<Behind>) -> Result<()>;

    /// Sets host space aside.
    fn provision(&self, groups: &[GroupSpace]) -> Result<()>;

    /// Returns the space of groups that hold nothing to the host. After `activate`, a large backend may wait for
    /// this call before it looks for files that are missing or left over.
    fn release(&self, groups: &[Range<GroupId>]) -> Result<()>;

    /// A few MiB of the metadata from key `from` on, as of `at` or a later committed transaction.
    fn scan_metadata(&self, at: TxnId, from: &[u8]) -> Result<Scan>;

    /// Starts replacing the stored metadata. Scans for `import_metadata` must come after this.
    fn begin_import(&self) -> Result<()>;

    /// Takes the next scan of another backend. The last one completes the import.
    fn import_metadata(&self, scan: &Scan) -> Result<()>;

    /// Checks that the files are still linked, and reports on space and damage.
    fn probe(&self) -> Result<Health>;

    /// Prepares for a scrub: forgets cached files, verifies the metadata, rewrites the superblocks.
    fn audit(&self) -> Result<Audit>;

    /// Removes the backend's files. Undoes a `format` whose pool never came to be.
    fn erase(&self) -> Result<()>;

    /// Like `progress`, for reads and scans. They count apart, since a disk whose writes hang may
    /// go on serving reads.
    fn read_progress(&self) -> u64 {
        0
    }

    /// Fails if a read error cut the log short when the backend was opened. It may then hold
    /// frames that its summary does not show, and which `activate` would drop.
    fn check_log(&self) -> Result<()> {
        Ok(())
    }

    /// Rewrites single cells of live stripes as of transaction `stamp`, and reads them back from
    /// the disk. `Damaged` says that they did not read back, and leaves the backend usable.
    ///
    /// The default rewrites the columns that the patches make whole, reads nothing back, and
    /// refuses to void a cell.
    fn patch(&self, stamp: TxnId, patches: &[Patch]) -> Result<()> {
        compat::by_whole_columns(self, stamp, patches)
    }

    /// Durably replaces the list of groups that await healing. After every later opening, the first
    /// probe reports that list. `reports` is how many probes with suspects the caller has taken into
    /// account. Suspects that the backend has found since then stay on the list.
    fn remember_suspects(&self, _groups: &[Range<GroupId>], _reports: u64) -> Result<()> {
        Ok(())
    }

    /// Adds a few MiB of the deferred updates to the stored parity, if they are near their size limit
    /// or `all` is set. Reads return the same bytes before and after.
    fn sweep(&self, _all: bool) -> Result<Sweep> {
        Ok(Sweep::default())
    }

    /// The host space that deferred updates take. Unlike `sweep`, this does not wait for a fold.
    fn deferred_bytes(&self) -> Result<u64> {
        Ok(0)
    }

    /// Whether `flag_preallocation` can succeed. Never blocks.
    fn supports_preallocation(&self) -> bool {
        false
    }

    /// Durably sets the feature flag which says that the metadata may record preallocated space. Older
    /// releases, which would give that space to other files, then refuse the backend.
    fn flag_preallocation(&self) -> Result<()> {
        let cause = "it cannot record preallocated space, which this pool has";
        Err(BackendError::Unsupported(cause.to_owned()))
    }

    /// Durably sets the feature flag which says that the pool may have other arrays than this
    /// backend's. While it `lends_log`, the unused part of its log takes no host space.
    fn flag_reshape(&self, _lends_log: bool) -> Result<()> {
        Err(no_arrays())
    }

    /// Whether `flag_snapshots` can succeed. Never blocks.
    fn supports_snapshots(&self) -> bool {
        false
    }

    /// Durably sets the feature flag which says that the metadata may record snapshots. Older releases,
    /// which would overwrite the pages that snapshots share, then refuse the backend.
    fn flag_snapshots(&self) -> Result<()> {
        let cause = "it cannot record snapshots, which this pool has had";
        Err(BackendError::Unsupported(cause.to_owned()))
    }

    /// Whether `flag_extension` can succeed. Never blocks.
    fn supports_extensions(&self) -> bool {
        false
    }

    /// Durably sets the feature flag of `extension`, so that older releases refuse the backend.
    fn flag_extension(&self, extension: Extension) -> Result<()> {
        let what = extension.title();
        let cause = format!("it cannot record {what}, which this pool has had");
        Err(BackendError::Unsupported(cause))
    }

    /// Durably sets the feature flag which says that the array is encrypted, so that older releases refuse
    /// the backend. The backend itself treats its pages and metadata as before.
    fn flag_encryption(&self) -> Result<()> {
        let cause = "it cannot be part of an encrypted pool";
        Err(BackendError::Unsupported(cause.to_owned()))
    }

    /// Like `read`, but leaves out the pages that the caller has or that hold zeros. The default sends all.
    #[doc(hidden)]
    fn check_guesses(&self, at: TxnId, guesses: &[Guess]) -> Result<Checked> {
        let pages = self.read(at, &Vec::from_iter(guesses.iter().map(Guess::read)))?;
        Ok(Checked::in_full(guesses, pages))
    }

    /// Its way of exchanging bytes with other backends, if it has one. Never blocks.
    #[doc(hidden)]
    fn forwarder(&self) -> Option<&dyn Forwarder> {
        None
    }
}

/// What a call of `Backend::sweep` did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum SweepStep {
    /// Nothing, since nothing is deferred.
    #[default]
    Finished,
    /// Nothing, since what is deferred can wait.
    NotDue,
    /// It made a step, and another may be due.
    Advanced,
    /// Read errors kept it from making one.
    Stuck,
}

/// The answer to `Backend::sweep`.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Sweep {
    /// What it did.
    pub step: SweepStep,
    /// The host space that deferred updates still take. A probe counts it as free.
    pub deferred_bytes: u64,
}

impl Sweep {
    /// An answer with these fields.
    pub fn new(step: SweepStep, deferred_bytes: u64) -> Sweep {
        Sweep {
            step,
            deferred_bytes,
        }
    }
}

/// What a site holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Contents {
    /// There is no directory.
    Absent,
    /// An empty directory, which may be the mount point of a disk that is not mounted.
    Empty,
    /// Files that mubfs did not make.
    Foreign,
    /// Only files of a backend, but no readable superblock.
    Wreck,
    /// A backend.
    Labelled(Label),
}

/// The host filesystem under a site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct DiskSpace {
    /// Equal for sites that share a filesystem.
    pub device: u128,
    /// Its size.
    pub total_bytes: u64,
    /// What an ordinary user may still fill.
    pub free_bytes: u64,
}

/// The answer to `Site::inspect`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Found {
    /// What is there.
    pub contents: Contents,
    /// The filesystem that it is or would be on.
    pub space: DiskSpace,
}

/// The first state of a new backend.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Start {
    /// The pool's present epoch.
    pub epoch: Epoch,
    /// Whether the pool is new too. If not, the backend starts out lacking everything.
    pub new_pool: bool,
    /// A backend at this site that may be destroyed.
    pub overwrites: Option<LabelId>,
}

/// What a backend lacks: the stripes changed after `since`, in the groups from `next_group` on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Behind {
    /// The last transaction it held in full. Zero for a blank backend.
    pub since: TxnId,
    /// How far the catching up has durably come.
    pub next_group: GroupId,
}

/// The answer to `Backend::summary`.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Summary {
    /// The backend's identity.
    pub label: Label,
    /// The epoch of its last frame.
    pub epoch: Epoch,
    /// The epochs before that one, back to the one that `proven` lies in, oldest first.
    pub earlier: Vec<Epoch>,
    /// Its last intact frame.
    pub head: TxnId,
    /// The last transaction it knows to be committed. Above `head` if its log is damaged.
    pub mark: TxnId,
    /// The last transaction that is folded, or that a later frame shows to be committed. Above this, a
    /// damaged log may hold dropped frames in place of the committed ones with the same numbers.
    pub proven: TxnId,
    /// What it still has to catch up on.
    pub behind: Option<Behind>,
}

impl Summary {
    /// The transactions that the backend holds.
    pub fn chain(&self) -> Chain<'_> {
        Chain {
            epoch: &self.epoch,
            head: self.head,
        }
    }

    /// The epoch of `txn`, which is at least `proven`.
    pub fn epoch_of(&self, txn: TxnId) -> &Epoch {
        let mut epochs = self.earlier.iter().chain([&self.epoch]).rev();
        let found = epochs.find(|epoch| epoch.first() <= txn);
        found.unwrap_or(&self.epoch)
    }
}

/// How much of the log is waiting for a fold.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct LogState {
    /// The last transaction folded.
    pub folded: TxnId,
    /// How near the log is to one of its bounds, from 0 to 100.
    pub fill_percent: u8,
}

impl LogState {
    /// The later a fold starts, the more updates share each cell that it rewrites.
    pub(crate) const FOLD_PERCENT: u8 = 70;

    /// Whether a fold should start now, without waiting for the pool to be idle.
    pub fn wants_fold(&self) -> bool {
        self.fill_percent >= LogState::FOLD_PERCENT
    }
}

/// The wanted parts of a backend's column of one stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Read {
    /// The stripe.
    pub stripe: StripeRef,
    /// A mask of the block's pages.
    pub data: u64,
    /// A mask of the pages whose planes' parity is wanted.
    pub parity: u64,
}

impl Read {
    pub(crate) fn data_bytes(&self) -> usize {
        self.data.count_ones() as usize * PAGE_BYTES
    }
}

/// The parts of one `Read` that could not be supplied. Their bytes in the answer are zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Damage {
    /// A mask of pages.
    pub data: u64,
    /// A mask of pages whose parity is damaged.
    pub parity: u64,
}

/// The answer to a batch of reads, packed in their order.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Pages {
    /// The data.
    pub data: Vec<u8>,
    /// The parity.
    pub parity: Vec<u8>,
    /// Each read that met damage, by its place in the batch, ascending.
    pub damaged: Vec<(u32, Damage)>,
    /// All that was read from files to make this answer.
    pub disk_bytes: u64,
}

/// Why columns are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Purpose {
    /// The stripes are not live yet.
    Fresh,
    /// The stripes are live, and this backend's columns are damaged or stale.
    Repair,
}

/// What a batch supplies for one column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Holds {
    /// A block and its parity.
    Both,
    /// Parity alone: the column bears no data in this stripe.
    Parity,
    /// Nothing: what is stored is out of date, cannot be rebuilt, and must read as damage.
    Nothing,
}

/// One column in a `ColumnBatch`.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct ColumnHead {
    /// The stripe.
    pub stripe: StripeRef,
    /// Which bytes follow.
    pub holds: Holds,
}

/// Whole columns to write.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct ColumnBatch {
    /// The columns take only differences from later transactions than this.
    pub stamp: TxnId,
    /// Why they are written.
    pub purpose: Purpose,
    /// Whether this batch and all before it are durable on return.
    pub sync: bool,
    /// The columns.
    pub columns: Vec<ColumnHead>,
    /// Their blocks, back to back.
    pub data: Vec<u8>,
    /// Their parity, back to back.
    pub parity: Vec<u8>,
}

/// The host space of one group on one backend.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct GroupSpace {
    /// The group.
    pub group: GroupId,
    /// Whether this column holds blocks there, beside parity.
    pub bears_data: bool,
}

/// A part of the metadata, without deletions.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Scan {
    /// The entries.
    pub entries: Changes,
    /// The key to go on from, unless this is the end.
    pub next: Option<Vec<u8>>,
}

/// The answer to `Backend::probe`.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Health {
    /// The host filesystem.
    pub space: DiskSpace,
    /// The size of the checkpoint, the journal and the changes still in the log.
    pub metadata_bytes: u64,
    /// Whether the metadata is missing or damaged, and should be imported.
    pub needs_metadata: bool,
    /// Groups in which damage was met since the last probe, other than by a read. The first probe
    /// adds those that awaited healing when the backend was last in use.
    pub suspects: Vec<Range<GroupId>>,
}

/// The answer to `Backend::audit`.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Audit {
    /// Bytes of metadata verified.
    pub checked_bytes: u64,
    /// Bytes of superblocks that were wrong and have been rewritten.
    pub repaired_bytes: u64,
    /// Whether the metadata is missing or damaged.
    pub needs_metadata: bool,
}
