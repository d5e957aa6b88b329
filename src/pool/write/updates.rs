//! A transaction's in-place updates: from the old pages to each member's frame.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mubfs_backends::forward::FramePart;
use mubfs_backends::{Frame, Update, xor_into};

use super::Writer;
use super::envelope::{Envelope, Frames};
use super::forward::{Forwarded, Spreading};
use crate::pool::error::Result;
use crate::pool::layout::{PageAddress, PageMask};
use crate::pool::members::Member;
use crate::pool::read::{Intent, PageRequest};
use crate::pool::{PoolError, UpdateTraffic};

/// A block's changed pages, as old XOR new.
struct Difference {
    request: PageRequest,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Updates {
    /// What the pages to update hold now. `None` if that is lost.
    old_pages: BTreeMap<PageAddress, Option<Box<[u8]>>>,
    /// Whether `prepare` has been called.
    is_begun: bool,
    /// The updates that this process sends. In a frame, the forwarded ones follow them.
    differences: Vec<Difference>,
    forwarded: Forwarded,
    traffic: UpdateTraffic,
}

impl Updates {
    /// Has the differences of `blocks` spread among `recipients`, or else reads their old pages. Returns the
    /// pages that are newly found to be lost, or to lie in a stripe that an update would put beyond repair.
    pub fn prepare(
        &mut self,
        writer: &Writer,
        recipients: &[Arc<Member>],
        blocks: Vec<PageRequest>,
    ) -> Result<Vec<PageAddress>> {
        self.forwarded = Forwarded::default();
        let requests = self.unread(writer, blocks);
        let fragile = (writer.reader).fragile_stripes(requests.iter().map(|own| own.stripe))?;
        let (mut requests, mut unwritable): (Vec<_>, Vec<_>) =
            (requests.into_iter()).partition(|own| !fragile.contains(&own.stripe.id()));
        // After damage or an outage, this process does the rest itself.
        let is_first = !std::mem::replace(&mut self.is_begun, true);
        let spreading = is_first.then(|| Spreading::start(writer, recipients, &mut requests));
        self.take_expected(writer, &requests);
        let lost = self.read(writer, requests);
        let (forwarded, left) =
            (spreading.map(|own| own.finish(&mut self.traffic))).unwrap_or_default();
        unwritable.extend(lost?);
        unwritable.extend(self.read(writer, left)?);
        // During an outage any stripe can look fragile, so report the outage instead.
        writer.members.check_writes()?;
        self.forwarded = forwarded;
        let mut addresses = Vec::new();
        for request in unwritable {
            writer.allocator.quarantine(request.block)?;
            addresses.extend(writer.addresses_of(&request));
        }
        (self.old_pages).extend(addresses.iter().map(|address| (*address, None)));
        Ok(addresses)
    }

    /// The parts of `requests` whose old pages have not been looked for.
    fn unread(&self, writer: &Writer, mut requests: Vec<PageRequest>) -> Vec<PageRequest> {
        requests.retain_mut(|request| {
            for (page, address) in request.pages.iter().zip(writer.addresses_of(request)) {
                if self.old_pages.contains_key(&address) {
                    request.pages -= PageMask::page(page);
                }
            }
            !request.pages.is_empty()
        });
        requests
    }

    /// Keeps what was fetched of `requests` during the commit before.
    fn take_expected(&mut self, writer: &Writer, requests: &[PageRequest]) {
        let keep = |address, bytes: &[u8]| {
            let (block, page) = writer.addresses.block_of(address);
            let place = requests.binary_search_by_key(&block, |own| own.block);
            if place.is_ok_and(|place| requests[place].pages.contains(page)) {
                self.old_pages.insert(address, Some(bytes.into()));
            }
        };
        self.traffic.client_fetched_bytes += writer.take_expected(keep);
    }

    /// Reads the old pages of `requests` that are not at hand, and returns those that are lost.
    fn read(&mut self, writer: &Writer, requests: Vec<PageRequest>) -> Result<Vec<PageRequest>> {
        let mut requests = self.unread(writer, requests);
        let mut keep = |request: usize, page, bytes: &[u8]| {
            let address = writer.addresses.address(requests[request].block, page);
            self.old_pages.insert(address, Some(bytes.into()));
        };
        let at = writer.members.committed();
        let delivered = (writer.reader).read_pages((at, Intent::Change), &requests, &mut keep)?;
        self.traffic.client_fetched_bytes += delivered.fetched_bytes;
        (requests.iter_mut().zip(delivered.lacking)).for_each(|(own, lost)| own.pages = lost);
        requests.retain(|own| !own.pages.is_empty());
        Ok(requests)
    }

    /// Takes the differences of those `blocks` that were prepared and not forwarded. The write to a page
    /// whose old contents are lost is dropped.
    pub fn take_differences(&mut self, writer: &Writer, mut blocks: Vec<PageRequest>) {
        let forwarded = BTreeSet::from_iter(self.forwarded.requests.iter().map(|own| own.block));
        let count = blocks.len();
        blocks.retain(|own| !forwarded.contains(&own.block));
        assert_eq!(
            count,
            blocks.len() + forwarded.len(),
            "a forwarded block was freed"
        );
        let old_pages = std::mem::take(&mut self.old_pages);
        let difference = |mut request: PageRequest| {
            let mut bytes = Vec::with_capacity(request.bytes() as usize);
            let places = request.pages.iter().zip(writer.addresses_of(&request));
            for ((page, address), new) in places.zip(writer.new_pages(&request)) {
                let start = bytes.len();
                match &old_pages[&address] {
                    Some(old) => bytes.extend_from_slice(old),
                    None => request.pages -= PageMask::page(page),
                }
                xor_into(&mut bytes[start..], &*new);
            }
            (!request.pages.is_empty()).then_some(Difference { request, bytes })
        };
        self.differences
            .extend(blocks.into_iter().filter_map(difference));
    }

    /// Takes over the forwarded updates, in the same order. Their backends serve the old pages even
    /// if they have logged the new ones, since those are not committed.
    fn stop_forwarding(&mut self, writer: &Writer) -> Result<()> {
        let requests = self.forwarded.requests.clone();
        let lost = self.read(writer, requests.clone())?;
        writer.members.check_writes()?;
        if !lost.is_empty() {
            let pages = lost.iter().map(|own| own.pages.count() as u64);
            return Err(PoolError::Unreadable(pages.sum()));
        }
        self.forwarded = Forwarded::default();
        self.take_differences(writer, requests);
        Ok(())
    }

    /// The pages that change.
    pub fn requests(&self) -> impl Iterator<Item = &PageRequest> + Clone {
        (self.differences.iter().map(|own| &own.request)).chain(&self.forwarded.requests)
    }

    pub fn is_forwarded(&self) -> bool {
        !self.forwarded.requests.is_empty()
    }

    /// The frames for `recipients`: `common` with each one's part of the updates.
    pub fn frames<'a>(
        &'a mut self,
        writer: &'a Writer,
        recipients: &[Arc<Member>],
        common: Frame,
    ) -> Result<impl Frames + use<'a>> {
        if (recipients.iter()).any(|own| self.forwarded.parts_for(own).is_none()) {
            self.stop_forwarding(writer)?;
        }
        let updates = self;
        Ok(UpdateFrames {
            writer,
            updates,
            common,
        })
    }

    /// What the updates have moved, beside what Reed-Solomon and the best code need for the same `recipients`.
    pub fn traffic(&self, writer: &Writer, recipients: &[Arc<Member>]) -> UpdateTraffic {
        let code = writer.geometry.code();
        let others =
            |own: &PageRequest| recipients.iter().filter(|m| m.column != own.column).count();
        let copies: u64 = self
            .requests()
            .map(|own| own.bytes() * others(own) as u64)
            .sum();
        UpdateTraffic {
            data_bytes: self.requests().map(PageRequest::bytes).sum(),
            // Reed-Solomon's parity rotates, so each other member holds parity for r of every n - 1 blocks.
            reed_solomon_bytes: copies * code.parity() as u64 / (code.columns() as u64 - 1),
            bound_bytes: copies / code.needed() as u64,
            ..self.traffic
        }
    }
}

struct UpdateFrames<'a> {
    writer: &'a Writer,
    updates: &'a mut Updates,
    common: Frame,
}

impl Frames for UpdateFrames<'_> {
    fn for_member(&mut self, member: &Member) -> Envelope {
        let (geometry, column) = (&*self.writer.geometry, member.column);
        let Updates {
            differences,
            forwarded,
            traffic,
            ..
        } = &mut *self.updates;
        let mut frame = self.common.clone();
        // At 4+2 a column's part is between three eighths and a half of the data.
        let data_bytes: usize = differences.iter().map(|own| own.bytes.len()).sum();
        frame.payload.reserve(data_bytes / 2);
        let mut count = |owner, bytes: usize| {
            traffic.client_sent_bytes += bytes as u64;
            traffic.shipped_bytes += bytes as u64 * u64::from(owner != Some(column));
        };
        for Difference { request, bytes } in &*differences {
            let start = frame.payload.len();
            let update = Update {
                stripe: request.stripe.reference,
                owner: request.column,
                mask: geometry.planes_of(request.pages.0),
            };
            frame.push(geometry, column, update, bytes);
            count(Some(request.column), frame.payload.len() - start);
        }
        let parts = (forwarded.parts_for(member)).expect("every recipient has its parts");
        for part in parts {
            if let FramePart::Enclosed(parcel) = part {
                count(
                    parcel.updates.first().map(|own| own.owner),
                    parcel.payload.len(),
                );
            }
        }
        Envelope::new(frame, parts)
    }

    fn make_whole(&mut self) -> Result<()> {
        self.updates.stop_forwarding(self.writer)
    }
}
