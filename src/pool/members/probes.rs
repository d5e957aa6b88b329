//! Asking members whether they are still there, how much space they have, and what damage they met.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use mubfs_backends::{Backend, BackendError, DiskSpace, GroupId, Health};

use super::Members;
use super::link::Lane;
use super::member::Member;
use super::runner::Answer;

/// How long `poll_probes` waits for each answer.
const POLL_PATIENCE: Duration = Duration::from_millis(25);
/// More than any backend has. It keeps a wrong answer from overflowing the sums of space.
const MAX_METADATA_BYTES: u64 = 1 << 52;

/// Groups in which a member has found damage by itself.
pub(in crate::pool) struct DamageReport {
    pub member: Arc<Member>,
    pub groups: Vec<Range<GroupId>>,
}

/// What each of `spaces` may count on, when those on one filesystem share it evenly.
pub(in crate::pool) fn divide_disks(spaces: &[DiskSpace]) -> Vec<DiskSpace> {
    let share = |space: &DiskSpace| {
        let sharers = spaces.iter().filter(|other| other.device == space.device);
        let count = sharers.count() as u64;
        DiskSpace {
            device: space.device,
            total_bytes: space.total_bytes / count,
            free_bytes: space.free_bytes / count,
        }
    };
    spaces.iter().map(share).collect()
}

impl Member {
    /// The call that probes it. Where others share its filesystem, that also asks how much its
    /// deferred parity takes, since they have to count that as free too.
    pub fn probe(&self) -> impl FnOnce(&dyn Backend) -> Answer<Health> + Send + use<> {
        let shares_disk = self.shares_disk.load(Ordering::Relaxed);
        let deferred_bytes = self.sweeping.deferred_bytes.clone();
        move |backend| {
            let health = backend.probe()?;
            if shares_disk {
                deferred_bytes.store(backend.deferred_bytes()?, Ordering::Relaxed);
            }
            Ok(health)
        }
    }
}

impl Members {
    pub fn note_probe(&self, member: &Arc<Member>, answer: Answer<Health>) {
        let Some(mut health) = self.accept(member, answer) else {
            return;
        };
        health.metadata_bytes = health.metadata_bytes.min(MAX_METADATA_BYTES);
        let mut groups = std::mem::take(&mut health.suspects);
        *member.health.lock() = health;
        if !groups.is_empty() {
            let end = member.blank_from();
            groups
                .iter_mut()
                .for_each(|range| range.end = range.end.min(end));
            let member = member.clone();
            self.reports.push(DamageReport { member, groups });
        }
    }

    /// The oldest report that nobody has taken.
    pub fn take_report(&self) -> Option<DamageReport> {
        self.reports.pop()
    }

    /// Probes every member now, and waits for the answers.
    pub fn probe_all(&self) {
        let members = self.live();
        self.unprobed_bytes.store(0, Ordering::Relaxed);
        self.probe_after(&members, Lane::Read, |_| |_| Ok(()));
    }

    /// Has each of `members` do its own `work`, and then probes it. A full disk is no fault here.
    pub fn probe_after<F>(&self, members: &[Arc<Member>], lane: Lane, work: impl Fn(&Member) -> F)
    where
        F: FnOnce(&dyn Backend) -> Answer<()> + Send + 'static,
    {
        let answers = self.ask(members, lane, |member| {
            let (work, probe) = (work(member), member.probe());
            move |backend| match work(backend) {
                Ok(()) | Err(BackendError::Full) => probe(backend),
                Err(error) => Err(error),
            }
        });
        (members.iter().zip(answers)).for_each(|(member, answer)| self.note_probe(member, answer));
    }

    /// Waits for the probe that is under way, if any, so that its answer cannot replace a later one.
    pub fn finish_probe(&self, member: &Arc<Member>) {
        let mut probing = member.probing.lock();
        if let Some(ticket) = probing.take() {
            self.note_probe(member, member.link.wait(ticket));
        }
    }

    /// Keeps a probe under way on every member, and takes the answers that have come.
    pub fn poll_probes(&self) {
        let members = self.live();
        for member in &members {
            let submit = || member.link.submit(Lane::Read, member.probe());
            member.probing.lock().get_or_insert_with(submit);
        }
        let mut probed_bytes = self.unprobed_bytes();
        for member in &members {
            let mut probing = member.probing.lock();
            match (probing.as_mut()).and_then(|ticket| member.link.poll(ticket, POLL_PATIENCE)) {
                Some(answer) => {
                    *probing = None;
                    self.note_probe(member, answer);
                }
                None => probed_bytes = 0,
            }
        }
        let rest = |bytes: u64| Some(bytes.saturating_sub(probed_bytes));
        let _ = (self.unprobed_bytes).fetch_update(Ordering::Relaxed, Ordering::Relaxed, rest);
    }

    /// Whether a probe, a fold or a sweep that was started in the background has yet to answer.
    pub fn has_calls_under_way(&self) -> bool {
        self.live().iter().any(|member| {
            let is_probing = member.probing.lock().is_some();
            let is_folding = member.folding.lock().is_some();
            // Only a full sweep counts. Otherwise every check starts a call that just asks whether anything is
            // due.
            let sweeps_all = member.sweeping.takes_all.load(Ordering::Relaxed);
            is_probing
                || is_folding
                || (sweeps_all && member.sweeping.state.lock().ticket.is_some())
        })
    }

    /// The metadata that was committed since the members' space was last measured.
    pub fn unprobed_bytes(&self) -> u64 {
        self.unprobed_bytes.load(Ordering::Relaxed)
    }

    pub fn add_unprobed_bytes(&self, bytes: u64) {
        self.unprobed_bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    /// The live members, each with its share of its disk.
    pub fn spaces(&self) -> Vec<(Arc<Member>, DiskSpace)> {
        let members = self.live();
        let probed: Vec<_> = members.iter().map(|m| m.health.lock().space).collect();
        // Each counts its own deferred parity as free, but not that of others on its filesystem.
        let mut spaces = probed.clone();
        for (place, space) in spaces.iter_mut().enumerate() {
            let others = (0..members.len()).filter(|other| *other != place);
            let others = Vec::from_iter(others.filter(|o| probed[*o].device == space.device));
            (members[place].shares_disk).store(!others.is_empty(), Ordering::Relaxed);
            let deferred = others
                .iter()
                .map(|other| members[*other].sweeping.deferred_bytes());
            space.free_bytes = deferred.fold(space.free_bytes, u64::saturating_add);
        }
        members.into_iter().zip(divide_disks(&spaces)).collect()
    }
}
