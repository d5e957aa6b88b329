//! Passes calls on to a real directory backend, and tells the machine which phase its I/O is in.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use mubfs_backends::forward::Forwarder;
use mubfs_backends::{
    ArrayId, Audit, Backend, BackendError, Behind, Checked, Column, ColumnBatch, Contents,
    DirectorySite, Epoch, Extension, Found, Frame, GroupId, GroupSpace, Guess, Health, Label,
    LogState, Pages, Patch, PoolId, Purpose, Read, Scan, Site, Start, Summary, Sweep, TxnId,
};

use crate::handles::SimulatedDisk;
use crate::machine::{Phase, Shared};
use crate::network::Host;

type Answer<T> = Result<T, BackendError>;

struct Spy<T> {
    machine: Shared,
    drive: usize,
    real: T,
    /// Set for a backend that can forward.
    host: Option<Arc<Host>>,
}

pub fn path(drive: usize) -> OsString {
    format!("/drive{drive}").into()
}

pub fn site(machine: &Shared, drive: usize) -> Arc<dyn Site> {
    let machine = machine.clone();
    let disk = SimulatedDisk {
        machine: machine.clone(),
        drive,
        within: String::new(),
    };
    let real: Arc<dyn Site> = Arc::new(DirectorySite::new(path(drive), Arc::new(disk)));
    Arc::new(Spy {
        machine,
        drive,
        real,
        host: None,
    })
}

impl<T> Spy<T> {
    fn during<R>(&self, phase: Phase, call: impl FnOnce(&T) -> Answer<R>) -> Answer<R> {
        self.machine.lock().phase = phase;
        let answer = call(&self.real);
        let mut machine = self.machine.lock();
        machine.phase = Phase::Other;
        if answer.is_ok() {
            *machine.coverage.entry(format!("{phase:?}")).or_default() += 1;
        }
        answer
    }

    fn watch(&self, real: Arc<dyn Backend>) -> Arc<dyn Backend> {
        let host = Host::new(&self.machine, self.drive, Arc::new(self.on(real.clone())));
        Arc::new(Spy {
            host,
            ..self.on(real)
        })
    }

    /// A spy on something else of the same drive.
    fn on<R>(&self, real: R) -> Spy<R> {
        let (machine, drive, host) = (self.machine.clone(), self.drive, None);
        Spy {
            machine,
            drive,
            real,
            host,
        }
    }
}

impl Site for Spy<Arc<dyn Site>> {
    fn name(&self) -> &OsStr {
        self.real.name()
    }

    fn inspect(&self) -> Answer<Found> {
        self.real.inspect()
    }

    fn open(&self) -> Answer<Arc<dyn Backend>> {
        Ok(self.watch(self.real.open()?))
    }

    fn progress(&self) -> u64 {
        self.real.progress()
    }

    fn format(&self, label: &Label, start: &Start) -> Answer<Arc<dyn Backend>> {
        Ok(self.watch(self.during(Phase::Format, |real| real.format(label, start))?))
    }

    fn arrays(&self) -> Answer<Vec<(u64, Contents)>> {
        self.real.arrays()
    }

    fn array(&self, id: ArrayId) -> Answer<Arc<dyn Site>> {
        Ok(Arc::new(self.on(self.real.array(id)?)))
    }

    fn is_spare_of(&self, pool: PoolId) -> Answer<bool> {
        self.real.is_spare_of(pool)
    }

    fn set_spare_of(&self, pool: PoolId, is_spare: bool) -> Answer<()> {
        self.during(Phase::Flag, |real| real.set_spare_of(pool, is_spare))
    }

    fn erase_array(&self, id: ArrayId) -> Answer<()> {
        self.during(Phase::Erase, |real| real.erase_array(id))
    }
}

impl Spy<Arc<dyn Backend>> {
    fn serve(&self, mut pages: Pages) -> Answer<Pages> {
        if self.machine.lock().overstates_damage {
            (pages.damaged.iter_mut()).for_each(|(_, damage)| damage.data |= 1 << 63);
        }
        let column = self.real.summary()?.label.column;
        let bytes = (pages.data.len() + pages.parity.len()) as u64;
        *self
            .machine
            .lock()
            .served_bytes
            .entry(column.0)
            .or_default() += bytes;
        Ok(pages)
    }
}

impl Backend for Spy<Arc<dyn Backend>> {
    fn summary(&self) -> Answer<Summary> {
        let summary = self.real.summary()?;
        let (column, epoch) = (summary.label.column, summary.epoch.id());
        let (head, mark, behind) = (summary.head, summary.mark, summary.behind);
        log::debug!("  column {column}: epoch {epoch}, head {head}, mark {mark}, {behind:?}");
        Ok(summary)
    }

    fn activate(&self, keep: TxnId) -> Answer<()> {
        if self.real.summary()?.head > keep {
            self.machine.lock().count("frame dropped");
        }
        self.during(Phase::Recovery, |real| real.activate(keep))
    }

    fn join(&self, epoch: &Epoch, txn: TxnId, since: TxnId) -> Answer<()> {
        (self.machine.lock().cancel_on_join).store(true, Ordering::Relaxed);
        self.during(Phase::Join, |real| real.join(epoch, txn, since))
    }

    fn append(&self, frame: &Frame) -> Answer<LogState> {
        let mut machine = self.machine.lock();
        // Recovery's own first frame starts an epoch that no backend has heard of.
        machine.recovering &= !machine.epochs.insert(frame.epoch);
        let phase = match (machine.recovering, &frame.starts) {
            (true, _) => Phase::Completion,
            (false, Some(_)) => Phase::Membership,
            (false, None) => Phase::Commit,
        };
        drop(machine);
        self.during(phase, |real| real.append(frame))
    }

    fn preview(&self, frame: &Frame) -> Answer<()> {
        self.machine.lock().count("frame previewed");
        self.real.preview(frame)
    }

    fn frame(&self, txn: TxnId) -> Answer<Frame> {
        self.machine.lock().count("frame read");
        self.real.frame(txn)
    }

    fn fold(&self, committed: TxnId) -> Answer<LogState> {
        self.during(Phase::Fold, |real| real.fold(committed))
    }

    fn deferred_bytes(&self) -> Answer<u64> {
        self.real.deferred_bytes()
    }

    fn supports_preallocation(&self) -> bool {
        self.real.supports_preallocation()
    }

    fn flag_preallocation(&self) -> Answer<()> {
        self.during(Phase::Space, |real| real.flag_preallocation())
    }

    fn flag_reshape(&self, lends_log: bool) -> Answer<()> {
        if lends_log {
            self.machine.lock().count("log lent");
        }
        self.during(Phase::Flag, |real| real.flag_reshape(lends_log))
    }

    fn supports_snapshots(&self) -> bool {
        self.real.supports_snapshots()
    }

    fn supports_extensions(&self) -> bool {
        self.real.supports_extensions()
    }

    fn flag_extension(&self, extension: Extension) -> Answer<()> {
        self.during(Phase::Flag, |real| real.flag_extension(extension))
    }

    fn flag_encryption(&self) -> Answer<()> {
        self.during(Phase::Flag, |real| real.flag_encryption())
    }

    fn flag_snapshots(&self) -> Answer<()> {
        self.during(Phase::Flag, |real| real.flag_snapshots())
    }

    fn sweep(&self, all: bool) -> Answer<Sweep> {
        let sweep = self.during(Phase::Sweep, |real| real.sweep(all))?;
        let event = format!("sweep {:?}", sweep.step);
        *self.machine.lock().coverage.entry(event).or_default() += 1;
        Ok(sweep)
    }

    fn progress(&self) -> u64 {
        self.real.progress() + self.host.as_ref().map_or(0, |host| host.progress())
    }

    fn read_progress(&self) -> u64 {
        self.real.read_progress()
    }

    fn read(&self, at: TxnId, reads: &[Read]) -> Answer<Pages> {
        self.serve(self.real.read(at, reads)?)
    }

    fn check_guesses(&self, at: TxnId, guesses: &[Guess]) -> Answer<Checked> {
        let Checked { omitted, pages } = self.real.check_guesses(at, guesses)?;
        if omitted.iter().any(|own| own.known != 0) {
            self.machine.lock().count("old page at hand");
        }
        if at > self.real.summary()?.head {
            self.machine.lock().count("fetched ahead");
        }
        self.serve(pages).map(|pages| Checked { omitted, pages })
    }

    fn forwarder(&self) -> Option<&dyn Forwarder> {
        self.host.as_deref().map(|host| host as _)
    }

    fn repair_shares(&self, at: TxnId, lost: Column, reads: &[Read]) -> Answer<Pages> {
        self.machine.lock().count("repair from shares");
        self.serve(self.real.repair_shares(at, lost, reads)?)
    }

    fn write_columns(&self, batch: &ColumnBatch) -> Answer<()> {
        let phase = match batch.purpose {
            Purpose::Fresh => Phase::FreshWrite,
            Purpose::Repair => Phase::Repair,
        };
        if phase == Phase::FreshWrite && !batch.sync {
            self.machine.lock().count("written ahead");
        }
        self.during(phase, |real| real.write_columns(batch))
    }

    fn settle(&self, behind: Option<Behind>) -> Answer<()> {
        self.during(Phase::Settle, |real| real.settle(behind))
    }

    fn provision(&self, groups: &[GroupSpace]) -> Answer<()> {
        if groups.iter().any(|wanted| !wanted.bears_data) {
            self.machine.lock().count("column without data");
        }
        self.during(Phase::Space, |real| real.provision(groups))
    }

    fn release(&self, groups: &[Range<GroupId>]) -> Answer<()> {
        self.during(Phase::Space, |real| real.release(groups))
    }

    fn scan_metadata(&self, at: TxnId, from: &[u8]) -> Answer<Scan> {
        self.machine.lock().count("metadata scanned");
        self.real.scan_metadata(at, from)
    }

    fn begin_import(&self) -> Answer<()> {
        self.during(Phase::Import, |real| real.begin_import())
    }

    fn import_metadata(&self, scan: &Scan) -> Answer<()> {
        self.during(Phase::Import, |real| real.import_metadata(scan))
    }

    fn probe(&self) -> Answer<Health> {
        self.real.probe()
    }

    fn audit(&self) -> Answer<Audit> {
        self.during(Phase::Audit, |real| real.audit())
    }

    fn erase(&self) -> Answer<()> {
        self.real.erase()
    }

    fn check_log(&self) -> Answer<()> {
        let count = |_: &_| self.machine.lock().count("log cut short by a read error");
        self.real.check_log().inspect_err(count)
    }

    fn patch(&self, stamp: TxnId, patches: &[Patch]) -> Answer<()> {
        self.during(Phase::Repair, |real| real.patch(stamp, patches))
    }

    fn remember_suspects(&self, groups: &[Range<GroupId>], reports: u64) -> Answer<()> {
        if !groups.is_empty() {
            self.machine.lock().count("suspects stored");
        }
        self.during(Phase::Settle, |real| {
            real.remember_suspects(groups, reports)
        })
    }
}
