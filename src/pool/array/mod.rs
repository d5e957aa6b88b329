//! One array: a shape, with a backend for each column. A pool is one array, or two during a reshape.
//!
//! `Array` composes the folders below. It opens and closes them, runs their background jobs,
//! sums them up in a status, and lets callers wait out an outage.
//!
//! Lock order: `lineage`, and then the members'. Nothing is locked under `settings`.

mod features;
mod jobs;
mod keys;
mod lineage;
mod loading;
mod report;
mod rest;
mod settings;
mod waiting;

use std::sync::Arc;

use mubfs_backends::{ArrayId, Geometry, PoolId, Site};
use mubfs_crypto::MasterKey;
use parking_lot::Mutex;

pub(crate) use self::keys::Encryption;
use self::loading::{open_index, start_opening};
use self::settings::note_offline;
pub(crate) use self::waiting::Impatience;
use crate::background::{ArrayJob, Background, Rest};
use crate::index::{Index, Opening};
use crate::pool::OpenOptions;
use crate::pool::alloc::Allocator;
use crate::pool::damage::KnownDamage;
use crate::pool::error::Result;
use crate::pool::layout::{Lineage, SettingsRecord};
use crate::pool::members::{Feature, Members, parts_for};
use crate::pool::open::{Failure, Recovered, UnusedSite, read_from_stale, recover};
use crate::pool::read::Reader;
use crate::pool::repair::{Parts, Repair};
use crate::pool::write::Writer;

/// Dropping it without `close` is like a crash.
pub(super) struct Array {
    pub id: PoolId,
    pub number: u64,
    pub geometry: Arc<Geometry>,
    pub unused: Vec<UnusedSite>,
    pub encryption: Encryption,
    pub index: Arc<Index>,
    pub members: Arc<Members>,
    pub allocator: Arc<Allocator>,
    pub damage: Arc<KnownDamage>,
    pub reader: Arc<Reader>,
    pub writer: Arc<Writer>,
    pub repair: Repair,
    pub rest: Arc<Rest>,
    lineage: Mutex<Option<Lineage>>,
    /// As they were last stored.
    settings: Mutex<SettingsRecord>,
    background: Background<ArrayJob>,
}

impl Array {
    /// Opens the array `id` on `sites`, or with `None` that of a pool which was never reshaped.
    /// If it is encrypted, it stays locked without `master`.
    pub fn open(
        sites: &[Arc<dyn Site>],
        id: Option<ArrayId>,
        failed: &[Failure],
        options: &OpenOptions,
        master: Option<&MasterKey>,
    ) -> Result<Arc<Array>> {
        let sites = id.map_or_else(|| Ok(sites.to_vec()), |id| parts_for(sites, id))?;
        let number = id.map_or(0, |id| id.number);
        let start = |pool| start_opening(ArrayId { pool, number }, options);
        let (mut recovered, opening) = recover(&sites, id, failed, options, start)?;
        let stale = std::mem::take(&mut recovered.stale);
        let array = Arc::new(Array::compose(recovered, number, opening, master)?);
        id.inspect(|id| array.members.share_sites(*id));
        array.members.probe_all();
        if array.members.is_writable() {
            array.note_flags();
            if array.has_had_snapshots()? {
                array.members.note_feature(Feature::Snapshots);
            }
            for extension in array.extensions()? {
                array.members.note_feature(Feature::Extension(extension));
            }
            array.writer.lock_chain().change_epoch()?;
            array.erase_leftovers();
            array.allocator.release_at_opening(options.tidy_later);
            array.repair.start(stale)?;
            array.forget_ended_offline()?;
            array.members.connect_peers();
        } else {
            read_from_stale(&array.members, stale);
        }
        array.start_jobs().map(|()| array)
    }

    fn compose(
        recovered: Recovered,
        number: u64,
        opening: Opening,
        master: Option<&MasterKey>,
    ) -> Result<Array> {
        let Recovered {
            id,
            geometry,
            members,
            mark,
            unused,
            ..
        } = recovered;
        let index = open_index(opening, &members)?;
        let (lineage, encryption) = (Lineage::get(&index)?, Encryption::load(&index, master)?);
        let settings = SettingsRecord::get(&index)?;
        note_offline(&settings, &members);
        let allocator = Arc::new(Allocator::load(
            geometry.clone(),
            index.clone(),
            members.clone(),
        )?);
        let damage = Arc::new(KnownDamage::load(
            geometry.clone(),
            &index,
            members.clone(),
            allocator.clone(),
        )?);
        let reader = Arc::new(Reader::new(
            geometry.clone(),
            index.clone(),
            members.clone(),
            damage.clone(),
            encryption.page_coding()?,
        ));
        let writer = Arc::new(Writer::new(
            geometry.clone(),
            index.clone(),
            members.clone(),
            allocator.clone(),
            damage.clone(),
            reader.clone(),
            mark,
        ));
        let parts = Parts {
            geometry: geometry.clone(),
            index: index.clone(),
            members: members.clone(),
            allocator: allocator.clone(),
            damage: damage.clone(),
            reader: reader.clone(),
            writer: writer.clone(),
        };
        Ok(Array {
            id,
            geometry,
            number,
            lineage: Mutex::new(lineage),
            settings: Mutex::new(settings),
            unused,
            encryption,
            index,
            members,
            allocator,
            damage,
            reader,
            writer,
            repair: Repair::new(id, parts),
            rest: Arc::default(),
            background: Background::new(),
        })
    }

    /// Lets go of the backends and the index, which are about to be erased.
    pub fn discard(&self) {
        self.members.close();
        self.index.begin_closing();
        self.background.stop(|_| true);
        // The filesystem's jobs go on with the next array.
        self.rest.observe(None);
        self.index.discard();
    }

    /// Folds every log, returns unused space, closes the index and releases the backends.
    pub fn close(&self) -> Result<()> {
        self.index.begin_closing();
        self.background.stop(|_| true);
        let saved = if self.members.is_writable() {
            self.writer.save_damage()
        } else {
            Ok(())
        };
        if self.members.has_outage() {
            // A late try to resume may hold the chain while it waits on a disk.
            let stopped = self.members.check_writes();
            self.members.close();
            return stopped;
        }
        let _no_commits = self.writer.lock_chain();
        let folded = saved.and_then(|()| self.flush_backends());
        self.index.close();
        self.members.close();
        folded
    }

    fn flush_backends(&self) -> Result<()> {
        if self.members.is_writable() {
            self.members.check_writable()?;
            self.allocator.release_spare(true);
            self.members.fold_all()?;
            self.repair.save_progress();
        }
        self.members.check()
    }
}

impl Drop for Array {
    fn drop(&mut self) {
        // For an array that no `Pool` owns, such as one whose opening has failed.
        self.members.close();
    }
}
