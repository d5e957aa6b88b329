//! Backends that are moved, go away and come back.

use std::fs;

use kit::{Disk, Host, PAGE_BYTES, Rig, files_in, is_errno, wait_until};

use crate::load::Load;
use crate::pools::on_one_disk;

fn swap(rig: &Rig, left: usize, right: usize) {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    let (left, right) = (&rig.backends[left], &rig.backends[right]);
    renameat_with(CWD, left, CWD, right, RenameFlags::EXCHANGE).unwrap();
}

#[test]
fn swapped_and_moved_backends_just_work() {
    let mut rig = on_one_disk(6);
    rig.churn();
    rig.unmount();
    swap(&rig, 0, 5);
    rig.take_away(2);
    rig.backends[2].set_extension("away");
    rig.backends.rotate_left(2);
    rig.mount();
    rig.run("status", &[]).succeeds();
    rig.verify();
    swap(&rig, 1, 2);
    rig.churn();
    rig.wait_for_state("healthy");
    rig.prove_without([0, 3]);
}

#[test]
fn the_mount_point_of_an_unmounted_disk_stays_empty() {
    let mut rig = Rig::blank_at([64; 6].map(Disk::tmpfs)).start();
    rig.churn();
    rig.disks[1].detach();
    rig.wait_for_backend(1, "missing");
    rig.churn();
    rig.unmount();
    rig.disks[4].detach();
    rig.mount().says("degraded");
    rig.churn();
    rig.scrub_clean();
    rig.verify();
    rig.unmount();
    let status = rig.run("status", &["--json"]).exits(3).json();
    for index in [1, 4] {
        assert_eq!(status["backends"][index]["state"], "missing");
        assert!(files_in(&rig.disks[index].path).is_empty());
    }
}

#[test]
fn a_disk_that_became_read_only_is_named_and_taken_back_later() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64; 6], 6);
    rig.churn();
    rig.unmount();
    rig.disks[3].remount("ro");
    rig.mount().says("read-only");
    rig.churn();
    rig.disks[3].remount("rw");
    rig.wait_for_state("healthy");
    rig.prove_without([0, 1]);
}

#[test]
fn a_file_renamed_while_a_backend_was_away_does_not_come_back() {
    let mut rig = on_one_disk(6);
    rig.write("old", 100_000);
    rig.write("deleted", 100_000);
    rig.unmount();
    rig.mount_without(&[0, 1], &[]);
    fs::rename(rig.path("old"), rig.path("new")).unwrap();
    let contents = rig.files.remove("old").unwrap();
    rig.files.insert("new".to_owned(), contents);
    rig.remove("deleted");
    rig.sync();
    rig.unmount();
    rig.lose_index();
    rig.mount();
    assert_eq!(files_in(&rig.mountpoint), [rig.path("new")]);
    rig.wait_for_state("healthy");
    rig.prove_without([2, 3]);
    assert_eq!(files_in(&rig.mountpoint), [rig.path("new")]);
}

#[test]
fn halves_that_were_written_apart_are_refused_together() {
    let mut rig = on_one_disk(4);
    rig.churn();
    rig.unmount();
    rig.mount_without(&[0, 1], &[]);
    fs::write(rig.path("right"), "right").unwrap();
    rig.unmount();
    rig.mount_without(&[2, 3], &[]);
    rig.write("left", 50_000);
    rig.unmount();
    let refusal = rig.try_mount(&[]).exits(1).says("diverged");
    let names = rig.backends.iter().map(|path| path.to_str().unwrap());
    names.fold(refusal, |refusal, name| refusal.says(name));
    // As the message advises.
    [2, 3].into_iter().for_each(|index| rig.lose(index));
    rig.run("rebuild", &[]).succeeds();
    rig.mount();
    rig.prove_without([0, 1]);
    assert!(!rig.path("right").exists());
}

#[test]
fn a_backend_that_returns_catches_up_on_only_what_it_missed() {
    let mut rig = on_one_disk(6);
    rig.write("large", 24 << 20);
    rig.take_away(2);
    rig.wait_for_backend(2, "missing");
    rig.patch("large", 5 << 20, PAGE_BYTES);
    rig.bring_back(2);
    rig.wait_for_state("healthy");
    let rebuilt = rig.json("stats")["repair"]["rebuilt_bytes"].as_u64();
    assert!(
        (1..1 << 20).contains(&rebuilt.unwrap()),
        "{rebuilt:?} of 6 MiB"
    );
    rig.prove_without([0, 1]);
}

#[test]
fn backends_leave_and_return_under_load() {
    let mut rig = on_one_disk(6);
    let mut load = Load::new(&rig);
    load.during(|counter| {
        for pair in [[0, 5], [2, 3]] {
            pair.iter().for_each(|index| rig.take_away(*index));
            counter.wait_for_syncs(30);
            pair.iter().for_each(|index| rig.bring_back(*index));
            rig.wait_for_state("healthy");
        }
    });
    rig.prove_without([1, 4]);
    load.check();
}

#[test]
fn a_backend_that_returns_without_a_segment_is_healed_unasked() {
    let mut rig = on_one_disk(6);
    rig.write("large", 6 << 20);
    rig.take_away(0);
    rig.wait_for_backend(0, "missing");
    rig.patch("large", 0, PAGE_BYTES);
    fs::remove_file(
        rig.backends[0]
            .with_extension("away")
            .join("segment.00000000"),
    )
    .unwrap();
    rig.bring_back(0);
    wait_until("its column of 1.5 MiB is back", || {
        let stats = rig.json("stats");
        let parts = [&stats["healed_bytes"], &stats["repair"]["rebuilt_bytes"]];
        parts.iter().map(|part| part.as_u64().unwrap()).sum::<u64>() >= 3 << 19
    });
    rig.prove_without([1, 2]);
}

#[test]
fn a_third_loss_gives_eio_and_keeps_the_last_commit() {
    let mut rig = on_one_disk(6);
    rig.churn();
    let mut load = Load::new(&rig);
    let errors = load.errors_during(|counter| {
        for index in [0, 2, 4] {
            counter.wait_for_syncs(20);
            rig.take_away(index);
        }
        println!("failed after {:?}", rig.wait_for_state("failed"));
        assert!(is_errno(&fs::write(rig.path("more"), "more"), libc::EIO));
    });
    let is_eio = |error: &std::io::Error| error.raw_os_error() == Some(libc::EIO);
    assert!(
        !errors.is_empty() && errors.iter().all(is_eio),
        "{errors:?}"
    );
    rig.run("status", &[]).exits(4);
    rig.unmount();
    rig.try_mount(&[]).exits(1).says("salvage");
    [0, 2, 4]
        .into_iter()
        .for_each(|index| rig.bring_back(index));
    rig.mount();
    load.check();
    rig.wait_for_state("healthy");
    rig.prove_without([1, 3]);
    load.check();
}

#[test]
fn salvage_lists_the_tree_and_reads_the_surviving_pages() {
    let mut rig = on_one_disk(6);
    fs::create_dir_all(rig.path("deep/er")).unwrap();
    rig.write("deep/er/wide", 3 << 20);
    rig.kill();
    rig.lose_index();
    let stored = |rig: &Rig| -> Vec<_> {
        let files = rig.backends.iter().flat_map(|backend| files_in(backend));
        files
            .map(|file| blake3::hash(&fs::read(file).unwrap()))
            .collect()
    };
    let before = stored(&rig);
    for absent in [&[0, 2, 4][..], &[0, 1, 2, 3, 4]] {
        rig.mount_without(absent, &["-o", "salvage"]);
        assert_eq!(files_in(&rig.path("deep")), [rig.path("deep/er")]);
        assert_eq!(
            rig.unreadable_pages("deep/er/wide").len(),
            128 * absent.len()
        );
        assert!(is_errno(&fs::write(rig.path("more"), "more"), libc::EROFS));
        rig.run("status", &[]).exits(4).prints("deep/er/wide");
        rig.unmount();
    }
    assert_eq!(stored(&rig), before);
    rig.mount();
    rig.prove_without([0, 1]);
}
