//! The links between backends that forward. Real stations do the work, and the links fail at random.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use mubfs_backends::forward::{
    Contact, Forwarder, FramePart, Later, Network, Overwrite, Parcel, ParcelDigest, Peer, PeerLink,
    RebuildOrder, Rebuilt, Receipt, Station,
};
use mubfs_backends::{Backend, BackendError, Column, Frame, LabelId, LogState, Pages, Read, TxnId};

use crate::machine::{Absence, Shared};

type Answer<T> = Result<T, BackendError>;

/// What can happen to a parcel on its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    Lost,
    Corrupted,
    /// It arrives, and its sender is not told.
    Unacknowledged,
    /// Its sender gives up. It arrives just before the recipient's next parcel that has no mishap.
    Late,
    /// It is acknowledged, and gone when its frame comes.
    Forgotten,
}

pub const MISHAPS: [Mishap; 5] = [
    Mishap::Lost,
    Mishap::Corrupted,
    Mishap::Unacknowledged,
    Mishap::Late,
    Mishap::Forgotten,
];

#[derive(Default)]
pub struct Links {
    /// Whether the pool is mounted to forward.
    pub is_on: bool,
    /// The drives that cannot forward, like local ones and those behind an older server.
    pub unable: BTreeSet<usize>,
    /// Pairs of drives, of which the first cannot reach the second.
    pub cut: BTreeSet<(usize, usize)>,
    /// One in this many calls between backends fails. A parcel then has one of these mishaps.
    pub faults: Option<(u32, &'static [Mishap])>,
    hosts: BTreeMap<LabelId, Weak<Host>>,
    late: Vec<(LabelId, ParcelDigest, Arc<Parcel>)>,
}

/// What a server keeps for one open backend.
pub struct Host {
    machine: Shared,
    drive: usize,
    backend: Arc<dyn Backend>,
    this: Weak<Host>,
    station: OnceLock<Station>,
    /// How many of its calls to peers are under way, and how long all have taken.
    waits: AtomicU64,
    waited: AtomicU64,
}

impl Host {
    pub fn new(machine: &Shared, drive: usize, backend: Arc<dyn Backend>) -> Option<Arc<Host>> {
        let links = &machine.lock().links;
        (links.is_on && !links.unable.contains(&drive)).then(|| {
            Arc::new_cyclic(|this| Host {
                machine: machine.clone(),
                drive,
                backend,
                this: this.clone(),
                station: OnceLock::new(),
                waits: AtomicU64::new(0),
                waited: AtomicU64::new(0),
            })
        })
    }

    /// Waiting for a peer counts as progress, as it does in a server.
    pub fn progress(&self) -> u64 {
        let is_waiting = self.waits.load(Ordering::Relaxed);
        (self.waited).fetch_add(is_waiting, Ordering::Relaxed) + is_waiting
    }

    fn station(&self) -> &Station {
        self.station.get().expect("it has given its contact")
    }

    fn find(&self, label: LabelId) -> Option<Arc<Host>> {
        let other = self.machine.lock().links.hosts.get(&label)?.upgrade()?;
        let is_cut = (self.machine.lock().links.cut).contains(&(self.drive, other.drive));
        (!is_cut).then_some(other)
    }
}

impl Forwarder for Host {
    fn contact(&self) -> Answer<Option<Contact>> {
        let label = self.backend.summary()?.label.id;
        let station = Station::new(self.backend.clone(), Arc::new(Exit(self.this.clone())))?;
        self.station.get_or_init(|| station);
        (self.machine.lock().links.hosts).insert(label, self.this.clone());
        let route = Vec::new();
        Ok(Some(Contact { label, route }))
    }

    fn meet(&self, peers: &[Contact]) -> Answer<Vec<PeerLink>> {
        let link = |peer: &Contact| match self.find(peer.label) {
            Some(_) => PeerLink::Up,
            None => PeerLink::Down("the link is cut".to_owned()),
        };
        Ok(peers.iter().map(link).collect())
    }

    fn spread(&self, overwrite: &Overwrite) -> Answer<Receipt> {
        let receipt = self.station().spread(overwrite)?;
        let mut machine = self.machine.lock();
        machine.count(match overwrite.stand_in {
            Some(_) => "spread by a stand-in",
            None => "spread by the owner",
        });
        if !receipt.left_out.is_empty() {
            machine.count("block left to the daemon");
        }
        Ok(receipt)
    }

    fn assemble(&self, frame: &Frame, parts: &[FramePart]) -> Answer<Option<LogState>> {
        let state = self.station().assemble(frame, parts)?;
        self.machine.lock().count(match state {
            Some(_) => "frame assembled",
            None => "frame refused",
        });
        Ok(state)
    }

    fn rebuild(&self, order: &RebuildOrder) -> Answer<Rebuilt> {
        let rebuilt = self.station().rebuild(order)?;
        let mut machine = self.machine.lock();
        if !rebuilt.written.is_empty() {
            machine.count(format!("order to {:?}", order.method));
        }
        if rebuilt.written.len() < order.stripes.len() {
            machine.count("order left undone");
        }
        if order.helpers.iter().any(|own| own.supplied.is_some()) {
            machine.count("order with a supplied helper");
        }
        Ok(rebuilt)
    }
}

/// The network as one host sees it.
struct Exit(Weak<Host>);

impl Network for Exit {
    fn peer(&self, label: LabelId) -> Option<Arc<dyn Peer>> {
        let from = self.0.upgrade()?;
        let to = from.find(label)?;
        Some(Arc::new(Wire { from, to, label }))
    }
}

struct Wire {
    from: Arc<Host>,
    to: Arc<Host>,
    label: LabelId,
}

fn silence<T>() -> Answer<T> {
    Err(BackendError::Unreachable("the peer is silent".to_owned()))
}

impl Wire {
    fn draw_mishap(&self) -> Option<Mishap> {
        let mut machine = self.to.machine.lock();
        let (odds, mishaps) = machine.links.faults?;
        let mishap = *machine.rng.choice(mishaps)?;
        (machine.rng.u32(..odds) == 0).then_some(mishap)
    }

    fn carry(&self, digest: ParcelDigest, mut parcel: Arc<Parcel>) -> Answer<()> {
        let station = self.to.station();
        let Some(mishap) = self.draw_mishap() else {
            let is_due = |own: &mut (LabelId, _, _)| own.0 == self.label;
            let late = Vec::from_iter(self.to.machine.lock().links.late.extract_if(.., is_due));
            for (_, digest, parcel) in late {
                station.accept(digest, parcel)?;
            }
            return station.accept(digest, parcel);
        };
        self.to.machine.lock().count(format!("parcel {mishap:?}"));
        match mishap {
            Mishap::Lost => {}
            Mishap::Corrupted => {
                let payload = &mut Arc::make_mut(&mut parcel).payload;
                payload.iter_mut().take(1).for_each(|byte| *byte ^= 1);
                return station.accept(digest, parcel);
            }
            Mishap::Unacknowledged => station.accept(digest, parcel)?,
            Mishap::Late => (self.to.machine.lock().links.late).push((self.label, digest, parcel)),
            Mishap::Forgotten => return Ok(()),
        }
        silence()
    }

    fn fetch(&self, read: impl FnOnce(&dyn Backend) -> Answer<Pages>) -> Later<Pages> {
        let machine = self.to.machine.lock();
        let drive = &machine.drives[self.to.drive];
        // A server gives up on a peer whose disk hangs, long before the daemon would give up on the server.
        let may_hang = drive.paused.is_some()
            || (drive.interruption).is_some_and(|own| own.absence != Absence::Vanish);
        drop(machine);
        if may_hang || self.draw_mishap().is_some() {
            return Box::new(silence);
        }
        self.to.machine.lock().count("fetched from a peer");
        self.from.waits.fetch_add(1, Ordering::Relaxed);
        let answer = read(&*self.to.backend);
        self.from.waits.fetch_sub(1, Ordering::Relaxed);
        Box::new(|| answer)
    }
}

impl Peer for Wire {
    fn deliver(&self, digest: ParcelDigest, parcel: Arc<Parcel>) -> Later<()> {
        let outcome = self.carry(digest, parcel);
        Box::new(|| outcome)
    }

    fn read(&self, at: TxnId, reads: Vec<Read>) -> Later<Pages> {
        self.fetch(|backend| backend.read(at, &reads))
    }

    fn repair_shares(&self, at: TxnId, lost: Column, reads: Vec<Read>) -> Later<Pages> {
        self.fetch(|backend| backend.repair_shares(at, lost, &reads))
    }
}
