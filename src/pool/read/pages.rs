//! Reading pages: straight from their backends where possible, and decoded where not.

use std::collections::{BTreeMap, BTreeSet};

use mubfs_backends::{Column, PAGE_BYTES, Read, StripeId, TxnId};

use super::Reader;
use super::decode::Decoded;
use super::fetch::{Fetch, PendingRead, Reply};
use super::gather::Gathered;
use super::guess::GuessedPages;
use super::solve::Solved;
use crate::pool::damage::single;
use crate::pool::error::Result;
use crate::pool::layout::{BlockId, GroupRecord, PageMask, Stripe, inconsistent};

/// Pages of one block.
#[derive(Clone, Copy)]
pub(in crate::pool) struct PageRequest {
    pub block: BlockId,
    pub stripe: Stripe,
    pub column: Column,
    pub pages: PageMask,
}

impl PageRequest {
    pub fn bytes(&self) -> u64 {
        (self.pages.count() * PAGE_BYTES) as u64
    }

    pub fn read(&self) -> Read {
        Read {
            stripe: self.stripe.reference,
            data: self.pages.0,
            parity: 0,
        }
    }
}

/// Takes the number of a request, a page's place in its block, and the page.
pub(super) type Sink<'a> = dyn FnMut(usize, usize, &[u8]) + 'a;

/// Why pages are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pool) enum Intent {
    Read,
    /// They are about to be changed. Such pages were often read or written just before, or hold zeros, and
    /// are then not fetched.
    Change,
}

/// How a read of pages went.
pub(in crate::pool) struct Delivered {
    /// For each request, the pages that the sink was not given.
    pub lacking: Vec<PageMask>,
    pub fetched_bytes: u64,
}

/// Reads under way at the pages' own backends, each with the numbers of the requests that it serves.
pub(in crate::pool) struct PendingPages(Vec<(PendingRead, Vec<usize>)>);

/// One call of `read_pages`, which tries ever costlier ways to get the pages that it still lacks.
pub(super) struct PageRead<'a, 's> {
    pub reader: &'a Reader,
    pub at: TxnId,
    pub requests: &'a [PageRequest],
    /// For each request, the pages that `sink` has not been given.
    pub lacking: Vec<PageMask>,
    fetched_bytes: u64,
    sink: &'a mut Sink<'s>,
}

impl Reader {
    /// Finds the stripe and column of each committed block. The first number of each entry is ignored.
    pub(super) fn locate(&self, blocks: &[(usize, BlockId, PageMask)]) -> Result<Vec<PageRequest>> {
        let (index, geometry) = (&self.index, &*self.geometry);
        let mut requests = Vec::with_capacity(blocks.len());
        for in_group in blocks.chunk_by(|left, right| left.1.group == right.1.group) {
            let group = in_group[0].1.group;
            let record = GroupRecord::require(index, geometry, group)?;
            for (_, block, pages) in in_group.iter().copied() {
                let found = record.locate(geometry, group, block.index);
                let (stripe, column) = found.ok_or_else(|| inconsistent(group))?;
                requests.push(PageRequest {
                    block,
                    stripe,
                    column,
                    pages,
                });
            }
        }
        Ok(requests)
    }

    /// Like `locate`, for one block. `None` if its stripe is not in use, or the index cannot be read.
    pub fn locate_committed(&self, block: BlockId, pages: PageMask) -> Option<PageRequest> {
        self.locate(&[(0, block, pages)]).ok()?.pop()
    }

    /// Passes the wanted pages to `sink`, all but those that are lost.
    pub fn read_pages(
        &self,
        (at, intent): (TxnId, Intent),
        requests: &[PageRequest],
        sink: &mut Sink,
    ) -> Result<Delivered> {
        self.members.check()?;
        let mut read = PageRead::new(self, at, requests, sink);
        // Decoding a stripe fetches its other blocks anyway, so requests for those are not read separately.
        let degraded: BTreeSet<_> = (requests.iter())
            .filter(|request| self.members.quick_supplier(request.column).is_none())
            .map(|request| request.stripe.id())
            .collect();
        let is_direct = |request: &PageRequest| !degraded.contains(&request.stripe.id());
        read.take_answers(self.ask_owners((at, intent), requests, &is_direct));
        for batch in read.by_stripe().chunks(self.batch_stripes()) {
            read.read_narrowly(batch, &is_direct);
        }
        read.read_by_decoding()?;
        if read.lacking.iter().any(|pages| !pages.is_empty()) {
            // A disk that has just vanished answers reads like a damaged one. A probe tells the two apart.
            self.members.probe_all();
            self.members.check()?;
        }
        // Pages that cannot be read during an outage may well be intact, so they are not listed as lost.
        if !self.members.has_outage() {
            self.note_outcomes(requests, &read.lacking);
        }
        Ok(read.end())
    }

    /// Starts to read the `eligible` requests from their own backends.
    pub fn ask_owners(
        &self,
        (at, intent): (TxnId, Intent),
        requests: &[PageRequest],
        eligible: &dyn Fn(&PageRequest) -> bool,
    ) -> PendingPages {
        let mut by_column = BTreeMap::<Column, Vec<usize>>::new();
        for (index, request) in requests.iter().enumerate() {
            if !request.pages.is_empty() && eligible(request) {
                by_column.entry(request.column).or_default().push(index);
            }
        }
        let order = |(column, indexes): (Column, Vec<usize>)| {
            let member = self.members.supplier(column)?;
            let own = indexes.iter().map(|index| &requests[*index]);
            let reads = own.clone().map(PageRequest::read).collect();
            let pending = match intent {
                Intent::Read => self.start_read(member, at, Fetch::Pages, reads),
                Intent::Change => {
                    let known = own.map(|request| self.known(request)).collect();
                    self.start_guessing(member, at, (reads, known))
                }
            };
            Some((pending, indexes))
        };
        PendingPages(by_column.into_iter().filter_map(order).collect())
    }

    fn known(&self, request: &PageRequest) -> GuessedPages {
        let address = |page| self.addresses.address(request.block, page);
        let known = |page| Some((page, self.recent.get(address(page))?));
        request.pages.iter().filter_map(known).collect()
    }

    /// Passes the intact pages that `ask_owners` has brought for `requests` to `sink`, and decodes nothing.
    pub fn take_answers(
        &self,
        pending: PendingPages,
        requests: &[PageRequest],
        sink: &mut Sink,
    ) -> Delivered {
        let mut read = PageRead::new(self, self.members.committed(), requests, sink);
        read.take_answers(pending);
        read.end()
    }

    /// Records the pages that could not be read as lost. If a page that was listed as lost could be
    /// read, asks for a check of its stripe.
    fn note_outcomes(&self, requests: &[PageRequest], lacking: &[PageMask]) {
        let mut damage = self.damage.lost();
        for (request, lost) in requests.iter().zip(lacking) {
            if !(damage.get(request.block) & (request.pages - *lost)).is_empty() {
                self.damage
                    .suspects()
                    .ask_for_check(single(request.stripe.id()));
            }
            damage.add(request.block, *lost);
        }
    }
}

impl<'a, 's> PageRead<'a, 's> {
    fn new(
        reader: &'a Reader,
        at: TxnId,
        requests: &'a [PageRequest],
        sink: &'a mut Sink<'s>,
    ) -> Self {
        PageRead {
            reader,
            at,
            requests,
            lacking: requests.iter().map(|request| request.pages).collect(),
            fetched_bytes: 0,
            sink,
        }
    }

    fn end(self) -> Delivered {
        Delivered {
            lacking: self.lacking,
            fetched_bytes: self.fetched_bytes,
        }
    }

    pub fn count<'r>(&mut self, replies: impl IntoIterator<Item = &'r Reply>) {
        self.fetched_bytes += replies
            .into_iter()
            .map(Reply::downloaded_bytes)
            .sum::<u64>();
    }

    /// The numbers of the requests that still lack pages.
    fn unfinished(&self) -> impl Iterator<Item = usize> {
        (0..self.requests.len()).filter(|index| !self.lacking[*index].is_empty())
    }

    /// The same numbers, stripe by stripe.
    fn by_stripe(&self) -> Vec<Vec<usize>> {
        let mut stripes = BTreeMap::<StripeId, Vec<usize>>::new();
        for index in self.unfinished() {
            let stripe = self.requests[index].stripe.id();
            stripes.entry(stripe).or_default().push(index);
        }
        stripes.into_values().collect()
    }

    /// Gives the sink what request `index` lacks of `pages`, except the `lost` ones. `bytes` holds
    /// all of `pages`, back to back.
    pub fn deliver(&mut self, index: usize, pages: PageMask, bytes: &[u8], lost: PageMask) {
        let wanted = self.lacking[index] - lost;
        for (page, bytes) in pages.iter().zip(bytes.chunks(PAGE_BYTES)) {
            if wanted.contains(page) {
                (self.sink)(index, page, bytes);
            }
        }
        self.lacking[index] -= pages - lost;
    }

    fn take_answers(&mut self, PendingPages(orders): PendingPages) {
        let (reader, requests) = (self.reader, self.requests);
        for (order, indexes) in orders {
            let Some(reply) = reader.receive(order) else {
                continue;
            };
            self.count([&reply]);
            for (read, index) in indexes.into_iter().enumerate() {
                let (request, damaged) = (&requests[index], reply.damage(read).data);
                self.deliver(index, request.pages, reply.part(read).data, damaged);
                if !damaged.is_empty() {
                    reader.damage.suspect(&reply.member, request.stripe.id());
                }
            }
        }
    }

    fn read_by_decoding(&mut self) -> Result<()> {
        let (reader, requests) = (self.reader, self.requests);
        for batch in self.by_stripe().chunks(reader.batch_stripes()) {
            let stripes = Vec::from_iter(batch.iter().map(|indexes| requests[indexes[0]].stripe));
            let gathered = reader.gather(self.at, &stripes, reader.geometry.code().needed())?;
            self.count(&gathered.replies);
            for (number, indexes) in batch.iter().enumerate() {
                reader.suspect_damaged(&gathered, number, &stripes[number]);
                self.decode_stripe(&gathered, number, indexes);
            }
        }
        Ok(())
    }

    /// Serves the requests numbered `indexes`, which lie in the gathered stripe `number`.
    fn decode_stripe(&mut self, gathered: &Gathered, number: usize, indexes: &[usize]) {
        let (geometry, requests) = (&*self.reader.geometry, self.requests);
        let all = PageMask::all(geometry);
        let column = |index: &usize| requests[*index].column;
        let (intact, columns) = (gathered.intact(number), indexes.iter().map(column));
        if let Some(decoded) = Decoded::new(geometry.code(), intact, columns) {
            for index in indexes {
                let block = decoded.block(column(index).index());
                self.deliver(*index, all, block, PageMask::NONE);
            }
            return;
        }
        let stripe = &requests[indexes[0]].stripe;
        let mut solved = Solved::new(geometry, stripe, gathered.answers(number));
        let is_lost = |index: &usize| {
            !(self.lacking[*index] & solved.columns[column(index).index()].lost.data).is_empty()
        };
        if indexes.iter().any(is_lost) {
            solved.recover(geometry);
        }
        for index in indexes {
            let known = &solved.columns[column(index).index()];
            self.deliver(*index, all, known.column().data, known.lost.data);
        }
    }
}
