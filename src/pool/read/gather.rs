//! Fetching whole columns of stripes, from stale backends too as far as they are still good.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mubfs_backends::{GroupId, StripeId, TxnId};
use mubfs_code::ColumnRef;

use super::Reader;
use super::fetch::{Fetch, Reply};
use crate::pool::error::Result;
use crate::pool::layout::{CellMask, GroupHistory, PageMask, Stripe};
use crate::pool::members::{Member, count_columns};

/// What the transactions that a member has missed mean for its column of one stripe.
#[derive(Clone, Copy, Default)]
struct Staleness {
    /// The cells that may be out of date, whatever their checksums say.
    outdated: CellMask,
    /// Whether catching up has yet to rewrite the column.
    is_due: bool,
}

/// What one member gave for one stripe.
#[derive(Clone, Copy)]
pub(in crate::pool) struct FetchedColumn<'a> {
    pub member: &'a Arc<Member>,
    pub column: ColumnRef<'a>,
    /// The cells that are damaged or out of date.
    pub unusable: CellMask,
    /// The cells that may be out of date.
    pub outdated: CellMask,
    /// Whether catching up has yet to rewrite the column, which is then not expected to be whole.
    pub is_due: bool,
}

impl FetchedColumn<'_> {
    pub fn is_intact(&self) -> bool {
        self.unusable.is_empty()
    }

    pub fn is_damaged(&self) -> bool {
        !self.is_due && !self.is_intact()
    }
}

/// The columns fetched for a list of stripes.
pub(in crate::pool) struct Gathered {
    pub replies: Vec<Reply>,
    /// For each stripe, the replies that hold it, each with the number of the read.
    answers: Vec<Vec<(usize, usize, Staleness)>>,
    columns: usize,
    histories: BTreeMap<GroupId, GroupHistory>,
}

impl Gathered {
    /// What each member that was asked gave for one stripe.
    pub fn answers(&self, stripe: usize) -> impl Iterator<Item = FetchedColumn<'_>> {
        self.answers[stripe].iter().map(|(reply, read, staleness)| {
            let (reply, outdated) = (&self.replies[*reply], staleness.outdated);

            FetchedColumn {
                member: &reply.member,
                column: reply.part(*read),
                unusable: reply.damage(*read) | outdated,
                outdated,
                is_due: staleness.is_due,
            }
        })
    }

    /// One stripe's intact columns.
    pub fn intact(&self, stripe: usize) -> Vec<Option<ColumnRef<'_>>> {
        let mut columns = vec![None; self.columns];
        for fetched in self.answers(stripe).filter(FetchedColumn::is_intact) {
            columns[fetched.member.column.index()] = Some(fetched.column);
        }
        columns
    }

    pub fn count_intact(&self, stripe: usize) -> usize {
        self.intact(stripe).iter().flatten().count()
    }
}

impl Reader {
    /// `None` if the member has nothing of the stripe that can be relied on.
    fn staleness(
        &self,
        histories: &mut BTreeMap<GroupId, GroupHistory>,
        member: &Member,
        stripe: &Stripe,
    ) -> Result<Option<Staleness>> {
        let (group, place) = self.geometry.group_of(stripe.id());
        let since = match member.lacks_since(group) {
            None => return Ok(Some(Staleness::default())),
            Some(TxnId(0)) => return Ok(None),
            Some(since) => since,
        };
        let history = match histories.entry(group) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(GroupHistory::get(&self.index, group)?),
        };
        let (all, mut outdated) = (PageMask::all(&self.geometry), CellMask::NONE);
        for (block, column) in stripe.blocks(&self.geometry) {
            if history.block_updated(place, block.index, since) {
                outdated.parity = all;
                if column == member.column {
                    outdated.data = all;
                }
            }
        }

        let is_due = history.stripe_changed(place, since);
        let is_of_use = outdated != stripe.cells(&self.geometry, member.column);
        Ok(is_of_use.then_some(Staleness { outdated, is_due }))
    }

    /// Asks `members` for their whole columns of the stripes numbered `which`.
    fn fetch_into(
        &self,
        gathered: &mut Gathered,
        at: TxnId,
        members: &[Arc<Member>],
        (stripes, which): (&[Stripe], &[usize]),
    ) -> Result<()> {
        let mut orders = Vec::new();
        for member in members {
            let (mut asked, mut reads) = (Vec::new(), Vec::new());
            for number in which.iter().copied() {
                let stripe = &stripes[number];
                if let Some(staleness) = self.staleness(&mut gathered.histories, member, stripe)? {
                    asked.push((number, staleness));
                    reads.push(stripe.read(&self.geometry, member.column));
                }
            }
            if !reads.is_empty() {
                let pending = self.start_read(member.clone(), at, Fetch::Pages, reads);
                orders.push((pending, asked));
            }
        }
        for (order, asked) in orders {
            if let Some(reply) = self.receive(order) {
                for (read, (number, staleness)) in asked.into_iter().enumerate() {
                    gathered.answers[number].push((gathered.replies.len(), read, staleness));
                }
                gathered.replies.push(reply);
            }
        }
        Ok(())
    }

    /// Fetches `stripes` from the `first` backends, and from the rest where too few columns were
    /// intact. The caller holds a view.
    pub fn gather(&self, at: TxnId, stripes: &[Stripe], first: usize) -> Result<Gathered> {
        let code = self.geometry.code();
        let mut gathered = Gathered {
            replies: Vec::new(),
            answers: vec![Vec::new(); stripes.len()],
            columns: code.columns(),
            histories: BTreeMap::new(),
        };
        let mut short: Vec<_> = (0..stripes.len()).collect();
        loop {
            let sources = self.members.sources();
            let (preferred, others) = sources.split_at(first.min(sources.len()));
            for members in [preferred].into_iter().chain(others.chunks(1)) {
                self.fetch_into(&mut gathered, at, members, (stripes, &short))?;
                short.retain(|stripe| gathered.count_intact(*stripe) < code.needed());
            }
            self.members.check()?;
            // If a backend left meanwhile, its replacement may now supply the column, so try again.
            if short.is_empty() || sources.iter().all(|member| member.is_live()) {
                return Ok(gathered);
            }
            (short.iter()).for_each(|stripe| gathered.answers[*stripe].clear());
        }
    }

    /// Those of `stripes` that cannot be decoded without a backend that is away or behind. A suspect may
    /// have healed or may stand for a whole group, so each suspect stripe is read to make sure.
    pub fn fragile_stripes(
        &self,
        stripes: impl Iterator<Item = Stripe>,
    ) -> Result<BTreeSet<StripeId>> {
        let mut doubtful = Vec::from_iter(stripes.filter(|s| self.damage.may_be_fragile(s.id())));
        doubtful.dedup();
        let mut fragile = BTreeSet::new();
        for batch in doubtful.chunks(self.batch_stripes()) {
            let gathered = self.gather(self.members.committed(), batch, usize::MAX)?;
            for (number, stripe) in batch.iter().enumerate() {
                let sound = (gathered.answers(number))
                    .filter(|own| own.is_intact() && own.member.is_current());
                if count_columns(sound.map(|own| own.member.column)) < self.members.needed() {
                    fragile.insert(stripe.id());
                }
            }
        }
        Ok(fragile)
    }

    /// Notes the damage that was met in one of the gathered stripes.
    pub fn suspect_damaged(&self, gathered: &Gathered, number: usize, stripe: &Stripe) {
        for fetched in gathered.answers(number).filter(FetchedColumn::is_damaged) {
            self.damage.suspect(fetched.member, stripe.id());
        }
    }
}
