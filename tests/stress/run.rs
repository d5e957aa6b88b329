//! The pool under stress: its rounds of events, and the proof at the end.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, RecvTimeoutError};

use fastrand::Rng;
use kit::{Process, Rig, TIMEOUT};
use rustix::process::Signal;

use crate::backends::{Backends, PARITY};
use crate::events::{Events, Kind};
use crate::filling;
use crate::index::Index;
use crate::snapshots::Snapshots;
use crate::tracked::Access;
use crate::workers::{Totals, Workers};
use crate::writer::{Style, Writer};

const STYLES: [Style; 6] = [
    Style::Ballast,
    Style::InPlace(Access::Buffered),
    Style::InPlace(Access::Direct),
    Style::Appending,
    Style::Small,
    Style::Archive,
];
/// Short enough to outlast with a pause, and long enough that a busy machine faults no disk.
const MOUNT_FLAGS: [&str; 2] = ["-o", "timeout=4"];

/// The fields drop in order, so the daemon ends before its disks go.
pub struct Run {
    pool: Rig,
    backends: Backends,
    index: Index,
    snapshots: Snapshots,
    writers: Arc<[Writer]>,
    totals: Arc<Totals>,
    rng: Rng,
}

impl Run {
    pub fn new(seed: u64) -> Run {
        let (mut pool, mut rng) = (Rig::blank(0).with_shim(), Rng::with_seed(seed).fork());
        let (backends, index) = (Backends::new(&mut pool), Index::new());
        pool.environment
            .push(("MUBFS_INDEX_DIR".into(), index.directory().into()));
        pool.offline("create", &[]).succeeds();
        pool.try_mount(&MOUNT_FLAGS).succeeds();
        let writer = |(number, style)| {
            Writer::new(&pool.path(format!("writer-{number}")), style, &mut rng).unwrap()
        };
        let writers = STYLES.into_iter().enumerate().map(writer).collect();
        let mut run = Run {
            pool,
            backends,
            index,
            snapshots: Snapshots::default(),
            writers,
            totals: Arc::default(),
            rng,
        };
        // Until then the daemon holds the index in memory, where no harm reaches it.
        run.unmount();
        run.index.remember();
        run.mount(&MOUNT_FLAGS);
        run
    }

    /// Runs the workers through events until one ends the mount. Then mounts again.
    pub fn round(&mut self, events: &mut Events) {
        let workers = Workers::start(&self.writers, &self.totals, &mut self.rng);
        if self.harm_until_an_ending(&workers, events) == Kind::Kill {
            events.note("Kill".to_owned());
            workers.stop_by(|| self.pool.kill());
            events.count(Kind::Kill);
        } else {
            events.note("Remount".to_owned());
            workers.stop();
            self.unmount();
            events.count(Kind::Remount);
        }
        if self.rng.bool() {
            self.index.remember();
        }
        let direct = ["no_async_dio", "async_dio"][usize::from(self.rng.bool())];
        self.mount(&[MOUNT_FLAGS, ["-o", direct]].concat());
    }

    fn harm_until_an_ending(&mut self, workers: &Workers, events: &mut Events) -> Kind {
        loop {
            workers.wait_for_syncs(self.rng.u64(10..100));
            if events.are_over() {
                return Kind::Remount;
            }
            let kind = events.deal();
            if self.is_full() {
                self.refill_or_relieve(workers, events);
            }
            let has_happened = match kind {
                Kind::Kill | Kind::Remount => return kind,
                Kind::SnapshotTake | Kind::SnapshotDelete | Kind::Reshape | Kind::Full => {
                    self.administer(kind, workers, events)
                }
                _ if kind.harms_index() => self.harm_index(kind, events),
                _ => self.harm_backend(kind, events),
            };
            if has_happened {
                events.count(kind);
            }
            // Caches hide much of this harm from the running daemon, and a kill discards the index.
            // It is the mount after a clean unmount that reads what is there.
            if kind.harms_index() && self.rng.u8(..3) > 0 {
                workers.wait_for_syncs(10);
                return Kind::Remount;
            }
        }
    }

    fn is_full(&self) -> bool {
        self.totals.is_full.load(SeqCst)
    }

    fn refill_or_relieve(&mut self, workers: &Workers, events: &mut Events) {
        if self.rng.u8(..5) > 0 {
            events.note("refilling".to_owned());
            return filling::fill(&self.writers[0], workers, &self.totals);
        }
        events.note("making room".to_owned());
        self.snapshots.delete_those_with_ballast(&self.pool);
        filling::relieve(&self.writers[0], &self.pool, &self.totals);
    }

    fn administer(&mut self, kind: Kind, workers: &Workers, events: &mut Events) -> bool {
        if kind == Kind::Reshape {
            self.mend(events);
        }
        events.note(format!("{kind:?}"));
        let (is_full, rng) = (self.is_full(), self.rng.fork());
        match kind {
            Kind::SnapshotTake => self.snapshots.take(&self.pool, &self.writers, is_full, rng),
            Kind::SnapshotDelete => self.snapshots.delete(&self.pool, rng),
            Kind::Reshape => self.backends.reshape(&mut self.pool, is_full),
            _ => {
                filling::fill(&self.writers[0], workers, &self.totals);
                true
            }
        }
    }

    fn mend(&mut self, events: &mut Events) {
        if !self.backends.are_whole() || self.backends.is_reshaping() {
            events.note("mending the backends".to_owned());
            self.backends.mend(&mut self.pool);
        }
    }

    fn harm_backend(&mut self, kind: Kind, events: &mut Events) -> bool {
        if self.rng.u8(..4) == 0 || !self.backends.can_take_more() {
            self.mend(events);
        }
        let (pool, rng) = (&mut self.pool, &mut self.rng);
        let index = self.backends.pick_unharmed(rng);
        events.note(format!("{kind:?} backend {index}"));
        match kind {
            Kind::Lose => self.backends.lose(pool, index),
            Kind::Away => self.backends.take_away(pool, index),
            Kind::Replace => self.backends.replace(pool, index),
            Kind::Pause => self.backends.pause(pool, index, rng),
            _ => return self.backends.rot(pool, index, rng),
        }
        true
    }

    /// A full disk stays full until the next harm to the index.
    fn harm_index(&mut self, kind: Kind, events: &mut Events) -> bool {
        events.note(format!("{kind:?}"));
        self.index.empty();
        let rng = self.rng.fork();
        match kind {
            Kind::IndexFlip => self.index.flip(rng),
            Kind::IndexCut => self.index.cut(rng),
            Kind::IndexRollBack => self.index.roll_back(rng),
            Kind::IndexDelete => self.index.delete(),
            _ => self.index.fill(),
        }
    }

    fn unmount(&self) {
        self.pool.unmount();
        self.writers.iter().for_each(Writer::note_synced);
    }

    /// Mounts and audits every file. Should that hang, the daemon is killed and the audit fails.
    fn mount(&self, flags: &[&str]) {
        self.pool.try_mount(flags).succeeds();
        let daemon = Process::new(self.pool.pid());
        let (done, is_done) = mpsc::channel::<()>();
        std::thread::spawn(move || {
            if is_done.recv_timeout(TIMEOUT) == Err(RecvTimeoutError::Timeout) {
                daemon.signal(Signal::KILL);
            }
        });
        self.writers.iter().for_each(Writer::audit);
        self.snapshots.audit(&self.pool);
        drop(done);
    }

    /// Shows that the pool is whole: a scrub finds nothing, and k backends hold every file.
    pub fn finish(mut self, events: &mut Events) {
        self.index.empty();
        self.mend(events);
        events.note("the last scrub".to_owned());
        self.pool.wait_for_state("healthy");
        self.pool.scrub_clean();
        self.unmount();
        self.index.delete();
        self.rng.shuffle(&mut self.pool.backends);
        self.pool
            .backends
            .truncate(self.pool.backends.len() - PARITY);
        events.note(format!("reading from {:?}", self.pool.backends));
        self.mount(&["-o", "ro"]);
        self.unmount();
        println!("{:?}", self.totals);
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.backends.forget_harm();
    }
}
