//! One sled database, from its opening to its close or its first failure.
//!
//! Any call here may hang or panic, so only a `Worker` makes them.

use std::collections::BTreeMap;
use std::io;

use mubfs_backends::Changes;

use super::leaf::{self, Digest};
use super::manifest::{Listing, Manifest};
use super::place::{FileId, Place};

const CACHE_BYTES: u64 = 16 << 20;

/// Leaves to store, or with `None` to remove, by bound.
pub(super) type LeafBatch = BTreeMap<Vec<u8>, Option<Changes>>;

/// Used and free bytes.
pub(super) type Space = (u64, Option<u64>);

#[derive(Default)]
pub(super) struct Database {
    open: Option<(sled::Db, FileId)>,
    place: Option<Place>,
}

impl Database {
    /// Starts an empty database, in place of whatever is there.
    pub fn create(&mut self, place: Place) -> io::Result<()> {
        place.wipe()?;
        self.open(place)
    }

    /// Opens the database that `manifest` was written with.
    pub fn reopen(&mut self, place: Place, manifest: &Manifest) -> io::Result<()> {
        std::fs::remove_file(place.manifest())?;
        if place.fingerprint()? != manifest.files {
            return Err(io::Error::other("its files changed after it was closed"));
        }
        self.open(place)
    }

    fn open(&mut self, place: Place) -> io::Result<()> {
        let place = self.place.insert(place);
        place.check_space()?;
        let config = sled::Config::new().path(place.sled());
        let config = config.cache_capacity(CACHE_BYTES).flush_every_ms(None);
        self.open = Some((config.open().map_err(explain)?, place.data_id()?));
        Ok(())
    }

    fn parts(&self) -> io::Result<(&sled::Db, FileId, &Place)> {
        match (&self.open, &self.place) {
            (Some((tree, id)), Some(place)) => Ok((tree, *id, place)),
            _ => Err(io::Error::other("it is not open")),
        }
    }

    /// The tree, unless its file was deleted or replaced, or its disk is nearly full.
    fn writable(&self) -> io::Result<(&sled::Db, &Place)> {
        let (tree, id, place) = self.parts()?;
        if place.data_id().ok() != Some(id) {
            return Err(io::Error::other("it was deleted or replaced"));
        }
        place.check_space().map(|()| (tree, place))
    }

    /// The size of its files, and the free space of their disk. Fails as the next write would.
    pub fn space(&self) -> io::Result<Space> {
        let place = self.writable()?.1;
        Ok((place.fingerprint()?.0, place.free_bytes()?))
    }

    /// The leaf at `bound`, which has to be the one with `digest`.
    pub fn read(&self, bound: &[u8], digest: Digest) -> io::Result<Changes> {
        let found = self.parts()?.0.get(bound).map_err(explain)?;
        let bytes = found.filter(|bytes| leaf::digest(bound, bytes) == digest);
        let bytes = bytes.ok_or_else(|| io::Error::other("it does not hold what was written"))?;
        Changes::parse(&bytes).map_err(io::Error::other)
    }

    pub fn write(&self, batch: LeafBatch) -> io::Result<()> {
        let (tree, _) = self.writable()?;
        for (bound, entries) in batch {
            let written = match entries {
                Some(entries) => tree.insert(bound, entries.as_bytes()),
                None => tree.remove(bound),
            };
            written.map_err(explain)?;
        }
        Ok(())
    }

    /// Closes the database, and saves `listing` as what it should hold.
    pub fn close(&mut self, identity: &str, listing: Listing) -> io::Result<()> {
        let (tree, place) = self.writable()?;
        tree.flush().map_err(explain)?;
        let place = place.clone();
        self.open = None;
        let files = place.fingerprint()?;
        Manifest { files, listing }.write(&place.manifest(), identity)
    }

    /// Gives the space of a database that has failed back to the disk.
    pub fn discard(&mut self) {
        if let Some(Err(error)) = self.place.take().map(|place| place.wipe()) {
            log::debug!("cannot remove the failed index: {error}");
        }
    }
}

fn explain(error: sled::Error) -> io::Error {
    match error {
        sled::Error::Corruption { .. } => io::Error::other("its files are damaged"),
        // When sled repeats an error of the system, it keeps the kind and replaces the text with a debug dump.
        sled::Error::Io(error)
            if error.get_ref().is_some() && error.kind() != io::ErrorKind::Other =>
        {
            error.kind().into()
        }
        other => other.into(),
    }
}
