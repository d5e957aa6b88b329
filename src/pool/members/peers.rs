//! Introducing the members to each other for forwarding, and what is known of the links between them.

use std::sync::Arc;
use std::time::Duration;

use mubfs_backends::forward::{Contact, Forwarder, PeerLink};
use mubfs_backends::{Backend, BackendError, LabelId};

use super::Members;
use super::link::Lane;
use super::member::Member;
use super::runner::Answer;

/// How often, and after what pause, `connect_peers` looks again at links that are still being made.
const LOOKS: u32 = 200;
const PAUSE: Duration = Duration::from_millis(50);

/// Where a member stands in forwarding.
#[derive(Default)]
pub(in crate::pool) enum Peering {
    /// It has not been asked for its contact.
    #[default]
    Unasked,
    /// It is local, or its server cannot forward.
    Unable,
    Able {
        contact: Contact,
        /// Its links to the other members that are able, as it last reported them.
        links: Vec<(LabelId, PeerLink)>,
    },
}

impl Peering {
    fn contact(&self) -> Option<Contact> {
        match self {
            Peering::Able { contact, .. } => Some(contact.clone()),
            Peering::Unasked | Peering::Unable => None,
        }
    }

    pub fn links(&self) -> &[(LabelId, PeerLink)] {
        match self {
            Peering::Able { links, .. } => links,
            Peering::Unasked | Peering::Unable => &[],
        }
    }
}

/// For a call to a member that has given a contact.
pub(in crate::pool) fn forwarder(backend: &dyn Backend) -> Answer<&dyn Forwarder> {
    let unable = || BackendError::Invalid("it cannot forward".to_owned());
    backend.forwarder().ok_or_else(unable)
}

impl Member {
    /// Whether peers can be told how to reach it.
    pub fn has_contact(&self) -> bool {
        matches!(*self.peering.lock(), Peering::Able { .. })
    }

    /// Whether its link to `other` worked when it was last asked.
    pub fn reaches(&self, other: &Member) -> bool {
        (self.peering.lock().links()).contains(&(other.label, PeerLink::Up))
    }
}

impl Members {
    /// Tells each member who its peers are now, and notes the state of its links.
    pub fn introduce(&self) {
        if !self.forwards {
            return;
        }
        let mut members = self.live();
        self.ask_for_contacts(&members);
        members.retain(|member| member.has_contact());
        let contacts = Vec::from_iter(members.iter().filter_map(|m| m.peering.lock().contact()));
        let met = self.require(&members, Lane::Read, |member| {
            let mut peers = contacts.clone();
            peers.retain(|peer| peer.label != member.label);
            move |backend| {
                let links = forwarder(backend)?.meet(&peers)?;
                Ok(peers.iter().map(|peer| peer.label).zip(links).collect())
            }
        });
        for (member, reported) in met {
            if let Peering::Able { links, .. } = &mut *member.peering.lock() {
                *links = reported;
            }
        }
    }

    fn ask_for_contacts(&self, members: &[Arc<Member>]) {
        let mut unasked = members.to_vec();
        unasked.retain(|member| matches!(*member.peering.lock(), Peering::Unasked));
        let ask = |backend: &dyn Backend| backend.forwarder().map_or(Ok(None), Forwarder::contact);
        for (member, contact) in self.require(&unasked, Lane::Read, |_| ask) {
            let links = Vec::new();
            *member.peering.lock() =
                contact.map_or(Peering::Unable, |contact| Peering::Able { contact, links });
        }
    }

    /// Like `introduce`, and waits up to ten seconds until each link has been tried.
    pub fn connect_peers(&self) {
        let is_connecting = |member: &Arc<Member>| {
            let peering = member.peering.lock();
            (peering.links().iter()).any(|(_, link)| *link == PeerLink::Connecting)
        };
        for _ in 0..LOOKS {
            self.introduce();
            if !self.is_threaded() || !self.live().iter().any(is_connecting) {
                return;
            }
            std::thread::sleep(PAUSE);
        }
    }
}
