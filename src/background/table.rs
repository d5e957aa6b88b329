//! The table of background work.
//!
//! A new job takes a variant, a row, and an arm in its owner's `step`: `pool/array/jobs.rs` or `fs/jobs.rs`.

use std::time::Duration;

use super::Backoff;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ArrayJob {
    /// Ends an outage, once enough backends are back.
    Resume,
    /// Probes the members, starts their folds and sweeps, saves the index's journal, and begins and ends a rest.
    Watch,
    /// Looks for lost backends that have returned.
    Returns,
    /// Introduces the members to each other, for forwarding.
    Peers,
    /// Heals, brings backends up to date, and returns unused space.
    Repair,
    /// Writes the index back, fills it after a loss, and derives its tags and notes.
    Index,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FilesystemJob {
    /// Notes and announces events.
    Events,
    /// Moves blocks to the new array.
    Reshape,
    /// Moves intact blocks out of stripes that are beyond repair.
    Evacuate,
    /// Goes on with a scrub that an earlier mount left unfinished.
    Scrub,
    /// Rebuilds a backend that stays lost on a spare.
    Spares,
    /// Counts the files under new quotas, and releases those under ended ones.
    Quotas,
}

/// What stopping a job does about the step that is under way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AtStop {
    Wait,
    /// The step may hang on a site that is not in use. It holds no lock on a backend that is, and
    /// finds the pool closed if it ever returns.
    Abandon,
}

#[derive(Clone, Copy)]
pub(crate) struct Row<Job> {
    pub(super) job: Job,
    pub(super) thread: &'static str,
    /// What a warning calls the job.
    pub(super) noun: &'static str,
    /// The pauses after steps that fail.
    pub(super) backoff: Backoff,
    pub(super) at_stop: AtStop,
    pub(super) pause_at_rest: Duration,
}

const fn row<Job>(
    job: Job,
    thread: &'static str,
    noun: &'static str,
    backoff: Backoff,
    at_stop: AtStop,
) -> Row<Job> {
    Row {
        job,
        thread,
        noun,
        backoff,
        at_stop,
        pause_at_rest: ASLEEP,
    }
}

impl<Job> Row<Job> {
    /// For the job that notices the end of a rest.
    const fn watching(mut self) -> Self {
        self.pause_at_rest = WATCHING;
        self
    }
}

/// At rest a job still takes a step this often, for what depends on the time alone.
const ASLEEP: Duration = Duration::from_secs(60);
/// The host does not announce that a disk has failed, so the disks are polled this often.
const WATCHING: Duration = Duration::from_secs(2);

/// For work on which the pool's redundancy depends, so that it is never put off for long.
const STEADY: Backoff = Backoff::between(Duration::from_secs(10), Duration::from_secs(10));
const DOUBLING: Backoff = Backoff::UP_TO_TEN_MINUTES;

#[rustfmt::skip]
pub(crate) const ARRAY_JOBS: [Row<ArrayJob>; 6] = [
    row(ArrayJob::Resume,  "resume",  "resuming the pool",         STEADY, AtStop::Abandon),
    row(ArrayJob::Watch,   "watch",   "probing the backends",      STEADY, AtStop::Wait).watching(),
    row(ArrayJob::Returns, "returns", "looking for lost backends", STEADY, AtStop::Abandon),
    row(ArrayJob::Peers,   "peers",   "linking the backends",      STEADY, AtStop::Wait),
    row(ArrayJob::Repair,  "repair",  "the repair of the pool",    STEADY, AtStop::Wait),
    row(ArrayJob::Index,   "index",   "the upkeep of the index",   STEADY, AtStop::Wait),
];

#[rustfmt::skip]
pub(crate) const FILESYSTEM_JOBS: [Row<FilesystemJob>; 6] = [
    row(FilesystemJob::Events,   "events",   "looking for events",              STEADY,   AtStop::Wait),
    row(FilesystemJob::Reshape,  "reshape",  "the reshape",                     DOUBLING, AtStop::Wait),
    row(FilesystemJob::Evacuate, "evacuate", "the move out of damaged stripes", DOUBLING, AtStop::Wait),
    row(FilesystemJob::Scrub,    "scrub",    "the interrupted scrub",           DOUBLING, AtStop::Wait),
    row(FilesystemJob::Spares,   "spares",   "the takeover by a spare",         DOUBLING, AtStop::Wait),
    row(FilesystemJob::Quotas,   "quotas",   "the count for a quota",           DOUBLING, AtStop::Wait),
];
