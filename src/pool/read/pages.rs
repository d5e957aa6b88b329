//! Reading pages: straight from their backends where possible, and decoded where not.

use std::collections::{BTreeMap, BTreeSet};

use mubfs_backends::{Column, PAGE_BYTES, Read, StripeId, TxnId};

use super::Reader;
use super::decode::Decoded;
use super::fetch::Fetch;
use super::gather::Gathered;
use super::solve::Solved;
use crate::pool::damage::single;
use crate::pool::error::Result;
use crate::pool::layout::{BlockId, PageMask, Stripe};

/// Pages of one block.
#[derive(Clone, Copy)]
pub(in crate::pool) struct PageRequest {
    pub block: BlockId,
    pub stripe: Stripe,
    pub column: Column,
    pub pages: PageMask,
}

impl PageRequest {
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

/// One call of `read_pages`, which tries ever costlier ways to get the pages that it still lacks.
pub(super) struct PageRead<'a, 's> {
    pub reader: &'a Reader,
    pub at: TxnId,
    pub requests: &'a [PageRequest],
    /// For each request, the pages that `sink` has not been given.
    pub lacking: Vec<PageMask>,
    sink: &'a mut Sink<'s>,
}

impl Reader {
    /// Passes the wanted pages to `sink`, and returns those of each request that are lost.
    pub fn read_pages(
        &self,
        at: TxnId,
        requests: &[PageRequest],
        sink: &mut Sink,
    ) -> Result<Vec<PageMask>> {
        self.members.check()?;
        let mut read = PageRead {
            reader: self,
            at,
            requests,
            lacking: requests.iter().map(|request| request.pages).collect(),
            sink,
        };
        // Decoding a stripe fetches its other blocks anyway, so requests for those are not read separately.
        let degraded: BTreeSet<_> = (requests.iter())
            .filter(|request| self.members.quick_supplier(request.column).is_none())
            .map(|request| request.stripe.id())
            .collect();
        let is_direct = |request: &PageRequest| !degraded.contains(&request.stripe.id());
        read.read_directly(&is_direct);
        for batch in read.by_stripe().chunks(self.batch_stripes()) {
            read.read_narrowly(batch, &is_direct);
        }
        read.read_by_decoding()?;
        let lacking = read.lacking;
        if lacking.iter().any(|pages| !pages.is_empty()) {
            // A disk that has just vanished answers reads like a damaged one. A probe tells the two apart.
            self.members.probe_all();
            self.members.check()?;
        }
        // Pages that cannot be read during an outage may well be intact, so they are not listed as lost.
        if !self.members.has_outage() {
            self.note_outcomes(requests, &lacking);
        }
        Ok(lacking)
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

impl PageRead<'_, '_> {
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

    fn read_directly(&mut self, eligible: &dyn Fn(&PageRequest) -> bool) {
        let (reader, requests) = (self.reader, self.requests);
        let mut by_column = BTreeMap::<Column, Vec<usize>>::new();
        for index in self.unfinished().filter(|own| eligible(&requests[*own])) {
            let column = requests[index].column;
            by_column.entry(column).or_default().push(index);
        }
        let order = |(column, indexes): (Column, Vec<usize>)| {
            let member = reader.members.supplier(column)?;
            let reads = indexes.iter().map(|own| requests[*own].read()).collect();
            let pending = reader.start_read(member, self.at, Fetch::Pages, reads);
            Some((pending, indexes))
        };
        let orders: Vec<_> = by_column.into_iter().filter_map(order).collect();
        for (order, indexes) in orders {
            let Some(reply) = reader.receive(order) else {
                continue;
            };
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
