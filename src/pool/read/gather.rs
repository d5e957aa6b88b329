//! Fetching whole columns of stripes, and decoding the ones that cannot be had.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::Range;
use std::sync::Arc;

use mubfs_backends::{
    BackendError, Column, Damage, Geometry, GroupId, PAGE_BYTES, Pages, Read, TxnId,
};
use mubfs_code::{Code, ColumnRef};

use super::Pool;
use super::address::Stripe;
use super::error::Result;
use super::history::History;
use super::link::{Answer, Lane, Ticket};
use super::member::Member;

/// What is asked of a member.
#[derive(Clone, Copy)]
pub(super) enum Fetch {
    /// The pages and parity that the reads name.
    Pages,
    /// Its repair shares for this column.
    Shares(Column),
}

/// One member's answer, with each read's place in it.
pub(super) struct Supply {
    pub member: Arc<Member>,
    pub pages: Pages,
    parts: Vec<(Range<usize>, Range<usize>)>,
}

impl Supply {
    pub fn part(&self, read: usize) -> ColumnRef<'_> {
        let (data, parity) = self.parts[read].clone();
        ColumnRef {
            data: &self.pages.data[data],
            parity: &self.pages.parity[parity],
        }
    }

    pub fn damage(&self, read: usize) -> Option<Damage> {
        let damaged = &self.pages.damaged;
        let place = damaged.binary_search_by_key(&(read as u32), |(index, _)| *index);
        place.ok().map(|place| damaged[place].1)
    }

    pub fn downloaded_bytes(&self) -> u64 {
        (self.pages.data.len() + self.pages.parity.len()) as u64
    }
}

/// A request for a `Supply`.
pub(super) struct Order {
    member: Arc<Member>,
    ticket: Ticket<Pages>,
    parts: Vec<(Range<usize>, Range<usize>)>,
}

pub(super) fn whole_column(geometry: &Geometry, stripe: &Stripe, column: Column) -> Read {
    let all = geometry.all_pages();
    Read {
        stripe: stripe.reference,
        data: if stripe.bearers.contains(column) {
            all
        } else {
            0
        },
        parity: all,
    }
}

/// Passes on `pages` if they hold these many bytes of data and of parity.
pub(super) fn check_answer(pages: Pages, lengths: (usize, usize)) -> Answer<Pages> {
    let sound = (pages.data.len(), pages.parity.len()) == lengths
        && pages.damaged.is_sorted_by_key(|(index, _)| *index);
    let invalid = || BackendError::Invalid("it answered a read wrongly".to_owned());
    sound.then_some(pages).ok_or_else(invalid)
}

/// How a member's column of a stripe stands to the transactions that the member has missed.
#[derive(Clone, Copy, Default)]
struct Staleness {
    /// The cells that may be out of date, whatever their checksums say.
    outdated: Damage,
    /// Whether catching up has yet to rewrite the column.
    is_due: bool,
}

/// What one member gave for one stripe.
#[derive(Clone, Copy)]
pub(super) struct Fetched<'a> {
    pub member: &'a Arc<Member>,
    pub column: ColumnRef<'a>,
    /// The cells that are damaged or out of date.
    pub unusable: Damage,
    /// The cells that may be out of date.
    pub outdated: Damage,
    /// Whether catching up has yet to rewrite the column, which is then not expected to be whole.
    pub is_due: bool,
}

impl Fetched<'_> {
    pub fn is_intact(&self) -> bool {
        self.unusable == Damage::default()
    }

    pub fn is_damaged(&self) -> bool {
        !self.is_due && !self.is_intact()
    }
}

/// The columns fetched for a list of stripes.
pub(super) struct Gathered {
    pub supplies: Vec<Supply>,
    /// For each stripe, the supplies that answered for it, each with the number of the read.
    answers: Vec<Vec<(usize, usize, Staleness)>>,
    columns: usize,
    histories: BTreeMap<GroupId, History>,
}

impl Gathered {
    /// What each member that was asked gave for one stripe.
    pub fn answers(&self, stripe: usize) -> impl Iterator<Item = Fetched<'_>> {
        self.answers[stripe]
            .iter()
            .map(|(supply, read, staleness)| {
                let (supply, outdated) = (&self.supplies[*supply], staleness.outdated);
                let damage = supply.damage(*read).unwrap_or_default();
                Fetched {
                    member: &supply.member,
                    column: supply.part(*read),
                    unusable: Damage {
                        data: damage.data | outdated.data,
                        parity: damage.parity | outdated.parity,
                    },
                    outdated,
                    is_due: staleness.is_due,
                }
            })
    }

    /// One stripe's intact columns.
    pub fn intact(&self, stripe: usize) -> Vec<Option<ColumnRef<'_>>> {
        let mut columns = vec![None; self.columns];
        for fetched in self.answers(stripe).filter(Fetched::is_intact) {
            columns[fetched.member.column.index()] = Some(fetched.column);
        }
        columns
    }

    pub fn count_intact(&self, stripe: usize) -> usize {
        self.intact(stripe).iter().flatten().count()
    }
}

/// A stripe with the data of its lost columns decoded.
pub(super) struct Decoded<'a> {
    known: Vec<Option<ColumnRef<'a>>>,
    blocks: Vec<(usize, Vec<u8>)>,
}

impl<'a> Decoded<'a> {
    /// Decodes those of the `wanted` columns that are not `known`. `None` if too few are.
    pub fn new(
        code: &Code,
        known: Vec<Option<ColumnRef<'a>>>,
        wanted: impl Iterator<Item = Column>,
    ) -> Option<Decoded<'a>> {
        let mut lost: Vec<_> = wanted
            .map(Column::index)
            .filter(|c| known[*c].is_none())
            .collect();
        lost.sort_unstable();
        lost.dedup();
        let mut blocks: Vec<_> = lost
            .iter()
            .map(|c| (*c, vec![0; code.block_bytes()]))
            .collect();
        let mut outputs: Vec<_> = blocks
            .iter_mut()
            .map(|(c, block)| (*c, &mut block[..]))
            .collect();
        let enough = known.iter().flatten().count() >= code.needed();
        (enough && (lost.is_empty() || code.decode(&known, &mut outputs).is_ok()))
            .then_some(Decoded { known, blocks })
    }

    /// A known or wanted column's block. Empty for any other.
    pub fn block(&self, column: usize) -> &[u8] {
        let decoded = self.blocks.iter().find(|(index, _)| *index == column);
        let known = self.known[column].map_or(&[][..], |known| known.data);
        decoded.map_or(known, |(_, block)| block)
    }

    /// A whole column, given the result of `encode`.
    pub fn column<'b>(&'b self, code: &Code, parity: &'b [u8], column: Column) -> ColumnRef<'b> {
        ColumnRef {
            data: self.block(column.index()),
            parity: &parity[column.index() * code.parity_bytes()..][..code.parity_bytes()],
        }
    }

    /// Every column's parity, back to back. All bearers must have been wanted.
    pub fn encode(&self, code: &Code) -> Vec<u8> {
        let data: Vec<_> = (0..code.columns())
            .map(|column| self.block(column))
            .collect();
        let mut parity = vec![0; code.columns() * code.parity_bytes()];
        code.encode(
            &data,
            &mut parity.chunks_mut(code.parity_bytes()).collect::<Vec<_>>(),
        );
        parity
    }
}

impl Pool {
    pub(super) fn order(
        &self,
        member: Arc<Member>,
        at: TxnId,
        fetch: Fetch,
        reads: Vec<Read>,
    ) -> Order {
        let divisor = if let Fetch::Shares(_) = fetch { 2 } else { 1 };
        let (mut data_end, mut parity_end) = (0, 0);
        let part = |read: &Read| {
            let (data, parity) = (data_end, parity_end);
            data_end += read.data.count_ones() as usize * PAGE_BYTES / divisor;
            parity_end +=
                read.parity.count_ones() as usize * self.geometry.page_parity_bytes() / divisor;
            (data..data_end, parity..parity_end)
        };
        let parts = reads.iter().map(part).collect();
        let at = member.reads_until.get().map_or(at, |held| at.min(*held));
        let ticket = member.link.submit(Lane::Read, move |backend| {
            let pages = match fetch {
                Fetch::Pages => backend.read(at, &reads),
                Fetch::Shares(lost) => backend.repair_shares(at, lost, &reads),
            };
            check_answer(pages?, (data_end, parity_end))
        });
        Order {
            member,
            ticket,
            parts,
        }
    }

    /// The answer, unless the member failed.
    pub(super) fn receive(
        &self,
        Order {
            member,
            ticket,
            parts,
        }: Order,
    ) -> Option<Supply> {
        let pages = self.members.wait(&member, ticket)?;
        if member.is_current() {
            self.members.count_damage(&member, pages.damaged.len());
        }
        Some(Supply {
            member,
            pages,
            parts,
        })
    }

    /// `None` if the member has nothing of the stripe that can be relied on.
    fn staleness(
        &self,
        histories: &mut BTreeMap<GroupId, History>,
        member: &Member,
        stripe: &Stripe,
    ) -> Result<Option<Staleness>> {
        let (group, place) = self.geometry.group_of(stripe.reference.id);
        let since = match member.lacks_since(group) {
            None => return Ok(Some(Staleness::default())),
            Some(TxnId(0)) => return Ok(None),
            Some(since) => since,
        };
        let history = match histories.entry(group) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(History::get(&self.index, group)?),
        };
        let (all, mut outdated) = (self.geometry.all_pages(), Damage::default());
        for (block, column) in (place * stripe.bearers.width()..).zip(stripe.bearers.columns()) {
            if history.block_updated(place, block, since) {
                outdated.parity = all;
                outdated.data |= if column == member.column { all } else { 0 };
            }
        }
        let whole = whole_column(&self.geometry, stripe, member.column);
        let is_due = history.stripe_changed(place, since);
        let is_of_use = (outdated.data, outdated.parity) != (whole.data, whole.parity);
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
                    reads.push(whole_column(&self.geometry, stripe, member.column));
                }
            }
            if !reads.is_empty() {
                orders.push((self.order(member.clone(), at, Fetch::Pages, reads), asked));
            }
        }
        for (order, asked) in orders {
            if let Some(supply) = self.receive(order) {
                for (read, (number, staleness)) in asked.into_iter().enumerate() {
                    gathered.answers[number].push((gathered.supplies.len(), read, staleness));
                }
                gathered.supplies.push(supply);
            }
        }
        Ok(())
    }

    /// Fetches `stripes` from the `first` backends, and from the rest where too few columns were
    /// intact. The caller holds a view.
    pub(super) fn gather(&self, at: TxnId, stripes: &[Stripe], first: usize) -> Result<Gathered> {
        let code = self.geometry.code();
        let mut gathered = Gathered {
            supplies: Vec::new(),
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
            self.check()?;
            // A backend that left meanwhile may have handed its column over to a successor.
            if short.is_empty() || sources.iter().all(|member| member.is_live()) {
                return Ok(gathered);
            }
            (short.iter()).for_each(|stripe| gathered.answers[*stripe].clear());
        }
    }

    /// Notes the damage that was met in one of the gathered stripes.
    pub(super) fn suspect_damaged(&self, gathered: &Gathered, number: usize, stripe: &Stripe) {
        for fetched in gathered.answers(number).filter(Fetched::is_damaged) {
            self.suspect_stripe(fetched.member, stripe.reference.id);
        }
    }

    /// How many stripes make a batch that keeps the disks busy and takes little memory.
    pub(super) fn batch_stripes(&self) -> usize {
        let code = self.geometry.code();
        ((12 << 20) / (code.columns() * (code.block_bytes() + code.parity_bytes()))).max(1)
    }
}
