//! Preallocated space: that it can always be written, and that every backend has its flag.

use kit::PAGE;
use mubfs::fs::{FileKind, FsError, InodeNumber, NewNode, SpaceChange};
use mubfs::pool::Access;

use crate::rig::{FOUR_TWO, FOUR_TWO_SMALL, Layout, Rig, TWO_TWO};
use crate::scenes::FILE;

const ALLOCATE: SpaceChange = SpaceChange::Allocate { keep_size: false };
const ROOT: InodeNumber = InodeNumber::ROOT;

impl Rig {
    pub fn on_drives(layout: Layout, pages: &[u64]) -> Rig {
        let mut rig = Rig::new(1, layout, layout.options(), pages);
        rig.mount(Access::ReadWrite).unwrap();
        rig
    }

    fn used_bytes(&self) -> u64 {
        let usage = self.filesystem().usage().unwrap();
        usage.total_bytes - usage.free_bytes
    }

    fn is_flagged(&self, drive: usize) -> bool {
        ["superblock.0", "superblock.1"].iter().all(|name| {
            let mut flags = [0];
            (self.drive(drive).volume.file(name).read(12, &mut flags)).unwrap();
            flags[0] & 4 != 0
        })
    }

    /// Appends to `file` until the pool is full.
    fn fill_with_data(&self, file: InodeNumber) {
        let tree = self.filesystem();
        let block = vec![9; tree.block_bytes() as usize];
        let append = |_| tree.write(file, tree.attributes(file)?.size_bytes, &block);
        let error = (0..).find_map(|number| append(number).err());
        assert!(matches!(error, Some(FsError::Full)), "{error:?}");
    }

    /// Makes empty files until the pool is full, and returns their names.
    fn fill_with_names(&self) -> Vec<String> {
        let node = NewNode::new(FileKind::File, 0o600);
        let create = |name: &String| match self.filesystem().create(ROOT, name.as_ref(), node) {
            Err(FsError::Full) => false,
            made => made.map(|_| true).unwrap(),
        };
        let names = (0..).map(|number| format!("{number:0200}"));
        names.take_while(create).collect()
    }
}

fn contents(page: u64) -> Vec<u8> {
    page.to_le_bytes().repeat(PAGE as usize / 8)
}

/// Others take all that they can, before and between the writes to the preallocated file.
fn write_beside_greedy_files(layout: Layout, drive_pages: &[u64], lost: &[usize]) {
    let mut rig = Rig::on_drives(layout, drive_pages);
    let (file, filler) = (rig.new_file("file"), rig.new_file("filler"));
    let pages = rig.filesystem().usage().unwrap().free_bytes / PAGE / 2;
    (rig.filesystem()
        .change_space(file, 0, pages * PAGE, ALLOCATE))
    .unwrap();
    rig.fill_with_data(filler);
    let names = rig.fill_with_names();
    rig.drives = rig.drives_without(lost);
    let mut order = Vec::from_iter(0..pages);
    rig.rng.shuffle(&mut order);
    for some in order.chunks(order.len() / 5) {
        rig.filesystem().sync().unwrap();
        rig.cut_power(None);
        rig.mount(Access::ReadWrite).unwrap();
        rig.fill_with_data(filler);
        for page in some {
            let written = rig.filesystem().write(file, page * PAGE, &contents(*page));
            assert_eq!(written.unwrap() as u64, PAGE);
        }
    }
    rig.filesystem().sync().unwrap();
    rig.remount(Access::ReadWrite);
    let tree = rig.filesystem();
    let expected = Vec::from_iter((0..pages).flat_map(contents));
    assert!(tree.read(file, 0, usize::MAX).unwrap() == expected);
    for name in names.iter().map(String::as_str).chain(["file", "filler"]) {
        tree.unlink(ROOT, name.as_ref()).unwrap();
    }
    rig.unmount().unwrap();
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(rig.used_bytes(), 0);
}

#[test]
fn preallocated_pages_can_be_written_in_any_order_on_a_full_pool() {
    write_beside_greedy_files(FOUR_TWO, &[1500; 6], &[]);
    write_beside_greedy_files(FOUR_TWO_SMALL, &[3000; 6], &[]);
}

#[test]
fn preallocated_pages_can_be_written_on_uneven_disks_and_on_k_of_them() {
    write_beside_greedy_files(FOUR_TWO, &[900, 2000, 1200, 1500, 3000, 1500], &[]);
    write_beside_greedy_files(TWO_TWO, &[1000; 4], &[0, 2]);
}

#[test]
fn a_request_that_does_not_fit_writes_nothing() {
    let mut rig = Rig::on_drives(FOUR_TWO, &[1000; 6]);
    let file = rig.new_file("file");
    rig.commit(file, 0..100);
    let (tree, changes) = (rig.filesystem(), rig.changes());
    let before = tree.usage().unwrap().free_bytes;
    for length in [before + tree.block_bytes(), i64::MAX as u64] {
        let outcome = tree.change_space(file, 0, length, ALLOCATE);
        assert!(matches!(outcome, Err(FsError::Full)));
    }
    assert_eq!(tree.usage().unwrap().free_bytes, before);
    assert_eq!(rig.changes(), changes);
    rig.verify();
}

#[test]
fn freeing_blocks_that_are_still_buffered_leaves_the_rest_preallocated() {
    let mut rig = Rig::empty(FOUR_TWO, 1);
    let (file, block) = (rig.new_file("file"), rig.filesystem().block_bytes());
    rig.allocate(file, 0..10 * block, false).unwrap();
    rig.write(file, 7 * block..9 * block).unwrap();
    rig.filesystem().truncate(file, 6 * block).unwrap();
    rig.filesystem().sync().unwrap();
    rig.remount(Access::ReadWrite);
    assert_eq!(rig.used_bytes(), 6 * block);
    rig.verify_space();
}

#[test]
fn no_crash_leaves_a_preallocation_on_a_backend_without_the_flag() {
    for changes in 0.. {
        let mut rig = Rig::filled(FOUR_TWO_SMALL, changes);
        let before = rig.used_bytes();
        assert!(!rig.is_flagged(0));
        rig.set_trap(None, "", changes as _);
        let outcome = rig.allocate(FILE, 100 * PAGE..200 * PAGE, false);
        let _ = outcome.and_then(|()| rig.sync());
        let has_crashed = rig.has_crashed();
        rig.cut_power(None);
        rig.mount(Access::ReadOnly).unwrap();
        rig.verify_recovered();
        if has_crashed && rig.used_bytes() == before {
            continue;
        }
        assert_eq!(rig.used_bytes(), before + 100 * PAGE);
        assert!((0..6).all(|drive| rig.is_flagged(drive)));
        if !has_crashed {
            break;
        }
    }
}

#[test]
fn backends_that_return_or_are_rebuilt_get_the_flag() {
    let mut rig = Rig::filled(FOUR_TWO_SMALL, 1);
    rig.unmount().unwrap();
    rig.mount_only(&[2, 3, 4, 5], Access::ReadWrite).unwrap();
    rig.allocate(FILE, 100 * PAGE..200 * PAGE, true).unwrap();
    rig.unmount().unwrap();
    assert!(!rig.is_flagged(0));
    rig.wipe(1);
    rig.mount(Access::ReadWrite).unwrap();
    rig.pool().rebuild(&rig.rebuild_options(&[1])).unwrap();
    assert!((0..6).all(|drive| rig.is_flagged(drive)));
    rig.verify_whole();
}
