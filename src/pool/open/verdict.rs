//! Recovery's decision, made from the backends' summaries alone: which transactions are kept, and
//! which backends hold them.
//!
//! A transaction that any backend knows to be committed is never dropped. A later one is kept if k
//! columns hold its frames, since the other frames can then be computed.

use mubfs_backends::{Epoch, Summary, TxnId};

use crate::pool::members::{agreement, count_columns};

/// How one backend relates to the chain of transactions that is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// It holds the chain up to this transaction, and can be given the frames after it.
    Member(TxnId),
    /// It has to catch up.
    Stale,
    /// Its column has been given to another backend, or was never given to it.
    Unknown,
}

pub(super) struct Verdict {
    /// The last transaction that is kept, and its epoch.
    pub head: TxnId,
    pub epoch: Epoch,
    /// The last transaction known to be committed. Above `head` if too few backends hold it.
    pub mark: TxnId,
    pub standings: Vec<Standing>,
}

fn common(left: &Summary, right: &Summary) -> TxnId {
    left.chain().common(right.chain()).unwrap_or_default()
}

/// There must be at least one backend. If their histories have diverged, the error says for each
/// whether it is on the side that has come furthest.
pub(super) fn decide(summaries: &[&Summary], needed: usize) -> Result<Verdict, Vec<bool>> {
    let leader = summaries
        .iter()
        .max_by_key(|summary| (summary.proven, summary.head));
    let leader = *leader.expect("there is a backend");
    let agrees = summaries
        .iter()
        .map(|s| agreement(s, leader.chain()).is_some());
    let sides: Vec<_> = agrees.collect();
    if sides.contains(&false) {
        return Err(sides);
    }
    let mark = summaries.iter().map(|s| s.mark).max().unwrap_or_default();
    let floor = leader.proven;
    let candidates = summaries
        .iter()
        .filter(|summary| common(summary, leader) >= floor);
    let reach = |source: &Summary| {
        let held = |txn: &TxnId| {
            let holders = summaries.iter().filter(|s| common(s, source) >= *txn);
            count_columns(holders.map(|summary| summary.label.column)) >= needed
        };
        let ends = summaries.iter().map(|summary| common(summary, source));
        ends.filter(|end| *end >= floor).filter(held).max()
    };
    let best = candidates
        .clone()
        .filter_map(|s| Some((reach(s)?, *s)))
        .max_by_key(|(end, _)| *end);
    // If no transaction is on k columns, use the last that the most advanced backends share, so
    // that a salvage can still read it.
    let shared = || candidates.map(|summary| common(summary, leader)).min();
    let (head, source) = best.unwrap_or_else(|| (shared().unwrap_or(floor), leader));
    Ok(Verdict {
        head,
        epoch: source.epoch_of(head).clone(),
        mark,
        standings: summaries
            .iter()
            .map(|s| standing(s, source, head, mark))
            .collect(),
    })
}

fn standing(summary: &Summary, source: &Summary, head: TxnId, mark: TxnId) -> Standing {
    let seat_at = |txn| source.epoch_of(txn).seat(summary.label.id);
    if seat_at(head).is_none_or(|seat| seat.column != summary.label.column) {
        return Standing::Unknown;
    }
    let held = common(summary, source).min(head);
    let is_member = |txn| seat_at(TxnId(txn)).is_some_and(|seat| seat.member);
    if held >= mark.min(head) && is_member(head.0) && (held.0 + 1..head.0).all(is_member) {
        Standing::Member(held)
    } else {
        Standing::Stale
    }
}
