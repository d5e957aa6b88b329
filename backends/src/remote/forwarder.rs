//! `Forwarder` over a connection.

use std::borrow::Cow::Borrowed;
use std::ffi::OsString;
use std::sync::Arc;

use parking_lot::Mutex;

use super::connection::Connection;
use super::message::{Answered, Forward, Method, Request, excerpt};
use super::peers::{DoorName, Pass, Route, Token};
use crate::error::{Result, require};
use crate::forward::{
    Contact, Forwarder, FramePart, Overwrite, PeerLink, RebuildOrder, Rebuilt, Receipt,
};
use crate::{Frame, LabelId, LogState};

pub(super) struct RemoteForwarder {
    connection: Arc<Connection>,
    url: OsString,
    /// Set once the server has opened its door.
    contact: Mutex<Option<Contact>>,
    /// The peers that the server has, if that is known. They seldom change, and are then not sent again.
    met: Mutex<Option<Vec<Contact>>>,
}

impl RemoteForwarder {
    pub fn new(connection: Arc<Connection>, url: OsString) -> RemoteForwarder {
        RemoteForwarder {
            connection,
            url,
            contact: Mutex::default(),
            met: Mutex::default(),
        }
    }

    fn call<T: Answered>(&self, call: Forward<'_>) -> Result<T> {
        (self.connection).call(Request::Backend(Method::Forward(call)))
    }
}

impl Forwarder for RemoteForwarder {
    fn contact(&self) -> Result<Option<Contact>> {
        let mut contact = self.contact.lock();
        if contact.is_none() {
            let token = Token::draw()?;
            let opened: Option<(LabelId, DoorName)> = self.call(Forward::OpenDoor(token))?;
            *contact = opened.map(|(label, door)| Contact {
                label,
                route: Route::encode(&self.url, Pass { door, token }),
            });
        }
        Ok(contact.clone())
    }

    fn meet(&self, peers: &[Contact]) -> Result<Vec<PeerLink>> {
        let mut met = self.met.lock();
        let news = (met.take().as_deref() != Some(peers)).then_some(Borrowed(peers));
        let mut links: Vec<PeerLink> = self.call(Forward::Meet(news))?;
        let is_whole = links.len() == peers.len();
        require(is_whole, "it reported on other peers than it has")?;
        *met = Some(peers.to_vec());
        for link in &mut links {
            if let PeerLink::Down(cause) = link {
                *cause = excerpt(cause.as_bytes());
            }
        }
        Ok(links)
    }

    fn spread(&self, overwrite: &Overwrite) -> Result<Receipt> {
        self.call(Forward::Spread(Borrowed(overwrite)))
    }

    fn assemble(&self, frame: &Frame, parts: &[FramePart]) -> Result<Option<LogState>> {
        self.call(Forward::Assemble(Borrowed(frame), Borrowed(parts)))
    }

    fn rebuild(&self, order: &RebuildOrder) -> Result<Rebuilt> {
        self.call(Forward::Rebuild(Borrowed(order)))
    }
}
