//! What a server does with a request, and the one backend that it holds for its client.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::address::normalise_path;
use super::message::{Answer, Forward, Method, Request};
use super::peers::{Host, Neighbourhood, Route};
use crate::epoch::SEATS_PER_COLUMN;
use crate::error::{Result, require};
use crate::forward::{Contact, Station};
use crate::{ArrayId, Backend, BackendError, Geometry, Guess, LabelId, Site};

/// Reads that may bring more than this take turns.
const LARGE_REPLY_BYTES: u64 = 16 << 20;

/// Turns an absolute path without `..` into a site, or refuses it.
pub(super) type Sites = Box<dyn Fn(&Path) -> Result<Arc<dyn Site>> + Send + Sync>;

pub(super) struct Session {
    sites: Sites,
    neighbours: Arc<dyn Neighbourhood>,
    /// Each call holds the read lock, so that the backend is never closed during one.
    state: RwLock<SessionPhase>,
    /// The site that was last opened. `progress` reports on it until its backend is open.
    opening: Mutex<Option<Arc<dyn Site>>>,
}

enum SessionPhase {
    Vacant,
    Holding(HeldBackend),
    Ended,
}

struct HeldBackend {
    host: Host,
    label: LabelId,
    path: OsString,
}

impl Session {
    pub fn new(sites: Sites, neighbours: Arc<dyn Neighbourhood>) -> Session {
        Session {
            sites,
            neighbours,
            state: RwLock::new(SessionPhase::Vacant),
            opening: Mutex::default(),
        }
    }

    pub fn answer(&self, request: &Request<'_>) -> Result<Answer> {
        match request {
            Request::Inspect(path) => self.site(path)?.inspect().map(Answer::from),
            Request::Open(path) => self.hold(self.site(path)?, |site| site.open()),
            Request::Format(path, label, start) => {
                self.hold(self.site(path)?, |site| site.format(label, start))
            }
            Request::Arrays(path) => self.site(path)?.arrays().map(Answer::from),
            Request::InspectArray(path, id) => {
                self.site(path)?.array(*id)?.inspect().map(Answer::from)
            }
            Request::OpenArray(path, id) => {
                self.hold(self.site(path)?.array(*id)?, |site| site.open())
            }
            Request::FormatArray(path, id, label, start) => {
                self.hold(self.site(path)?.array(*id)?, |s| s.format(label, start))
            }
            Request::EraseArray(path, id) => self.erase(self.site(path)?, *id),
            Request::Locate(path) => self.site(path)?.locate().map(Answer::from),
            Request::IsSpareOf(path, pool) => self.site(path)?.is_spare_of(*pool).map(Answer::from),
            Request::SetSpareOf(path, pool, is_spare) => {
                let site = self.site(path)?;
                site.set_spare_of(*pool, *is_spare).map(Answer::from)
            }
            Request::Backend(method) => match &*self.state.read() {
                SessionPhase::Holding(held) => self.call(held, method),
                _ => Err(BackendError::Invalid("no backend is open".to_owned())),
            },
        }
    }

    fn site(&self, path: &[u8]) -> Result<Arc<dyn Site>> {
        (self.sites)(Path::new(OsStr::from_bytes(&normalise_path(path)?)))
    }

    fn hold(
        &self,
        site: Arc<dyn Site>,
        open: impl FnOnce(&dyn Site) -> Result<Arc<dyn Backend>>,
    ) -> Result<Answer> {
        let mut state = self.state.write();
        let vacant = matches!(*state, SessionPhase::Vacant);
        require(vacant, "a connection opens only one backend")?;
        *self.opening.lock() = Some(site.clone());
        let backend = open(&*site)?;
        let label = backend.summary()?.label;
        let host = Host {
            geometry: Arc::new(Geometry::new(label.shape)?),
            station: Arc::new(Station::new(backend.clone(), self.neighbours.clone())?),
            backend,
        };
        let (label, path) = (label.id, site.name().to_owned());
        *state = SessionPhase::Holding(HeldBackend { host, label, path });
        Ok(Answer::Done(()))
    }

    fn erase(&self, site: Arc<dyn Site>, id: ArrayId) -> Result<Answer> {
        let state = self.state.read();
        require(
            !matches!(*state, SessionPhase::Ended),
            "the client has gone",
        )?;
        *self.opening.lock() = Some(site.clone());
        site.erase_array(id).map(Answer::from)
    }

    /// Whether the reply may take so much memory that only one such should exist at a time.
    pub fn is_large(&self, request: &Request<'_>) -> bool {
        let (Request::Backend(method), SessionPhase::Holding(HeldBackend { host, .. })) =
            (request, &*self.state.read())
        else {
            return false;
        };
        let bytes = match method {
            Method::Read(_, reads) => host.read_bytes(reads),
            Method::RepairShares(_, _, reads) => host.column_bytes(reads),
            Method::CheckGuesses(_, guesses) => {
                host.read_bytes(&Vec::from_iter(guesses.iter().map(Guess::read)))
            }
            Method::Frame(_) => u64::MAX,
            _ => 0,
        };
        bytes > LARGE_REPLY_BYTES
    }

    /// Never blocks.
    pub fn progress(&self) -> u64 {
        match self.state.try_read().as_deref() {
            Some(SessionPhase::Holding(held)) => held.host.backend.progress(),
            _ => (self.opening.lock().as_ref()).map_or(0, |site| site.progress()),
        }
    }

    /// Never blocks.
    pub fn read_progress(&self) -> u64 {
        match self.state.try_read().as_deref() {
            Some(SessionPhase::Holding(held)) => held.host.backend.read_progress(),
            _ => 0,
        }
    }

    /// Waits for the running calls and releases the lock. No later request writes anything.
    pub fn end(&self) {
        // First, since a running call may be waiting for a peer.
        self.neighbours.close();
        *self.state.write() = SessionPhase::Ended;
    }

    fn forward(&self, held: &HeldBackend, call: &Forward<'_>) -> Result<Answer> {
        let station = &held.host.station;
        Ok(match call {
            Forward::OpenDoor(token) => {
                let door = (self.neighbours).open_door(held.host.clone(), &held.path, *token);
                door.map(|door| (held.label, door)).into()
            }
            Forward::Meet(peers) => {
                if let Some(peers) = peers {
                    self.neighbours.meet(routes(peers, &held.host.geometry)?);
                }
                self.neighbours.links().into()
            }
            Forward::Spread(overwrite) => station.spread(overwrite)?.into(),
            Forward::Assemble(frame, parts) => station.assemble(frame, parts)?.into(),
            Forward::Rebuild(order) => station.rebuild(order)?.into(),
        })
    }

    fn call(&self, held: &HeldBackend, method: &Method<'_>) -> Result<Answer> {
        let backend = &held.host.backend;
        Ok(match method {
            Method::Summary => backend.summary()?.into(),
            Method::Activate(keep) => backend.activate(*keep)?.into(),
            Method::Join(epoch, txn, since) => backend.join(epoch, *txn, *since)?.into(),
            Method::Append(frame) => backend.append(frame)?.into(),
            Method::Preview(frame) => backend.preview(frame)?.into(),
            Method::Frame(txn) => backend.frame(*txn)?.into(),
            Method::Fold(committed) => backend.fold(*committed)?.into(),
            Method::Read(at, reads) => backend.read(*at, reads)?.into(),
            Method::RepairShares(at, lost, reads) => {
                backend.repair_shares(*at, *lost, reads)?.into()
            }
            Method::WriteColumns(batch) => backend.write_columns(batch)?.into(),
            Method::Settle(behind) => backend.settle(*behind)?.into(),
            Method::Provision(groups) => backend.provision(groups)?.into(),
            Method::Release(groups) => backend.release(groups)?.into(),
            Method::ScanMetadata(at, from) => backend.scan_metadata(*at, from)?.into(),
            Method::BeginImport => backend.begin_import()?.into(),
            Method::ImportMetadata(scan) => backend.import_metadata(scan)?.into(),
            Method::Probe => backend.probe()?.into(),
            Method::Audit => backend.audit()?.into(),
            Method::Erase => backend.erase()?.into(),
            Method::CheckLog => backend.check_log()?.into(),
            Method::Patch(stamp, patches) => backend.patch(*stamp, patches)?.into(),
            Method::RememberSuspects(groups, reports) => {
                backend.remember_suspects(groups, *reports)?.into()
            }
            Method::Sweep(all) => backend.sweep(*all)?.into(),
            Method::DeferredBytes => backend.deferred_bytes()?.into(),
            Method::FlagPreallocation => backend.flag_preallocation()?.into(),
            Method::FlagReshape(lends_log) => backend.flag_reshape(*lends_log)?.into(),
            Method::FlagEncryption => backend.flag_encryption()?.into(),
            Method::FlagExtension(extension) => backend.flag_extension(*extension)?.into(),
            Method::FlagSnapshots => backend.flag_snapshots()?.into(),
            Method::CheckGuesses(at, guesses) => backend.check_guesses(*at, guesses)?.into(),
            Method::Forward(call) => self.forward(held, call)?,
        })
    }
}

fn routes(peers: &[Contact], geometry: &Geometry) -> Result<Vec<(LabelId, Route)>> {
    let are_few = peers.len() <= SEATS_PER_COLUMN * geometry.code().columns();
    require(are_few, "a backend cannot have so many peers")?;
    let decode = |peer: &Contact| Ok((peer.label, Route::decode(&peer.route)?));
    peers.iter().map(decode).collect()
}
