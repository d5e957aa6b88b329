//! Bringing the pool back to full redundancy.
//!
//! - `Admission` takes in backends that have returned, and the targets of a rebuild. They become
//!   members that are behind, and receive every frame from then on.
//! - `CatchUp` gives such members the metadata and the stripes that they lack.
//! - `Healer` checks the suspect stripes and rewrites their damaged cells.
//! - `Resumption` opens the members anew after an outage.
//! - `Repair` owns these four, and runs rebuilds, scrubs and the background's share through them.
//!
//! Columns are computed and written under one view. So all inputs are as of one transaction, and the
//! result is stamped with it and takes only later updates.
//!
//! With forwarding, a target computes its own columns by an order (`orders`). All else is the same.
//!
//! Lock order: `scrubbing`, the turn to catch up, the turn to admit or to resume, and then the
//! writer's and those below it. Nothing is locked under the counters or the progress.

mod admit;
mod ahead;
mod batch;
mod catch_up;
mod check;
mod courtesy;
mod heal;
mod helpers;
mod offline;
mod orders;
mod rebuild;
mod restore;
mod resume;
mod scrub;
mod series;
mod targets;
mod ways;
mod writes;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mubfs_backends::{Geometry, GroupId, PoolId};
use parking_lot::Mutex;

use self::admit::Admission;
use self::catch_up::CatchUp;
use self::heal::Healer;
use self::resume::Resumption;
use crate::index::Index;
use crate::pool::alloc::Allocator;
use crate::pool::damage::KnownDamage;
use crate::pool::error::Result;
use crate::pool::layout::{Kind, PageRange, records};
use crate::pool::members::{Members, Opened};
use crate::pool::read::Reader;
use crate::pool::write::Writer;
use crate::pool::{Progress, RepairTraffic, ScrubReport};

/// How many groups are healed before the pool is put to use. The rest are left to the background.
const GROUPS_HEALED_AT_ONCE: usize = 2;

/// The lower layers of the pool, which all parts of repair share.
pub(super) struct Parts {
    pub geometry: Arc<Geometry>,
    pub index: Arc<Index>,
    pub members: Arc<Members>,
    pub allocator: Arc<Allocator>,
    pub damage: Arc<KnownDamage>,
    pub reader: Arc<Reader>,
    pub writer: Arc<Writer>,
}

pub(super) struct Repair {
    id: PoolId,
    parts: Arc<Parts>,
    admission: Admission,
    resumption: Resumption,
    catch_up: CatchUp,
    healer: Arc<Healer>,
    scrubbing: Mutex<()>,
    scrub_progress: Mutex<Option<Progress>>,
    /// Kept here, since the status must not wait for the index.
    last_scrub: Mutex<Option<ScrubReport>>,
    scrubs: AtomicU64,
}

impl Repair {
    pub fn new(id: PoolId, parts: Parts) -> Repair {
        let parts = Arc::new(parts);
        let healer = Arc::new(Healer {
            parts: parts.clone(),
            healed_bytes: AtomicU64::new(0),
        });
        let last_scrub = records::get(&parts.index, Kind::LastScrub, GroupId(0));
        Repair {
            last_scrub: Mutex::new(last_scrub.unwrap_or(None)),
            id,
            admission: Admission::new(id, parts.clone()),
            resumption: Resumption::new(id, parts.clone()),
            catch_up: CatchUp::new(parts.clone(), healer.clone()),
            parts,
            healer,
            scrubbing: Mutex::default(),
            scrub_progress: Mutex::default(),
            scrubs: AtomicU64::new(0),
        }
    }

    /// Takes in the stale backends that a writable pool was opened with, unless they are offline.
    pub fn start(&self, mut stale: Vec<Opened>) -> Result<()> {
        stale.retain(|own| !self.parts.members.is_offline(own.summary.label.id));
        self.admission.readmit(stale)?;
        if self.parts.members.is_threaded() {
            // Backends remember whole groups. A check narrows that to the stripes that are damaged.
            (0..GROUPS_HEALED_AT_ONCE).try_for_each(|_| self.healer.step().map(drop))?;
        }
        Ok(())
    }

    /// Takes in the backends that have come back.
    pub fn look_for_returns(&self) -> Result<()> {
        self.admission.look_for_returns(false)
    }

    /// Ends the outage, if there is one and enough backends are back.
    pub fn try_to_resume(&self) -> Result<()> {
        self.resumption.try_to_resume()
    }

    /// Does a bounded piece of healing and of catching up, and says whether more is waiting.
    pub fn step(&self) -> Result<bool> {
        // A running scrub heals everything, and should be the one to report it.
        let healed =
            !self.scrubbing.is_locked() && (self.healer.step()? || self.healer.retry_unhealed()?);
        self.parts.writer.save_damage()?;
        self.parts.writer.end_replacements()?;
        Ok(self.catch_up.step_unless_busy()? || healed)
    }

    /// Makes all repairs so far durable, and has each member record how far it has come.
    pub fn save_progress(&self) {
        series::save_progress(&self.parts, &self.parts.members.live());
    }

    /// The addresses of the stripes found undecodable since the last call, in order.
    pub fn take_broken_stripes(&self) -> Result<Vec<PageRange>> {
        self.healer.take_broken_stripes()
    }

    pub fn has_settled_broken_stripes(&self) -> bool {
        let damage = &self.parts.damage;
        let has_broken = damage.lost().has_broken();
        has_broken
            && !self.scrubbing.is_locked()
            && self.catch_up.progress().is_none()
            && damage.suspects().first_due().is_none()
    }

    /// Stores the report of the former array's last scrub as this array's own.
    pub fn adopt_last_scrub(&self, report: Option<ScrubReport>) -> Result<()> {
        if let Some(report) = report {
            let changes = records::change(Kind::LastScrub, &report);
            self.parts.writer.commit_records(changes)?;
            *self.last_scrub.lock() = Some(report);
        }
        Ok(())
    }

    pub fn scrub_progress(&self) -> Option<Progress> {
        *self.scrub_progress.lock()
    }

    pub fn last_scrub(&self) -> Option<ScrubReport> {
        *self.last_scrub.lock()
    }

    /// How many have finished since the pool was opened.
    pub fn scrubs(&self) -> u64 {
        self.scrubs.load(Ordering::Relaxed)
    }

    pub fn rebuild_progress(&self) -> Option<Progress> {
        self.catch_up.progress()
    }

    /// The traffic of catching up, and the bytes healed.
    pub fn counters(&self) -> (RepairTraffic, u64) {
        let healed_bytes = self.healer.healed_bytes.load(Ordering::Relaxed);
        (self.catch_up.traffic(), healed_bytes)
    }
}
