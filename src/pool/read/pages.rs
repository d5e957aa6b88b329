//! Reading pages: straight from their backends where possible, and decoded where not.

use std::collections::{BTreeMap, BTreeSet};

use mubfs_backends::{Column, PAGE_BYTES, Read, StripeId, TxnId, bits};
use parking_lot::RwLockReadGuard;

use super::address::{BlockId, PageAddress, Run, Stripe};
use super::error::Result;
use super::gather::{Decoded, Fetch, Gathered};
use super::records::{GroupRecord, inconsistent};
use super::solve::Solved;
use super::{Pool, PoolError};

/// Pages of one block.
#[derive(Clone, Copy)]
pub(super) struct Want {
    pub block: BlockId,
    pub stripe: Stripe,
    pub column: Column,
    pub pages: u64,
}

impl Want {
    pub fn read(&self) -> Read {
        Read {
            stripe: self.stripe.reference,
            data: self.pages,
            parity: 0,
        }
    }
}

/// Takes the number of a want, a page's place in its block, and the page.
type Sink<'a> = dyn FnMut(usize, usize, &[u8]) + 'a;

/// The pool at one committed transaction. While a view lives no commit finishes, so no page is
/// reused and no backend folds past it.
pub struct View<'a> {
    pub(super) pool: &'a Pool,
    _guard: RwLockReadGuard<'a, ()>,
}

impl Pool {
    /// Take this before looking up addresses, and hold it until they are read. Never take two,
    /// and never hold one while waiting for a commit.
    pub fn view(&self) -> View<'_> {
        View {
            pool: self,
            _guard: self.views.read(),
        }
    }

    /// Passes the wanted pages to `sink`, and returns the mask of those that are lost, by want.
    pub(super) fn read_wants(
        &self,
        at: TxnId,
        wants: &[Want],
        sink: &mut Sink,
    ) -> Result<Vec<u64>> {
        self.check()?;
        let mut lacking: Vec<_> = wants.iter().map(|want| want.pages).collect();
        // A stripe that must be decoded anyway yields its other blocks with it.
        let degraded: BTreeSet<_> = (wants.iter())
            .filter(|want| self.members.supplier(want.column).is_none())
            .map(|want| want.stripe.reference.id)
            .collect();
        let is_degraded = |want: &Want| degraded.contains(&want.stripe.reference.id);
        self.read_directly(at, wants, &|want| !is_degraded(want), &mut lacking, sink);
        if lacking.iter().any(|pages| *pages != 0) {
            self.read_by_decoding(at, wants, &mut lacking, sink)?;
        }
        self.note_outcomes(wants, &lacking);
        Ok(lacking)
    }

    /// Lists the pages that were lost, and has those checked that were listed and read after all.
    fn note_outcomes(&self, wants: &[Want], lacking: &[u64]) {
        let mut damage = self.damage.lock();
        for (want, lost) in wants.iter().zip(lacking) {
            if damage.get(want.block) & want.pages & !lost != 0 {
                let stripe = want.stripe.reference.id.0;
                self.suspects.lock().ask_for_check(stripe..stripe + 1);
            }
            damage.add(want.block, *lost);
        }
    }

    fn read_directly(
        &self,
        at: TxnId,
        wants: &[Want],
        eligible: &dyn Fn(&Want) -> bool,
        lacking: &mut [u64],
        sink: &mut Sink,
    ) {
        let mut by_column = BTreeMap::<Column, Vec<usize>>::new();
        for (index, want) in wants.iter().enumerate() {
            if lacking[index] != 0 && eligible(want) {
                by_column.entry(want.column).or_default().push(index);
            }
        }
        let order = |(column, indexes): (Column, Vec<usize>)| {
            let read = |index: &usize| Read {
                data: lacking[*index],
                ..wants[*index].read()
            };
            let (member, reads) = (self.members.supplier(column)?, indexes.iter().map(read));
            Some((
                self.order(member, at, Fetch::Pages, reads.collect()),
                indexes,
            ))
        };
        let orders: Vec<_> = by_column.into_iter().filter_map(order).collect();
        for (order, indexes) in orders {
            let Some(supply) = self.receive(order) else {
                continue;
            };
            for (read, index) in indexes.into_iter().enumerate() {
                let damaged = supply.damage(read).map_or(0, |damage| damage.data);
                let pages = bits(lacking[index]).zip(supply.part(read).data.chunks(PAGE_BYTES));
                for (page, bytes) in pages.filter(|(page, _)| damaged >> page & 1 == 0) {
                    sink(index, page, bytes);
                }
                lacking[index] &= damaged;
                if damaged != 0 {
                    self.suspect_stripe(&supply.member, wants[index].stripe.reference.id);
                }
            }
        }
    }

    fn read_by_decoding(
        &self,
        at: TxnId,
        wants: &[Want],
        lacking: &mut [u64],
        sink: &mut Sink,
    ) -> Result<()> {
        let code = self.geometry.code();
        let mut by_stripe = BTreeMap::<StripeId, Vec<usize>>::new();
        for (index, want) in wants.iter().enumerate().filter(|(i, _)| lacking[*i] != 0) {
            by_stripe
                .entry(want.stripe.reference.id)
                .or_default()
                .push(index);
        }
        let by_stripe: Vec<_> = by_stripe.into_values().collect();
        for batch in by_stripe.chunks(self.batch_stripes()) {
            let stripes: Vec<_> = batch
                .iter()
                .map(|indexes| wants[indexes[0]].stripe)
                .collect();
            let gathered = self.gather(at, &stripes, code.needed())?;
            for (number, indexes) in batch.iter().enumerate() {
                self.suspect_damaged(&gathered, number, &stripes[number]);
                self.decode_stripe((&gathered, number), indexes, wants, lacking, sink);
            }
        }
        Ok(())
    }

    /// Serves the wants numbered `indexes`, which lie in one of the gathered stripes.
    fn decode_stripe(
        &self,
        (gathered, number): (&Gathered, usize),
        indexes: &[usize],
        wants: &[Want],
        lacking: &mut [u64],
        sink: &mut Sink,
    ) {
        let (geometry, column) = (&*self.geometry, |index: &usize| wants[*index].column);
        let mut serve = |index: usize, lacking: &mut u64, block: &[u8], lost: u64| {
            for page in bits(*lacking & !lost) {
                sink(index, page, &block[page * PAGE_BYTES..][..PAGE_BYTES]);
            }
            *lacking &= lost;
        };
        let (intact, columns) = (gathered.intact(number), indexes.iter().map(column));
        if let Some(decoded) = Decoded::new(geometry.code(), intact, columns) {
            for index in indexes {
                serve(
                    *index,
                    &mut lacking[*index],
                    decoded.block(column(index).index()),
                    0,
                );
            }
            return;
        }
        let mut solved = Solved::new(
            geometry,
            &wants[indexes[0]].stripe,
            gathered.answers(number),
        );
        let is_lost =
            |index: &usize| lacking[*index] & solved.columns[column(index).index()].lost.data != 0;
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

impl View<'_> {
    /// Fills each buffer, a whole number of pages, from consecutive addresses. Pages written to
    /// the open transaction are seen.
    pub fn read(&self, reads: &mut [(PageAddress, &mut [u8])]) -> Result<()> {
        let pool = self.pool;
        let mut blocks = Vec::new();
        let staged = pool.staged.read();
        for (number, (start, buffer)) in reads.iter_mut().enumerate() {
            let buffer = buffer.as_chunks_mut::<PAGE_BYTES>().0;
            let (start, pages) = (*start, buffer.len() as u64);
            for (block, mut mask) in pool.addresses.blocks(Run { start, pages }) {
                for page in bits(mask).filter(|_| !staged.is_empty()) {
                    let address = pool.addresses.address(block, page);
                    if let Some(bytes) = staged.get(&address) {
                        buffer[(address.0 - start.0) as usize] = **bytes;
                        mask &= !(1 << page);
                    }
                }
                blocks.extend((mask != 0).then_some((number, block, mask)));
            }
        }
        drop(staged);
        let wants = self.locate(&blocks)?;
        let lost = pool.read_wants(
            pool.members.committed(),
            &wants,
            &mut |want, page, bytes| {
                let (number, block, _) = blocks[want];
                let (start, buffer) = &mut reads[number];
                let offset =
                    (pool.addresses.address(block, page).0 - start.0) as usize * PAGE_BYTES;
                buffer[offset..offset + PAGE_BYTES].copy_from_slice(bytes);
            },
        )?;
        match lost.iter().map(|pages| u64::from(pages.count_ones())).sum() {
            0 => Ok(()),
            pages => Err(PoolError::Unreadable(pages)),
        }
    }

    /// Where pages of committed blocks are. The numbers beside them are the caller's.
    pub(super) fn locate(&self, blocks: &[(usize, BlockId, u64)]) -> Result<Vec<Want>> {
        let (index, geometry) = (&self.pool.index, &*self.pool.geometry);
        let mut wants = Vec::with_capacity(blocks.len());
        for in_group in blocks.chunk_by(|left, right| left.1.group == right.1.group) {
            let group = in_group[0].1.group;
            let record = GroupRecord::get(index, geometry, group)?;
            for (_, block, pages) in in_group.iter().copied() {
                let found = record
                    .as_ref()
                    .and_then(|r| r.locate(geometry, group, block.index));
                let (stripe, column) = found.ok_or_else(|| inconsistent(group))?;
                wants.push(Want {
                    block,
                    stripe,
                    column,
                    pages,
                });
            }
        }
        Ok(wants)
    }
}
