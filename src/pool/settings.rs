//! The operations of a [`Pool`] on what an administrator sets: its name, options and spares, and which
//! backends are offline.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use mubfs_backends::{ArrayId, Contents, Extension, LabelId, Site, Whereabouts};

use super::error::Result;
use super::layout::{Settings, SettingsRecord};
use super::members::locate_all;
use super::{BackendStatus, Control, Operation, Pool, PoolError, Refusal, UnderWay};
use crate::text::printable;

/// The settings of a pool that is not open, as the most recent of these backends has them. It writes nothing, and
/// locks a backend only if that has settings.
#[doc(hidden)]
pub fn peek_at_settings(sites: &[Arc<dyn Site>]) -> Settings {
    let read = |site: &Arc<dyn Site>| {
        let backend = (site.has_extension(Extension::Settings)).then(|| site.open().ok())??;
        let (at, key) = (backend.summary().ok()?.head, SettingsRecord::key());
        let scan = backend.scan_metadata(at, &key).ok()?;
        let (_, value) = scan.entries.iter().find(|(own, _)| **own == *key)?;
        SettingsRecord::decode(value?)
    };
    let read_newest = |site: &Arc<dyn Site>| {
        read(site).or_else(|| match site.arrays().ok()?.pop()? {
            (number, Contents::Labelled(label)) => {
                let pool = label.pool;
                read(&site.array(ArrayId { pool, number }).ok()?)
            }
            _ => None,
        })
    };
    let latest = (sites.iter().filter_map(read_newest)).max_by_key(|record| record.revision);
    latest.unwrap_or_default().settings()
}

impl Pool {
    /// What is stored in it. Never waits for a backend.
    pub fn settings(&self) -> Settings {
        self.current().settings().settings()
    }

    /// Stores its name. Releases 0.1 and 0.2 refuse a pool once anything has been stored in its settings.
    pub fn set_name(&self, name: &str) -> Result<()> {
        (self.arrays).change_settings(|record| record.name = name.to_owned())
    }

    /// Stores mount options, which mean nothing to the pool itself.
    pub fn set_options(&self, options: &str) -> Result<()> {
        (self.arrays).change_settings(|record| record.options = options.to_owned())
    }

    /// The hosts and disks of `sites`, as far as they tell them within the pool's timeout.
    pub fn locate(&self, sites: &[Arc<dyn Site>]) -> Vec<Option<Whereabouts>> {
        locate_all(&self.current().members.runner, sites)
    }

    /// Stops using the backend at `name`, also after later mounts, and closes its files. Refuses if the pool or
    /// some data cannot do without it.
    pub fn take_offline(&self, name: &OsStr) -> Result<()> {
        let _under_way = self.begin_outside_reshape(&Control::default())?;
        if self.arrays.is_moving() {
            return Err(during_reshape());
        }
        let (array, label) = (self.current(), LabelId(self.backend_at(name)?.id));
        array.members.check_writable()?;
        array.repair.check_offline(label)?;
        // The record comes first, so that the backend has it too, and says so if it is ever mounted without the others.
        (self.arrays).change_settings(|record| {
            record.offline.retain(|own| *own != label);
            record.offline.push(label);
            record.offline.sort();
        })?;
        let outcome = array.repair.take_offline(label);
        let stored = self.arrays.change_settings(|_| ());
        outcome.and(stored)
    }

    /// Takes the backend at `site` back in, wherever it was before, and waits until it has caught up.
    pub fn bring_online(&self, site: &Arc<dyn Site>, control: &Control) -> Result<()> {
        let _under_way = self.begin_outside_reshape(control)?;
        let mut returning = Vec::new();
        for array in self.arrays.in_use() {
            returning.extend(array.repair.end_offline(site)?.map(|label| (array, label)));
        }
        if returning.is_empty() {
            let name = printable(site.name());
            return Err(PoolError::Refused(format!(
                "{name} holds none of this pool's backends; mount its disk, or rebuild if that is a new one"
            )));
        }
        self.arrays.change_settings(|_| ())?;
        (returning.into_iter())
            .try_for_each(|(array, label)| array.repair.await_return(label, control))
    }

    /// Has the backend at `name` tried again at once, if it has failed. Returns its identity.
    pub(crate) fn forgive(&self, name: &OsStr) -> Result<u64> {
        self.check_writable()?;
        let id = self.backend_at(name)?.id;
        for array in self.arrays.in_use() {
            let statuses = array.members.statuses();
            let own = statuses.iter().filter(|own| own.path == name.as_bytes());
            own.for_each(|own| array.members.forgive(LabelId(own.id)));
        }
        Ok(id)
    }

    fn backend_at(&self, name: &OsStr) -> Result<BackendStatus> {
        let mut backends = self.status().backends;
        backends.retain(|own| own.path == name.as_bytes());
        // A backend in use may have taken the path of one that is lost.
        let found = backends
            .into_iter()
            .max_by_key(|own| own.free_bytes.is_some());
        found.ok_or_else(|| PoolError::NotInPool {
            name: printable(name),
        })
    }

    /// Taking a backend offline or online counts as a rebuild in the table of overlaps.
    fn begin_outside_reshape(&self, control: &Control) -> Result<UnderWay> {
        match self.begin_operation(Operation::Rebuild, control) {
            Err(Refusal::Conflict {
                earlier: Operation::Reshape,
                ..
            }) => Err(during_reshape()),
            outcome => Ok(outcome?),
        }
    }
}

fn during_reshape() -> PoolError {
    PoolError::Refused("a reshape is under way, and has to end first".to_owned())
}
