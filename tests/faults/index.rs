//! An index that is damaged, rolled back or out of space, which may cost nothing but time.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use kit::{Disk, Fault, Rig, files_in, noise, run, wait_until};

use crate::pools::on_one_disk;
use crate::waiting::pausable;

const WARNING: &str = "metadata is read from the backends";
const RETURN: &str = "is in use again";

const LEAVES: &str = "leaves";

fn index_file(index: &Path, name: &str) -> PathBuf {
    files_in(index)[0].join(name)
}

fn count_in_log(rig: &Rig, words: &str) -> usize {
    let log = fs::read_to_string(rig.root.join("daemon.log")).unwrap();
    log.matches(words).count()
}

fn add_small_files(rig: &mut Rig, count: u64) {
    for number in 0..count {
        let (name, bytes) = (format!("small-{number}"), noise(number, 100));
        fs::write(rig.path(&name), &bytes).unwrap();
        rig.files.insert(name, bytes);
    }
    rig.sync();
}

fn link_target(number: usize) -> PathBuf {
    format!("{number:08}").repeat(500).into()
}

/// Long link targets are the quickest way to much metadata. This makes 24 MB.
fn add_links(rig: &Rig) {
    fs::create_dir(rig.path("links")).unwrap();
    for number in 0..6000 {
        let link = rig.path(format!("links/{number}"));
        symlink(link_target(number), link).unwrap();
    }
    rig.sync();
}

#[track_caller]
fn verify_links(rig: &Rig) {
    assert_eq!(files_in(&rig.path("links")).len(), 6000);
    for number in 0..6000 {
        let target = fs::read_link(rig.path(format!("links/{number}")));
        assert!(target.unwrap() == link_target(number), "link {number}");
    }
}

/// A mounted pool with a file in it, and its index on `disk`.
fn rig_with_index_on(disk: &Disk) -> Rig {
    let mut rig = on_one_disk(6);
    rig.write("first", 100_000);
    rig.unmount();
    rig.environment = vec![("MUBFS_INDEX_DIR".into(), disk.path.clone().into())];
    rig.mount();
    rig
}

#[test]
fn a_bit_flipped_while_mounted_is_not_believed_at_the_next_mount() {
    let mut rig = on_one_disk(6);
    add_small_files(&mut rig, 6000);
    for name in ["sled/db", "sled/db", LEAVES, "stamp"] {
        // A new index, since sled mistakes damage for the end of a log that it has not opened before.
        rig.unmount();
        rig.lose_index();
        rig.mount();
        let path = index_file(&rig.root.join("index"), name);
        let bytes = fs::read(&path).unwrap();
        // Padding is zeros, and a flip there would show nothing.
        let used: Vec<_> = (0..bytes.len()).filter(|at| bytes[*at] != 0).collect();
        let at = rig.rng.choice(used).unwrap();
        let file = File::options().write(true).open(path).unwrap();
        let flipped = bytes[at] ^ (1 << rig.rng.u8(..8));
        file.write_all_at(&[flipped], at as u64).unwrap();
        rig.remount();
        assert_eq!(files_in(&rig.mountpoint).len(), rig.files.len());
        rig.verify();
    }
    assert_eq!(rig.status()["state"], "healthy");
}

#[test]
fn after_a_kill_the_mount_reads_what_changed_and_not_all_metadata() {
    let mut rig = on_one_disk(6);
    add_links(&rig);
    rig.unmount();
    rig.lose_index();
    rig.mount();
    for _ in 0..3 {
        add_small_files(&mut rig, 50);
        rig.crash();
        let read_bytes = kit::read_bytes(rig.pid());
        assert!(read_bytes < 8 << 20, "{read_bytes}");
        rig.verify();
    }
    verify_links(&rig);
    assert_eq!(
        count_in_log(&rig, "loaded again") + count_in_log(&rig, WARNING),
        0
    );
}

#[test]
fn an_older_index_put_in_place_while_mounted_releases_nothing() {
    let mut rig = on_one_disk(6);
    let [index, older] = ["index", "older"].map(|name| rig.root.join(name));
    rig.write("old", 100_000);
    rig.unmount();
    run(Command::new("cp").arg("-a").args([&index, &older])).succeeds();
    rig.mount();
    rig.write("new", 12 << 20);
    rig.lose_index();
    fs::rename(older, index).unwrap();
    rig.remount();
    // Only the backends can tell whether that mount released any space.
    rig.prove_without([0, 3]);
}

#[test]
fn an_index_disk_of_4_mib_stops_nothing() {
    let disk = Disk::tmpfs(4);
    let mut rig = rig_with_index_on(&disk);
    add_links(&rig);
    rig.churn();
    assert_eq!(rig.status()["state"], "healthy");
    rig.unmount();
    assert_eq!(count_in_log(&rig, WARNING), 1);
    rig.mount();
    verify_links(&rig);
    rig.verify();
}

#[test]
fn an_index_disk_that_fills_is_used_again_once_it_has_room() {
    let disk = Disk::tmpfs(20);
    let rig = rig_with_index_on(&disk);
    let has_advice = |words: &str| rig.online("status", &[]).succeeds().stdout.contains(words);
    wait_until("status warns", || has_advice("its disk has only"));
    add_links(&rig);
    wait_until("the disk is full", || count_in_log(&rig, WARNING) > 0);
    wait_until("status says why", || {
        has_advice("has less than 16 MiB free")
    });
    verify_links(&rig);
    disk.remount("size=256m");
    wait_until("the index is back", || {
        let bytes = index_file(&disk.path, LEAVES).metadata();
        count_in_log(&rig, RETURN) > 0 && bytes.is_ok_and(|file| file.len() > 12 << 20)
    });
    wait_until("status has the size", || {
        rig.status()["index"]["used_bytes"].as_u64() > Some(12 << 20)
    });
    assert!(!has_advice("--index-dir"));
    let warnings = count_in_log(&rig, WARNING);
    rig.remount();
    verify_links(&rig);
    rig.verify();
    assert_eq!(count_in_log(&rig, WARNING), warnings);
}

#[test]
fn status_gives_the_present_reason_why_the_index_cannot_be_used() {
    let disk = Disk::tmpfs(64);
    let rig = rig_with_index_on(&disk);
    let await_reason = |words: &str| {
        wait_until(words, || {
            rig.status()["index"]["failure"].to_string().contains(words)
        })
    };
    fs::remove_dir_all(&files_in(&disk.path)[0]).unwrap();
    await_reason("deleted or replaced");
    rig.unmount();
    disk.remount("ro");
    rig.mount();
    await_reason("Read-only file system");
    disk.remount("rw,size=8m");
    await_reason("less than 16 MiB free");
}

#[test]
fn a_read_only_index_disk_stops_nothing() {
    let disk = Disk::tmpfs(64);
    let mut rig = rig_with_index_on(&disk);
    rig.unmount();
    disk.remount("ro");
    rig.mount().says("Read-only file system");
    rig.churn();
    rig.unmount();
    // The index that is still there is now out of date.
    disk.remount("rw");
    rig.mount();
    rig.verify();
    assert_eq!(count_in_log(&rig, WARNING), 1);
}

#[test]
fn a_deletion_that_needs_a_lost_part_of_the_index_outwaits_a_pause() {
    let mut rig = pausable("timeout=3");
    // These put the extents of the file far from its name and its inode.
    for number in 0..6000 {
        fs::hard_link(rig.path("large"), rig.path(format!("{number:0250}"))).unwrap();
    }
    add_links(&rig);
    rig.write("doomed", 1 << 20);
    rig.unmount();
    rig.mount_with(&["-o", "timeout=3"]);
    let file = File::options()
        .write(true)
        .open(rig.path("doomed"))
        .unwrap();
    File::create(index_file(&rig.root.join("index"), LEAVES)).unwrap();
    let paused = rig.inject_everywhere(Fault::Pause);
    std::thread::scope(|scope| {
        scope.spawn(|| file.set_len(0).unwrap());
        rig.wait_for_outage(true);
        drop(paused);
    });
    file.sync_all().unwrap();
    drop(file);
    rig.files.insert("doomed".to_owned(), Vec::new());
    assert!(count_in_log(&rig, "index") > 0);
    rig.wait_for_state("healthy");
    rig.prove_without([0, 1]);
}
