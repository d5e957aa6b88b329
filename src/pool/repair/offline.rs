//! Taking a backend out of use on request, and back in.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use mubfs_backends::{Backend, Contents, LabelId, Site, StripeId};

use super::Repair;
use super::targets::has_usable_path;
use crate::pool::error::Result;
use crate::pool::members::{Member, count_columns, inspect_all};
use crate::pool::{Control, PoolError, RebuildOptions, Resolver};
use crate::text::printable;

/// How long a call that was under way, such as a fold, may keep a backend's files open.
const RELEASE_WAIT: Duration = Duration::from_secs(120);
const RELEASE_PAUSE: Duration = Duration::from_millis(10);

impl Repair {
    /// Fails if `take_offline` would refuse.
    pub fn check_offline(&self, label: LabelId) -> Result<()> {
        let member = self.parts.members.find(label);
        member.map_or(Ok(()), |member| self.check_dispensable(&member))
    }

    /// Starts an epoch without the backend, and returns once its files are closed.
    pub fn take_offline(&self, label: LabelId) -> Result<()> {
        let (members, turn) = (&self.parts.members, self.admission.take_turn());
        // No transaction is under way that could be relying on it.
        let mut chain = self.parts.writer.lock_chain();
        members.check_writable()?;
        let Some(member) = members.find(label) else {
            members.set_offline(label, true);
            return Ok(());
        };
        self.check_dispensable(&member)?;
        let backend = member.link.backend().ok().as_ref().map(Arc::downgrade);
        members.take_offline(&member);
        chain.change_epoch()?;
        drop((chain, turn));
        log::info!("backend {} is offline", member.column);
        if backend.is_some_and(|backend| !self.is_released(&backend)) {
            let name = printable(member.site.name());
            log::warn!("{name} is offline, but a call to its disk has not returned yet");
        }
        Ok(())
    }

    fn is_released(&self, backend: &Weak<dyn Backend>) -> bool {
        let runner = &self.parts.members.runner;
        let until = runner.now() + RELEASE_WAIT;
        while backend.strong_count() > 0 && runner.is_threaded() && runner.now() < until {
            runner.sleep(RELEASE_PAUSE);
        }
        backend.strong_count() == 0
    }

    fn check_dispensable(&self, member: &Member) -> Result<()> {
        let members = &self.parts.members;
        let mut others = members.current();
        others.retain(|other| other.label != member.label);
        let is_replaced =
            (self.parts.writer.being_replaced().iter()).any(|own| own.column == member.column);
        let suspects = self.parts.damage.suspects();
        let needs_it = |stripe| {
            let sound = (others.iter()).filter(|own| !suspects.is_damaged(own.label, stripe));
            count_columns(sound.map(|own| own.column)) < members.needed()
                && !suspects.is_damaged(member.label, stripe)
        };
        let cause = if !members.has_quorum(&others) {
            format!(
                "the pool would stop, since it needs {} backends that are up to date",
                members.needed()
            )
        } else if is_replaced {
            "it is part of a replacement, which has to end first".to_owned()
        } else if (suspects.pieces().iter()).any(|piece| needs_it(StripeId(piece.start))) {
            "it is needed to read data that is damaged on other backends; heal that first"
                .to_owned()
        } else if others.iter().all(|own| own.health.lock().needs_metadata) {
            "it has the only intact copy of the metadata".to_owned()
        } else {
            return Ok(());
        };
        let name = printable(member.site.name());
        Err(PoolError::Refused(format!(
            "{name} cannot be taken offline: {cause}"
        )))
    }

    /// Lets the backend at `site` be taken back in. `None` if the site has no backend of this array.
    pub fn end_offline(&self, site: &Arc<dyn Site>) -> Result<Option<LabelId>> {
        let members = &self.parts.members;
        members.check_writable()?;
        let site = members.own_part(site)?;
        let found = inspect_all(&members.runner, std::slice::from_ref(&site))?;
        let is_seated = |id| members.epoch.read().seat(id).is_some();
        let label = match found[0].contents {
            Contents::Labelled(label) if label.pool == self.id && is_seated(label.id) => label.id,
            _ => return Ok(None),
        };
        match members.find(label) {
            Some(member) if member.site.name() != site.name() => {
                let (name, other) = (printable(site.name()), printable(member.site.name()));
                return Err(PoolError::Copies { name, other });
            }
            Some(_) => {}
            None => {
                members.note_site(label, &*site);
                members.add_site(site);
                members.set_offline(label, false);
            }
        }
        Ok(Some(label))
    }

    /// Takes a backend in that is no longer offline, and waits until it has caught up.
    pub fn await_return(&self, label: LabelId, control: &Control) -> Result<()> {
        let members = &self.parts.members;
        let options = RebuildOptions {
            control: control.clone(),
            ..RebuildOptions::default()
        };
        self.rebuild_at(Vec::new(), |_| 0, &options)?;
        if members.find(label).is_some() {
            return Ok(());
        }
        let cause = (members.absence(label)).map_or("it is locked".to_owned(), |own| own.reason);
        Err(PoolError::Refused(format!(
            "the backend is no longer offline, but cannot be used yet: {cause}"
        )))
    }

    /// Starts looking for the backends that were not named, and were last seen at one of `spares`. Opening the
    /// pool has found those that are on this machine, if their disks were there by then.
    pub fn recall_spares(&self, spares: &[OsString], resolver: &Resolver) {
        let members = &self.parts.members;
        let (seats, named) = (members.epoch.read().seats().to_vec(), members.sites());
        for name in spares {
            if (seats.iter()).any(|seat| seat.path == name.as_bytes() && has_usable_path(seat))
                && named.iter().all(|site| site.name() != name)
                && let Some(Ok(site)) = resolver(name).map(|site| members.own_part(&site))
            {
                members.add_site(site);
            }
        }
    }
}
