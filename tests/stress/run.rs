//! The pool under stress: its rounds of events, and the proof at the end.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};

use fastrand::Rng;
use rustix::process::Signal;

use crate::backends::Backends;
use crate::common::{Process, TIMEOUT, TestPool};
use crate::disks::Disk;
use crate::events::{Events, Kind};
use crate::index::Index;
use crate::shim;
use crate::tracked::Access;
use crate::workers::{Totals, Workers};
use crate::writer::{Style, Writer};

const STYLES: [Style; 5] = [
    Style::InPlace(Access::Buffered),
    Style::InPlace(Access::Direct),
    Style::Appending,
    Style::Small,
    Style::Archive,
];
/// Short enough to outlast with a pause, and long enough that a busy machine faults no disk.
const MOUNT_FLAGS: [&str; 2] = ["-o", "timeout=4"];

/// The fields drop in order: pauses end before the daemon, and the daemon before its disks.
pub struct Run {
    backends: Backends,
    pool: TestPool,
    index: Index,
    _disk: Disk,
    writers: Arc<[Writer]>,
    totals: Arc<Totals>,
    rng: Rng,
}

impl Run {
    pub fn new(seed: u64) -> Run {
        // On so small a disk the logs wrap often.
        let (disk, index) = (Disk::tmpfs(6 * 256), Index::new());
        let (mut pool, mut rng) = (TestPool::blank(0), Rng::with_seed(seed).fork());
        pool.backends = Vec::from_iter((0..6).map(|index| disk.path.join(format!("b{index}"))));
        pool.environment = vec![("MUBFS_INDEX_DIR".into(), index.directory().into())];
        shim::install(&mut pool);
        pool.offline("create", &[]).succeeds();
        pool.try_mount(&MOUNT_FLAGS).succeeds();
        let writer = |(number, style)| {
            Writer::new(&pool.path(format!("writer-{number}")), style, &mut rng).unwrap()
        };
        let writers = STYLES.into_iter().enumerate().map(writer).collect();
        let mut run = Run {
            backends: Backends::default(),
            pool,
            index,
            _disk: disk,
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
        self.mount(&MOUNT_FLAGS);
    }

    fn harm_until_an_ending(&mut self, workers: &Workers, events: &mut Events) -> Kind {
        loop {
            workers.wait_for_syncs(self.rng.u64(10..100));
            if events.are_over() {
                return Kind::Remount;
            }
            let kind = events.deal();
            let has_happened = match kind {
                Kind::Kill | Kind::Remount => return kind,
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

    fn mend(&mut self, events: &mut Events) {
        if !self.backends.are_whole() {
            events.note("mending the backends".to_owned());
            self.backends.mend(&self.pool);
        }
    }

    fn harm_backend(&mut self, kind: Kind, events: &mut Events) -> bool {
        if self.rng.u8(..4) == 0 || !self.backends.can_take_more() {
            self.mend(events);
        }
        let (pool, rng) = (&mut self.pool, &mut self.rng);
        let index = self.backends.pick_unharmed(pool, rng);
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
        self.pool.backends.truncate(4);
        events.note(format!("reading from {:?}", self.pool.backends));
        self.mount(&["-o", "ro"]);
        self.unmount();
        println!("{:?}", self.totals);
    }
}
