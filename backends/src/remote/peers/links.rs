//! A server's links to all its peers.

use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam::channel::Sender;
use parking_lot::Mutex;

use super::link::LinkKeeper;
use super::route::Route;
use crate::LabelId;
use crate::forward::{Peer, PeerLink};
use crate::host::Confinement;
use crate::remote::wire;

pub(super) struct Links {
    confinement: Option<Arc<Confinement>>,
    /// `None` once closed.
    kept: Mutex<Option<Vec<KeptLink>>>,
    waits: Sender<()>,
}

/// Dropping this ends the link, and waits for its threads and its ssh.
struct KeptLink {
    label: LabelId,
    keeper: Arc<LinkKeeper>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for KeptLink {
    fn drop(&mut self) {
        self.keeper.dismiss();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Links {
    pub fn new(confinement: Option<Arc<Confinement>>, waits: Sender<()>) -> Links {
        Links {
            confinement,
            kept: Mutex::new(Some(Vec::new())),
            waits,
        }
    }

    pub fn meet(&self, peers: Vec<(LabelId, Route)>) {
        let mut guard = self.kept.lock();
        let Some(kept) = &mut *guard else {
            return;
        };
        let mut former = std::mem::take(kept);
        for (label, route) in peers {
            let is_same =
                |own: &KeptLink| (own.label, own.keeper.route.pass) == (label, route.pass);
            let link = match former.iter().position(is_same) {
                Some(place) => former.swap_remove(place),
                None => {
                    let turn = login_turn(kept.iter().chain(&former), &route);
                    self.start(
                        label,
                        LinkKeeper::new(route, turn, self.confinement.clone()),
                    )
                }
            };
            kept.push(link);
        }
        // `peer` must not wait while the former links end.
        drop(guard);
    }

    fn start(&self, label: LabelId, keeper: LinkKeeper) -> KeptLink {
        let keeper = Arc::new(keeper);
        let (own, waits) = (keeper.clone(), self.waits.clone());
        let thread = wire::spawn("peer link", move || own.run(&waits));
        let thread = thread.inspect_err(|error| keeper.note_failure(error)).ok();
        KeptLink {
            label,
            keeper,
            thread,
        }
    }

    pub fn peer(&self, label: LabelId) -> Option<Arc<dyn Peer>> {
        let kept = self.kept.lock();
        let link = kept.iter().flatten().find(|own| own.label == label)?;
        Some(Arc::new(link.keeper.calls()?))
    }

    pub fn states(&self) -> Vec<PeerLink> {
        let kept = self.kept.lock();
        Vec::from_iter(kept.iter().flatten().map(|own| own.keeper.state()))
    }

    pub fn close(&self) {
        let kept = self.kept.lock().take();
        // All end at once, and not each after the one before.
        kept.iter().flatten().for_each(|own| own.keeper.dismiss());
    }
}

/// The login lock that the other links to the same host share, or a new one if there are none.
fn login_turn<'a>(mut others: impl Iterator<Item = &'a KeptLink>, route: &Route) -> Arc<Mutex<()>> {
    let same = others.find(|own| own.keeper.route.address.host == route.address.host);
    same.map_or_else(Arc::default, |own| own.keeper.login_turn.clone())
}
