//! Computing the old pages of a backend that is away, from the cells of the others that they depend on.

use std::sync::Arc;

use mubfs_code::{ColumnRef, Recipe, Wanted};

use super::{Later, Overwrite, StandIn, Station};
use crate::error::{Result, require};
use crate::{BackendError, Column, Damage, LabelId, PAGE_BYTES, Pages, Read, TxnId, bits};

/// The most that is fetched for one `Overwrite`. Blocks past it are left to the daemon.
const MAX_FETCHED_BYTES: usize = 16 << 20;

/// One helper's answer, which is used up read by read.
#[derive(Default)]
struct Supply {
    pages: Option<Pages>,
    reads: u32,
    data_bytes: usize,
    parity_bytes: usize,
}

impl Supply {
    /// The bytes of the next read, which are this long. `None` unless they came intact.
    fn take(&mut self, (data_bytes, parity_bytes): (usize, usize)) -> Option<ColumnRef<'_>> {
        let (number, data, parity) = (self.reads, self.data_bytes, self.parity_bytes);
        self.reads += 1;
        self.data_bytes += data_bytes;
        self.parity_bytes += parity_bytes;
        let pages = self.pages.as_ref()?;
        let is_intact = pages.damaged.iter().all(|(read, _)| *read != number);
        is_intact.then_some(ColumnRef {
            data: pages.data.get(data..self.data_bytes)?,
            parity: pages.parity.get(parity..self.parity_bytes)?,
        })
    }
}

impl Station {
    /// What the owner would answer to a read of the overwrite's blocks, and the bytes fetched from peers for
    /// that. A block that cannot be computed counts as damaged.
    pub(super) fn decode(&self, overwrite: &Overwrite, role: &StandIn) -> Result<(Pages, u64)> {
        let recipes = self.plan(overwrite, role)?;
        let mut supplies = self.fetch(overwrite, role, &recipes)?;
        let own = self.label.column.index();
        let from_peers = (supplies.iter().enumerate()).filter(|(column, _)| *column != own);
        let answers = from_peers.filter_map(|(_, supply)| supply.pages.as_ref());
        let fetched_bytes: usize = answers.map(|own| own.data.len() + own.parity.len()).sum();
        let mut old = Pages::default();
        for (place, (block, recipe)) in (0..).zip(overwrite.blocks.iter().zip(recipes)) {
            let computed = recipe.and_then(|own| self.compute(block, &own, &mut supplies));
            match computed.map(|mut blocks| blocks.swap_remove(role.owner.index())) {
                Some(bytes) => bits(block.data)
                    .for_each(|page| old.data.extend(&bytes[page * PAGE_BYTES..][..PAGE_BYTES])),
                None => {
                    old.data.resize(old.data.len() + block.data_bytes(), 0);
                    old.damaged.push((place, Damage::default()));
                }
            }
        }
        Ok((old, fetched_bytes as u64))
    }

    /// For each block, how to compute it, if that can be done.
    fn plan(&self, overwrite: &Overwrite, role: &StandIn) -> Result<Vec<Option<Arc<Recipe>>>> {
        let (geometry, columns) = (&self.geometry, self.geometry.code().columns());
        let is_helper =
            |(_, column): &(_, Column)| column.index() < columns && *column != role.owner;
        let is_sound = role.owner.index() < columns
            && role.bearing.len() == overwrite.blocks.len()
            && (role.bearing.iter()).all(|columns| columns >> role.owner.0 & 1 == 1)
            && role.helpers.is_sorted_by(|left, right| left.1 < right.1)
            && role.helpers.iter().all(is_helper);
        require(is_sound, "an order to stand in is inconsistent")?;
        let present = (role.helpers.iter()).fold(0, |set, (_, column)| set | 1 << column.0);
        let mut fetched_bytes = 0;
        let plan = |(block, bearing): (&Read, &u32)| {
            let mut wanted = Wanted::new(vec![0; columns], present);
            wanted.bearing = (*bearing).into();
            wanted.run_planes = geometry.planes_of(1).count_ones() as usize;
            wanted.planes[role.owner.index()] = geometry.planes_of(block.data);
            let recipe = self.recipes.get(geometry.code(), wanted)?;
            fetched_bytes += recipe.fetched_bytes();
            (fetched_bytes <= MAX_FETCHED_BYTES).then_some(recipe)
        };
        Ok((overwrite.blocks.iter().zip(&role.bearing))
            .map(plan)
            .collect())
    }

    /// What `recipe` needs of `column`, if anything.
    fn source(&self, block: &Read, recipe: &Recipe, column: usize) -> Option<Read> {
        let (data, parity) = recipe.sources(column);
        (data | parity != 0).then(|| Read {
            stripe: block.stripe,
            data: self.geometry.pages_of(data),
            parity: self.geometry.pages_of(parity),
        })
    }

    /// Each column's answer to the reads that `recipes` need.
    fn fetch(
        &self,
        overwrite: &Overwrite,
        role: &StandIn,
        recipes: &[Option<Arc<Recipe>>],
    ) -> Result<Vec<Supply>> {
        let reads = |column: Column| {
            let source = |(block, recipe): (_, &Option<Arc<Recipe>>)| {
                self.source(block, recipe.as_ref()?, column.index())
            };
            Vec::from_iter(overwrite.blocks.iter().zip(recipes).filter_map(source))
        };
        let (at, own) = (overwrite.at, self.label.column);
        let peers = role.helpers.iter().filter(|(_, column)| *column != own);
        let ask = |(label, column): &(_, Column)| (*column, self.ask(*label, at, reads(*column)));
        let asked = Vec::from_iter(peers.map(ask));
        let mut supplies = Vec::new();
        supplies.resize_with(self.geometry.code().columns(), Supply::default);
        supplies[own.index()].pages = Some(self.backend.read(at, &reads(own))?);
        for (column, answer) in asked {
            supplies[column.index()].pages = answer().ok();
        }
        Ok(supplies)
    }

    fn ask(&self, helper: LabelId, at: TxnId, reads: Vec<Read>) -> Later<Pages> {
        match self.network.peer(helper).filter(|_| !reads.is_empty()) {
            Some(peer) => peer.read(at, reads),
            None => Box::new(|| Err(BackendError::Missing)),
        }
    }

    /// Runs the next block's recipe.
    fn compute(&self, block: &Read, recipe: &Recipe, from: &mut [Supply]) -> Option<Vec<Vec<u8>>> {
        let parity_bytes =
            |read: Read| read.parity.count_ones() as usize * self.geometry.page_parity_bytes();
        let mut sources = Vec::new();
        // Every supply moves on to its next read, also after one has failed.
        for (column, supply) in from.iter_mut().enumerate() {
            sources.push(match self.source(block, recipe, column) {
                Some(read) => supply.take((read.data_bytes(), parity_bytes(read))),
                None => Some(ColumnRef {
                    data: &[],
                    parity: &[],
                }),
            });
        }
        recipe
            .run(&sources.into_iter().collect::<Option<Vec<_>>>()?)
            .ok()
    }
}
