//! Backends whose files are corrupted, cut short, deleted or put back from an older copy.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use kit::{
    PAGE_BYTES, Rig, copy_backend, delete_tree, files_in, is_errno, read_uncached, wait_until,
};
use serde_json::json;

use crate::load::Load;
use crate::pools::on_one_disk;

/// What the names of the harmed files start with. The empty prefix takes them all.
const PREFIXES: [&str; 6] = [
    "superblock.0",
    "superblock",
    "log",
    "segment",
    "metadata",
    "",
];
/// Where the first group's blocks start in a segment, after the header and the entries.
const BLOCKS_OFFSET: usize = 3 * PAGE_BYTES;

#[derive(Clone, Copy, Debug)]
enum Harm {
    Flip,
    Truncate,
    Delete,
    RenameOlder,
    OverwriteWithOlder,
    RenameOlderDirectory,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum When {
    Mounted,
    Unmounted,
    /// With frames still in the logs.
    Killed,
}

fn flip(path: &Path, offsets: impl Iterator<Item = u64>) -> std::io::Result<()> {
    let file = File::options().read(true).write(true).open(path)?;
    let length = file.metadata()?.len();
    for offset in offsets.take_while(|offset| *offset < length) {
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset)?;
        file.write_all_at(&[!byte[0]], offset)?;
    }
    Ok(())
}

fn harm_file(
    harm: Harm,
    file: &Path,
    older: &Path,
    rng: &mut fastrand::Rng,
) -> std::io::Result<()> {
    match harm {
        Harm::Flip => flip(file, (rng.u64(30..100)..).step_by(rng.usize(3_000..50_000))),
        Harm::Truncate => {
            let length = file.metadata()?.len().min(4 << 20) / 100 * rng.u64(..20);
            File::options().write(true).open(file)?.set_len(length)
        }
        Harm::Delete => fs::remove_file(file),
        Harm::RenameOlder => fs::rename(older, file),
        _ => fs::copy(older, file).map(drop),
    }
}

fn harm_backend(harm: Harm, prefix: &str, backend: &Path, rng: &mut fastrand::Rng) {
    let older = backend.with_extension("older");
    if let Harm::RenameOlderDirectory = harm {
        let newer = backend.with_extension("newer");
        fs::rename(backend, &newer).unwrap();
        fs::rename(older, backend).unwrap();
        return delete_tree(&newer);
    }
    let names = |directory: &Path| -> Vec<_> {
        let paths = files_in(directory).into_iter();
        let names = paths.map(|path| path.file_name().unwrap().to_str().unwrap().to_owned());
        names.filter(|name| name.starts_with(prefix)).collect()
    };
    let (mut harmed, mut older_names) = (0, names(&older));
    for name in names(backend) {
        // The older copy may have no run of this name. Another of its runs is then put in this one's place.
        let same = older_names.iter().position(|older| *older == name);
        let kin = || older_names.iter().position(|older| older[..3] == name[..3]);
        let source = same.or_else(kin).map(|place| older_names.remove(place));
        let (file, source) = (backend.join(&name), older.join(source.unwrap_or(name)));
        // A daemon may have deleted a run meanwhile.
        harmed += u32::from(harm_file(harm, &file, &source, rng).is_ok());
    }
    assert!(harmed > 0 || prefix == "metadata", "nothing was harmed");
    fs::remove_dir_all(older).unwrap();
}

/// A scrub heals a backend that still has its label, and a rebuild one that has not.
fn restore(rig: &Rig) {
    rig.run("scrub", &[]).succeeds();
    if rig.status()["state"] != "healthy" {
        rig.run("rebuild", &[]).succeeds();
    }
}

fn survive(rig: &mut Rig, when: When, harm: Harm, prefix: &str) {
    let mut order = [0, 1, 2, 3, 4, 5];
    rig.rng.shuffle(&mut order);
    println!("{when:?}: {harm:?} {prefix}* on {:?}", &order[..2]);
    let victims = [0, 1].map(|place| rig.backends[order[place]].clone());
    for backend in &victims {
        copy_backend(backend, &backend.with_extension("older"));
    }
    rig.churn();
    // This folds the logs, so that the copies are older in every file.
    rig.scrub_clean();
    rig.churn();
    match when {
        When::Mounted => {}
        When::Unmounted => drop(rig.unmount()),
        When::Killed => rig.kill(),
    }
    for backend in &victims {
        harm_backend(harm, prefix, backend, &mut rig.rng);
    }
    // Half of the time, the repair comes before any read that could heal.
    let reads_first = rig.rng.bool();
    if when == When::Unmounted && !reads_first {
        restore(rig);
    }
    if when != When::Mounted {
        rig.mount();
    }
    if reads_first {
        rig.verify();
        rig.churn();
    }
    restore(rig);
    rig.prove_without([order[2], order[3]]);
    rig.remount();
}

fn survive_everything(when: When) {
    let mut rig = on_one_disk(6);
    rig.churn();
    use Harm::*;
    for harm in [Flip, Truncate, Delete, RenameOlder, OverwriteWithOlder] {
        for prefix in PREFIXES {
            survive(&mut rig, when, harm, prefix);
        }
    }
    survive(&mut rig, when, RenameOlderDirectory, "");
}

#[test]
fn any_harm_to_two_mounted_backends_is_survived() {
    survive_everything(When::Mounted);
}

#[test]
fn any_harm_to_two_unmounted_backends_is_survived() {
    survive_everything(When::Unmounted);
}

#[test]
fn any_harm_to_two_backends_after_a_kill_is_survived() {
    survive_everything(When::Killed);
}

#[test]
fn harm_to_two_backends_under_load_is_survived() {
    let mut rig = on_one_disk(6);
    rig.churn();
    let mut load = Load::new(&rig);
    for harm in [
        Harm::Flip,
        Harm::Truncate,
        Harm::Delete,
        Harm::OverwriteWithOlder,
    ] {
        let prefix = if let Harm::Delete = harm {
            "segment"
        } else {
            ""
        };
        let (victims, rng) = (&rig.backends[..2], &mut rig.rng);
        load.during(|counter| {
            victims
                .iter()
                .for_each(|b| copy_backend(b, &b.with_extension("older")));
            counter.wait_for_syncs(50);
            victims
                .iter()
                .for_each(|b| harm_backend(harm, prefix, b, rng));
        });
        load.check();
        restore(&rig);
        rig.scrub_clean();
    }
    rig.prove_without([2, 3]);
    load.check();
}

/// Flips a byte of a file's page, wherever it is stored.
fn spoil_page(rig: &Rig, name: &str, page: usize) {
    let wanted = &rig.files[name][page * PAGE_BYTES..][..PAGE_BYTES];
    let found = (0..6).map(|index| rig.segment(index)).find_map(|path| {
        let stored = fs::read(&path).unwrap();
        let place = stored.chunks(PAGE_BYTES).position(|page| page == wanted)?;
        Some((path, (place * PAGE_BYTES) as u64))
    });
    let (path, offset) = found.expect("the page is in a segment");
    flip(&path, [offset].into_iter()).unwrap();
}

#[test]
fn damage_on_all_six_heals_if_it_is_in_different_stripes() {
    let mut rig = on_one_disk(6);
    rig.write("wide", 6 << 20);
    rig.scrub_clean();
    let spoil = |rig: &Rig| {
        for stripe in 0..12 {
            let offset = BLOCKS_OFFSET + stripe * (32 << 10);
            flip(&rig.segment(stripe % 6), [offset as u64].into_iter()).unwrap();
        }
    };
    spoil(&rig);
    assert!(rig.json("scrub")["repaired_bytes"].as_u64() >= Some(12 * PAGE_BYTES as u64));
    for backend in rig.status()["backends"].as_array().unwrap() {
        assert!(backend["checksum_errors"].as_u64() > Some(0), "{backend}");
    }
    let healthy = || (0..6).map(|index| fs::read(rig.segment(index)).unwrap());
    let blocks = |bytes: Vec<u8>| bytes[BLOCKS_OFFSET..][..512 << 10].to_vec();
    let before: Vec<_> = healthy().map(blocks).collect();
    spoil(&rig);
    wait_until("reads have healed", || {
        // One pass may go around a backend that seemed slow, and so miss its damage.
        rig.verify();
        healthy().map(blocks).eq(before.clone())
    });
    restore(&rig);
    rig.prove_without([1, 4]);
}

#[test]
fn a_flipped_version_is_damage_and_a_later_version_is_refused() {
    let mut rig = on_one_disk(6);
    rig.churn();
    rig.unmount();
    let copies = ["superblock.0", "superblock.1"].map(|name| rig.backends[0].join(name));
    copies
        .iter()
        .for_each(|copy| flip(copy, [8].into_iter()).unwrap());
    rig.try_mount(&[]).exits(1).says("use a newer mubfs");
    flip(&copies[1], [8, 50].into_iter()).unwrap();
    rig.mount().says("degraded");
    restore(&rig);
    rig.prove_without([1, 2]);
}

/// Ruins the parity and three pages of the first stripe of a file, which shares it with another.
fn ruined() -> Rig {
    let mut rig = on_one_disk(6);
    rig.write("ruined", 32 * PAGE_BYTES);
    rig.write("neighbour", 16 * PAGE_BYTES);
    rig.write("far", 1 << 20);
    rig.scrub_clean();
    for index in 0..6 {
        let cells = (0..8).map(|cell| (BLOCKS_OFFSET + (512 << 10) + cell * 2048) as u64);
        flip(&rig.segment(index), cells).unwrap();
    }
    let pages = [1, 9, 17];
    pages
        .iter()
        .for_each(|page| spoil_page(&rig, "ruined", *page));
    assert_eq!(rig.unreadable_pages("ruined"), pages);
    for command in ["status", "scrub"] {
        let report = rig.run(command, &["--json"]).exits(4).json();
        assert_eq!(report["damaged_files"], json!(["ruined"]));
    }
    rig.unmount();
    rig.run("status", &[]).exits(4).prints("ruined");
    rig.mount();
    assert_eq!(rig.unreadable_pages("ruined"), pages);
    assert!(is_errno(&read_uncached(&rig.path("ruined")), libc::EIO));
    rig
}

#[test]
fn deleting_a_ruined_file_leaves_its_neighbours_with_full_redundancy() {
    let mut rig = ruined();
    rig.write("later", 3 * PAGE_BYTES);
    rig.remove("ruined");
    rig.sync();
    rig.wait_until_no_file_is_damaged();
    rig.sync();
    rig.run("status", &[]).succeeds();
    rig.prove_without([4, 5]);
    rig.unmount();
    rig.mount_without(&[0, 3], &["-o", "ro"]);
    rig.verify();
}

#[test]
fn overwriting_ruined_pages_clears_the_damage() {
    let mut rig = ruined();
    rig.patch("ruined", PAGE_BYTES, PAGE_BYTES);
    assert_eq!(rig.unreadable_pages("ruined"), [9, 17]);
    rig.patch("ruined", 0, 32 * PAGE_BYTES);
    rig.run("status", &[]).succeeds();
    rig.prove_without([3, 4]);
}
