//! One batch of reads from one member.

use std::ops::Range;
use std::sync::Arc;

use mubfs_backends::{Backend, BackendError, Column, PAGE_BYTES, Pages, Read, StripeId, TxnId};
use mubfs_code::ColumnRef;

use super::Reader;
use super::guess::{GuessedPages, read_unless_known};
use crate::pool::layout::{CellMask, PageMask};
use crate::pool::members::{Answer, Lane, Member, Ticket};

/// What is asked of a member.
#[derive(Clone, Copy)]
pub(in crate::pool) enum Fetch {
    /// The pages and parity that the reads name.
    Pages,
    /// Its repair shares for this column.
    Shares(Column),
}

/// The cells that one read asks for, and where an answer has their bytes.
#[derive(Clone)]
struct Part {
    stripe: StripeId,
    asked: CellMask,
    data: Range<usize>,
    parity: Range<usize>,
}

/// One member's answer, with each read's place in it.
pub(in crate::pool) struct Reply {
    pub member: Arc<Member>,
    pub pages: Pages,
    parts: Vec<Part>,
    downloaded_bytes: usize,
}

impl Reply {
    pub fn part(&self, read: usize) -> ColumnRef<'_> {
        let Part { data, parity, .. } = self.parts[read].clone();
        ColumnRef {
            data: &self.pages.data[data],
            parity: &self.pages.parity[parity],
        }
    }

    /// The damaged cells of one read, limited to those that it asked for. If the backend names only
    /// other cells, the whole read counts as damaged.
    pub fn damage(&self, read: usize) -> CellMask {
        let (damaged, asked) = (&self.pages.damaged, self.parts[read].asked);
        let place = damaged.binary_search_by_key(&(read as u32), |(index, _)| *index);
        match place.map_or(CellMask::NONE, |place| damaged[place].1.into()) {
            named if named.is_empty() || !(named & asked).is_empty() => named & asked,
            _ => asked,
        }
    }

    pub fn downloaded_bytes(&self) -> u64 {
        self.downloaded_bytes as u64
    }
}

/// A request for a `Reply`.
pub(in crate::pool) struct PendingRead {
    member: Arc<Member>,
    /// The answer, and how many of its bytes came from the member.
    ticket: Ticket<(Pages, usize)>,
    parts: Vec<Part>,
}

/// Passes on `pages` if they hold these many bytes of data and of parity.
pub(super) fn check_answer(pages: Pages, lengths: (usize, usize)) -> Answer<Pages> {
    let sound = (pages.data.len(), pages.parity.len()) == lengths
        && pages.damaged.is_sorted_by_key(|(index, _)| *index);
    let invalid = || BackendError::Invalid("it answered a read wrongly".to_owned());
    sound.then_some(pages).ok_or_else(invalid)
}

impl Reader {
    pub fn start_read(
        &self,
        member: Arc<Member>,
        at: TxnId,
        fetch: Fetch,
        reads: Vec<Read>,
    ) -> PendingRead {
        let divisor = if let Fetch::Shares(_) = fetch { 2 } else { 1 };
        self.submit(member, (at, reads), divisor, move |backend, at, reads| {
            let pages = match fetch {
                Fetch::Pages => backend.read(at, reads),
                Fetch::Shares(lost) => backend.repair_shares(at, lost, reads),
            }?;
            let bytes = pages.data.len() + pages.parity.len();
            Ok((pages, bytes))
        })
    }

    /// Like `start_read` of pages, for a caller that has the likely contents of some of them.
    pub(super) fn start_guessing(
        &self,
        member: Arc<Member>,
        at: TxnId,
        (reads, known): (Vec<Read>, Vec<GuessedPages>),
    ) -> PendingRead {
        self.submit(member, (at, reads), 1, move |backend, at, reads| {
            read_unless_known(backend, at, reads, &known)
        })
    }

    /// Queues `call`, whose answer has one `divisor`th of the cells that the reads name.
    fn submit(
        &self,
        member: Arc<Member>,
        (at, reads): (TxnId, Vec<Read>),
        divisor: usize,
        call: impl FnOnce(&dyn Backend, TxnId, &[Read]) -> Answer<(Pages, usize)> + Send + 'static,
    ) -> PendingRead {
        let (mut data_end, mut parity_end) = (0, 0);
        let part = |read: &Read| {
            let (data, parity) = (data_end, parity_end);
            data_end += read.data.count_ones() as usize * PAGE_BYTES / divisor;
            parity_end +=
                read.parity.count_ones() as usize * self.geometry.page_parity_bytes() / divisor;
            Part {
                stripe: read.stripe.id,
                asked: CellMask {
                    data: PageMask(read.data),
                    parity: PageMask(read.parity),
                },
                data: data..data_end,
                parity: parity..parity_end,
            }
        };
        let parts = reads.iter().map(part).collect();
        let at = member.reads_until.get().map_or(at, |held| at.min(*held));
        let timed = member.clone();
        let ticket = member.link.submit(Lane::Read, move |backend| {
            let (pages, bytes) = timed.timing(|| call(backend, at, &reads))?;
            Ok((check_answer(pages, (data_end, parity_end))?, bytes))
        });
        PendingRead {
            member,
            ticket,
            parts,
        }
    }

    /// The answer, unless the member failed.
    pub fn receive(&self, pending: PendingRead) -> Option<Reply> {
        let (member, parts) = (pending.member, pending.parts);
        let (pages, downloaded_bytes) = self.members.wait(&member, pending.ticket)?;
        member.count_read(downloaded_bytes);
        if member.is_current() {
            let damaged = (pages.damaged.iter()).filter_map(|(read, _)| parts.get(*read as usize));
            self.damage.count(&member, damaged.map(|part| part.stripe));
        }
        Some(Reply {
            member,
            pages,
            parts,
            downloaded_bytes,
        })
    }
}
