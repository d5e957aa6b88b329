//! The settings that callers choose.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mubfs_backends::{Algorithm, CodeKind, Column, Site, Whereabouts};
use mubfs_crypto::{KeyError, KeySlots, Keyring, MasterKey, Secret};

use super::error::Result;
use super::{PoolError, SimulatedClock};
use crate::background::RateLimit;

/// How to make a pool. `None` picks the default for the backends given.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CreateOptions {
    /// How many backends may be lost: 2, or 1 below four backends.
    pub parity: Option<usize>,
    /// The block size: a page for each plane.
    pub block_bytes: Option<u64>,
    /// The code: the coupled one wherever it exists and suits the other settings.
    pub code: Option<CodeKind>,
    /// The checksum of pages.
    pub checksum: Algorithm,
    /// Each backend's log: a 64th of the smallest disk, from 4 to 128 MiB, and 768 MiB in all.
    pub log_bytes: Option<u64>,
    /// Stripes in a group: 512 KiB of blocks, and at most 64.
    pub group_stripes: Option<u32>,
    /// Groups in a segment file: 256.
    pub segment_groups: Option<u32>,
    /// Derives the pool's identity from a number, for simulations that must replay.
    pub seed: Option<u64>,
    /// The keys to encrypt the pool with. Without them it is not encrypted.
    pub keyring: Option<Keyring>,
}

/// Finds the master key for a pool's slots. It is called before anything is written, with no backend locked.
pub type Unlocker = dyn Fn(&KeySlots) -> Result<MasterKey, KeyError> + Send + Sync;

/// What opening does about a pool that is encrypted.
#[derive(Clone, Default)]
#[non_exhaustive]
pub enum Unlock {
    /// It fails with [`KeyError::Needed`], and writes nothing.
    #[default]
    Refuse,
    /// It leaves the pool locked. That can be examined, scrubbed and rebuilt, but no page or file can be used.
    Skip,
    /// It asks for the key. If that fails, it writes nothing.
    Ask(Arc<Unlocker>),
}

// Earlier releases' `OpenOptions` had these, and programs may rely on them.
impl std::panic::UnwindSafe for Unlock {}
impl std::panic::RefUnwindSafe for Unlock {}

impl Unlock {
    /// Unlocks with `secret`, which lives as long as the result and its clones do.
    pub fn with(secret: Secret) -> Unlock {
        Unlock::Ask(Arc::new(move |slots| Ok(slots.open(&secret)?.0)))
    }

    pub(super) fn master_for(&self, slots: &KeySlots) -> Result<Option<MasterKey>> {
        match self {
            Unlock::Refuse => Err(KeyError::Needed.into()),
            Unlock::Skip => Ok(None),
            Unlock::Ask(unlocker) => match unlocker(slots)? {
                master if slots.are_for(&master) => Ok(Some(master)),
                _ => Err(KeyError::Wrong.into()),
            },
        }
    }
}

impl fmt::Debug for Unlock {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Unlock::Refuse => "Refuse",
            Unlock::Skip => "Skip",
            Unlock::Ask(_) => "Ask",
        })
    }
}

/// What may be done with an open pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Everything.
    #[default]
    ReadWrite,
    /// Nothing is written to any backend.
    ReadOnly,
    /// Like `ReadOnly`, but with any number of backends. Pages that cannot be had are errors.
    Salvage,
}

/// How to open a pool.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenOptions {
    /// What may be done.
    pub access: Access,
    /// Where the index is kept between mounts. With `None` it is held in memory, whatever its size.
    pub index_directory: Option<PathBuf>,
    /// A backend that makes no progress on a request for this long is faulted.
    pub timeout: Duration,
    /// While fewer than k backends answer, the filesystem's operations wait this long for the silent
    /// ones before they fail. The pool goes on when they are back, however late that is.
    pub wait: Duration,
    /// How long to wait for another process to release the backends. Unless this is zero, a remote
    /// one is given as long as it needs to notice that its client has gone.
    pub lock_wait: Duration,
    /// Starts no thread and draws all randomness from this seed, so that a simulation replays.
    /// The caller then runs `Pool::tend`. Each opening of a pool needs a seed of its own.
    pub seed: Option<u64>,
    /// The time of a pool that has a seed. Without it, such a pool has no `timeout` and no `wait`,
    /// and does not go on once it has stopped.
    pub clock: Option<SimulatedClock>,
    /// Lets remote backends log in to each other's hosts, and send each other intermediates and repair shares.
    pub forward: bool,
    /// What to do if the pool is encrypted.
    pub unlock: Unlock,
    /// Also opens the spares on this machine that have become backends, though they are not named.
    pub finds_used_spares: bool,
    /// Lets a large pool open before its backends have looked for files that are missing or left over. The
    /// background has them do that a moment later, so this is for a pool that stays open.
    pub tidy_later: bool,
}

impl Default for OpenOptions {
    fn default() -> OpenOptions {
        OpenOptions {
            access: Access::default(),
            index_directory: None,
            timeout: Duration::from_secs(30),
            wait: Duration::from_secs(300),
            lock_wait: Duration::from_secs(5),
            seed: None,
            clock: None,
            forward: false,
            unlock: Unlock::default(),
            finds_used_spares: false,
            tidy_later: false,
        }
    }
}

/// Steers a scrub or rebuild.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Control {
    /// Set this to make the call return `Interrupted`. A rebuild goes on while the pool is open.
    pub cancel: Arc<AtomicBool>,
    /// The most bytes to check or rebuild in a second.
    pub rate_bytes: Option<u64>,
    /// Lets the targets of a rebuild fetch straight from their helpers while the call runs, as if the pool had
    /// been opened with `OpenOptions::forward`.
    pub forward: bool,
}

impl Control {
    pub(crate) fn check(&self) -> Result<()> {
        match self.cancel.load(Ordering::Relaxed) {
            true => Err(PoolError::Interrupted),
            false => Ok(()),
        }
    }

    /// Waits until work on `bytes` that began at `started` is within the rate.
    pub(super) fn pace(&self, started: Instant, bytes: u64) -> Result<()> {
        let mut limit = RateLimit::new(self.rate_bytes);
        limit.count(started, bytes);
        while let Some(pause) = limit.pause() {
            self.check()?;
            std::thread::sleep(pause);
        }
        self.check()
    }
}

/// Turns a remembered path or URL into a site.
pub type Resolver = dyn Fn(&OsStr) -> Option<Arc<dyn Site>> + Send + Sync;

/// A place that a rebuild is about to write to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RebuildTarget {
    /// Its path or URL.
    pub name: OsString,
    /// The column that it gets.
    pub index: usize,
    /// Whether its filesystem has the size of the one that the column was on.
    pub is_like_former: bool,
    /// The other backends and targets on its filesystem.
    pub shares_disk_with: Vec<OsString>,
    /// Its host and disks, if it can tell them.
    pub whereabouts: Option<Whereabouts>,
}

/// Lets a rebuild use a target, or says why it must not.
pub type Review = dyn Fn(&RebuildTarget) -> std::result::Result<(), String> + Send + Sync;

/// Where a rebuild writes.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct RebuildOptions {
    /// The targets. With none, the vacant sites that the pool was opened with are used.
    pub onto: Vec<Arc<dyn Site>>,
    /// Names of working backends to replace, in the order of `onto`. Each stays a member until
    /// its successor is complete.
    pub replace: Vec<OsString>,
    /// Lets the rebuild fall back on a lost backend's remembered path.
    pub resolver: Option<Arc<Resolver>>,
    /// Is shown every target before any is written to.
    pub review: Option<Arc<Review>>,
    /// For a spare's takeover: the one lost column that the target may get.
    pub(super) only: Option<Column>,
    /// Cancellation and rate.
    pub control: Control,
}

/// What a reshape changes.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct ReshapeOptions {
    /// Empty or missing directories that become backends.
    pub add: Vec<Arc<dyn Site>>,
    /// Names of backends to empty and leave out, working or lost.
    pub remove: Vec<OsString>,
    /// Where these are `None`, the parity is kept, and so are a code and block size that were chosen by
    /// hand. The rest is as for a new pool. The checksum and the seed are not used. A keyring encrypts
    /// the pool, and one that is encrypted stays so without it.
    pub settings: CreateOptions,
    /// Cancellation and rate.
    pub control: Control,
}
