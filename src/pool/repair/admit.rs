//! Taking backends in: those that return, and the targets of a rebuild.
//!
//! Either kind receives frames from the moment it joins, and then catches up on the stripes that
//! changed before.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use mubfs_backends::{ArrayId, Backend, BackendError, Chain, Contents, LabelId, PoolId, Site};
use parking_lot::{Mutex, MutexGuard};

use super::Parts;
use crate::pool::error::Result;
use crate::pool::layout::{ChangedStripes, Kind, records};
use crate::pool::members::{
    Absence, Answer, Lane, Member, Opened, agreement, fold_through, open_site,
};

pub(super) struct Admission {
    id: PoolId,
    parts: Arc<Parts>,
    turn: Mutex<()>,
}

impl Admission {
    pub fn new(id: PoolId, parts: Arc<Parts>) -> Admission {
        Admission {
            id,
            parts,
            turn: Mutex::default(),
        }
    }

    /// Keeps others from admitting backends while the result lives.
    pub fn take_turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// Looks at the named sites that are not in use, and readmits the backends found there.
    ///
    /// Unless `eager`, two kinds of backend are skipped: one that has failed recently, and one that
    /// cannot read its whole log, since admitting it drops frames that may still be good. The
    /// second kind is skipped even if `eager` when a damaged stripe may need those frames.
    pub fn look_for_returns(&self, eager: bool) -> Result<()> {
        let (members, _turn) = (&self.parts.members, self.take_turn());
        members.check_writable()?;
        let (live, mut sites) = (members.live(), members.sites());
        sites.retain(|site| live.iter().all(|member| member.site.name() != site.name()));
        let epoch = members.epoch.read().clone();
        let is_absent = |label| members.find(label).is_none() && !members.is_offline(label);
        if !epoch.seats().iter().any(|seat| is_absent(seat.label)) {
            return Ok(());
        }
        sites.retain(|site| !members.is_site_offline(&**site));
        let mut returned: Vec<(LabelId, Arc<dyn Site>)> = Vec::new();
        let answers = members.visit(&sites, |site| site.inspect());
        for (site, found) in sites.iter().zip(answers) {
            match found.map(|found| found.contents) {
                Ok(Contents::Labelled(label)) => {
                    let is_new = returned.iter().all(|(id, _)| *id != label.id);
                    let wanted = epoch.seat(label.id).is_some() && is_absent(label.id);
                    let due = eager || members.may_be_retried(label.id);
                    if label.pool == self.id && is_new && wanted && due {
                        members.note_site(label.id, &**site);
                        returned.push((label.id, site.clone()));
                    }
                }
                Ok(Contents::Absent | Contents::Empty) => self.note_vacant(&**site),
                _ => {}
            }
        }
        let (labels, sites): (Vec<_>, Vec<_>) = returned.into_iter().unzip();
        let mut opened = Vec::new();
        for (label, answer) in labels.into_iter().zip(self.open_all(&sites)) {
            let answer = match answer {
                Ok(found) if !eager || self.may_need_frames_of(&found)? => found.with_whole_log(),
                other => other,
            };
            match answer {
                Ok(backend) if backend.summary.label.id == label => opened.push(backend),
                // Still locked by a request that hangs, or changed since it was inspected.
                Ok(_) | Err(BackendError::Busy) => {}
                Err(error) => members.note_fault(label, &error),
            }
        }
        self.readmit(opened)
    }

    /// Opens the backends at `sites`. An interrupted reshape may have set its feature flag on only
    /// some backends. Those open only as backends of array 0, so that is tried too.
    fn open_all(&self, sites: &[Arc<dyn Site>]) -> Vec<Answer<Opened>> {
        let (members, pool) = (&self.parts.members, self.id);
        let mut answers = members.visit(sites, open_site);
        for (site, answer) in sites.iter().zip(&mut answers) {
            if matches!(answer, Err(BackendError::Unsupported(_)))
                && !members.shares_sites()
                && let Ok(part) = site.array(ArrayId { pool, number: 0 })
                && let Some(opened @ Ok(_)) = members.visit(&[part], open_site).pop()
            {
                *answer = opened;
            }
        }
        answers
    }

    /// Whether a backend cannot read the end of its log, and a fragile stripe has changed in the
    /// transactions there.
    fn may_need_frames_of(&self, opened: &Opened) -> Result<bool> {
        if opened.has_whole_log() {
            return Ok(false);
        }
        for group in self.parts.damage.fragile_groups() {
            let changed =
                records::get::<ChangedStripes>(&self.parts.index, Kind::ChangedStripes, group)?;
            if changed.is_some_and(|changed| changed.after(opened.summary.head) != 0) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn note_vacant(&self, site: &dyn Site) {
        let members = &self.parts.members;
        let epoch = members.epoch.read().clone();
        for seat in epoch.seats() {
            if seat.path == site.name().as_bytes() {
                members.note_absence(seat.label, Absence::from_error(&BackendError::Missing));
            }
        }
    }

    /// Drops each backend's frames that are not on the pool's chain, folds the rest, and admits it.
    pub fn readmit(&self, opened: Vec<Opened>) -> Result<()> {
        let (members, lock) = (&self.parts.members, self.parts.writer.lock_chain());
        let (epoch, head) = (lock.epoch(), lock.head());
        drop(lock);
        members.check_writes()?;
        let mut returned = Vec::new();
        let chain = Chain {
            epoch: &epoch,
            head,
        };
        for opened in opened {
            let summary = &opened.summary;
            let Some(held) = agreement(summary, chain) else {
                let reason = "it was written apart from this pool; empty it and rebuild".to_owned();
                members.note_fault(summary.label.id, &BackendError::Invalid(reason.clone()));
                let absence = Absence {
                    reason,
                    ..Absence::stale()
                };
                members.note_absence(summary.label.id, absence);
                continue;
            };
            let member = Member::stale(opened, held, &members.runner);
            let prepare = move |backend: &dyn Backend| {
                backend.activate(held)?;
                fold_through(backend, held)
            };
            returned.push((member.link.submit(Lane::Fold, prepare), member));
        }
        let prepared = (returned.into_iter())
            .filter_map(|(ticket, member)| members.wait(&member, ticket).map(|_| member));
        let prepared = Vec::from_iter(prepared);
        members.erase_leftovers(&prepared);
        self.admit(&prepared)?;
        // They may need the space of the groups that were freed meanwhile, in order to catch up.
        if !prepared.is_empty() {
            self.parts.allocator.release_unused(&prepared);
        }
        Ok(())
    }

    /// Starts an epoch with these backends, which are active and `behind`, as members.
    pub fn admit(&self, newcomers: &[Arc<Member>]) -> Result<()> {
        if newcomers.is_empty() {
            return Ok(());
        }
        let (members, mut chain) = (&self.parts.members, self.parts.writer.lock_chain());
        members.check_writes()?;
        let (epoch, head) = (chain.epoch(), chain.head());
        let joined = members.require(newcomers, Lane::Write, |member| {
            let since = member.behind.lock().unwrap_or_default().since;
            let (epoch, probe) = (epoch.clone(), member.probe());
            move |backend| {
                backend.join(&epoch, head, since)?;
                probe(backend)
            }
        });
        for (member, health) in &joined {
            log::info!("backend {} is catching up", member.column);
            members.note_probe(member, Ok(health.clone()));
            self.parts.damage.suspects().mark_unsaved(member.label);
            members.add(member.clone());
        }
        if !joined.is_empty() {
            chain.change_epoch()?;
        }
        Ok(())
    }
}
