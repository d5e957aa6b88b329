//! The directory backend's I/O traits, on a drive of the simulated machine.

use std::hash::Hash;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use kit::PAGE;
use mubfs_backends::DiskSpace;
use mubfs_backends::disk::{Advice, Directory, Disk, File};
use parking_lot::MutexGuard;

use crate::file::{Fate, Flush, SECTOR_BYTES, SimulatedFile};
use crate::machine::{Call, Lie, Machine, Phase, Presence, Shared, input_output_error, kind_of};
use crate::volume::Inode;

/// The file name that traps and counts use for calls on the directory itself.
const DIRECTORY: &str = "directory";

#[derive(Clone)]
pub struct SimulatedDisk {
    pub machine: Shared,
    pub drive: usize,
    /// What its files' names start with: nothing, or a subdirectory's name and a slash.
    pub within: String,
}

#[derive(Clone)]
struct Handle {
    disk: SimulatedDisk,
    life: u64,
}

struct OpenDirectory {
    handle: Handle,
    holds_lock: AtomicBool,
}

struct OpenFile {
    handle: Handle,
    name: String,
    inode: Inode,
}

impl Disk for SimulatedDisk {
    fn directory(&self) -> io::Result<Arc<dyn Directory>> {
        let drive = &self.machine.lock().drives[self.drive];
        let exists = self.within.is_empty() || drive.volume.find(&self.within).is_some();
        if drive.presence != Presence::Present || !exists {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(Arc::new(OpenDirectory {
            handle: Handle {
                disk: self.clone(),
                life: drive.life,
            },
            holds_lock: AtomicBool::new(false),
        }))
    }

    fn make_directory(&self) -> io::Result<()> {
        if self.within.is_empty() || self.directory().is_ok() {
            return self.directory().map(drop);
        }
        let within = String::new();
        let parent = SimulatedDisk {
            within,
            ..self.clone()
        }
        .directory()?;
        parent.create(&self.within).and_then(|_| parent.sync())
    }

    fn subdirectory(&self, name: &str) -> io::Result<Arc<dyn Disk>> {
        let within = format!("{name}/");
        Ok(Arc::new(SimulatedDisk {
            within,
            ..self.clone()
        }))
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let drive = &self.machine.lock().drives[self.drive];
        Ok(DiskSpace {
            device: self.drive as u128,
            total_bytes: drive.total_pages * PAGE,
            free_bytes: drive.free_pages() * PAGE,
        })
    }
}

impl Handle {
    /// The machine, the drive's number, and whether the call is to fail once it has had some effect.
    fn begin(&self, call: Call, name: &str) -> io::Result<(MutexGuard<'_, Machine>, usize, bool)> {
        let (mut machine, drive) = (self.disk.machine.lock(), self.disk.drive);
        machine.admit(drive, self.life, call, name)?;
        let fails = machine.fails(drive, call);
        Ok((machine, drive, fails))
    }

    /// For a call that has no effect if it fails.
    fn enter(&self, call: Call, name: &str) -> io::Result<(MutexGuard<'_, Machine>, usize)> {
        let (machine, drive, fails) = self.begin(call, name)?;
        outcome(fails).map(|()| (machine, drive))
    }

    fn path(&self, name: &str) -> String {
        format!("{}{name}", self.disk.within)
    }

    fn file(&self, name: &str, inode: Inode) -> Arc<dyn File> {
        Arc::new(OpenFile {
            handle: self.clone(),
            name: self.path(name),
            inode,
        })
    }
}

fn outcome(fails: bool) -> io::Result<()> {
    (!fails).then_some(()).ok_or_else(input_output_error)
}

impl Directory for OpenDirectory {
    fn lock(&self) -> io::Result<()> {
        let (mut machine, drive) = self.handle.enter(Call::Read, DIRECTORY)?;
        if !(machine.drives[drive].locked).insert(self.handle.path("")) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        self.holds_lock.store(true, Ordering::Relaxed);
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let (machine, drive) = self.handle.enter(Call::Read, DIRECTORY)?;
        Ok(machine.drives[drive]
            .volume
            .entries(&self.handle.disk.within))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let (machine, drive) = self.handle.enter(Call::Read, name)?;
        let inode = machine.drives[drive].volume.find(&self.handle.path(name));
        Ok((self.handle).file(name, inode.ok_or(io::ErrorKind::NotFound)?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let (mut machine, drive) = self.handle.enter(Call::Arrange, name)?;
        let volume = &mut machine.drives[drive].volume;
        let (within, path) = (self.handle.path(""), self.handle.path(name));
        if !within.is_empty() && volume.find(&within).is_none() {
            return Err(io::ErrorKind::NotFound.into());
        }
        match volume.find(&path) {
            Some(_) => Err(io::ErrorKind::AlreadyExists.into()),
            None => Ok(self.handle.file(name, volume.create(&path))),
        }
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let (mut machine, drive) = self.handle.enter(Call::Arrange, name)?;
        let (drive, path) = (&mut machine.drives[drive], self.handle.path(name));
        drive.volume.find(&path).ok_or(io::ErrorKind::NotFound)?;
        drive.volume.link(&path, None);
        drive.bad_sector.take_if(|(own, _)| *own == path);
        Ok(())
    }

    fn remove_directory(&self, name: &str) -> io::Result<()> {
        let (within, disk) = (format!("{name}/"), &self.handle.disk);
        let is_empty = (disk.machine.lock().drives[disk.drive]
            .volume
            .entries(&within))
        .is_empty();
        match is_empty {
            true => self.remove(&within),
            false => Err(io::ErrorKind::DirectoryNotEmpty.into()),
        }
    }

    fn sync(&self) -> io::Result<()> {
        let (mut machine, drive) = self.handle.enter(Call::Sync, DIRECTORY)?;
        let Machine { drives, rng, .. } = &mut *machine;
        drives[drive]
            .volume
            .sync_names(&self.handle.disk.within, rng);
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (mut machine, drive) = self.handle.enter(Call::Arrange, to)?;
        let volume = &mut machine.drives[drive].volume;
        let [from, path] = [from, to].map(|name| self.handle.path(name));
        volume.link(
            &path,
            Some(volume.find(&from).ok_or(io::ErrorKind::NotFound)?),
        );
        volume.link(&from, None);
        machine.count(format!("{} replaced by a copy", kind_of(to)));
        Ok(())
    }
}

impl Drop for OpenDirectory {
    fn drop(&mut self) {
        let drive = &mut self.handle.disk.machine.lock().drives[self.handle.disk.drive];
        if *self.holds_lock.get_mut() && drive.life == self.handle.life {
            drive.locked.remove(&self.handle.disk.within);
        }
    }
}

impl OpenFile {
    fn look<T>(&self, question: impl FnOnce(&SimulatedFile) -> T) -> Option<T> {
        let drive = &self.handle.disk.machine.lock().drives[self.handle.disk.drive];
        (drive.life == self.handle.life).then(|| question(&drive.volume.files[self.inode]))
    }

    fn enter_fallocate(&self) -> io::Result<(MutexGuard<'_, Machine>, usize)> {
        let (mut machine, drive) = self.handle.enter(Call::Arrange, &self.name)?;
        if machine.drives[drive].lacks_fallocate {
            machine.count("fallocate unsupported");
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok((machine, drive))
    }

    /// Runs `fill` on as much of `range` as the drive has room for.
    fn within_space(
        &self,
        (machine, drive): (&mut Machine, usize),
        range: Range<u64>,
        fill: impl FnOnce(&mut SimulatedFile, Range<u64>),
    ) -> io::Result<()> {
        let free_pages = machine.drives[drive].free_pages();
        let file = &mut machine.drives[drive].volume.files[self.inode];
        let fitting = file.fitting(range.clone(), free_pages);
        fill(file, fitting.clone());
        if fitting == range {
            return Ok(());
        }
        machine.count("disk full");
        log::debug!("  pages in use: {:?}", machine.drives[drive].volume.sizes());
        Err(io::ErrorKind::StorageFull.into())
    }

    /// How a write reaches the disk, if the drive is due to lie about it.
    fn lie(&self, machine: &mut Machine, drive: usize, bytes: &[u8]) -> Flush {
        let own = &mut machine.drives[drive];
        let Some((lie, _)) = own.lie.take_if(|(_, honest)| *honest == 0) else {
            own.lie.iter_mut().for_each(|(_, honest)| *honest -= 1);
            return Flush::Due;
        };
        let file = &mut own.volume.files[self.inode];
        if lie == Lie::Misdirected {
            let sectors = file.bytes.saturating_sub(bytes.len() as u64) / SECTOR_BYTES as u64;
            let offset = machine.rng.u64(..=sectors) * SECTOR_BYTES as u64;
            let grain = [PAGE, SECTOR_BYTES as u64][machine.rng.usize(..2)];
            file.write(offset - offset % grain, bytes, Flush::Due);
        }
        log::debug!("  drive {drive} lies about {}", self.name);
        machine.count(format!("{lie:?} write"));
        Flush::Feigned
    }
}

impl File for OpenFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (mut machine, drive) = self.handle.enter(Call::Read, &self.name)?;
        outcome(machine.fails_read(drive, &self.name, offset..offset + buffer.len() as u64))?;
        machine.drives[drive].volume.files[self.inode].read(offset, buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut machine, drive, fails) = self.handle.begin(Call::Write, &self.name)?;
        (offset, crc_fast::crc64_nvme(bytes)).hash(&mut machine.history);
        let flush = self.lie(&mut machine, drive, bytes);
        let mut end = offset + bytes.len() as u64;
        let stopped = machine.stops_write(drive, &self.name, offset..end);
        end = stopped.unwrap_or(end);
        let torn = &machine.drives[drive].volume.files[self.inode].torn;
        let mends = torn
            .range(offset / PAGE..end.div_ceil(PAGE))
            .next()
            .is_some();
        if mends && machine.phase == Phase::Recovery {
            machine.count(format!("torn {} mended", kind_of(&self.name)));
        }
        if fails {
            end = offset.max(machine.rng.u64(offset..=end) / PAGE * PAGE);
        }
        self.within_space((&mut machine, drive), offset..end, |file, part| {
            file.write(offset, &bytes[..(part.end - offset) as usize], flush);
        })?;
        outcome(fails || stopped.is_some())
    }

    fn sync(&self) -> io::Result<()> {
        let (mut machine, drive, fails) = self.handle.begin(Call::Sync, &self.name)?;
        let Machine { drives, rng, .. } = &mut *machine;
        let fate = if fails { Fate::draw(rng) } else { Fate::Kept };
        drives[drive].volume.files[self.inode].sync(fate, rng);
        outcome(fails)
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        let (mut machine, drive) = self.enter_fallocate()?;
        self.within_space((&mut machine, drive), range, |file, part| {
            file.allocate(part);
        })
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        let (mut machine, drive) = self.enter_fallocate()?;
        machine.drives[drive].volume.files[self.inode].punch(range);
        Ok(())
    }

    fn length(&self) -> io::Result<u64> {
        self.look(|file| file.bytes).ok_or_else(input_output_error)
    }

    fn set_length(&self, bytes: u64) -> io::Result<()> {
        let (mut machine, drive) = self.handle.enter(Call::Arrange, &self.name)?;
        machine.drives[drive].volume.files[self.inode].set_length(bytes);
        Ok(())
    }

    fn is_allocated(&self, range: Range<u64>) -> bool {
        self.look(|file| file.is_allocated(range)) == Some(true)
    }

    fn copies_on_write(&self) -> bool {
        self.look(|file| file.copies_on_write) == Some(true)
    }

    fn is_linked(&self) -> bool {
        let drive = &self.handle.disk.machine.lock().drives[self.handle.disk.drive];
        (drive.presence, drive.life) == (Presence::Present, self.handle.life)
            && drive.volume.find(&self.name) == Some(self.inode)
    }

    fn punches_any_part(&self) -> bool {
        true
    }

    fn takes_direct_writes(&self) -> bool {
        self.handle.disk.drive.is_multiple_of(2)
    }

    fn write_direct(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let places = [offset, bytes.len() as u64, bytes.as_ptr().addr() as u64];
        assert_eq!(places.map(|own| own % PAGE), [0; 3]);
        self.handle.disk.machine.lock().count("direct write");
        self.write(offset, bytes)
    }

    fn advise(&self, advice: Advice) {
        if advice == Advice::Evict {
            self.evict_range(0..u64::MAX);
        }
    }

    fn evict_range(&self, range: Range<u64>) {
        let drive = &mut self.handle.disk.machine.lock().drives[self.handle.disk.drive];
        if drive.life == self.handle.life {
            drive.volume.files[self.inode].evict_range(range);
        }
    }
}
