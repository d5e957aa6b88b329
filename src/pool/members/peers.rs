//! Where one member stands in forwarding.

use mubfs_backends::forward::{Contact, Forwarder, PeerLink};
use mubfs_backends::{Backend, BackendError, LabelId};

use super::runner::Answer;

/// Where a member stands in forwarding.
#[derive(Default)]
pub(in crate::pool) enum Peering {
    /// It has not been asked for its contact.
    #[default]
    Unasked,
    /// It cannot forward, for this reason.
    Unable(&'static str),
    Able {
        contact: Contact,
        /// Its links to the other members that are able, as it last reported them.
        links: Vec<(LabelId, PeerLink)>,
        /// Whether a rebuild has waited for those links to be made.
        was_awaited: bool,
    },
}

impl Peering {
    pub fn contact(&self) -> Option<Contact> {
        match self {
            Peering::Able { contact, .. } => Some(contact.clone()),
            Peering::Unasked | Peering::Unable(_) => None,
        }
    }

    pub fn links(&self) -> &[(LabelId, PeerLink)] {
        match self {
            Peering::Able { links, .. } => links,
            Peering::Unasked | Peering::Unable(_) => &[],
        }
    }
}

/// For a call to a member that has given a contact.
pub(in crate::pool) fn forwarder(backend: &dyn Backend) -> Answer<&dyn Forwarder> {
    let unable = || BackendError::Invalid("it cannot forward".to_owned());
    backend.forwarder().ok_or_else(unable)
}
