//! `Site` and `Backend` over a connection.
//!
//! A site keeps one spare connection for calls that take no lock. Opening a backend takes that
//! connection over, so that dropping the backend ends the server and so releases the lock.

use std::borrow::Cow::Borrowed;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::address::Address;
use super::connection::Connection;
use super::forwarder::RemoteForwarder;
use super::message::{Answered, Method, Request, excerpt};
use super::ssh::{Launcher, next_pause};
use super::wire::{
    ARRAYS_REVISION, DISKS_REVISION, ENCRYPTION_REVISION, EXTENSIONS_REVISION, FORWARDING_REVISION,
    HEALING_REVISION, PREALLOCATION_REVISION, SERVER_TIMEOUT, SNAPSHOTS_REVISION, SWEEP_REVISION,
    WIDE_COUPLING_REVISION,
};
use crate::error::Result;
use crate::forward::Forwarder;
use crate::{
    ArrayId, Audit, Backend, BackendError, Behind, Checked, Column, ColumnBatch, Contents, Epoch,
    Extension, Found, Frame, GroupId, GroupSpace, Guess, Health, Label, LogState, Pages, Patch,
    PoolId, Read, Scan, Shape, Site, Start, Summary, Sweep, TxnId, Whereabouts,
};

/// The time that a server may need to finish its running calls after its client has timed out.
const RUNNING_CALLS: Duration = Duration::from_secs(5);
/// Of the disks and filesystems that a server names, only this many each are kept.
const MAX_NAMED: usize = 64;

pub(super) struct RemoteSite {
    url: OsString,
    /// With the port, if one is named.
    host: String,
    path: Vec<u8>,
    launcher: Launcher,
    array: Option<ArrayId>,
    /// Shared with the sites that `array` returns.
    spare: Arc<Mutex<SpareConnection>>,
    /// The connection that last asked for the lock, or for an erasure.
    opening: Mutex<Weak<Connection>>,
}

enum SpareConnection {
    None,
    Connected(Arc<Connection>),
    /// During the pause, calls fail with `error` instead of logging in again.
    Failed {
        error: BackendError,
        when: Instant,
        pause: Duration,
    },
}

impl RemoteSite {
    pub fn new(address: Address, launcher: Launcher) -> RemoteSite {
        RemoteSite {
            url: address.url(),
            host: (address.port).map_or(address.host.clone(), |port| {
                format!("{}:{port}", address.host)
            }),
            path: address.path,
            launcher,
            array: None,
            spare: Arc::new(Mutex::new(SpareConnection::None)),
            opening: Mutex::default(),
        }
    }

    fn connect(&self, spare: &mut SpareConnection) -> Result<Arc<Connection>> {
        let last_pause = match spare {
            SpareConnection::Connected(connection) if connection.is_alive() => {
                return Ok(connection.clone());
            }
            SpareConnection::Failed { error, when, pause } if when.elapsed() < *pause => {
                return Err(error.clone());
            }
            SpareConnection::Failed { pause, .. } => *pause,
            _ => Duration::ZERO,
        };
        let connected = Connection::open(&self.launcher).map(Arc::new);
        *spare = match connected.clone() {
            Ok(connection) => SpareConnection::Connected(connection),
            Err(error) => SpareConnection::Failed {
                pause: next_pause(last_pause, &error),
                when: Instant::now(),
                error,
            },
        };
        connected
    }

    /// The spare connection, which then knows whether its server has `revision`.
    fn connect_knowing(&self, revision: u64) -> Result<Arc<Connection>> {
        let connection = self.connect(&mut self.spare.lock())?;
        if connection.revision() < revision {
            // The revision is known only once a call has been answered.
            connection.call::<Found>(Request::Inspect(Borrowed(&self.path)))?;
        }
        Ok(connection)
    }

    /// The spare connection, if its server has `revision`. An older one does not know `what`.
    fn connect_to(&self, revision: u64, what: &str) -> Result<Arc<Connection>> {
        let connection = self.connect_knowing(revision)?;
        require_revision(&connection, revision, what).map(|()| connection)
    }

    fn connect_for_arrays(&self) -> Result<Arc<Connection>> {
        self.connect_to(ARRAYS_REVISION, "reshaping")
    }

    /// Makes a request that takes the lock.
    fn lock(&self, request: Request<'_>) -> Result<Arc<dyn Backend>> {
        if self.array.is_some() {
            self.connect_for_arrays()?;
        }
        let mut spare = self.spare.lock();
        let connection = self.connect(&mut spare)?;
        *spare = SpareConnection::None;
        drop(spare);
        *self.opening.lock() = Arc::downgrade(&connection);
        if let Err(error) = connection.call::<()>(request) {
            *self.spare.lock() = SpareConnection::Connected(connection);
            return Err(error);
        }
        let forwarder = RemoteForwarder::new(connection.clone(), self.url.clone());
        Ok(Arc::new(RemoteBackend {
            connection,
            forwarder,
        }))
    }
}

fn require_revision(connection: &Connection, revision: u64, what: &str) -> Result<()> {
    let too_old = || BackendError::Unsupported(format!("its server does not know {what}"));
    (connection.revision() >= revision)
        .then_some(())
        .ok_or_else(too_old)
}

impl Site for RemoteSite {
    fn name(&self) -> &OsStr {
        &self.url
    }

    fn inspect(&self) -> Result<Found> {
        let path = Borrowed(&self.path[..]);
        if let Some(id) = self.array {
            return (self.connect_for_arrays()?).call(Request::InspectArray(path, id));
        }
        let connection = self.connect(&mut self.spare.lock())?;
        connection.call(Request::Inspect(path))
    }

    fn open(&self) -> Result<Arc<dyn Backend>> {
        let path = Borrowed(&self.path[..]);
        self.lock(match self.array {
            Some(id) => Request::OpenArray(path, id),
            None => Request::Open(path),
        })
    }

    fn format(&self, label: &Label, start: &Start) -> Result<Arc<dyn Backend>> {
        self.check_shape(&label.shape)?;
        let (path, start) = (Borrowed(&self.path[..]), Borrowed(start));
        self.lock(match self.array {
            Some(id) => Request::FormatArray(path, id, *label, start),
            None => Request::Format(path, *label, start),
        })
    }

    fn check_shape(&self, shape: &Shape) -> Result<()> {
        if !shape.has_wide_coupling() {
            return Ok(());
        }
        let what = "the coupled code with more than two parities";
        self.connect_to(WIDE_COUPLING_REVISION, what).map(drop)
    }

    fn arrays(&self) -> Result<Vec<(u64, Contents)>> {
        (self.connect_for_arrays()?).call(Request::Arrays(Borrowed(&self.path)))
    }

    fn array(&self, id: ArrayId) -> Result<Arc<dyn Site>> {
        Ok(Arc::new(RemoteSite {
            url: self.url.clone(),
            host: self.host.clone(),
            path: self.path.clone(),
            launcher: self.launcher.clone(),
            array: Some(id),
            spare: self.spare.clone(),
            opening: Mutex::default(),
        }))
    }

    fn erase_array(&self, id: ArrayId) -> Result<()> {
        let connection = self.connect_for_arrays()?;
        *self.opening.lock() = Arc::downgrade(&connection);
        connection.call(Request::EraseArray(Borrowed(&self.path), id))
    }

    fn locate(&self) -> Result<Whereabouts> {
        // An open backend has taken the spare connection over, and another would cost a login.
        let holding = self.opening.lock().upgrade().filter(|own| own.is_alive());
        let connection = holding.map_or_else(|| self.connect_knowing(DISKS_REVISION), Ok)?;
        let mut found = match connection.revision() >= DISKS_REVISION {
            true => connection.call(Request::Locate(Borrowed(&self.path)))?,
            false => Whereabouts::default(),
        };
        found.host = self.host.clone();
        found.filesystems_above.truncate(MAX_NAMED);
        let disks = found.disks.iter().take(MAX_NAMED);
        found.disks = disks.map(|name| excerpt(name.as_bytes())).collect();
        Ok(found)
    }

    fn is_spare_of(&self, pool: PoolId) -> Result<bool> {
        let connection = self.connect_to(DISKS_REVISION, "spares")?;
        connection.call(Request::IsSpareOf(Borrowed(&self.path), pool))
    }

    fn set_spare_of(&self, pool: PoolId, is_spare: bool) -> Result<()> {
        let connection = self.connect_to(DISKS_REVISION, "spares")?;
        connection.call(Request::SetSpareOf(Borrowed(&self.path), pool, is_spare))
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn lock_linger(&self) -> Duration {
        SERVER_TIMEOUT + RUNNING_CALLS
    }

    fn progress(&self) -> u64 {
        let opening = self.opening.lock().upgrade();
        opening.map_or(0, |connection| connection.progress())
    }
}

struct RemoteBackend {
    connection: Arc<Connection>,
    forwarder: RemoteForwarder,
}

impl RemoteBackend {
    fn call<T: Answered>(&self, method: Method<'_>) -> Result<T> {
        self.connection.call(Request::Backend(method))
    }

    /// Sets a feature flag, if the server has `revision`. An older one does not know `what`.
    fn flag(&self, method: Method<'_>, revision: u64, what: &str) -> Result<()> {
        require_revision(&self.connection, revision, what)?;
        self.call(method)
    }
}

impl Backend for RemoteBackend {
    fn summary(&self) -> Result<Summary> {
        self.call(Method::Summary)
    }

    fn activate(&self, keep: TxnId) -> Result<()> {
        self.call(Method::Activate(keep))
    }

    fn join(&self, epoch: &Epoch, txn: TxnId, since: TxnId) -> Result<()> {
        self.call(Method::Join(Borrowed(epoch), txn, since))
    }

    fn append(&self, frame: &Frame) -> Result<LogState> {
        self.call(Method::Append(Borrowed(frame)))
    }

    fn preview(&self, frame: &Frame) -> Result<()> {
        self.call(Method::Preview(Borrowed(frame)))
    }

    fn frame(&self, txn: TxnId) -> Result<Frame> {
        self.call(Method::Frame(txn))
    }

    fn fold(&self, committed: TxnId) -> Result<LogState> {
        self.call(Method::Fold(committed))
    }

    fn progress(&self) -> u64 {
        self.connection.progress()
    }

    fn read(&self, at: TxnId, reads: &[Read]) -> Result<Pages> {
        self.call(Method::Read(at, Borrowed(reads)))
    }

    fn repair_shares(&self, at: TxnId, lost: Column, reads: &[Read]) -> Result<Pages> {
        self.call(Method::RepairShares(at, lost, Borrowed(reads)))
    }

    fn write_columns(&self, batch: &ColumnBatch) -> Result<()> {
        self.call(Method::WriteColumns(Borrowed(batch)))
    }

    fn settle(&self, behind: Option<Behind>) -> Result<()> {
        self.call(Method::Settle(behind))
    }

    fn provision(&self, groups: &[GroupSpace]) -> Result<()> {
        self.call(Method::Provision(Borrowed(groups)))
    }

    fn release(&self, groups: &[Range<GroupId>]) -> Result<()> {
        self.call(Method::Release(Borrowed(groups)))
    }

    fn scan_metadata(&self, at: TxnId, from: &[u8]) -> Result<Scan> {
        self.call(Method::ScanMetadata(at, Borrowed(from)))
    }

    fn begin_import(&self) -> Result<()> {
        self.call(Method::BeginImport)
    }

    fn import_metadata(&self, scan: &Scan) -> Result<()> {
        self.call(Method::ImportMetadata(Borrowed(scan)))
    }

    fn probe(&self) -> Result<Health> {
        self.call(Method::Probe)
    }

    fn audit(&self) -> Result<Audit> {
        self.call(Method::Audit)
    }

    fn erase(&self) -> Result<()> {
        self.call(Method::Erase)
    }

    fn read_progress(&self) -> u64 {
        self.connection.read_progress()
    }

    fn check_log(&self) -> Result<()> {
        match self.connection.revision() {
            ..HEALING_REVISION => Ok(()),
            _ => self.call(Method::CheckLog),
        }
    }

    fn patch(&self, stamp: TxnId, patches: &[Patch]) -> Result<()> {
        match self.connection.revision() {
            ..HEALING_REVISION => crate::backend::compat::by_whole_columns(self, stamp, patches),
            _ => self.call(Method::Patch(stamp, Borrowed(patches))),
        }
    }

    fn remember_suspects(&self, groups: &[Range<GroupId>], reports: u64) -> Result<()> {
        match self.connection.revision() {
            ..HEALING_REVISION => Ok(()),
            _ => self.call(Method::RememberSuspects(Borrowed(groups), reports)),
        }
    }

    fn sweep(&self, all: bool) -> Result<Sweep> {
        match self.connection.revision() {
            ..SWEEP_REVISION => Ok(Sweep::default()),
            _ => self.call(Method::Sweep(all)),
        }
    }

    fn deferred_bytes(&self) -> Result<u64> {
        match self.connection.revision() {
            ..SWEEP_REVISION => Ok(0),
            _ => self.call(Method::DeferredBytes),
        }
    }

    fn supports_preallocation(&self) -> bool {
        self.connection.revision() >= PREALLOCATION_REVISION
    }

    fn flag_preallocation(&self) -> Result<()> {
        let what = "preallocated space, which this pool has";
        self.flag(Method::FlagPreallocation, PREALLOCATION_REVISION, what)
    }

    fn flag_reshape(&self, lends_log: bool) -> Result<()> {
        self.flag(Method::FlagReshape(lends_log), ARRAYS_REVISION, "reshaping")
    }

    fn supports_snapshots(&self) -> bool {
        self.connection.revision() >= SNAPSHOTS_REVISION
    }

    fn flag_snapshots(&self) -> Result<()> {
        let what = "snapshots, which this pool has had";
        self.flag(Method::FlagSnapshots, SNAPSHOTS_REVISION, what)
    }

    fn supports_extensions(&self) -> bool {
        self.connection.revision() >= EXTENSIONS_REVISION
    }

    fn flag_extension(&self, extension: Extension) -> Result<()> {
        let what = format!("{}, which this pool has had", extension.title());
        self.flag(Method::FlagExtension(extension), EXTENSIONS_REVISION, &what)
    }

    fn flag_encryption(&self) -> Result<()> {
        self.flag(
            Method::FlagEncryption,
            ENCRYPTION_REVISION,
            "encrypted pools",
        )
    }

    fn check_guesses(&self, at: TxnId, guesses: &[Guess]) -> Result<Checked> {
        if self.connection.revision() >= FORWARDING_REVISION {
            return self.call(Method::CheckGuesses(at, Borrowed(guesses)));
        }
        let pages = self.read(at, &Vec::from_iter(guesses.iter().map(Guess::read)))?;
        Ok(Checked::in_full(guesses, pages))
    }

    fn forwarder(&self) -> Option<&dyn Forwarder> {
        (self.connection.revision() >= FORWARDING_REVISION).then_some(&self.forwarder)
    }
}
