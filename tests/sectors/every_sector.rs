//! Each 4 KiB of each file of a small backend goes bad in turn.
//!
//! `cargo test` takes a few of each kind of file. With `MUBFS_SECTORS=all`, as `scripts/bad-sectors`
//! sets it, every page is taken on both hosts.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use kit::{Host, Rig, run};

use crate::pools::{
    SECTOR, file_of, fragile_pool, prove_redundancy, spoil, stripe_bytes, verify_unharmed,
};

const KINDS: [&str; 6] = [
    "ballast",
    "log",
    "metadata",
    "parity",
    "segment",
    "superblock",
];

/// What meets the sector first.
const FIRST_STEPS: [fn(&mut Rig); 3] = [|rig| rig.verify(), |rig| drop(rig.json("scrub")), |_| {}];

/// A page of a file, and whether it goes bad while the pool is mounted.
type Case = (String, u64, bool);

/// The backends and the files at one moment.
struct Saved {
    directory: tempfile::TempDir,
    files: BTreeMap<String, Vec<u8>>,
}

fn copy(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    // With no holes, every page has a sector.
    run(Command::new("cp")
        .args(["-r", "--sparse=never"])
        .args([from, to]))
    .succeeds();
}

/// Copies the backends of a pool that is not running.
fn save(rig: &Rig) -> Saved {
    let directory = tempfile::tempdir().unwrap();
    for (number, backend) in rig.backends.iter().enumerate() {
        copy(backend, &directory.path().join(number.to_string()));
    }
    let files = rig.files.clone();
    Saved { directory, files }
}

fn put_back(rig: &mut Rig, saved: &Saved) {
    for (number, backend) in rig.backends.iter().enumerate() {
        copy(&saved.directory.path().join(number.to_string()), backend);
    }
    rig.files = saved.files.clone();
    fs::write(rig.root.join("daemon.log"), "").unwrap();
}

/// The first backend's files by kind, each with its length in pages.
fn files(rig: &Rig) -> BTreeMap<String, Vec<(String, u64)>> {
    let mut files = BTreeMap::<_, Vec<_>>::new();
    for entry in fs::read_dir(&rig.backends[0]).unwrap().flatten() {
        let name = entry.file_name().into_string().unwrap();
        let pages = entry.metadata().unwrap().len().div_ceil(SECTOR);
        let kind = name.split('.').next().unwrap().to_owned();
        files.entry(kind).or_default().push((name, pages));
    }
    files.values_mut().for_each(|some| some.sort());
    files
}

/// Leaves two segments, runs of both kinds and frames in the log, as a crash does.
fn prepare(rig: &mut Rig) -> Saved {
    let stripe_bytes = stripe_bytes(rig);
    rig.write("large", 7 * stripe_bytes);
    (0..40).for_each(|number| rig.write(&format!("{number:0200}"), number % 2 * 100));
    rig.patch_pages("large", 3);
    rig.scrub_clean();
    rig.patch_pages("large", 3 * stripe_bytes / SECTOR as usize);
    rig.remount();
    rig.patch_pages("large", 17);
    rig.write("last", 100);
    rig.kill();
    rig.unmount();
    save(rig)
}

fn cases(rig: &Rig, takes_all: bool) -> Vec<Case> {
    let (files, mut rng) = (files(rig), fastrand::Rng::with_seed(1));
    assert_eq!(Vec::from_iter(files.keys()), KINDS);
    let mut cases = Vec::new();
    for (kind, files) in files {
        let pages = (files.iter()).flat_map(|(name, pages)| (0..*pages).map(move |p| (name, p)));
        let both = |(name, page): (&String, u64)| [false, true].map(|m| (name.clone(), page, m));
        let all = Vec::from_iter(pages.flat_map(both));
        let count = match &*kind {
            _ if takes_all => all.len(),
            "segment" => 4,
            "log" => 2,
            _ => 1,
        };
        cases.extend(rng.choose_multiple(all, count));
    }
    cases
}

/// Returns whether the sector was read.
fn try_case(rig: &mut Rig, saved: &Saved, number: usize, (name, page, is_mounted): &Case) -> bool {
    println!("page {page} of {name}, which goes bad on a mounted pool: {is_mounted}");
    put_back(rig, saved);
    if !is_mounted {
        spoil(rig, 0, name, *page);
    }
    rig.mount();
    // The mount may have given the page back to the host, if it lay in an empty group.
    if *is_mounted && !rig.disks[0].spoil(&file_of(rig, 0, name), *page) {
        assert!(name.starts_with("segment"), "the page has no sector");
    }
    FIRST_STEPS[number % FIRST_STEPS.len()](rig);
    rig.write("new", stripe_bytes(rig) + 100);
    rig.patch_pages("large", 2);
    rig.verify();
    rig.json("scrub");
    verify_unharmed(rig);
    rig.scrub_clean();
    // Whatever the pool still uses has been rewritten, or it could not do without r others.
    prove_redundancy(rig);
    let is_rewritten = rig.disks[0].bad_sectors() == 0;
    let was_read = rig.disks[0].renew() > 0;
    let stays = name.starts_with("segment") || name.starts_with("superblock");
    assert!(is_rewritten || !(was_read && stays), "it is still bad");
    was_read
}

fn try_sectors(shape: (usize, usize), usual_host: Host) {
    let takes_all = std::env::var("MUBFS_SECTORS").is_ok_and(|value| value == "all");
    let hosts = match takes_all {
        true => vec![Host::Ext4, Host::Xfs],
        false => vec![usual_host],
    };
    for host in hosts {
        let mut rig = fragile_pool(shape, 2, &[host]);
        let saved = prepare(&mut rig);
        let cases = cases(&rig, takes_all);
        let is_read = |(number, case): &(usize, &Case)| try_case(&mut rig, &saved, *number, case);
        let (all, read) = (
            cases.len(),
            cases.iter().enumerate().filter(is_read).count(),
        );
        println!("{shape:?} on {host:?}: {all} cases passed, and {read} had a read fail");
        assert!(read > 0);
    }
}

#[test]
fn a_bad_sector_anywhere_costs_nothing_at_four_plus_two() {
    try_sectors((4, 2), Host::Ext4);
}

#[test]
fn a_bad_sector_anywhere_costs_nothing_at_two_plus_one() {
    try_sectors((2, 1), Host::Xfs);
}
