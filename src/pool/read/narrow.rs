//! Degraded reads that fetch only the cells on which the wanted pages depend.
//!
//! This is one try, from the members that are current and quick. A stripe for which they are too
//! few, or in which it meets damage, is left for the caller to gather whole.

use std::sync::Arc;

use mubfs_backends::{Column, PAGE_BYTES, TxnId};
use mubfs_code::{ColumnRef, Recipe, Wanted};

use super::Reader;
use super::fetch::{Fetch, Reply};
use super::pages::{PageRequest, Sink};
use crate::pool::layout::{CellMask, PageMask, Stripe};
use crate::pool::members::Member;

/// The read of one stripe.
struct Job<'a> {
    stripe: Stripe,
    /// The numbers of the requests that it serves.
    indexes: &'a [usize],
    recipe: Arc<Recipe>,
    /// For each column that is asked, the number of this job's read in its batch.
    reads: Vec<Option<usize>>,
}

impl Reader {
    /// Serves what it can of the requests, whose numbers `batch` lists stripe by stripe. Those for
    /// which `has_failed` holds were tried at their own backend, which is not asked again.
    pub(super) fn read_narrowly(
        &self,
        at: TxnId,
        (requests, batch): (&[PageRequest], &[Vec<usize>]),
        has_failed: &dyn Fn(&PageRequest) -> bool,
        lacking: &mut [PageMask],
        sink: &mut Sink,
    ) {
        let columns = (0..self.geometry.shape().columns).map(Column);
        let members: Vec<_> = columns.map(|c| self.members.quick_supplier(c)).collect();
        let present = (members.iter().flatten()).fold(0, |set, m| set | 1 << m.column.0);
        let mut jobs = Vec::new();
        for indexes in batch {
            let stripe = requests[indexes[0]].stripe;
            let mut wanted = Wanted::new(vec![0; members.len()], present);
            wanted.bearing = stripe.data_columns.0.into();
            wanted.run_planes = self.geometry.planes_of(1).count_ones() as usize;
            for index in indexes {
                let request = &requests[*index];
                wanted.planes[request.column.index()] |= self.geometry.planes_of(lacking[*index].0);
                wanted.present &= !(u64::from(has_failed(request)) << request.column.0);
            }
            let recipe = self.recipes.get(self.geometry.code(), wanted);
            jobs.extend(recipe.map(|recipe| Job {
                stripe,
                indexes,
                recipe,
                reads: vec![None; members.len()],
            }));
        }
        let replies = self.fetch_sources(at, members, &mut jobs);
        for job in &jobs {
            if let Some(sources) = self.intact_sources(job, &replies) {
                self.serve(job, &sources, requests, lacking, sink);
            }
        }
    }

    fn source_cells(&self, job: &Job, column: Column) -> CellMask {
        let (data, parity) = job.recipe.sources(column.index());
        CellMask {
            data: PageMask(self.geometry.pages_of(data)),
            parity: PageMask(self.geometry.pages_of(parity)),
        }
    }

    /// Each column's reply, if it was asked and did not fail.
    fn fetch_sources(
        &self,
        at: TxnId,
        members: Vec<Option<Arc<Member>>>,
        jobs: &mut [Job],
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
            (!reads.is_empty()).then(|| self.start_read(member, at, Fetch::Pages, reads))
        };
        let orders: Vec<_> = members.into_iter().map(|member| order(member?)).collect();
        let receive = |order: Option<_>| self.receive(order?);
        orders.into_iter().map(receive).collect()
    }

    /// One job's cells of every column, if all came intact. Notes the damage otherwise.
    fn intact_sources<'a>(
        &self,
        job: &Job,
        replies: &'a [Option<Reply>],
    ) -> Option<Vec<ColumnRef<'a>>> {
        let source = |(read, reply): (&Option<usize>, &'a Option<Reply>)| {
            let Some(read) = *read else {
                let (data, parity) = (&[][..], &[][..]);
                return Some(ColumnRef { data, parity });
            };
            let reply = reply.as_ref()?;
            if !reply.damage(read).is_empty() {
                self.damage.suspect(&reply.member, job.stripe.reference.id);
                return None;
            }
            Some(reply.part(read))
        };
        // Collected first, so that damage after the first is noted too.
        let sources: Vec<_> = job.reads.iter().zip(replies).map(source).collect();
        sources.into_iter().collect()
    }

    fn serve(
        &self,
        job: &Job,
        sources: &[ColumnRef],
        requests: &[PageRequest],
        lacking: &mut [PageMask],
        sink: &mut Sink,
    ) {
        let blocks = (job.recipe.run(sources)).expect("the answers have the lengths asked for");
        for index in job.indexes.iter().copied() {
            let column = requests[index].column;
            let (held, bytes) = match &blocks[column.index()][..] {
                [] => (
                    self.source_cells(job, column).data,
                    sources[column.index()].data,
                ),
                block => (PageMask::all(&self.geometry), block),
            };
            for (page, bytes) in held.iter().zip(bytes.chunks(PAGE_BYTES)) {
                if lacking[index].contains(page) {
                    sink(index, page, bytes);
                }
            }
            lacking[index] -= held;
        }
    }
}
