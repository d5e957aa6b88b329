//! Opening an index in two steps, so that its disk is read while the backends are still recovering.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::backlog::Backlog;
use super::recent::Recent;
use super::replica::Replica;
use super::saved::Reading;
use super::store::Store;
use super::{Index, Result, Source, Tuning};

pub(crate) struct Opening {
    reading: Option<Reading>,
    store: Arc<Store>,
}

impl Opening {
    /// Starts to read the copy called `name` under `directory`, without waiting. With no directory, the index
    /// is kept in memory.
    pub fn start(directory: Option<&Path>, name: &str) -> Opening {
        let store = Arc::new(Store::new(directory, name));
        let reading = store.start_reading();
        Opening { reading, store }
    }

    /// Brings the copy up to date. If that cannot be done, it loads all metadata anew. Only `source` can make
    /// this fail.
    pub fn finish(mut self, source: Box<dyn Source>, tuning: Tuning) -> Result<Index> {
        let (reading, store) = (self.reading.take(), self.store.clone());
        let saved = store.open(reading, |manifest, commits| {
            let backlog = Backlog::recover(&manifest, commits, &*source);
            if backlog.is_none() {
                log::info!("the index is loaded again, since the pool has changed without it");
            }
            Some((manifest, backlog?))
        });
        let (saved, notes) = saved.unzip();
        let (manifest, backlog) = saved.unzip();
        let backlog = backlog.unwrap_or_else(|| Backlog::at(source.head()));
        let mut recent = Recent::new();
        let changes = backlog.commits().iter().flat_map(|own| own.changes.iter());
        recent.commit(changes.map(|(key, value)| (key, value.map(<[u8]>::to_vec))));
        let index = Index {
            tuning,
            tagging: OnceLock::new(),
            author: OnceLock::new(),
            codec: OnceLock::new(),
            saved_notes: Mutex::new(notes.flatten()),
            applier: Mutex::default(),
            recent: Mutex::new(recent),
            replica: Replica::new(store, manifest, source, tuning),
            backlog: Mutex::new(backlog),
        };
        while index.refill()?.is_continue() {}
        Ok(index)
    }
}

impl Drop for Opening {
    /// A mount that has failed must let go of the copy, or the next try in this process would start another.
    fn drop(&mut self) {
        if let Some(reading) = self.reading.take() {
            self.store.abandon(reading);
        }
    }
}
