//! The faults that befall one drive, and the budget that keeps them to r drives at a time.

use mubfs::fs::FsError;
use mubfs::pool::PoolError;

use crate::machine::{Call, Lie, Presence, kind_of};
use crate::run::{Outcome, Run};
use crate::spy;
use crate::volume::Backup;

impl Run {
    pub fn back_up(&mut self) -> Outcome {
        for drive in self.sound_drives() {
            let backup = self.rig.drive(drive).volume.back_up();
            self.backups.entry(drive).or_default().push(backup);
        }
        log::info!("back up");
        Ok(())
    }

    /// Harms a drive, or a harmed one again if r already are.
    pub fn inject(&mut self) -> Outcome {
        let drive = match self.harmed.len() < self.rig.layout.parity {
            true => self.rig.rng.choice(&self.rig.drives),
            false => self.rig.rng.choice(&self.harmed),
        };
        let drive = *drive.unwrap();
        log::info!("harm drive {drive}");
        self.harmed.insert(drive);
        let fault = self.rig.rng.u32(..21);
        match fault {
            0..=3 => self.take_away(drive),
            4..=6 => self.make_flaky(drive),
            7 => self.crowd(drive),
            8 => self.wipe(drive),
            9..=10 => self.delete_segment(drive),
            11..=12 => self.make_lie(drive),
            13 => self.put_back_directory(drive),
            15..=16 => self.damage_file(drive, "parity"),
            14 => self.spoil_any_sector(drive),
            _ => self.damage_file(drive, ""),
        }
        if fault > 10 {
            self.silently_harmed.insert(drive);
        }
        Ok(())
    }

    fn delete_segment(&mut self, drive: usize) {
        let names = self.rig.drive(drive).volume.names("segment");
        if let Some(name) = self.rig.rng.choice(names) {
            self.rig.count("segment deleted");
            self.rig.drive(drive).volume.put(&name, None, false);
        }
    }

    pub fn lose_all_that_may_be_lost(&mut self) {
        while self.harmed.len() < self.rig.layout.parity {
            let drive = self.rig.rng.choice(&self.rig.drives);
            self.harmed.extend(drive);
        }
        for drive in self.harmed.clone() {
            self.take_away(drive);
        }
        self.boot();
    }

    pub fn take_away(&mut self, drive: usize) {
        let presence = [Presence::Moved, Presence::Unplugged][self.rig.rng.usize(..2)];
        self.rig.count(format!("drive {presence:?}"));
        self.rig.machine().set_presence(drive, presence);
    }

    pub fn make_flaky(&mut self, drive: usize) {
        let calls = [Call::Read, Call::Write, Call::Sync, Call::Arrange];
        let flaky = (self.rig.rng.choice(calls)).zip(self.rig.rng.choice([1, 4, 16, 64]));
        log::info!("  flaky: {flaky:?}");
        self.rig.drive(drive).flaky = flaky;
    }

    fn make_lie(&mut self, drive: usize) {
        // Two lies could lose a page together with its checksum, which only a scrub notices.
        if self.liars.insert(drive) {
            let lie = self.rig.rng.choice([Lie::Lost, Lie::Misdirected]).unwrap();
            let honest_writes = self.rig.rng.u32(..20);
            self.rig.drive(drive).lie = Some((lie, honest_writes));
        }
    }

    /// Has other programs fill the drive, or nearly.
    pub fn crowd(&mut self, drive: usize) {
        let left_pages = self.rig.rng.u64(..8).saturating_sub(4);
        self.rig.count("drive filled by others");
        let mut drive = self.rig.drive(drive);
        drive.foreign_pages += drive.free_pages().saturating_sub(left_pages);
    }

    pub fn wipe(&mut self, drive: usize) {
        self.rig.count("directory emptied");
        self.rig.wipe(drive);
        self.wrecked.insert(drive);
        self.backups.remove(&drive);
        self.offline.remove(&drive);
    }

    fn draw_backup(&mut self, drive: usize) -> Option<Backup> {
        self.rig.rng.choice(self.backups.get(&drive)?).cloned()
    }

    pub fn put_back_directory(&mut self, drive: usize) {
        if let Some(backup) = self.draw_backup(drive) {
            let in_place = self.rig.rng.bool();
            log::info!("  in place: {in_place}");
            self.rig.count("directory put back");
            self.rig.drive(drive).volume.put_back(&backup, in_place);
            // It may be of an earlier array.
            self.wrecked.extend(self.reshapes.then_some(drive));
        }
    }

    /// Rots, cuts short, deletes or puts back one of the files whose names start with `prefix`.
    pub fn damage_file(&mut self, drive: usize, prefix: &str) {
        let backup = self.draw_backup(drive);
        let mut machine = self.rig.machine.lock();
        let (volume, rng) = (&mut machine.drives[drive].volume, &mut self.rig.rng);
        let Some(name) = rng.choice(volume.names(prefix)) else {
            return;
        };
        let older = backup.and_then(|mut backup| backup.remove(&name));
        let event = match rng.u32(..8) {
            0..=3 if older.is_some() => {
                volume.put(&name, older, rng.bool());
                "put back"
            }
            4 => {
                volume.put(&name, None, false);
                "deleted"
            }
            5 => {
                let file = volume.file(&name);
                *file = file.copy(rng.u64(..=file.bytes));
                "cut short"
            }
            _ => {
                volume.rot(&name, [1, 4, 64][rng.usize(..3)], rng);
                "rotted"
            }
        };
        log::info!("  {name}");
        machine.count(format!("{} {event}", kind_of(&name)));
        if kind_of(&name) == "superblock" {
            self.wrecked.insert(drive);
        }
    }

    /// Brings a drive back or ends its errors. It still counts as harmed.
    pub fn calm_one(&mut self) -> Outcome {
        if let Some(&drive) = self.rig.rng.choice(&self.harmed) {
            log::info!("calm drive {drive}");
            self.rig.machine().calm(drive);
            if self.one_in(2) {
                self.rig.drive(drive).volume.evict();
            }
            self.arm_trap_in_repair();
        }
        Ok(())
    }

    /// Passes over an error that names a harmed drive.
    pub fn excuse_harmed(&self, outcome: Result<(), PoolError>) -> Outcome {
        let is_harmed = |name: &str| self.harmed.iter().any(|drive| spy::path(*drive) == name);
        match outcome {
            Err(PoolError::Backend { name, .. }) if is_harmed(&name) => Ok(()),
            other => other.map_err(FsError::from),
        }
    }
}
