//! Choosing the k + 1 helpers that repair each stripe's lost column, and fetching their halves.
//!
//! The code pairs each column with a partner, which must be a helper. With more than two parities
//! there is a choice of the others. The first to be left out is an absent backend, then one that is
//! known to be damaged in the stripe, then a slow one. Next come one that a forwarding target does
//! not reach, and one with data, since parity alone is less to fetch. The rest rotate by group, which
//! spreads the load evenly and keeps reads sequential. A helper that fails or hands over damage is
//! replaced, and the halves that came intact are kept.

use std::sync::Arc;

use mubfs_backends::{Column, GroupId, TxnId};
use mubfs_code::{Code, ColumnRef};

use super::Parts;
use crate::pool::layout::Stripe;
use crate::pool::members::Member;
use crate::pool::read::{Fetch, Reply};

/// What is known of one column's share of one stripe.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Share {
    Unasked,
    Held { reply: usize, read: usize },
    Unusable,
}

/// A member that can help.
pub(super) struct Candidate {
    pub member: Arc<Member>,
    is_slow: bool,
    is_unreached: bool,
}

impl Candidate {
    /// The suppliers of all columns but that of `target`.
    pub fn all(parts: &Parts, target: &Member) -> Vec<Candidate> {
        let members = &parts.members;
        let columns = (0..parts.geometry.shape().columns).map(Column);
        (columns.filter(|column| *column != target.column))
            .filter_map(|column| members.supplier(column))
            .map(|member| Candidate {
                is_slow: members.is_slow(&member),
                is_unreached: !target.reaches(&member),
                member,
            })
            .collect()
    }

    pub fn offer(&self, parts: &Parts, stripe: &Stripe) -> HelperOffer {
        HelperOffer {
            column: self.member.column.index(),
            is_held: false,
            is_damaged: (parts.damage.suspects()).is_damaged(self.member.label, stripe.id()),
            is_slow: self.is_slow,
            is_unreached: self.is_unreached,
            bears_data: stripe.data_columns.contains(self.member.column),
        }
    }
}

/// A column whose share of one stripe is at hand, or can be asked for.
#[derive(Clone, Copy, Default)]
pub(super) struct HelperOffer {
    pub column: usize,
    is_held: bool,
    pub is_damaged: bool,
    is_slow: bool,
    is_unreached: bool,
    bears_data: bool,
}

/// Puts the best offers for a stripe of `group` first.
pub(super) fn rank(offers: &mut [HelperOffer], group: GroupId) {
    offers.sort_by_key(|offer| (offer.is_damaged, offer.is_slow));
    let sound = offers.partition_point(|offer| !offer.is_damaged && !offer.is_slow);
    offers[..sound].rotate_left((group.0 % sound.max(1) as u64) as usize);
    offers[..sound].sort_by_key(|offer| (offer.is_unreached, offer.bears_data));
    offers.sort_by_key(|offer| !offer.is_held);
}

/// The set of columns that should repair `lost` in a stripe of `group`, if the offers are enough.
pub(super) fn best_helpers(
    code: &Code,
    lost: Column,
    offers: impl Iterator<Item = HelperOffer>,
    group: GroupId,
) -> Option<u64> {
    let essential = code.essential_helpers(lost.index())?;
    let (fixed, mut others): (Vec<_>, Vec<_>) =
        offers.partition(|offer| essential >> offer.column & 1 == 1);
    rank(&mut others, group);
    let columns = fixed.iter().chain(&others).map(|offer| offer.column);
    code.choose_helpers(lost.index(), columns)
}

/// The shares that were fetched to repair one column of some stripes.
pub(super) struct FetchedShares<'a> {
    parts: &'a Parts,
    target: &'a Member,
    stripes: &'a [Stripe],
    pub replies: Vec<Reply>,
    /// By stripe and column.
    shares: Vec<Vec<Share>>,
}

impl<'a> FetchedShares<'a> {
    /// Asks until each stripe has the shares of k + 1 helpers, or cannot get them.
    pub fn fetch(
        parts: &'a Parts,
        at: TxnId,
        target: &'a Member,
        stripes: &'a [Stripe],
    ) -> FetchedShares<'a> {
        let columns = parts.geometry.code().columns();
        let mut shares = FetchedShares {
            parts,
            target,
            stripes,
            replies: Vec::new(),
            shares: vec![vec![Share::Unasked; columns]; stripes.len()],
        };
        while shares.ask_for_more(at) {}
        shares
    }

    /// One stripe's intact shares, by column.
    pub fn of(&self, number: usize) -> Vec<Option<ColumnRef<'_>>> {
        let held = |share: &Share| match *share {
            Share::Held { reply, read } => Some(self.replies[reply].part(read)),
            Share::Unasked | Share::Unusable => None,
        };
        self.shares[number].iter().map(held).collect()
    }

    /// False if there was nothing left to ask for. That is bound to happen in the end, since no share is
    /// requested twice.
    fn ask_for_more(&mut self, at: TxnId) -> bool {
        let (parts, candidates) = (self.parts, Candidate::all(self.parts, self.target));
        let choose = |number| self.choose(number, &candidates).unwrap_or(0);
        let helpers: Vec<_> = (0..self.stripes.len()).map(choose).collect();
        let mut orders = Vec::new();
        for Candidate { member, .. } in candidates {
            let column = member.column;
            let is_due = |number: &usize| {
                helpers[*number] >> column.0 & 1 == 1
                    && self.shares[*number][column.index()] == Share::Unasked
            };
            let asked: Vec<_> = (0..self.stripes.len()).filter(is_due).collect();
            let stripes = asked.iter().map(|number| &self.stripes[*number]);
            let reads = stripes.map(|s| s.read(&parts.geometry, column));
            if !asked.is_empty() {
                let fetch = Fetch::Shares(self.target.column);
                let order = parts.reader.start_read(member, at, fetch, reads.collect());
                orders.push((column, order, asked));
            }
        }
        let has_asked = !orders.is_empty();
        for (column, order, asked) in orders {
            self.take_in(column, &asked, parts.reader.receive(order));
        }
        has_asked
    }

    fn choose(&self, number: usize, candidates: &[Candidate]) -> Option<u64> {
        let (geometry, stripe) = (&self.parts.geometry, &self.stripes[number]);
        let offer = |candidate: &Candidate| {
            let share = self.shares[number][candidate.member.column.index()];
            (share != Share::Unusable).then(|| HelperOffer {
                is_held: share != Share::Unasked,
                ..candidate.offer(self.parts, stripe)
            })
        };
        let offers = candidates.iter().filter_map(offer);
        let group = geometry.group_of(stripe.id()).0;
        best_helpers(geometry.code(), self.target.column, offers, group)
    }

    /// Takes a column's answer for the stripes numbered `asked`. `None` if its member failed.
    fn take_in(&mut self, column: Column, asked: &[usize], answer: Option<Reply>) {
        let reply = self.replies.len();
        for (read, number) in asked.iter().copied().enumerate() {
            self.shares[number][column.index()] = match &answer {
                Some(answer) if answer.damage(read).is_empty() => Share::Held { reply, read },
                Some(answer) => {
                    let stripe = self.stripes[number].reference.id;
                    self.parts.damage.suspect(&answer.member, stripe);
                    Share::Unusable
                }
                None => Share::Unusable,
            };
        }
        self.replies.extend(answer);
    }
}

#[cfg(test)]
mod tests {
    use mubfs_backends::bits;
    use mubfs_code::Kind;

    use super::*;

    /// The column that a repair of column 0 at 3+3 leaves out, in each of four groups.
    fn left_out(slow: &[usize], damaged: &[usize]) -> Vec<usize> {
        let code = Code::new(Kind::Coupled, 6, 3, 4096).unwrap();
        let offer = |column| HelperOffer {
            column,
            is_slow: slow.contains(&column),
            is_damaged: damaged.contains(&column),
            ..HelperOffer::default()
        };
        let helpers = |group| best_helpers(&code, Column(0), (1..6).map(offer), GroupId(group));
        let others = |group| bits(0b111110 & !helpers(group).unwrap());
        (0..4).flat_map(others).collect()
    }

    #[test]
    fn a_damaged_column_is_left_out_before_a_slow_one_and_the_partner_never() {
        assert_eq!(left_out(&[], &[]), [5, 2, 3, 4]);
        assert_eq!(left_out(&[3], &[]), [3; 4]);
        assert_eq!(left_out(&[3], &[2]), [2; 4]);
        assert_eq!(left_out(&[1], &[1]), [5, 2, 3, 4]);
    }
}
