//! The commits that no checkpoint has yet: keeping them in the journal, and finding them again at a mount.

use super::manifest::Manifest;
use super::source::{Commit, Position, Source};
use super::store::{Generation, Store};

/// What a commit costs in memory or in the journal beside its changes.
const COMMIT_OVERHEAD_BYTES: usize = 96;

/// How soon the journal has to reach its disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// The backends' logs have the commits too.
    Routine,
    /// The logs are about to drop them.
    Durable,
}

/// What a journal has been sent.
#[derive(Clone, Copy)]
struct Sent {
    generation: Generation,
    commits: usize,
    is_synced: bool,
}

pub(super) struct Backlog {
    /// The position that the first commit follows.
    base: Position,
    commits: Vec<Commit>,
    bytes: usize,
    /// The last transaction that the backends may show as committed.
    pub newest: Position,
    /// `None` if the journal has to be written anew.
    sent: Option<Sent>,
    is_quiet: bool,
}

fn cost(commit: &Commit) -> usize {
    commit.changes.as_bytes().len() + COMMIT_OVERHEAD_BYTES
}

impl Backlog {
    pub fn at(base: Position) -> Backlog {
        Backlog {
            base,
            commits: Vec::new(),
            bytes: 0,
            newest: base,
            sent: None,
            is_quiet: false,
        }
    }

    /// What lies between a checkpoint and the backends' head: the commits of its journal, and then those
    /// in the logs. `None` if some are in neither, or if the checkpoint is of another history.
    pub fn recover(
        manifest: &Manifest,
        mut commits: Vec<Commit>,
        source: &dyn Source,
    ) -> Option<Backlog> {
        let shared = (commits.iter()).rposition(|commit| source.has_passed(commit.position));
        commits.truncate(shared.map_or(0, |last| last + 1));
        // The backends forget old epochs. The journal may still lead from there to one that they remember.
        let journaled = commits.iter().map(|commit| commit.position);
        let mut led_to_head = shared.map(|_| manifest.base).into_iter().chain(journaled);
        if !led_to_head.any(|own| own == manifest.newest) && !source.has_passed(manifest.newest) {
            return None;
        }
        let mut backlog = Backlog::at(manifest.base);
        commits.into_iter().for_each(|own| backlog.push(own));
        let logged = source.commits_after(backlog.last().txn)?;
        logged.into_iter().for_each(|own| backlog.push(own));
        backlog.newest = source.head();
        Some(backlog)
    }

    pub fn base(&self) -> Position {
        self.base
    }

    pub fn last(&self) -> Position {
        self.position_after(self.commits.len())
    }

    fn position_after(&self, count: usize) -> Position {
        (self.commits[..count].last()).map_or(self.base, |commit| commit.position)
    }

    pub fn commits(&self) -> &[Commit] {
        &self.commits
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, commit: Commit) {
        self.bytes += cost(&commit);
        self.commits.push(commit);
        self.is_quiet = false;
    }

    /// Whether no commit has come since the last pause began.
    pub fn is_quiet(&self) -> bool {
        self.is_quiet
    }

    pub fn begin_pause(&mut self) {
        self.is_quiet = true;
    }

    /// Drops the first `count` commits, which a checkpoint now has.
    pub fn forget(&mut self, count: usize) {
        self.base = self.position_after(count);
        self.bytes -= self
            .commits
            .drain(..count)
            .map(|own| cost(&own))
            .sum::<usize>();
        self.sent = None;
    }

    /// Sends the journal what it lacks, without waiting. If its disk is behind, a later call does that.
    pub fn save(&mut self, store: &Store, urgency: Urgency) {
        let Some(generation) = store.generation() else {
            return;
        };
        let sent = self.sent.filter(|sent| sent.generation == generation);
        let (commits, syncs) = (self.commits.len(), urgency == Urgency::Durable);
        if sent.is_some_and(|sent| sent.commits == commits && (sent.is_synced || !syncs)) {
            return;
        }
        let first = sent.map_or(0, |sent| sent.commits);
        let (previous, unsent) = (self.position_after(first), self.commits[first..].to_vec());
        let is_taken = store.send_to_journal(generation, move |database| match sent {
            None => database.restart_journal(previous, &unsent),
            Some(_) => database.extend_journal(previous, &unsent, syncs),
        });
        if is_taken {
            self.sent = Some(Sent {
                generation,
                commits,
                is_synced: syncs || sent.is_none(),
            });
        }
    }
}
