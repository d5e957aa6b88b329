//! Bad sectors on more disks than the pool may lose, and beside other harm.

use std::fs;

use kit::{Disk, Host, Rig, wait_until};
use mubfs::pool::{CreateOptions, OpenOptions, Pool};

use kit::Host::{Ext4, Xfs};

use crate::pools::{
    SECTOR, SEGMENT, file_of, fragile_pool, prove_redundancy, spoil, stripe_bytes, verify_healed,
    verify_unharmed,
};

const HOSTS: [Host; 3] = [Ext4, Xfs, Ext4];
/// A group of 16 stripes at 4+2: two pages of entries, the blocks, and the parity.
const GROUP_PAGES: u64 = 2 + 128 + 64;

/// An unmounted pool with a file of three groups, which has been changed in place.
fn filled(shape: (usize, usize), hosts: &[Host]) -> Rig {
    let mut rig = fragile_pool(shape, 16, hosts);
    rig.write("file", 3 * 16 * stripe_bytes(&rig) - 5 * SECTOR as usize);
    rig.patch_pages("file", 101);
    rig.unmount();
    rig
}

#[test]
fn a_scrub_heals_entries_and_parity_on_three_disks() {
    let mut rig = filled((4, 2), &HOSTS);
    for page in [0, 1, GROUP_PAGES - 1] {
        (0..3).for_each(|disk| spoil(&rig, disk, SEGMENT, 1 + disk as u64 * GROUP_PAGES + page));
        rig.mount();
        let report = rig.json("scrub");
        assert!(report["repaired_bytes"].as_u64() > Some(0), "{report}");
        verify_healed(&mut rig);
    }
}

#[test]
fn reading_heals_entries_on_three_disks() {
    let mut rig = filled((4, 2), &HOSTS);
    (0..3).for_each(|disk| spoil(&rig, disk, SEGMENT, 2 + disk as u64 * GROUP_PAGES));
    rig.mount();
    verify_healed(&mut rig);
}

#[test]
fn two_bad_sectors_do_not_stop_a_pool_with_one_parity() {
    let mut rig = filled((3, 1), &HOSTS[..2]);
    let pages = fs::metadata(file_of(&rig, 1, SEGMENT)).unwrap().len() / SECTOR;
    spoil(&rig, 0, SEGMENT, 1);
    spoil(&rig, 1, SEGMENT, pages - 3);
    rig.mount();
    rig.json("scrub");
    verify_healed(&mut rig);
}

#[test]
fn bad_headers_on_three_disks_cost_no_cell() {
    let mut rig = filled((4, 2), &HOSTS);
    (0..3).for_each(|disk| spoil(&rig, disk, SEGMENT, 0));
    rig.mount();
    verify_unharmed(&rig);
    wait_until("the headers are rewritten", || {
        rig.disks.iter().all(|disk| disk.bad_sectors() == 0)
    });
    let status = rig.status();
    let backends = status["backends"].as_array().unwrap();
    assert!(backends.iter().all(|own| own["checksum_errors"] == 0));
    verify_healed(&mut rig);
}

#[test]
fn an_older_copy_of_a_segment_is_not_trusted_for_its_bad_header() {
    let mut rig = filled((2, 1), &[Ext4]);
    let older = fs::read(file_of(&rig, 0, SEGMENT)).unwrap();
    rig.mount();
    rig.patch_pages("file", 7);
    rig.unmount();
    fs::write(file_of(&rig, 0, SEGMENT), older).unwrap();
    spoil(&rig, 0, SEGMENT, 0);
    rig.mount();
    verify_unharmed(&rig);
    prove_redundancy(&mut rig);
}

#[test]
fn new_files_go_into_a_group_whose_entries_cannot_be_read() {
    let mut rig = fragile_pool((4, 2), 16, &[Xfs]);
    rig.write("old", 4 * stripe_bytes(&rig));
    (1..3).for_each(|page| spoil(&rig, 0, SEGMENT, page));
    rig.write("new", 4 * stripe_bytes(&rig));
    verify_healed(&mut rig);
}

#[test]
fn a_pool_mounts_with_a_bad_sector_where_each_log_ends() {
    let mut rig = fragile_pool((2, 1), 16, &HOSTS);
    rig.write("file", stripe_bytes(&rig));
    rig.unmount();
    for disk in 0..3 {
        let log = fs::read(file_of(&rig, disk, "log")).unwrap();
        let end = (log.chunks(SECTOR as usize)).position(|page| page.iter().all(|b| *b == 0));
        spoil(&rig, disk, "log", end.unwrap() as u64);
    }
    rig.mount();
    verify_healed(&mut rig);
}

#[test]
fn a_signpost_that_cannot_be_read_costs_no_backend() {
    let mut rig = fragile_pool((2, 1), 16, &[Ext4]);
    rig.write("file", stripe_bytes(&rig));
    let added = rig.root.join("added");
    let flags = ["--add", added.to_str().unwrap(), "--parity", "1"];
    rig.online("reshape", &flags).succeeds();
    rig.backends.push(added);
    rig.unmount();
    spoil(&rig, 0, "superblock.0", 0);
    rig.mount();
    verify_unharmed(&rig);
    prove_redundancy(&mut rig);
}

/// The zeros that run ahead of the log's frames come from memory that was never touched.
#[test]
fn zeros_from_fresh_memory_are_written_over_a_bad_sector() {
    // SAFETY: the call takes no pointer. It makes each large buffer a new mapping.
    unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10) };
    let (disk, index) = (
        Disk::with_fragile_sectors(Ext4),
        tempfile::tempdir().unwrap(),
    );
    let sites = ["0", "1", "2"].map(|name| mubfs_backends::directory(disk.path.join(name)));
    let mut creating = CreateOptions::default();
    creating.log_bytes = Some(16 << 20);
    Pool::create(&sites, &creating).unwrap();
    let log = disk.path.join("0/log");
    // Until a page has been written, the host does not read it from the disk.
    fs::write(&log, fs::read(&log).unwrap()).unwrap();
    (1..16).for_each(|page| assert!(disk.spoil(&log, page)));
    let mut opening = OpenOptions::default();
    opening.index_directory = Some(index.path().to_owned());
    let pool = Pool::open(&sites, &opening).unwrap();
    let first = pool.status().backends.remove(0);
    pool.close().unwrap();
    assert_eq!((first.io_errors, disk.bad_sectors()), (0, 0), "{first:?}");
}
