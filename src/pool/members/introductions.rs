//! Introducing the members to each other for forwarding, and what is known of the links between them.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use mubfs_backends::forward::{Forwarder, PeerLink};
use mubfs_backends::{Backend, LabelId};

use super::Members;
use super::link::Lane;
use super::member::Member;
use super::peers::{Peering, forwarder};
use super::runner::Answer;
use crate::pool::{BrokenLink, Forwarding, NonForwarder};
use crate::text::printable;

/// How often, and after what pause, links that are still being made are looked at again.
const LOOKS: u32 = 200;
const PAUSE: Duration = Duration::from_millis(50);

fn ask_for_contact(backend: &dyn Backend, is_remote: bool) -> Answer<Peering> {
    let contact = backend.forwarder().map(Forwarder::contact).transpose()?;
    Ok(match contact {
        None if is_remote => {
            Peering::Unable("its mubfs is too old; install this release on its host")
        }
        None => Peering::Unable("it is a directory of this machine"),
        Some(None) => Peering::Unable("its host lets no peer call it"),
        Some(Some(contact)) => Peering::Able {
            contact,
            links: Vec::new(),
            was_awaited: false,
        },
    })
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

    pub fn reaches_any(&self) -> bool {
        (self.peering.lock().links().iter()).any(|(_, link)| *link == PeerLink::Up)
    }

    fn is_connecting(&self) -> bool {
        (self.peering.lock().links().iter()).any(|(_, link)| *link == PeerLink::Connecting)
    }

    /// Sets whether a rebuild has waited for its links, and returns the previous value. That is true for a
    /// member that has given no contact, since it has no links to wait for.
    fn set_awaited(&self, value: bool) -> bool {
        match &mut *self.peering.lock() {
            Peering::Able { was_awaited, .. } => std::mem::replace(was_awaited, value),
            Peering::Unasked | Peering::Unable(_) => true,
        }
    }

    /// Keeps the links that it has reported, and logs the first of those that are newly down.
    fn note_links(&self, reported: Vec<(LabelId, PeerLink)>, members: &[Arc<Member>]) {
        let before = match &mut *self.peering.lock() {
            Peering::Able { links, .. } => std::mem::replace(links, reported.clone()),
            Peering::Unasked | Peering::Unable(_) => return,
        };
        let was_down = |peer: &Member| down(&before, members).any(|own| own.0.label == peer.label);
        if let Some((peer, cause)) = down(&reported, members).find(|own| !was_down(own.0)) {
            let [from, to] = [self, peer].map(|own| printable(own.site.name()));
            let cause = printable(cause);
            log::warn!("{from} cannot reach {to}, so this machine relays for them: {cause}");
        }
    }
}

/// Those of `members` to which one of `links` is down, each with the cause.
fn down<'a>(
    links: &'a [(LabelId, PeerLink)],
    members: &'a [Arc<Member>],
) -> impl Iterator<Item = (&'a Member, &'a str)> {
    links.iter().filter_map(|(label, link)| match link {
        PeerLink::Down(cause) => Some((&**members.iter().find(|m| m.label == *label)?, &**cause)),
        PeerLink::Connecting | PeerLink::Up => None,
    })
}

impl Members {
    /// Tells each member who its peers are now, and notes the state of its links.
    pub fn introduce(&self) {
        if self.forwards {
            self.link(&self.live());
        }
    }

    /// Like `introduce`, and waits up to ten seconds until each link has been tried.
    pub fn connect_peers(&self) {
        if self.forwards {
            self.link_and_wait(&self.live());
        }
    }

    /// Gives the targets of a rebuild links to their helpers, if the pool forwards or the rebuild asks for it
    /// (`is_asked`). It waits only for a target that is new, so a link that never comes up delays a rebuild
    /// once.
    pub fn connect_targets(&self, targets: &[Arc<Member>], is_asked: bool) {
        if !self.forwards && !is_asked {
            return;
        }
        self.ask_for_contacts(targets);
        let mut new = targets.to_vec();
        new.retain(|target| !target.set_awaited(true));
        match new.is_empty() {
            true => self.review_links(targets, is_asked),
            false => self.link_and_wait(&new),
        }
    }

    /// Notes the state of the links that only `connect_targets` has made.
    pub fn review_links(&self, targets: &[Arc<Member>], is_asked: bool) {
        if is_asked && !self.forwards {
            self.link(targets);
        }
    }

    /// Ends the links that only `connect_targets` has made.
    pub fn disconnect_targets(&self) {
        if !self.forwards {
            let mut targets = self.live();
            targets.retain(|member| member.has_contact() && member.set_awaited(false));
            self.meet(&targets, &[]);
        }
    }

    fn link_and_wait(&self, callers: &[Arc<Member>]) {
        for _ in 0..LOOKS {
            self.link(callers);
            let is_connecting = |member: &Arc<Member>| member.is_live() && member.is_connecting();
            if !self.is_threaded() || !callers.iter().any(is_connecting) {
                return;
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// Has each of `callers` that can forward keep a link to every other member that can.
    fn link(&self, callers: &[Arc<Member>]) {
        let (live, mut callers) = (self.live(), callers.to_vec());
        self.ask_for_contacts(&live);
        callers.retain(|member| member.is_live() && member.has_contact());
        self.meet(&callers, &live);
    }

    fn meet(&self, callers: &[Arc<Member>], members: &[Arc<Member>]) {
        let contacts = Vec::from_iter(members.iter().filter_map(|m| m.peering.lock().contact()));
        let met = self.require(callers, Lane::Read, |member| {
            let mut peers = contacts.clone();
            peers.retain(|peer| peer.label != member.label);
            move |backend| {
                let links = forwarder(backend)?.meet(&peers)?;
                Ok(peers.iter().map(|peer| peer.label).zip(links).collect())
            }
        });
        (met.into_iter()).for_each(|(member, reported)| member.note_links(reported, members));
    }

    fn ask_for_contacts(&self, members: &[Arc<Member>]) {
        let mut unasked = members.to_vec();
        unasked.retain(|member| matches!(*member.peering.lock(), Peering::Unasked));
        let answers = self.require(&unasked, Lane::Read, |member| {
            let is_remote = member.site.is_remote();
            move |backend| ask_for_contact(backend, is_remote)
        });
        for (member, answer) in answers {
            // Another thread may have asked too, and have learnt more since.
            let mut peering = member.peering.lock();
            if matches!(*peering, Peering::Unasked) {
                *peering = answer;
            }
        }
    }

    /// What keeps members from forwarding. `None` unless the pool forwards, or a rebuild does.
    pub fn forwarding(&self) -> Option<Forwarding> {
        let (live, mut found) = (self.live(), Forwarding::default());
        let path = |member: &Member| member.site.name().as_bytes().to_vec();
        let mut is_on = self.forwards;
        for member in &live {
            let peering = member.peering.lock();
            is_on |= !peering.links().is_empty();
            if let Peering::Unable(reason) = *peering {
                let (path, reason) = (path(member), reason.to_owned());
                found.unable.push(NonForwarder { path, reason });
            }
            let broken = down(peering.links(), &live).map(|(peer, cause)| BrokenLink {
                from: path(member),
                to: path(peer),
                reason: cause.to_owned(),
            });
            found.unreachable.extend(broken);
        }
        is_on.then_some(found)
    }
}
