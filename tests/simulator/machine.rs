//! The simulated computer: its drives, the faults armed on them, and the moment it crashes.
//!
//! A crash makes all later I/O fail without effect, so the code above unwinds by itself.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use fastrand::Rng;
use kit::PAGE;
use mubfs::pool::SimulatedClock;
use mubfs_backends::EpochId;
use parking_lot::Mutex;

use crate::file::{Fate, SimulatedFile};
use crate::network::Links;
use crate::volume::{Volume, leaf};

pub type Shared = Arc<Mutex<Machine>>;
/// How often each kind of event happened.
pub type Coverage = BTreeMap<String, u64>;

/// What the backend that is doing I/O was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Other,
    Format,
    /// Activating a backend, which finishes its torn fold.
    Recovery,
    /// Appending a frame that a crash kept from a backend.
    Completion,
    Membership,
    Join,
    FreshWrite,
    Commit,
    Fold,
    /// A sweep that the pool asked for. Folds and the taking of space make their own.
    Sweep,
    Repair,
    Settle,
    Import,
    Space,
    Audit,
    /// Setting the flag of reshaping, and lending the log or taking it back.
    Flag,
    /// Removing an array.
    Erase,
}

/// Crashes the machine at a later change to a disk.
#[derive(Clone, Copy, Debug)]
pub struct Trap {
    /// Only changes in this phase count, if it is set.
    pub phase: Option<Phase>,
    /// Only changes to files whose names start with this count.
    pub prefix: &'static str,
    /// How many are let through first.
    pub changes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Call {
    Read,
    Write,
    Sync,
    /// Making or removing a name, or taking or returning space.
    Arrange,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Presence {
    #[default]
    Present,
    /// Its directory was renamed: what is open still works.
    Moved,
    /// Its cable was pulled.
    Unplugged,
}

/// A write that the disk acknowledges and does not make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    Lost,
    Misdirected,
}

/// How a drive is away for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    /// Every call waits. One that its caller gives up on still takes effect.
    Hang,
    /// The same, but reads go on.
    Freeze,
    /// Every call waits. If its caller gives up on one, the drive loses power.
    Reset,
    /// It is unplugged until `Machine::calm`.
    Vanish,
}

#[derive(Clone, Copy, Debug)]
pub struct Interruption {
    /// How many calls the drive takes first.
    pub after_calls: u32,
    pub absence: Absence,
    pub span: Duration,
}

#[derive(Default)]
pub struct Drive {
    pub volume: Volume,
    pub total_pages: u64,
    /// Whether its filesystem can neither set space aside nor punch holes.
    pub lacks_fallocate: bool,
    /// The space that other programs take.
    pub foreign_pages: u64,
    pub presence: Presence,
    /// Counts the drive's losses of power. A handle from before the last one no longer works.
    pub life: u64,
    /// The directories that are locked.
    pub locked: BTreeSet<String>,
    /// One in this many calls of this kind fails.
    pub flaky: Option<(Call, u32)>,
    /// One in this many reads fails, of the files whose names start with this. It harms nothing.
    pub read_errors: Option<(&'static str, u32)>,
    /// A byte of a file whose page fails every read and every partial write, until it is written whole.
    pub bad_sector: Option<(String, u64)>,
    /// The next lie, and the number of honest writes before it.
    pub lie: Option<(Lie, u32)>,
    /// After this many changes, the volume is copied to `frozen`.
    pub freeze_after: Option<u32>,
    pub frozen: Option<Volume>,
    /// How long each call takes.
    pub delay: Duration,
    pub interruption: Option<Interruption>,
    /// The pause under way, and the time at which it ends.
    pub paused: Option<(Absence, Duration)>,
    /// How many writes, syncs and other changing calls it has had.
    pub changes: u64,
}

impl Drive {
    pub fn has_bad_sector(&self, name: &str, range: Range<u64>) -> bool {
        let pages = range.start / PAGE..range.end.div_ceil(PAGE);
        (self.bad_sector.as_ref())
            .is_some_and(|(own, offset)| own == name && pages.contains(&(offset / PAGE)))
    }

    pub fn free_pages(&self) -> u64 {
        (self.total_pages).saturating_sub(self.foreign_pages + self.volume.used_pages())
    }
}

pub struct Machine {
    pub drives: Vec<Drive>,
    pub links: Links,
    pub rng: Rng,
    pub clock: SimulatedClock,
    pub phase: Phase,
    /// Whether the pool is being opened and has not yet started its epoch.
    pub recovering: bool,
    /// Every epoch that a frame was sent in.
    pub epochs: BTreeSet<EpochId>,
    /// What each column has handed over in reads and repair shares.
    pub served_bytes: BTreeMap<u8, u64>,
    /// Whether a report of damage also names cells that no column has, as a faulty server might.
    pub overstates_damage: bool,
    pub trap: Option<Trap>,
    pub crashed: bool,
    /// Interrupts a rebuild once it has begun.
    pub cancel_on_join: Arc<AtomicBool>,
    pub coverage: Coverage,
    /// A hash of all I/O.
    pub history: DefaultHasher,
}

/// `segment.00000003` is a `segment`.
pub fn kind_of(name: &str) -> &str {
    leaf(name).split('.').next().unwrap_or(name)
}

pub fn input_output_error() -> io::Error {
    rustix::io::Errno::IO.into()
}

impl Machine {
    pub fn new(seed: u64) -> Shared {
        Arc::new(Mutex::new(Machine {
            drives: Vec::new(),
            links: Links::default(),
            rng: Rng::with_seed(seed),
            clock: SimulatedClock::default(),
            phase: Phase::Other,
            recovering: false,
            epochs: BTreeSet::new(),
            served_bytes: BTreeMap::new(),
            overstates_damage: false,
            trap: None,
            crashed: false,
            cancel_on_join: Arc::default(),
            coverage: Coverage::new(),
            history: DefaultHasher::new(),
        }))
    }

    pub fn count(&mut self, event: impl Into<String>) {
        let event = event.into();
        log::info!("  {event}");
        *self.coverage.entry(event).or_default() += 1;
    }

    /// Lets a call through to a drive, unless the drive or the machine is gone.
    pub fn admit(&mut self, number: usize, life: u64, call: Call, name: &str) -> io::Result<()> {
        (number, call, name).hash(&mut self.history);
        let is_gone = |machine: &Machine| machine.crashed || machine.drives[number].life != life;
        if !is_gone(self) {
            self.take_time(number, call);
        }
        if is_gone(self) {
            return Err(input_output_error());
        }
        if call == Call::Read {
            return Ok(());
        }
        log::trace!("    {:?}: {call:?} {name} on drive {number}", self.phase);
        if self.springs_trap(name) {
            self.crashed = true;
            self.count(format!("crash in {:?}", self.phase));
            self.count(format!("crash at {}", kind_of(name)));
            return Err(input_output_error());
        }
        let drive = &mut self.drives[number];
        drive.changes += 1;
        if drive.freeze_after == Some(0) {
            drive.frozen = Some(drive.volume.clone());
        }
        drive.freeze_after = drive.freeze_after.and_then(|left| left.checked_sub(1));
        Ok(())
    }

    /// Lets the time pass that a call takes, in which the drive may pause or lose power.
    fn take_time(&mut self, number: usize, call: Call) {
        let (drive, now) = (&mut self.drives[number], self.clock.elapsed());
        let is_due = |armed: &mut Interruption| {
            let left = armed.after_calls.checked_sub(1);
            armed.after_calls = left.unwrap_or(0);
            left.is_none()
        };
        match drive.interruption.take_if(is_due) {
            Some(due) if due.absence == Absence::Vanish => {
                self.count(format!("drive vanished in {:?}", self.phase));
                return self.set_presence(number, Presence::Unplugged);
            }
            Some(due) => drive.paused = Some((due.absence, now + due.span)),
            None => {}
        }
        let waits = |(absence, end): &(_, _)| {
            now < *end && (*absence, call) != (Absence::Freeze, Call::Read)
        };
        let (paused, delay) = (drive.paused.filter(waits), drive.delay);
        if !delay.is_zero() {
            self.clock.pass(delay);
            *self.coverage.entry("slow call".to_owned()).or_default() += 1;
        }
        match paused.map(|(absence, end)| (absence, self.clock.pass(end - now))) {
            Some((_, true)) => self.count("pause outwaited"),
            Some((Absence::Reset, false)) => {
                self.count("drive reset");
                self.cut_power(number, None);
            }
            Some((_, false)) => self.count(format!("timeout in {:?}", self.phase)),
            None => {}
        }
    }

    fn springs_trap(&mut self, name: &str) -> bool {
        let applies = |trap: &&mut Trap| {
            trap.phase.is_none_or(|phase| phase == self.phase)
                && leaf(name).starts_with(trap.prefix)
        };
        let Some(trap) = self.trap.as_mut().filter(applies) else {
            return false;
        };
        let left = trap.changes.checked_sub(1);
        trap.changes = left.unwrap_or(0);
        self.trap.take_if(|_| left.is_none()).is_some()
    }

    /// Whether a flaky drive fails this call.
    pub fn fails(&mut self, number: usize, call: Call) -> bool {
        let flaky = self.drives[number].flaky.filter(|(kind, _)| *kind == call);
        let fails = flaky.is_some_and(|(_, odds)| self.rng.u32(..odds) == 0);
        if fails {
            self.count(format!("failed {call:?}"));
        }
        fails
    }

    /// Whether a read of a file's contents meets a passing error or a bad sector.
    pub fn fails_read(&mut self, number: usize, name: &str, range: Range<u64>) -> bool {
        let drive = &self.drives[number];
        let errors = (drive.read_errors).filter(|(prefix, _)| leaf(name).starts_with(prefix));
        if errors.is_some_and(|(_, odds)| self.rng.u32(..odds) == 0) {
            self.count(format!("passing read error in {:?}", self.phase));
            return true;
        }
        let is_bad = drive.has_bad_sector(name, range);
        if is_bad {
            self.count("bad sector read");
        }
        is_bad
    }

    /// How much of a write gets past a bad sector, if not all. One that covers the sector mends it.
    pub fn stops_write(&mut self, number: usize, name: &str, range: Range<u64>) -> Option<u64> {
        let drive = &mut self.drives[number];
        let is_touched = drive.has_bad_sector(name, range.clone());
        let (_, offset) = drive.bad_sector.as_ref().filter(|_| is_touched)?;
        let start = offset / PAGE * PAGE;
        // The host reads nothing beyond the end of a file.
        let file = drive.volume.find(name).map(|at| &drive.volume.files[at]);
        let end = (start + PAGE).min(file.map_or(0, |file| file.bytes));
        if range.start <= start && end <= range.end {
            drive.bad_sector = None;
            self.count("bad sector rewritten");
            return None;
        }
        self.count(format!("partial write refused in {:?}", self.phase));
        Some(start.max(range.start))
    }

    /// Takes one drive's power. With no `fate`, draws one.
    pub fn cut_power(&mut self, number: usize, fate: Option<Fate>) {
        let fate = fate.unwrap_or_else(|| Fate::draw(&mut self.rng));
        log::debug!("  drive {number}: unsynced changes are {fate:?}");
        let drive = &mut self.drives[number];
        (drive.life, drive.locked) = (drive.life + 1, BTreeSet::new());
        let torn = drive.volume.lose_power(fate, &mut self.rng);
        // Space whose freeing was undone may have gone to another file. No real host hands it out twice.
        drive.total_pages = drive.total_pages.max(drive.volume.used_pages());
        for name in torn {
            self.count(format!("torn {}", kind_of(&name)));
        }
    }

    pub fn set_presence(&mut self, number: usize, presence: Presence) {
        self.drives[number].presence = presence;
        if presence == Presence::Unplugged {
            self.cut_power(number, None);
        }
    }

    /// Ends a drive's passing troubles. The damage that they did stays.
    pub fn calm(&mut self, number: usize) {
        let drive = &mut self.drives[number];
        (drive.flaky, drive.lie, drive.foreign_pages) = (None, None, 0);
        (drive.read_errors, drive.bad_sector) = (None, None);
        drive.presence = Presence::Present;
        (drive.volume.files.iter_mut()).for_each(SimulatedFile::stop_feigning);
    }
}
