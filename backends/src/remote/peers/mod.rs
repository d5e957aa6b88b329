//! The links between servers, over which their backends forward.
//!
//! A server that forwards has a *door*: a local socket that lets in whoever has the token which the daemon drew
//! for this connection. A peer on the same host connects to it. Any other logs in with ssh, and the `mubfs serve`
//! that this starts *relays* its bytes to the door. Each link carries the calls of one backend to one other,
//! and they are answered in order.

mod calls;
mod dial;
mod door;
mod host;
mod link;
mod links;
mod relay;
mod route;
mod sealed;
mod socket;

use std::ffi::OsStr;
use std::sync::Arc;

use crossbeam::channel::Sender;
use parking_lot::Mutex;

use self::door::Door;
pub(super) use self::host::Host;
use self::links::Links;
pub(super) use self::relay::relay;
pub(super) use self::route::{DoorName, Pass, Route, Token};
#[cfg(any(test, fuzzing))]
pub(super) use self::sealed::{Ask, Sealed, Tell};
use crate::LabelId;
use crate::forward::{Network, Peer, PeerLink};
use crate::host::Confinement;

/// All that a session does with sockets and processes, so that the fuzzer can run one without them.
pub(super) trait Neighbourhood: Network {
    /// Lets those with `token` call `host`, which lies at `path`. `None` if that cannot be done, or has been.
    fn open_door(&self, host: Host, path: &OsStr, token: Token) -> Option<DoorName>;

    /// Keeps a link to each of `peers`, and to no others.
    fn meet(&self, peers: Vec<(LabelId, Route)>);

    /// The state of each link, in the order of the last `meet`.
    fn links(&self) -> Vec<PeerLink>;

    /// Ends all links and visits for good, and waits for their threads.
    fn close(&self);
}

/// A server's door, and its links to the doors of others.
pub(super) struct Neighbours {
    links: Links,
    entrance: Mutex<Entrance>,
}

enum Entrance {
    Unopened,
    Open(Door),
    Closed,
}

impl Neighbours {
    /// While a peer's answer is waited for, `waits` gets a message ten times a second, if it has room.
    pub fn new(confinement: Option<Arc<Confinement>>, waits: Sender<()>) -> Neighbours {
        Neighbours {
            links: Links::new(confinement, waits),
            entrance: Mutex::new(Entrance::Unopened),
        }
    }
}

impl Network for Neighbours {
    fn peer(&self, label: LabelId) -> Option<Arc<dyn Peer>> {
        self.links.peer(label)
    }
}

impl Neighbourhood for Neighbours {
    fn open_door(&self, host: Host, path: &OsStr, token: Token) -> Option<DoorName> {
        let mut entrance = self.entrance.lock();
        let Entrance::Unopened = *entrance else {
            return None;
        };
        // Without symlinks, so that a confined login can tell whether the backend is in its directory.
        let path = crate::directory(path).name().into();
        let door = Door::open(host, path, token).ok()?;
        let name = door.name;
        *entrance = Entrance::Open(door);
        Some(name)
    }

    fn meet(&self, peers: Vec<(LabelId, Route)>) {
        self.links.meet(peers);
    }

    fn links(&self) -> Vec<PeerLink> {
        self.links.states()
    }

    fn close(&self) {
        self.links.close();
        let entrance = std::mem::replace(&mut *self.entrance.lock(), Entrance::Closed);
        if let Entrance::Open(door) = entrance {
            door.close();
        }
    }
}
