//! The situations that directed tests start from, and the checks they end with.

use std::ops::Range;

use kit::PAGE;
use mubfs::fs::{FileKind, InodeNumber};
use mubfs::pool::{Access, BackendState, PoolError, State};
use mubfs_backends::Summary;

use crate::file::{Fate, Flush};
use crate::machine::{Phase, Trap};
use crate::rig::{LARGE_PAGES, Layout, Rig};
use crate::volume::Backup;

/// The file that `Rig::filled` makes.
pub const FILE: InodeNumber = InodeNumber(2);
/// The segment that it starts in.
pub const SEGMENT: &str = "segment.00000000";
/// Far more than healing and catching up take on any of these pools.
const MAX_STEPS: usize = 1000;

impl Rig {
    /// A new pool, mounted.
    pub fn empty(layout: Layout, seed: u64) -> Rig {
        let pages = vec![LARGE_PAGES; layout.columns];
        let mut rig = Rig::new(seed, layout, layout.options(), &pages);
        rig.mount(Access::ReadWrite).unwrap();
        rig
    }

    /// A mounted pool with empty logs and one file, which fills the first stripes in order.
    pub fn filled(layout: Layout, seed: u64) -> Rig {
        let mut rig = Rig::empty(layout, seed);
        assert_eq!(rig.new_file("file"), FILE);
        rig.commit(FILE, 0..3 * rig.stripe_bytes());
        rig.fold_all();
        rig
    }

    pub fn stripe_bytes(&self) -> u64 {
        self.filesystem().block_bytes() * self.layout.columns as u64
    }

    pub fn new_file(&mut self, name: &str) -> InodeNumber {
        let name = (InodeNumber::ROOT, name.into());
        self.create(&name, FileKind::File).unwrap()
    }

    pub fn commit(&mut self, file: InodeNumber, range: Range<u64>) {
        self.write(file, range).unwrap();
        self.sync().unwrap();
    }

    /// Changes a page in each of the first blocks of the file, in place and without a sync.
    pub fn update(&mut self) {
        for block in 0..self.layout.columns as u64 {
            // Missing the first block keeps this from being a whole stripe, which would move.
            let start = (block + 1) * self.filesystem().block_bytes();
            self.write(FILE, start..start + PAGE).unwrap();
        }
    }

    pub fn commit_update(&mut self) {
        self.update();
        self.sync().unwrap();
    }

    pub fn fold_all(&self) {
        (0..self.layout.columns).for_each(|column| self.pool().fold(column).unwrap());
    }

    pub fn catch_up(&self) {
        self.tend_to_the_end().unwrap();
    }

    pub fn tend_to_the_end(&self) -> Result<(), PoolError> {
        let mut bad_reads = 0;
        for _ in 0..MAX_STEPS {
            bad_reads = self.counted("bad sector read");
            if !self.pool().tend()? {
                return Ok(());
            }
        }
        // Nothing heals a bad sector in a freed stripe. If the log has updates for it, their fold is tried
        // again until the log is full, and here with no pause.
        let reads_bad_sector = self.counted("bad sector read") > bad_reads;
        assert!(reads_bad_sector, "the background work never ends");
        self.count("endless work beside a bad sector");
        Ok(())
    }

    pub fn back_up(&self) -> Vec<Backup> {
        let machine = self.machine();
        machine.drives.iter().map(|d| d.volume.back_up()).collect()
    }

    pub fn put_back(&self, drive: usize, backups: &[Backup]) {
        self.drive(drive).volume.put_back(&backups[drive], false);
    }

    pub fn put_back_file(&self, drive: usize, name: &str, backups: &[Backup]) {
        let file = backups[drive][name].clone();
        self.drive(drive).volume.put(name, Some(file), false);
    }

    pub fn wipe(&self, drive: usize) {
        self.drive(drive).volume.put_back(&Backup::new(), false);
    }

    /// Crashes in the commit of an update, whose frame has reached only `holders`. The history
    /// then runs from before the update to after it.
    pub fn crash_with_frame_on(&mut self, holders: &[usize]) {
        let before = self.back_up();
        self.update();
        self.filesystem().sync().unwrap();
        self.cut_power(None);
        for drive in self.drives_without(holders) {
            self.put_back(drive, &before);
        }
    }

    /// Puts what a drive's log has gained since `backups` in its cache only, as a kill would.
    pub fn leave_log_unsynced(&self, drive: usize, backups: &[Backup]) {
        let mut bytes = vec![0; backups[drive]["log"].bytes as usize];
        (self.drive(drive).volume.file("log").read(0, &mut bytes)).unwrap();
        self.put_back_file(drive, "log", backups);
        (self.drive(drive).volume.file("log")).write(0, &bytes, Flush::Due);
    }

    pub fn forget_unsynced(&mut self) {
        self.history.0.truncate(1);
    }

    pub fn set_trap(&self, phase: Option<Phase>, prefix: &'static str, changes: u32) {
        let trap = Trap {
            phase,
            prefix,
            changes,
        };
        log::info!("{trap:?}");
        self.machine().trap = Some(trap);
    }

    /// Disarms the trap, and says whether it had sprung.
    pub fn has_crashed(&self) -> bool {
        let mut machine = self.machine();
        machine.trap = None;
        machine.crashed
    }

    pub fn drives_without(&self, gone: &[usize]) -> Vec<usize> {
        let drives = self.drives.iter().copied();
        drives.filter(|drive| !gone.contains(drive)).collect()
    }

    /// Every way to choose `count` of the drives.
    pub fn subsets(&self, count: usize) -> Vec<Vec<usize>> {
        let masks = (0..1u64 << self.drives.len()).filter(|m| m.count_ones() as usize == count);
        let chosen = |mask| mubfs_backends::bits(mask).map(|place| self.drives[place]);
        masks.map(|mask| chosen(mask).collect()).collect()
    }

    pub fn summary(&self, drive: usize) -> Summary {
        self.sites(&[drive])[0].open().unwrap().summary().unwrap()
    }

    pub fn state_of(&self, drive: usize) -> BackendState {
        self.status_of(drive).expect("the drive has a seat").state
    }

    pub fn remount(&mut self, access: Access) {
        self.kill();
        self.mount(access).unwrap();
    }

    /// Cuts the power after so many `changes` of the upkeep, or else at its end, and then mounts and
    /// catches up. Returns whether the upkeep was cut short.
    pub fn crash_while_healing(&mut self, changes: u32) -> bool {
        self.set_trap(None, "", changes);
        while self.pool().tend().unwrap_or(false) {}
        let has_crashed = self.has_crashed();
        self.cut_power(None);
        self.mount(Access::ReadWrite).unwrap();
        self.catch_up();
        has_crashed
    }

    /// Checks that the pool needs no repair, and that any k consecutive drives hold the latest state.
    pub fn verify_whole(&mut self) {
        assert_eq!(self.pool().status().state, State::Healthy);
        assert_eq!(self.scrub().unwrap(), 0);
        self.cut_power(Some(Fate::Dropped));
        let (needed, parity) = (self.layout.needed(), self.layout.parity);
        for first in 0..=parity {
            let drives = self.drives[first..][..needed].to_vec();
            self.mount_only(&drives, Access::ReadOnly).unwrap();
            self.verify();
            self.kill();
        }
    }
}
