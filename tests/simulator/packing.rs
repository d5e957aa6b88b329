//! Packing half-empty blocks when whole ones run short.

use kit::PAGE;
use kit::tree::Name;
use mubfs::fs::{FileKind, FsError, InodeNumber, SpaceChange};
use mubfs::pool::Access;

use crate::rig::{FOUR_TWO, Rig};
use crate::run::{Outcome, Run};

fn name(number: usize) -> Name {
    (InodeNumber::ROOT, format!("small {number}").into())
}

impl Rig {
    fn free_bytes(&self) -> u64 {
        self.filesystem().usage().unwrap().free_bytes
    }

    /// Appends blocks, at most `count`, until the pool is full. Returns how many it took.
    fn append_blocks(&mut self, file: InodeNumber, count: u64) -> Result<u64, FsError> {
        let block_bytes = self.filesystem().block_bytes();
        for taken in 0..count {
            let start = self.history.latest().nodes[&file].size_bytes;
            match self.write(file, start..start + block_bytes) {
                Err(FsError::Full) => return Ok(taken),
                outcome => outcome?,
            }
        }
        Ok(count)
    }

    /// A pool with no whole block, in which every other one of `count` small files is deleted.
    /// Returns a large file too.
    fn fragmented(pages: u64, count: usize) -> (Rig, InodeNumber) {
        let mut rig = Rig::on_drives(FOUR_TWO, &[300; 6]);
        for number in 0..count {
            let file = rig.create(&name(number), FileKind::File).unwrap();
            rig.write(file, 0..pages * PAGE).unwrap();
        }
        let large = rig.new_file("large");
        rig.append_blocks(large, u64::MAX).unwrap();
        for number in (0..count).step_by(2) {
            rig.remove(&name(number)).unwrap();
        }
        rig.sync().unwrap();
        (rig, large)
    }
}

impl Run {
    /// Leaves gaps in a small pool that is full, and then writes whole blocks.
    pub fn squeeze(&mut self) -> Outcome {
        let (block_bytes, rig) = (self.rig.filesystem().block_bytes(), &mut self.rig);
        if !self.is_small || block_bytes == PAGE || rig.free_bytes() > 160 * PAGE {
            return Ok(());
        }
        let mut files = Vec::new();
        for number in 0..5 {
            if rig.history.latest().names.contains_key(&name(number)) {
                rig.remove(&name(number))?;
            }
            files.push(rig.create(&name(number), FileKind::File)?);
        }
        for file in &files[1..] {
            rig.write(*file, 0..block_bytes / 2)?;
        }
        rig.append_blocks(files[0], 160)?;
        rig.remove(&name(1)).and_then(|()| rig.remove(&name(3)))?;
        rig.sync()?;
        let shipped = |rig: &Rig| rig.pool().stats().update.data_bytes;
        let before = shipped(rig);
        // Only packing commits anything before a write is accepted.
        if rig.append_blocks(files[0], 1)? == 1 && shipped(rig) > before {
            rig.count("blocks packed");
        }
        rig.remove(&name(0))
    }
}

#[test]
fn gaps_of_any_size_become_whole_blocks() {
    for pages in [1, 2, 4] {
        let (mut rig, large) = Rig::fragmented(pages, 64 / pages as usize);
        assert!(rig.free_bytes() >= 32 * PAGE);
        assert!(rig.append_blocks(large, u64::MAX).unwrap() >= 4);
        assert!(rig.free_bytes() < 8 * PAGE);
        rig.sync().unwrap();
        rig.verify_space();
        rig.verify_whole();
    }
}

#[test]
fn an_allocation_gets_the_gaps_too() {
    let (mut rig, _) = Rig::fragmented(4, 16);
    let (file, change) = (
        rig.new_file("new"),
        SpaceChange::Allocate { keep_size: true },
    );
    (rig.filesystem().change_space(file, 0, 24 * PAGE, change)).unwrap();
    rig.commit(file, 0..24 * PAGE);
    rig.verify_whole();
}

#[test]
fn an_allocation_that_starts_with_all_of_a_large_file_gets_the_gaps_too() {
    let (mut rig, large) = Rig::fragmented(4, 16);
    let size_bytes = rig.history.latest().nodes[&large].size_bytes;
    rig.allocate(large, 0..size_bytes + 16 * PAGE, false)
        .unwrap();
    rig.verify();
}

#[test]
fn pieces_that_fit_no_gap_stay_where_they_are() {
    let (mut rig, large) = Rig::fragmented(5, 16);
    rig.append_blocks(large, u64::MAX).unwrap();
    rig.sync().unwrap();
    let (free_bytes, changes) = (rig.free_bytes(), rig.changes());
    assert_eq!(free_bytes, 8 * 3 * PAGE);
    assert_eq!(rig.append_blocks(large, 1).unwrap(), 0);
    assert_eq!((rig.free_bytes(), rig.changes()), (free_bytes, changes));
}

#[test]
fn a_crash_at_any_write_and_then_two_losses_leave_every_file_whole() {
    let (mut original, large) = Rig::fragmented(2, 16);
    original.unmount().unwrap();
    for changes in 0.. {
        let mut rig = original.copy();
        rig.mount(Access::ReadWrite).unwrap();
        rig.set_trap(None, "", changes);
        let outcome = rig.append_blocks(large, 2);
        let has_crashed = rig.has_crashed();
        rig.cut_power(None);
        let lost = [changes as usize % 6, (changes as usize + 2) % 6];
        (rig.mount_only(&rig.drives_without(&lost), Access::ReadWrite)).unwrap();
        rig.verify_recovered();
        rig.verify_space();
        if !has_crashed {
            assert!(changes > 0 && outcome.unwrap() == 2);
            break;
        }
    }
}

#[test]
fn an_allocation_that_packing_cannot_make_room_for_ends() {
    let mut rig = Rig::on_drives(FOUR_TWO, &[300; 6]);
    let block_bytes = rig.filesystem().block_bytes();
    // No two of these fit in one block.
    for number in 0..20 {
        let file = rig.create(&name(number), FileKind::File).unwrap();
        rig.write(file, 0..5 * PAGE).unwrap();
    }
    let sparse = rig.new_file("sparse");
    for start in (0..4).map(|block| block * block_bytes) {
        rig.write(sparse, start..start + PAGE).unwrap();
    }
    let large = rig.new_file("large");
    rig.append_blocks(large, u64::MAX).unwrap();
    rig.remove(&name(19)).unwrap();
    rig.remove(&name(18)).unwrap();
    rig.sync().unwrap();
    let change = SpaceChange::Allocate { keep_size: true };
    let refusal = (rig.filesystem()).change_space(sparse, 0, 4 * block_bytes, change);
    assert!(matches!(refusal, Err(FsError::Full)), "{refusal:?}");
    rig.verify();
}
