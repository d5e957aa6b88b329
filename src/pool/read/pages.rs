//! Reading pages: straight from their backends where possible, and decoded where not.

use std::collections::{BTreeMap, BTreeSet};

use mubfs_backends::{Column, PAGE_BYTES, Read, StripeId, TxnId};

use super::Reader;
use super::decode::Decoded;
use super::fetch::Fetch;
use super::gather::Gathered;
use super::solve::Solved;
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

/// The numbers of the requests that still lack pages, stripe by stripe.
fn by_stripe(requests: &[PageRequest], lacking: &[PageMask]) -> Vec<Vec<usize>> {
    let mut stripes = BTreeMap::<StripeId, Vec<usize>>::new();
    for index in (0..requests.len()).filter(|index| !lacking[*index].is_empty()) {
        let stripe = requests[index].stripe.reference.id;
        stripes.entry(stripe).or_default().push(index);
    }
    stripes.into_values().collect()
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
        let mut lacking: Vec<_> = requests.iter().map(|request| request.pages).collect();
        // The other blocks of a stripe that must be decoded are fetched with it, and serve twice.
        let degraded: BTreeSet<_> = (requests.iter())
            .filter(|request| self.members.quick_supplier(request.column).is_none())
            .map(|request| request.stripe.reference.id)
            .collect();
        let is_degraded = |request: &PageRequest| degraded.contains(&request.stripe.reference.id);
        self.read_directly(
            at,
            requests,
            &|request| !is_degraded(request),
            &mut lacking,
            sink,
        );
        let has_failed = |request: &PageRequest| !is_degraded(request);
        for batch in by_stripe(requests, &lacking).chunks(self.batch_stripes()) {
            self.read_narrowly(at, (requests, batch), &has_failed, &mut lacking, sink);
        }
        self.read_by_decoding(at, requests, &mut lacking, sink)?;
        if lacking.iter().any(|pages| !pages.is_empty()) {
            // Disks that have just vanished answer reads as damaged ones do.
            self.members.probe_all();
            self.members.check()?;
        }
        // What cannot be had in an outage is not lost.
        if !self.members.has_outage() {
            self.note_outcomes(requests, &lacking);
        }
        Ok(lacking)
    }

    /// Lists the pages that were lost, and has those checked that were listed and read after all.
    fn note_outcomes(&self, requests: &[PageRequest], lacking: &[PageMask]) {
        let mut damage = self.damage.lost();
        for (request, lost) in requests.iter().zip(lacking) {
            if !(damage.get(request.block) & (request.pages - *lost)).is_empty() {
                let stripe = request.stripe.reference.id.0;
                self.damage.suspects().ask_for_check(stripe..stripe + 1);
            }
            damage.add(request.block, *lost);
        }
    }

    fn read_directly(
        &self,
        at: TxnId,
        requests: &[PageRequest],
        eligible: &dyn Fn(&PageRequest) -> bool,
        lacking: &mut [PageMask],
        sink: &mut Sink,
    ) {
        let mut by_column = BTreeMap::<Column, Vec<usize>>::new();
        for (index, request) in requests.iter().enumerate() {
            if !lacking[index].is_empty() && eligible(request) {
                by_column.entry(request.column).or_default().push(index);
            }
        }
        let order = |(column, indexes): (Column, Vec<usize>)| {
            let read = |index: &usize| Read {
                data: lacking[*index].0,
                ..requests[*index].read()
            };
            let (member, reads) = (self.members.supplier(column)?, indexes.iter().map(read));
            Some((
                self.start_read(member, at, Fetch::Pages, reads.collect()),
                indexes,
            ))
        };
        let orders: Vec<_> = by_column.into_iter().filter_map(order).collect();
        for (order, indexes) in orders {
            let Some(reply) = self.receive(order) else {
                continue;
            };
            for (read, index) in indexes.into_iter().enumerate() {
                let damaged = reply.damage(read).data;
                let pages = lacking[index]
                    .iter()
                    .zip(reply.part(read).data.chunks(PAGE_BYTES));
                for (page, bytes) in pages.filter(|(page, _)| !damaged.contains(*page)) {
                    sink(index, page, bytes);
                }
                lacking[index] = lacking[index] & damaged;
                if !damaged.is_empty() {
                    self.damage
                        .suspect(&reply.member, requests[index].stripe.reference.id);
                }
            }
        }
    }

    fn read_by_decoding(
        &self,
        at: TxnId,
        requests: &[PageRequest],
        lacking: &mut [PageMask],
        sink: &mut Sink,
    ) -> Result<()> {
        let code = self.geometry.code();
        for batch in by_stripe(requests, lacking).chunks(self.batch_stripes()) {
            let stripes: Vec<_> = batch
                .iter()
                .map(|indexes| requests[indexes[0]].stripe)
                .collect();
            let gathered = self.gather(at, &stripes, code.needed())?;
            for (number, indexes) in batch.iter().enumerate() {
                self.suspect_damaged(&gathered, number, &stripes[number]);
                self.decode_stripe((&gathered, number), indexes, requests, lacking, sink);
            }
        }
        Ok(())
    }

    /// Serves the requests numbered `indexes`, which lie in one of the gathered stripes.
    fn decode_stripe(
        &self,
        (gathered, number): (&Gathered, usize),
        indexes: &[usize],
        requests: &[PageRequest],
        lacking: &mut [PageMask],
        sink: &mut Sink,
    ) {
        let (geometry, column) = (&*self.geometry, |index: &usize| requests[*index].column);
        let mut serve = |index: usize, lacking: &mut PageMask, block: &[u8], lost: PageMask| {
            for page in (*lacking - lost).iter() {
                sink(index, page, &block[page * PAGE_BYTES..][..PAGE_BYTES]);
            }
            *lacking = *lacking & lost;
        };
        let (intact, columns) = (gathered.intact(number), indexes.iter().map(column));
        if let Some(decoded) = Decoded::new(geometry.code(), intact, columns) {
            for index in indexes {
                serve(
                    *index,
                    &mut lacking[*index],
                    decoded.block(column(index).index()),
                    PageMask::NONE,
                );
            }
            return;
        }
        let mut solved = Solved::new(
            geometry,
            &requests[indexes[0]].stripe,
            gathered.answers(number),
        );
        let is_lost = |index: &usize| {
            !(lacking[*index] & solved.columns[column(index).index()].lost.data).is_empty()
        };
        if indexes.iter().any(is_lost) {
            solved.recover(geometry);
        }
        for index in indexes {
            let known = &solved.columns[column(index).index()];
            serve(
                *index,
                &mut lacking[*index],
                known.column().data,
                known.lost.data,
            );
        }
    }
}
