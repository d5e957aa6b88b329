//! Having backends take the differences of overwrites, and send each other the intermediates.
//!
//! Nothing here is needed for a commit. Whatever a backend does not do is left to the transaction, which
//! then reads the old pages and sends the intermediates itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use mubfs_backends::forward::{FramePart, Overwrite, Receipt, StandIn};
use mubfs_backends::{BackendError, Column, Geometry, PAGE_BYTES};

use super::Writer;
use crate::pool::UpdateTraffic;
use crate::pool::layout::Page;
use crate::pool::members::{Answer, Lane, Member, Ticket, forwarder};
use crate::pool::read::PageRequest;

/// The pages of one call. A backend sends one piece's parcels while the next arrives, and only the last
/// piece's are waited for with the daemon's link idle.
const PIECE_PAGES: usize = 64;

/// The updates that backends have spread among themselves.
#[derive(Default)]
pub(super) struct Forwarded {
    /// In the order of the frames' updates.
    pub requests: Vec<PageRequest>,
    /// Each member that was to get a frame, with what that frame needs.
    parts: Vec<(Arc<Member>, Vec<FramePart>)>,
}

impl Forwarded {
    /// `None` if `member` has joined since.
    pub fn parts_for(&self, member: &Member) -> Option<&[FramePart]> {
        let own = (self.parts.iter()).find(|(own, _)| std::ptr::eq(&**own, member));
        let none_needed = self.requests.is_empty().then_some(&[][..]);
        none_needed.or(own.map(|(_, parts)| &parts[..]))
    }
}

/// Some blocks of one column, which `spreader` has been sent.
struct Piece {
    requests: Vec<PageRequest>,
    spreader: Arc<Member>,
    receipt: Ticket<Receipt>,
}

/// Overwrites that are on their way to the backends.
pub(super) struct Spreading<'a> {
    writer: &'a Writer,
    recipients: Vec<Arc<Member>>,
    pieces: Vec<Piece>,
}

/// Who can spread one column's pages: its own backend, or else any of some stand-ins, with their helpers.
type Spreaders = Vec<(Arc<Member>, Option<Vec<Arc<Member>>>)>;

impl<'a> Spreading<'a> {
    /// Sends off those of `requests` that a backend can spread, and leaves the others there.
    pub fn start(
        writer: &'a Writer,
        recipients: &[Arc<Member>],
        requests: &mut Vec<PageRequest>,
    ) -> Self {
        let mut spreading = Spreading {
            writer,
            recipients: (recipients.iter().filter(|own| own.is_live()).cloned()).collect(),
            pieces: Vec::new(),
        };
        let mut columns = BTreeMap::<Column, (Spreaders, Vec<PageRequest>)>::new();
        requests.retain(|request| {
            let first = || (spreading.spreaders(request.column), Vec::new());
            let (spreaders, own) = columns.entry(request.column).or_insert_with(first);
            own.extend((!spreaders.is_empty()).then_some(request));
            spreaders.is_empty()
        });
        let mut pieces = Vec::new();
        for (spreaders, own) in columns.values() {
            // Stand-ins also take turns from one commit to the next.
            let first = writer.members.committed().0 as usize % spreaders.len().max(1);
            let turns = spreaders.iter().cycle().skip(first);
            pieces.extend(cut(own).into_iter().zip(turns).enumerate());
        }
        // The columns take turns, since a backend's queue holds only so many.
        pieces.sort_by_key(|(number, _)| *number);
        for (_, (requests, (spreader, helpers))) in pieces {
            spreading.send(requests, spreader, helpers.as_deref());
        }
        spreading
    }

    fn spreaders(&self, column: Column) -> Spreaders {
        let members = &self.writer.members;
        let is_linked = |own: &Arc<Member>| {
            self.recipients.iter().any(|other| Arc::ptr_eq(own, other))
                && self.recipients.iter().any(|other| own.reaches(other))
        };
        if let Some(owner) = members.supplier(column) {
            return Vec::from_iter(is_linked(&owner).then_some((owner, None)));
        }
        let columns = (0..self.writer.geometry.shape().columns).map(Column);
        let suppliers = Vec::from_iter(columns.filter_map(|other| members.supplier(other)));
        let with_helpers = |own: &Arc<Member>| {
            let mut helpers = suppliers.clone();
            helpers.retain(|other| Arc::ptr_eq(own, other) || own.reaches(other));
            (is_linked(own) && helpers.len() >= members.needed())
                .then(|| (own.clone(), Some(helpers)))
        };
        suppliers.iter().filter_map(with_helpers).collect()
    }

    fn send(
        &mut self,
        requests: &[PageRequest],
        spreader: &Arc<Member>,
        helpers: Option<&[Arc<Member>]>,
    ) {
        let writer = self.writer;
        let named = |members: &[Arc<Member>]| members.iter().map(|m| (m.label, m.column)).collect();
        let mut overwrite = Overwrite {
            at: writer.members.committed(),
            blocks: requests.iter().map(PageRequest::read).collect(),
            pages: Vec::new(),
            recipients: named(&self.recipients),
            stand_in: helpers.map(|helpers| StandIn {
                owner: requests[0].column,
                helpers: named(helpers),
                bearing: (requests.iter().map(|own| own.stripe.data_columns.0)).collect(),
            }),
        };
        let pages: Vec<Page> = requests
            .iter()
            .flat_map(|own| writer.new_pages(own))
            .collect();
        spreader.count_written(pages.len() * PAGE_BYTES);
        let receipt = spreader.link.submit(Lane::Read, move |backend| {
            overwrite.pages.reserve(pages.len() * PAGE_BYTES);
            pages
                .iter()
                .for_each(|page| overwrite.pages.extend(&**page));
            forwarder(backend)?.spread(&overwrite)
        });
        self.pieces.push(Piece {
            requests: requests.to_vec(),
            spreader: spreader.clone(),
            receipt,
        });
    }

    /// Waits for the backends. Returns what they have spread, and the requests that they have not.
    pub fn finish(self, traffic: &mut UpdateTraffic) -> (Forwarded, Vec<PageRequest>) {
        let (writer, recipients) = (self.writer, &self.recipients);
        let mut forwarded = Forwarded {
            requests: Vec::new(),
            parts: recipients
                .iter()
                .map(|own| (own.clone(), Vec::new()))
                .collect(),
        };
        let mut left = Vec::new();
        for Piece {
            requests,
            spreader,
            receipt,
        } in self.pieces
        {
            traffic.client_sent_bytes += requests.iter().map(PageRequest::bytes).sum::<u64>();
            let answer = (spreader.link.wait(receipt))
                .and_then(|receipt| check(&writer.geometry, &requests, recipients, receipt));
            let Some(receipt) = writer.members.accept(&spreader, answer) else {
                left.extend(requests);
                continue;
            };
            count(
                traffic,
                (&spreader, requests[0].column),
                recipients,
                &receipt,
            );
            for (place, request) in (0..).zip(requests) {
                match receipt.left_out.contains(&place) {
                    true => left.push(request),
                    false => forwarded.requests.push(request),
                }
            }
            for ((_, parts), part) in forwarded.parts.iter_mut().zip(receipt.parts) {
                parts.push(part);
            }
        }
        (forwarded, left)
    }
}

/// Cuts one column's requests into pieces.
fn cut(requests: &[PageRequest]) -> Vec<&[PageRequest]> {
    let (mut pieces, mut start, mut pages) = (Vec::new(), 0, 0);
    for (end, request) in (1..).zip(requests) {
        pages += request.pages.count();
        if pages >= PIECE_PAGES || end == requests.len() {
            pieces.push(&requests[start..end]);
            (start, pages) = (end, 0);
        }
    }
    pieces
}

/// Refuses a malformed receipt. Passing it on would get its recipients faulted, and not the backend that made
/// it.
fn check(
    geometry: &Geometry,
    requests: &[PageRequest],
    recipients: &[Arc<Member>],
    receipt: Receipt,
) -> Answer<Receipt> {
    let spread = (0..)
        .zip(requests)
        .filter(|(place, _)| !receipt.left_out.contains(place));
    let blocks = spread.map(|(_, own)| (own.stripe.reference, own.column));
    let is_sound = |(part, recipient): (&FramePart, &Arc<Member>)| match part {
        FramePart::Held { .. } => recipient.has_contact(),
        FramePart::Enclosed(parcel) => {
            parcel.suits(geometry, recipient.column)
                && (parcel.updates.iter().map(|own| (own.stripe, own.owner))).eq(blocks.clone())
        }
    };
    let is_sound = receipt.left_out.len() <= requests.len()
        && receipt.parts.len() == recipients.len()
        && receipt.parts.iter().zip(recipients).all(is_sound);
    let invalid = || BackendError::Invalid("it answered an overwrite wrongly".to_owned());
    is_sound.then_some(receipt).ok_or_else(invalid)
}

/// Counts what `spreader` has moved for pages of `owner`.
fn count(
    traffic: &mut UpdateTraffic,
    (spreader, owner): (&Member, Column),
    recipients: &[Arc<Member>],
    receipt: &Receipt,
) {
    traffic.peer_fetched_bytes += receipt.fetched_bytes.min(u32::MAX.into());
    for (part, recipient) in receipt.parts.iter().zip(recipients) {
        let bytes = part.payload_bytes();
        match part {
            FramePart::Enclosed(_) => {
                traffic.client_fetched_bytes += bytes;
                spreader.count_read(bytes as usize);
            }
            FramePart::Held { .. } => {
                traffic.shipped_bytes += bytes * u64::from(recipient.column != owner);
                traffic.forwarded_bytes += bytes * u64::from(recipient.label != spreader.label);
            }
        }
    }
}
