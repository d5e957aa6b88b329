//! Taking backends in: those that return, and the targets of a rebuild.
//!
//! Either kind receives frames from the moment it joins, and then catches up on the stripes that
//! changed before.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use mubfs_backends::{Backend, BackendError, Chain, Contents, LabelId, Site, TxnId};

use super::discover::{Opened, open_site};
use super::error::Result;
use super::link::{Answer, Lane, Runner};
use super::member::Member;
use super::members::Absence;
use super::verdict::agreement;
use super::{BackendState, Pool};

/// The wait after a fault doubles with each one in a row, up to this.
const MAX_RETRY_SECONDS: u64 = 600;

/// Folds all frames up to `committed`.
pub(super) fn fold_through(
    backend: &dyn Backend,
    committed: TxnId,
) -> Answer<mubfs_backends::LogState> {
    let mut state = backend.fold(committed)?;
    while state.folded < committed {
        let before = std::mem::replace(&mut state, backend.fold(committed)?);
        if state.folded == before.folded {
            break;
        }
    }
    Ok(state)
}

impl Pool {
    /// Looks at the named sites that are not in use, and readmits the backends found there.
    ///
    /// Unless `eager`, one that keeps failing is left alone for a while, and so is one that cannot
    /// read its log: admitting it drops frames that may yet be good.
    pub(super) fn look_for_returns(&self, eager: bool) -> Result<()> {
        let _turn = self.admitting.lock();
        self.check_writable()?;
        let live = self.members.live();
        let mut sites = self.members.sites.lock().clone();
        sites.retain(|site| live.iter().all(|member| member.site.name() != site.name()));
        let epoch = self.members.epoch.read().clone();
        if epoch
            .seats()
            .iter()
            .all(|seat| self.members.find(seat.label).is_some())
        {
            return Ok(());
        }
        let mut returned: Vec<(LabelId, Arc<dyn Site>)> = Vec::new();
        for (site, found) in sites
            .iter()
            .zip(self.members.visit(&sites, |site| site.inspect()))
        {
            match found.map(|found| found.contents) {
                Ok(Contents::Labelled(label)) => {
                    let is_new = returned.iter().all(|(id, _)| *id != label.id);
                    let wanted =
                        epoch.seat(label.id).is_some() && self.members.find(label.id).is_none();
                    let due = eager || self.is_due(label.id);
                    if label.pool == self.id && is_new && wanted && due {
                        returned.push((label.id, site.clone()));
                    }
                }
                Ok(Contents::Absent | Contents::Empty) => self.note_vacant(&**site),
                _ => {}
            }
        }
        let (labels, sites): (Vec<_>, Vec<_>) = returned.into_iter().unzip();
        let mut opened = Vec::new();
        for (label, answer) in labels
            .into_iter()
            .zip(self.members.visit(&sites, open_site))
        {
            match answer.and_then(|opened| {
                if eager {
                    Ok(opened)
                } else {
                    opened.with_whole_log()
                }
            }) {
                Ok(backend) if backend.summary.label.id == label => opened.push(backend),
                // Still locked by a request that hangs, or changed since it was inspected.
                Ok(_) | Err(BackendError::Busy) => {}
                Err(error) => self.members.note_fault(label, &error),
            }
        }
        self.readmit(opened)
    }

    fn is_due(&self, label: LabelId) -> bool {
        let last_fault = self
            .members
            .troubles
            .lock()
            .get(&label)
            .and_then(|t| t.last_fault);
        matches!(self.members.runner, Runner::Inline)
            || last_fault.is_none_or(|(when, streak)| {
                when.elapsed() >= Duration::from_secs((1 << streak.min(16)).min(MAX_RETRY_SECONDS))
            })
    }

    fn note_vacant(&self, site: &dyn Site) {
        let epoch = self.members.epoch.read().clone();
        for seat in epoch
            .seats()
            .iter()
            .filter(|seat| seat.path == site.name().as_bytes())
        {
            (self.members).note_absence(seat.label, Absence::from_error(&BackendError::Missing));
        }
    }

    /// Drops each backend's frames that are not on the pool's chain, folds the rest, and admits it.
    pub(super) fn readmit(&self, opened: Vec<Opened>) -> Result<()> {
        let writer = self.writer.lock();
        let (epoch, head) = (self.members.epoch.read().clone(), writer.head);
        drop(writer);
        self.check()?;
        let mut returned = Vec::new();
        let chain = Chain {
            epoch: &epoch,
            head,
        };
        for opened in opened {
            let summary = &opened.summary;
            let Some(held) = agreement(summary, chain) else {
                let reason = "it was written apart from this pool; empty it and rebuild".to_owned();
                self.members
                    .note_fault(summary.label.id, &BackendError::Invalid(reason.clone()));
                let state = BackendState::Stale;
                self.members
                    .note_absence(summary.label.id, Absence { state, reason });
                continue;
            };
            let member = Member::stale(opened, held, self.members.runner);
            let prepare = move |backend: &dyn Backend| {
                backend.activate(held)?;
                fold_through(backend, held)
            };
            returned.push((member.link.submit(Lane::Fold, prepare), member));
        }
        let prepared = (returned.into_iter())
            .filter_map(|(ticket, member)| self.members.wait(&member, ticket).map(|_| member));
        self.admit(&prepared.collect::<Vec<_>>())
    }

    /// Starts an epoch with these backends, which are active and `behind`, as members.
    pub(super) fn admit(&self, newcomers: &[Arc<Member>]) -> Result<()> {
        if newcomers.is_empty() {
            return Ok(());
        }
        let mut writer = self.writer.lock();
        self.check()?;
        let (epoch, head) = (self.members.epoch.read().clone(), writer.head);
        let joined = self.members.require(newcomers, Lane::Write, |member| {
            let since = member.behind.lock().unwrap_or_default().since;
            let epoch = epoch.clone();
            move |backend| {
                backend.join(&epoch, head, since)?;
                backend.probe()
            }
        });
        for (member, health) in &joined {
            log::info!("backend {} is catching up", member.column);
            self.note_probe(member, Ok(health.clone()));
            self.suspects.lock().mark_unsaved(member.label);
            self.members.add(member.clone());
        }
        if !joined.is_empty() {
            self.change_epoch(&mut writer)?;
        }
        Ok(())
    }
}
