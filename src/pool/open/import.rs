//! Giving the backends of a new array their first metadata, before the array is opened.

use std::sync::Arc;

use mubfs_backends::{Backend, BackendError, Scan, Site};
use mubfs_crypto::KeySlots;

use crate::pool::error::{Result, at};
use crate::pool::layout::key_slots;
use crate::pool::members::Runner;

/// Backends that were just formatted, each at its place in `sites`.
pub(in crate::pool) struct Import<'a> {
    pub runner: &'a Runner,
    pub sites: &'a [Arc<dyn Site>],
    pub backends: Vec<Arc<dyn Backend>>,
}

impl Import<'_> {
    /// With `slots`, makes the array an encrypted one. `is_all` says that no more metadata follows.
    pub fn begin(&self, slots: Option<&KeySlots>, is_all: bool) -> Result<()> {
        let Some(slots) = slots else {
            return self.call_all(|backend| backend.begin_import());
        };
        self.call_all(|backend| backend.flag_encryption())?;
        self.call_all(|backend| backend.begin_import())?;
        self.add(key_slots::as_first_scan(slots, is_all))
    }

    pub fn add(&self, scan: Scan) -> Result<()> {
        self.call_all(move |backend| backend.import_metadata(&scan))
    }

    /// Leaves the sites empty, as far as they answer.
    pub fn erase(&self) {
        (self.runner).run_all(self.backends.clone(), |backend| backend.erase());
    }

    fn call_all(
        &self,
        call: impl Fn(&dyn Backend) -> Result<(), BackendError> + Send + Sync + 'static,
    ) -> Result<()> {
        let watched =
            (self.backends.iter().cloned()).map(|own| (own.clone(), move || own.progress()));
        let call = Arc::new(call);
        let answers = self
            .runner
            .run_watched(watched, move |backend| call(&*backend));
        (self.sites.iter().zip(answers)).try_for_each(|(site, answer)| answer.map_err(at(&**site)))
    }
}
