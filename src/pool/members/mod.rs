//! The backends in use, why the others are not, and the point at which the pool gives up.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use mubfs_backends::{Backend, BackendError, Column, Epoch, LabelId, Scan, Site, TxnId};
use parking_lot::{Mutex, RwLock};

use super::error::{Result, at};
use super::link::{Answer, Lane, Runner, Ticket};
use super::member::{Member, count_columns};
use super::{Access, BackendState, PoolError};
use crate::index::IndexError;
use crate::text::printable;

/// Why a backend is not in use.
#[derive(Clone)]
pub(super) struct Absence {
    pub state: BackendState,
    pub reason: String,
}

impl Absence {
    pub fn stale() -> Absence {
        Absence {
            state: BackendState::Stale,
            reason: "it has missed transactions".to_owned(),
        }
    }

    pub fn from_error(error: &BackendError) -> Absence {
        Absence {
            state: match error {
                BackendError::Missing => BackendState::Missing,
                _ => BackendState::Faulted,
            },
            reason: printable(error.to_string()),
        }
    }
}

/// What has gone wrong with one backend since the pool was opened.
#[derive(Clone, Default)]
pub(super) struct Trouble {
    pub absence: Option<Absence>,
    pub checksum_errors: u64,
    pub io_errors: u64,
    /// When it last failed, and how often in a row.
    pub last_fault: Option<(Instant, u32)>,
}

pub(super) struct Members {
    pub runner: Runner,
    pub access: Access,
    needed: usize,
    /// The last epoch started.
    pub epoch: RwLock<Epoch>,
    /// The last transaction that readers may see.
    committed: AtomicU64,
    live: RwLock<Vec<Arc<Member>>>,
    /// Stale backends that a pool which is not writable reads from.
    stale: RwLock<Vec<Arc<Member>>>,
    /// Where backends may be looked for.
    pub sites: Mutex<Vec<Arc<dyn Site>>>,
    /// The sites with a call under way.
    visited: Arc<Mutex<BTreeSet<OsString>>>,
    pub troubles: Mutex<BTreeMap<LabelId, Trouble>>,
    failure: OnceLock<String>,
    /// Why nothing more is written, though reads go on.
    halt: OnceLock<String>,
    pub rng: Mutex<fastrand::Rng>,
}

/// A fault after this long without one is not counted as another in a row.
const FAULT_MEMORY_SECONDS: u64 = 1800;

impl Members {
    pub fn new(
        (runner, rng): (Runner, fastrand::Rng),
        access: Access,
        needed: usize,
        (epoch, committed): (Epoch, TxnId),
        sites: &[Arc<dyn Site>],
    ) -> Members {
        Members {
            runner,
            access,
            needed,
            epoch: RwLock::new(epoch),
            committed: AtomicU64::new(committed.0),
            live: RwLock::default(),
            stale: RwLock::default(),
            sites: Mutex::new(sites.to_vec()),
            visited: Arc::default(),
            troubles: Mutex::default(),
            failure: OnceLock::new(),
            halt: OnceLock::new(),
            rng: Mutex::new(rng),
        }
    }

    pub fn committed(&self) -> TxnId {
        TxnId(self.committed.load(Ordering::Acquire))
    }

    pub fn set_committed(&self, txn: TxnId) {
        self.committed.store(txn.0, Ordering::Release);
    }

    /// A random number that is not zero.
    pub fn draw(&self) -> u64 {
        self.rng.lock().u64(1..)
    }

    pub fn live(&self) -> Vec<Arc<Member>> {
        self.live.read().clone()
    }

    pub fn find(&self, label: LabelId) -> Option<Arc<Member>> {
        let live = self.live.read();
        live.iter().find(|member| member.label == label).cloned()
    }

    /// The members that lack nothing.
    pub fn current(&self) -> Vec<Arc<Member>> {
        let live = self.live.read();
        live.iter().filter(|m| m.is_current()).cloned().collect()
    }

    /// All that can be read from, the current ones first.
    pub fn sources(&self) -> Vec<Arc<Member>> {
        let (mut sources, behind): (Vec<_>, Vec<_>) =
            self.live().into_iter().partition(|m| m.is_current());
        sources.extend(behind);
        sources.extend(self.stale.read().iter().filter(|m| m.is_live()).cloned());
        sources
    }

    pub fn add_stale(&self, member: Arc<Member>) {
        self.stale.write().push(member);
    }

    /// The member that reads of `column` go to.
    pub fn supplier(&self, column: Column) -> Option<Arc<Member>> {
        let live = self.live.read();
        let mut holders = live.iter().filter(|member| member.column == column);
        holders.find(|member| member.is_current()).cloned()
    }

    pub fn add(&self, member: Arc<Member>) {
        self.trouble(member.label, |trouble| trouble.absence = None);
        let mut live = self.live.write();
        let place = live.partition_point(|other| other.column <= member.column);
        live.insert(place, member);
    }

    /// Makes `site` one of the places where backends are looked for.
    pub fn add_site(&self, site: Arc<dyn Site>) {
        let mut sites = self.sites.lock();
        sites.retain(|other| other.name() != site.name());
        sites.push(site);
    }

    pub fn remove(&self, member: &Member) -> bool {
        (self.live.write()).retain(|other| !std::ptr::eq(&**other, member));
        member.retire()
    }

    pub fn trouble(&self, label: LabelId, change: impl FnOnce(&mut Trouble)) {
        change(self.troubles.lock().entry(label).or_default());
    }

    /// Counts reads that `member` answered with damage or with wrong bytes.
    pub fn count_damage(&self, member: &Member, reads: usize) {
        if reads > 0 {
            self.trouble(member.label, |trouble| {
                trouble.checksum_errors += reads as u64
            });
        }
    }

    pub fn note_absence(&self, label: LabelId, absence: Absence) {
        self.trouble(label, |trouble| trouble.absence = Some(absence));
    }

    pub fn note_fault(&self, label: LabelId, error: &BackendError) {
        self.trouble(label, |trouble| {
            trouble.absence = Some(Absence::from_error(error));
            trouble.io_errors += u64::from(*error != BackendError::Missing);
            let streak = (trouble.last_fault)
                .filter(|(when, _)| when.elapsed().as_secs() < FAULT_MEMORY_SECONDS)
                .map_or(0, |(_, streak)| {
                    streak + u32::from(*error != BackendError::Missing)
                });
            trouble.last_fault = Some((Instant::now(), streak));
        });
    }

    /// Stops using `member`. Its exclusion is made durable before the next acknowledgement.
    pub fn fault(&self, member: &Member, error: BackendError) {
        // Under one lock, so that nobody sees too few members in a pool that still takes writes.
        let mut live = self.live.write();
        live.retain(|other| !std::ptr::eq(&**other, member));
        let reason =
            (self.shortage(&live)).filter(|_| member.is_live() && self.access != Access::Salvage);
        // Members that are behind can still be read from. A write, however, would leave its stripe
        // on fewer than k backends that are known to have it.
        let can_read = count_columns(live.iter().map(|member| member.column)) >= self.needed;
        if reason.is_some() && can_read {
            self.halt();
        }
        let stops = !can_read && reason.is_some_and(|reason| self.failure.set(reason).is_ok());
        drop(live);
        if member.retire() {
            self.note_fault(member.label, &error);
            let error = at(&*member.site)(error);
            log::warn!("going on without backend {}, {error}", member.column);
        }
        if stops {
            self.finish_failing();
        }
    }

    fn halt(&self) {
        let reason = format!(
            "fewer than {} backends are up to date, so it only serves reads",
            self.needed
        );
        if self.access == Access::ReadWrite && self.halt.set(reason.clone()).is_ok() {
            log::error!("{}", PoolError::Failed(reason));
        }
    }

    /// Why `members` cannot carry the pool, unless they have k current columns.
    fn shortage(&self, members: &[Arc<Member>]) -> Option<String> {
        let current = members.iter().filter(|member| member.is_current());
        (count_columns(current.map(|member| member.column)) < self.needed)
            .then(|| format!("fewer than {} backends are left", self.needed))
    }

    /// Stops the pool unless `members` have k current columns.
    pub fn check_quorum(&self, members: &[Arc<Member>]) -> Result<()> {
        if let Some(reason) = self.shortage(members) {
            self.fail(reason);
        }
        self.check()
    }

    /// Stops the pool, and lets go of every request that has not begun.
    pub fn fail(&self, reason: String) {
        if self.failure.set(reason).is_ok() {
            self.finish_failing();
        }
    }

    /// For whoever has just set `failure`.
    fn finish_failing(&self) {
        log::error!("{}", PoolError::Failed(self.failure.wait().clone()));
        self.live().iter().for_each(|member| member.link.close());
    }

    /// Lets go of all backends, as the last step of closing the pool.
    pub fn close(&self) {
        let _ = self.failure.set("it was closed".to_owned());
        self.sources().iter().for_each(|member| member.link.close());
    }

    pub fn check(&self) -> Result<()> {
        (self.failure.get()).map_or(Ok(()), |reason| Err(PoolError::Failed(reason.clone())))
    }

    /// Like `check`, and also fails once the pool only serves reads.
    pub fn check_writes(&self) -> Result<()> {
        self.check()?;
        (self.halt.get()).map_or(Ok(()), |reason| Err(PoolError::Failed(reason.clone())))
    }

    /// Passes on a member's answer, and faults the member if it is an error.
    pub fn accept<T>(&self, member: &Member, answer: Answer<T>) -> Option<T> {
        match answer {
            Ok(value) => return Some(value),
            // Once the pool has stopped, the error is the pool's doing.
            Err(_) if self.failure.get().is_some() => {}
            Err(error) => self.fault(member, error),
        }
        None
    }

    pub fn wait<T>(&self, member: &Member, ticket: Ticket<T>) -> Option<T> {
        self.accept(member, member.link.wait(ticket))
    }

    /// Sends each of `members` its own request, and returns the answers in their order.
    pub fn ask<T, F>(
        &self,
        members: &[Arc<Member>],
        lane: Lane,
        mut request: impl FnMut(&Member) -> F,
    ) -> Vec<Answer<T>>
    where
        T: Send + 'static,
        F: FnOnce(&dyn Backend) -> Answer<T> + Send + 'static,
    {
        let mut order: Vec<_> = (0..members.len()).collect();
        if let Runner::Inline = self.runner {
            // Real backends finish in any order, and a simulated crash should see that.
            self.rng.lock().shuffle(&mut order);
        }
        let mut tickets: Vec<_> = (order.into_iter())
            .map(|index| {
                (
                    index,
                    members[index].link.submit(lane, request(&members[index])),
                )
            })
            .collect();
        tickets.sort_by_key(|(index, _)| *index);
        let wait = |(index, ticket): (usize, _)| members[index].link.wait(ticket);
        tickets.into_iter().map(wait).collect()
    }

    /// Like `ask`, but faults those that fail, and returns the others with their answers.
    pub fn require<T, F>(
        &self,
        members: &[Arc<Member>],
        lane: Lane,
        request: impl FnMut(&Member) -> F,
    ) -> Vec<(Arc<Member>, T)>
    where
        T: Send + 'static,
        F: FnOnce(&dyn Backend) -> Answer<T> + Send + 'static,
    {
        let answers = members.iter().zip(self.ask(members, lane, request));
        answers
            .filter_map(|(member, answer)| Some((member.clone(), self.accept(member, answer)?)))
            .collect()
    }

    /// Calls sites that are not in use, all at once. One that still hangs in an earlier call fails
    /// at once, so that it costs one thread and one timeout however often it is tried.
    pub fn visit<T: Send + 'static>(
        &self,
        sites: &[Arc<dyn Site>],
        call: fn(Arc<dyn Site>) -> Answer<T>,
    ) -> Vec<Answer<T>> {
        let visited = self.visited.clone();
        self.runner.run_all(sites.to_vec(), move |site| {
            let name = site.name().to_owned();
            if !visited.lock().insert(name.clone()) {
                return Err(BackendError::Unreachable("it still hangs".to_owned()));
            }
            let answer = call(site);
            visited.lock().remove(&name);
            answer
        })
    }

    /// The committed metadata from `from` on, from the first member whose copy is intact there.
    pub fn scan_metadata(&self, from: &[u8]) -> std::result::Result<Scan, IndexError> {
        let mut members = self.live();
        members.sort_by_key(|member| member.health.lock().needs_metadata);
        let mut causes = Vec::new();
        for member in members {
            let (at_txn, key) = (self.committed(), from.to_vec());
            let answer = member.call(Lane::Read, move |backend| {
                let scan = backend.scan_metadata(at_txn, &key)?;
                let advances = scan.next.as_ref().is_none_or(|next| *next > key);
                let invalid = || BackendError::Invalid("its metadata is out of order".to_owned());
                advances.then_some(scan).ok_or_else(invalid)
            });
            match answer {
                Ok(scan) => return Ok(scan),
                Err(error) => {
                    causes.push(at(&*member.site)(error.clone()).to_string());
                    if !matches!(error, BackendError::Damaged(_)) {
                        self.accept(&member, Err::<(), _>(error));
                    }
                }
            }
        }
        Err(IndexError::Source(causes.join("; ")))
    }
}
