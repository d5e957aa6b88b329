//! Degraded reads that fetch only the cells on which the wanted pages depend.
//!
//! Each stripe gets one try, from the members that are current and not slow. If those are too few
//! or return damage, the caller falls back to reading whole columns.

use std::sync::Arc;

use mubfs_backends::Column;
use mubfs_code::{ColumnRef, Recipe, Wanted};

use super::fetch::{Fetch, Reply};
use super::pages::{PageRead, PageRequest};
use crate::pool::layout::{CellMask, PageMask, Stripe};
use crate::pool::members::Member;

/// The read of one stripe.
struct StripeRead<'a> {
    stripe: Stripe,
    /// The numbers of the requests that it serves.
    indexes: &'a [usize],
    recipe: Arc<Recipe>,
    /// For each column that is asked, the number of this job's read in its batch.
    reads: Vec<Option<usize>>,
}

impl PageRead<'_, '_> {
    /// Serves what it can of the requests, whose numbers `batch` lists stripe by stripe. Those for
    /// which `has_failed` holds were tried at their own backend, which is not asked again.
    pub fn read_narrowly(
        &mut self,
        batch: &[Vec<usize>],
        has_failed: &dyn Fn(&PageRequest) -> bool,
    ) {
        let (reader, geometry) = (self.reader, &self.reader.geometry);
        let columns = (0..geometry.shape().columns).map(Column);
        let members: Vec<_> = columns.map(|c| reader.members.quick_supplier(c)).collect();
        let present = (members.iter().flatten()).fold(0, |set, m| set | 1 << m.column.0);
        let mut jobs = Vec::new();
        for indexes in batch {
            let stripe = self.requests[indexes[0]].stripe;
            let mut wanted = Wanted::new(vec![0; members.len()], present);
            wanted.bearing = stripe.data_columns.0.into();
            wanted.run_planes = geometry.planes_of(1).count_ones() as usize;
            for index in indexes {
                let request = &self.requests[*index];
                wanted.planes[request.column.index()] |= geometry.planes_of(self.lacking[*index].0);
                wanted.present &= !(u64::from(has_failed(request)) << request.column.0);
            }
            let recipe = reader.recipes.get(geometry.code(), wanted);
            jobs.extend(recipe.map(|recipe| StripeRead {
                stripe,
                indexes,
                recipe,
                reads: vec![None; members.len()],
            }));
        }
        let replies = self.fetch_sources(members, &mut jobs);
        self.count(replies.iter().flatten());
        for job in &jobs {
            if let Some(sources) = self.intact_sources(job, &replies) {
                self.serve(job, &sources);
            }
        }
    }

    fn source_cells(&self, job: &StripeRead, column: Column) -> CellMask {
        let (data, parity) = job.recipe.sources(column.index());
        CellMask::of_planes(&self.reader.geometry, data, parity)
    }

    /// Each column's reply, if it was asked and did not fail.
    fn fetch_sources(
        &self,
        members: Vec<Option<Arc<Member>>>,
        jobs: &mut [StripeRead],
    ) -> Vec<Option<Reply>> {
        let mut order = |member: Arc<Member>| {
            let mut reads = Vec::new();
            for job in jobs.iter_mut() {
                let cells = self.source_cells(job, member.column);
                if !cells.is_empty() {
                    job.reads[member.column.index()] = Some(reads.len());
                    reads.push(cells.read(job.stripe.reference));
                }
            }
            (!reads.is_empty())
                .then(|| self.reader.start_read(member, self.at, Fetch::Pages, reads))
        };
        let orders: Vec<_> = members.into_iter().map(|member| order(member?)).collect();
        let receive = |order: Option<_>| self.reader.receive(order?);
        orders.into_iter().map(receive).collect()
    }

    /// One job's cells of every column, if all came intact. Notes the damage otherwise.
    fn intact_sources<'a>(
        &self,
        job: &StripeRead,
        replies: &'a [Option<Reply>],
    ) -> Option<Vec<ColumnRef<'a>>> {
        let source = |(read, reply): (&Option<usize>, &'a Option<Reply>)| {
            let Some(read) = *read else {
                let (data, parity) = (&[][..], &[][..]);
                return Some(ColumnRef { data, parity });
            };
            let reply = reply.as_ref()?;
            if !reply.damage(read).is_empty() {
                self.reader.damage.suspect(&reply.member, job.stripe.id());
                return None;
            }
            Some(reply.part(read))
        };
        // Collected first, so that damage after the first is noted too.
        let sources: Vec<_> = job.reads.iter().zip(replies).map(source).collect();
        sources.into_iter().collect()
    }

    fn serve(&mut self, job: &StripeRead, sources: &[ColumnRef]) {
        let blocks = (job.recipe.run(sources)).expect("the answers have the lengths asked for");
        for index in job.indexes.iter().copied() {
            let column = self.requests[index].column;
            let fetched = self.source_cells(job, column).data;
            let (pages, bytes) = match &blocks[column.index()][..] {
                [] => (fetched, sources[column.index()].data),
                block => (PageMask::all(&self.reader.geometry), block),
            };
            self.deliver(index, pages, bytes, PageMask::NONE);
        }
    }
}
