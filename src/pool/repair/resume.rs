//! Ending an outage, once k backends that hold every committed transaction can be opened again.
//!
//! This is a recovery whose verdict is known: the committed transactions stand, and any frame after
//! them is dropped, since it was never acknowledged and its transaction is still in memory. Every
//! backend is opened anew, so nothing is assumed of a request that was under way. One whose request
//! still hangs keeps its lock, and cannot be opened until that has ended.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use mubfs_backends::{
    Backend, BackendError, Chain, Contents, Epoch, LabelId, PoolId, Seat, Site, TxnId,
};
use parking_lot::Mutex;

use super::Parts;
use crate::background::Backoff;
use crate::pool::error::Result;
use crate::pool::members::{Lane, Member, Opened, agreement, count_columns, open_site};
use crate::text::printable;

/// Once k are back, silent ones get this long to follow, or half of what is left of the wait.
/// Going on without one makes it catch up.
const STRAGGLERS: Duration = Duration::from_secs(5);
const STRAGGLER_PAUSE: Duration = Duration::from_millis(250);
/// Opening a backend reads its log. The pause between tries that do so doubles up to the first of
/// these while callers wait, and else up to the second.
const LONGEST_PAUSE_WHILE_WAITING: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A try after this long without one is not counted as another in a row.
const RETRY_MEMORY: Duration = Duration::from_secs(120);

pub(super) struct Resumption {
    id: PoolId,
    parts: Arc<Parts>,
    /// How long to leave the backends alone since they were last opened. Held through a try.
    retries: Mutex<Backoff>,
}

/// The end of the committed chain, and the backends found so far that hold it.
struct Search {
    epoch: Epoch,
    head: TxnId,
    found: BTreeMap<LabelId, Arc<Member>>,
    /// The members that still serve reads, and so need not be looked for yet.
    in_use: Vec<Arc<Member>>,
}

impl Search {
    fn members(&self) -> Vec<Arc<Member>> {
        let all = self.found.values().chain(&self.in_use);
        all.cloned().collect()
    }

    fn lacks(&self, seat: &Seat) -> bool {
        seat.member && self.members().iter().all(|m| m.label != seat.label)
    }
}

impl Resumption {
    pub fn new(id: PoolId, parts: Arc<Parts>) -> Resumption {
        Resumption {
            id,
            parts,
            retries: Mutex::new(Backoff::between(STRAGGLER_PAUSE, LONGEST_PAUSE)),
        }
    }

    /// Ends the outage, if there is one and enough backends are back.
    pub fn try_to_resume(&self) -> Result<()> {
        let (members, mut retries) = (&self.parts.members, self.retries.lock());
        let now = members.runner.now();
        if retries.has_rested(now, RETRY_MEMORY) {
            retries.reset();
        }
        let is_hurried =
            members.is_waiting() && retries.has_rested(now, LONGEST_PAUSE_WHILE_WAITING);
        let is_early = !retries.is_over(now) && !is_hurried;
        if !members.has_outage() || is_early || !members.runner.has_clock() {
            return Ok(());
        }
        let mut search = self.begin_search();
        let candidates = self.look(&search);
        let columns = (candidates.iter().map(|(seat, _)| seat.column))
            .chain(search.in_use.iter().map(|member| member.column));
        if candidates.is_empty() || count_columns(columns) < members.needed() {
            return Ok(());
        }
        let outcome = self.resume(&mut search, candidates);
        retries.fail(members.runner.now());
        outcome
    }

    fn begin_search(&self) -> Search {
        // Once the chain's lock has been released in an outage, nothing more is committed.
        let (members, chain) = (&self.parts.members, self.parts.writer.lock_chain());
        let search = Search {
            epoch: chain.epoch(),
            head: chain.head(),
            found: BTreeMap::new(),
            in_use: members.check().map_or(Vec::new(), |()| members.live()),
        };
        assert_eq!(search.head, members.committed(), "a frame is under way");
        for seat in search.epoch.seats().iter().filter(|seat| !seat.member) {
            members.stop_expecting(seat.label, None);
        }
        search
    }

    fn resume(&self, search: &mut Search, candidates: Vec<(Seat, Arc<dyn Site>)>) -> Result<()> {
        let members = &self.parts.members;
        self.open(search, candidates)?;
        if !members.has_quorum(&search.members()) {
            return Ok(());
        }
        members.let_go();
        search.in_use.clear();
        let half_left = members.waiting_time().map_or(STRAGGLERS, |left| left / 2);
        let until = members.runner.now() + STRAGGLERS.min(half_left);
        loop {
            self.open(search, self.look(search))?;
            let is_awaited = |seat: &Seat| search.lacks(seat) && members.is_expected(seat.label);
            let is_complete = !search.epoch.seats().iter().any(is_awaited);
            if is_complete || members.runner.now() >= until {
                break;
            }
            members.runner.sleep(STRAGGLER_PAUSE);
        }
        let returned = self.activate(search);
        if !members.has_quorum(&returned) {
            return Ok(());
        }
        members.set_returning(&returned);
        let outcome = self.go_on_with(returned);
        members.set_returning(&[]);
        outcome
    }

    /// The sites that hold members which the search lacks. Nothing is locked.
    fn look(&self, search: &Search) -> Vec<(Seat, Arc<dyn Site>)> {
        let (members, have) = (&self.parts.members, search.members());
        let mut sites = members.sites();
        sites.retain(|site| have.iter().all(|member| member.site.name() != site.name()));
        let lacking = || search.epoch.seats().iter().filter(|s| search.lacks(s));
        let (mut candidates, mut emptied) = (Vec::<(Seat, _)>::new(), Vec::new());
        for (site, found) in sites.iter().zip(members.visit(&sites, |s| s.inspect())) {
            let Ok(found) = found else { continue };
            let seat = lacking().find(|seat| {
                matches!(found.contents, Contents::Labelled(label)
                    if label.pool == self.id && label.id == seat.label)
            });
            match seat {
                Some(seat) if candidates.iter().any(|(own, _)| own.label == seat.label) => {}
                Some(seat) => candidates.push((seat.clone(), site.clone())),
                None => emptied.extend(lacking().filter(|s| s.path == site.name().as_bytes())),
            }
        }
        // Disks may come back under each other's names.
        emptied.retain(|seat| candidates.iter().all(|(own, _)| own.label != seat.label));
        for seat in emptied {
            members.stop_expecting(seat.label, Some(&BackendError::Missing));
        }
        candidates
    }

    /// Adds those of `candidates` to the search that hold every committed transaction.
    fn open(&self, search: &mut Search, candidates: Vec<(Seat, Arc<dyn Site>)>) -> Result<()> {
        let members = &self.parts.members;
        members.check_not_failed()?;
        let (seats, sites): (Vec<_>, Vec<_>) = candidates.into_iter().unzip();
        for (seat, answer) in seats.iter().zip(members.visit(&sites, open_site)) {
            let opened = match answer.and_then(Opened::with_whole_log) {
                Ok(opened) if opened.summary.label.id == seat.label => opened,
                Ok(_) | Err(BackendError::Busy | BackendError::Unreachable(_)) => continue,
                Err(error) => {
                    members.stop_expecting(seat.label, Some(&error));
                    continue;
                }
            };
            let (epoch, head) = (&search.epoch, search.head);
            let held = agreement(&opened.summary, Chain { epoch, head });
            if held.is_none() || opened.summary.mark > head {
                let name = printable(opened.site.name());
                members.fail(format!("another process has written to {name} meanwhile"));
                return members.check_not_failed();
            }
            if held == Some(head) {
                (search.found).insert(seat.label, Member::holding_all(opened, &members.runner));
            } else {
                let error = BackendError::Damaged("its log".to_owned());
                members.stop_expecting(seat.label, Some(&error));
            }
        }
        Ok(())
    }

    /// Drops the frames that were not committed. Returns the members that are ready.
    fn activate(&self, search: &Search) -> Vec<Arc<Member>> {
        let (members, found, head) = (&self.parts.members, search.members(), search.head);
        if !members.is_writable() || !members.has_quorum(&found) || members.has_failed() {
            return found;
        }
        let activate = move |backend: &dyn Backend| backend.activate(head);
        let (answers, mut ready) = (members.ask(&found, Lane::Write, |_| activate), Vec::new());
        for (member, answer) in found.into_iter().zip(answers) {
            match answer {
                Ok(()) => ready.push(member),
                Err(BackendError::Unreachable(_)) => {}
                Err(error) => members.stop_expecting(member.label, Some(&error)),
            }
        }
        ready
    }

    fn go_on_with(&self, returned: Vec<Arc<Member>>) -> Result<()> {
        let Parts {
            members,
            allocator,
            damage,
            reader,
            writer,
            ..
        } = &*self.parts;
        let mut chain = writer.lock_chain();
        members.check_not_failed()?;
        // No read, repair or provisioning may begin among the old members and end among the new.
        reader.publish(chain.head(), || {
            allocator.changing_members(|| members.resume_with(returned.clone()))
        });
        if members.is_writable() {
            chain.change_epoch()?;
            drop(chain);
            allocator.release_unused(&members.live());
            (returned.iter()).for_each(|member| damage.suspects().mark_unsaved(member.label));
            damage.reconsider();
        }
        log::warn!("the pool has resumed, with {} backends", returned.len());
        Ok(())
    }
}
