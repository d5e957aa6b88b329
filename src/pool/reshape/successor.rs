//! Making the next array, giving it the filesystem's metadata, and handing the pool over to it.

use std::sync::Arc;

use mubfs_backends::{ArrayId, Scan, Site};
use mubfs_crypto::Keyring;

use super::find::pair;
use super::keys::pass_on_key_slots;
use super::settings::pass_on_settings;
use super::target::not_online;
use super::{ArrayNode, Arrays, Proposal};
use crate::index::Index;
use crate::pool::array::{Array, Encryption};
use crate::pool::error::Result;
use crate::pool::layout::{Attempt, Lineage, Stage, Takeover};
use crate::pool::members::{Feature, divide_disks, parts_for};
use crate::pool::open::{Import, first_epoch, format_all};
use crate::pool::{Budget, OpenOptions, PoolError};

/// A new array that is open, but has not been handed the pool yet.
pub(crate) struct Successor {
    array: Arc<Array>,
    proposal: Proposal,
    attempt: Attempt,
}

impl Successor {
    /// The copy of the metadata.
    pub fn index(&self) -> &Index {
        &self.array.index
    }

    pub fn encryption(&self) -> &Encryption {
        &self.array.encryption
    }

    pub fn block_pages(&self) -> u64 {
        self.array.geometry.block_pages() as u64
    }

    /// Commits the changes to the copy if they make half a transaction.
    pub fn commit_if_due(&self) -> Result<()> {
        let budget = Budget::of(self.array.geometry.shape());
        match self.index().unsealed_bytes() >= budget.metadata_bytes / 2 {
            true => self.commit(),
            false => Ok(()),
        }
    }

    fn takeover(&self, former: &Array) -> Takeover {
        Takeover {
            from: former.number,
            columns: self.proposal.target.columns.clone(),
            total_pages: self.proposal.pages,
        }
    }

    fn commit(&self) -> Result<()> {
        self.array.writer.commit_metadata()
    }
}

impl Arrays {
    /// Folds the logs and sweeps all deferred parity, which frees the space of the parity runs.
    pub fn sweep_all(&self) -> Result<()> {
        self.try_each(|array| {
            array.members.fold_all()?;
            array.members.sweep_fully(&array.members.live());
            array.members.probe_all();
            array.members.check_writes()
        })
    }

    /// Makes the array of `proposal`. Its metadata comes from `next_scan`, in order.
    pub fn make_successor<E: From<PoolError>>(
        &self,
        proposal: Proposal,
        next_scan: impl FnMut() -> std::result::Result<Scan, E>,
    ) -> std::result::Result<Successor, E> {
        let built = self.build(&proposal, next_scan);
        let (array, attempt) = built.inspect_err(|_| self.erase_attempt(&proposal))?;
        Ok(Successor {
            array,
            proposal,
            attempt,
        })
    }

    fn build<E: From<PoolError>>(
        &self,
        proposal: &Proposal,
        mut next_scan: impl FnMut() -> std::result::Result<Scan, E>,
    ) -> std::result::Result<(Arc<Array>, Attempt), E> {
        let (former, target) = (self.current(), &proposal.target);
        let spaces = divide_disks(&target.spaces);
        let mut rng = fastrand::Rng::with_seed(former.members.draw());
        let epoch = first_epoch(&target.sites, &spaces, &mut rng);
        let attempt = Attempt {
            number: former.lineage().unwrap_or_default().last_number() + 1,
            labels: epoch.seats().iter().map(|seat| seat.label).collect(),
            lends_logs: proposal.is_tight,
        };
        self.announce(proposal, &attempt)?;
        let id = ArrayId {
            pool: former.id,
            number: attempt.number,
        };
        let (runner, sites) = (&former.members.runner, parts_for(&target.sites, id)?);
        target.check_sites(former)?;
        let backends = format_all(runner, &sites, id.pool, proposal.plan.shape, epoch)?;
        let import = Import {
            runner,
            sites: &sites,
            backends,
        };
        let keyring = target.keyring.as_ref();
        import.begin(keyring.map(Keyring::slots), false)?;
        loop {
            let scan = next_scan()?;
            let is_last = scan.next.is_none();
            import.add(scan)?;
            if is_last {
                break;
            }
        }
        drop(import);
        let options = OpenOptions {
            seed: self.options.seed.map(|_| rng.u64(..)),
            lock_wait: OpenOptions::default().lock_wait,
            ..self.options.clone()
        };
        let master = keyring.map(Keyring::master);
        Ok((
            Array::open(&sites, Some(id), &[], &options, master)?,
            attempt,
        ))
    }

    /// Sets the reshape's feature flag on the present array and records the attempt. This comes
    /// before any site is formatted, so that a mount after a crash knows what to erase.
    fn announce(&self, proposal: &Proposal, attempt: &Attempt) -> Result<()> {
        let former = self.current();
        former.members.check_writable()?;
        former.members.share_sites(ArrayId {
            pool: former.id,
            number: former.number,
        });
        self.erase_attempt(proposal);
        former
            .members
            .enable(Feature::Reshape { lends_logs: false });
        former.store_stage(Stage::Preparing(attempt.clone()))?;
        if attempt.lends_logs {
            former.allocator.release_spare(true);
            self.sweep_all()?;
            former.members.enable(Feature::Reshape { lends_logs: true });
            self.check_lent_space(proposal)?;
        }
        former.members.check_writes()
    }

    /// Removes what the last attempt has left. The next mount does what this cannot.
    fn erase_attempt(&self, proposal: &Proposal) {
        let former = self.current();
        former.erase_leftovers();
        // These include any bare mount point that was written to in place of a member's disk.
        let others = not_used_by(former, proposal.target.sites.iter().cloned());
        former.members.erase_leftovers_at(others);
        if let Err(error) = former.take_logs_back() {
            log::warn!("{error}");
        }
    }

    /// Goes on as if `successor` had never been made.
    pub fn abandon(&self, successor: Successor) {
        successor.array.discard();
        self.erase_attempt(&successor.proposal);
    }

    /// Commits the last of the copy, in which `preallocated_pages` are unwritten. After an error,
    /// the successor can still be abandoned.
    pub fn complete(&self, successor: &Successor, preallocated_pages: u64) -> Result<()> {
        let (former, array, proposal) = (self.current(), &successor.array, &successor.proposal);
        if former.members.uses_preallocation() {
            array.members.enable(Feature::Preallocation);
            array.allocator.restore_preallocated(preallocated_pages);
        }
        successor.commit()?;
        if former.has_had_snapshots()? {
            array.allow_snapshots()?;
        }
        for extension in former.extensions()? {
            array.allow(extension)?;
        }
        pass_on_settings(former, array)?;
        array.repair.adopt_last_scrub(former.repair.last_scrub())?;
        array
            .members
            .note_feature(Feature::Reshape { lends_logs: false });
        array.store_lineage(Lineage {
            number: array.number,
            chosen: Some(proposal.target.chosen),
            stage: Stage::Standby(successor.takeover(former)),
        })?;
        array.members.probe_all();
        let current = array.members.current();
        let is_in_use =
            |site: &&Arc<dyn Site>| current.iter().any(|m| m.site.name() == site.name());
        if let Some(site) = proposal.target.sites.iter().find(|site| !is_in_use(site)) {
            return Err(not_online(site.name()));
        }
        former.members.check_writes()?;
        proposal.target.check_sites(former)
    }

    /// Makes the completed `successor` the current array, with no view open and the filesystem's
    /// `lock` held. The filesystem has committed all its changes, and makes none meanwhile.
    ///
    /// After an error the pool has stopped, since only recovery can tell which of the arrays is now
    /// the current one.
    pub fn hand_over<G>(&self, successor: Successor, lock: impl FnOnce() -> G) -> Result<G> {
        let (former, array, proposal) = (self.current(), &successor.array, &successor.proposal);
        assert_eq!(
            former.index.unsealed_bytes() + former.allocator.unsealed_bytes(),
            0,
            "changes would stay behind in the former array"
        );
        let _same_records = self.changing_records.lock();
        pass_on_key_slots(former, array)
            .and_then(|()| pass_on_settings(former, array))
            .and_then(|()| former.store_stage(Stage::HandedOver(successor.attempt.clone())))
            .and_then(|()| array.store_stage(Stage::TakingOver(successor.takeover(former))))
            .inspect_err(|error| {
                (former.members).fail(format!("a reshape could not begin: {error}"));
            })?;
        // Spare sites stay spare.
        for site in former.members.sites() {
            if let Ok(part) = array.members.own_part(&site) {
                array.members.add_site(part);
            }
        }
        pair(array, former);
        array
            .allocator
            .set_unmoved(proposal.pages, proposal.needed_pages);
        let last = self.last();
        Ok(former.reader.between_views(|| {
            let guard = lock();
            (last.next).get_or_init(|| Box::new(ArrayNode::new(array.clone(), true)));
            guard
        }))
    }
}

/// Those of `sites` on which `array` has no member.
pub(super) fn not_used_by(
    array: &Array,
    sites: impl Iterator<Item = Arc<dyn Site>>,
) -> Vec<Arc<dyn Site>> {
    let live = array.members.live();
    Vec::from_iter(sites.filter(|site| live.iter().all(|own| own.site.name() != site.name())))
}
