//! The space and the traffic that snapshots cost.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use kit::{MIB, Rig, fill_unsynced, free_bytes, noise, read_uncached};
use rustix::fs::{FallocateFlags, fallocate};

use crate::pools::{large_pool, small_pool};

const BLOCK: usize = 32 << 10;

#[test]
fn the_second_overwrite_of_a_block_ships_what_any_does() {
    let rig = large_pool();
    fs::write(rig.path("file"), noise(1, 16 * MIB)).unwrap();
    rig.take_snapshot("first");
    let round = |seed| {
        let before = rig.json("stats");
        (0..100).for_each(|step| {
            rig.overwrite("file", step * 5 * BLOCK, &noise(seed, BLOCK))
                .unwrap()
        });
        rig.sync();
        let after = rig.json("stats");
        [
            "/update/data_bytes",
            "/update/shipped_bytes",
            "/fresh_bytes",
        ]
        .map(|field| {
            let [after, before] =
                [&after, &before].map(|own| own.pointer(field).unwrap().as_u64().unwrap());
            (after - before) as usize
        })
    };
    let [in_place, ..] = round(2);
    assert!(in_place >= 100 * BLOCK, "the file has lost its layout");
    assert_eq!(round(3), [100 * BLOCK, 125 * BLOCK, 0]);
    assert_eq!(
        rig.snapshot_list()["snapshots"][0]["unique_bytes"],
        100 * BLOCK
    );
    rig.assert_past("first/file", &noise(1, 16 * MIB));
}

#[test]
fn a_full_pool_says_what_holds_its_space_and_gives_it_back() {
    let rig = small_pool();
    let reserved = File::create(rig.path("reserved")).unwrap();
    fallocate(&reserved, FallocateFlags::empty(), 0, 4 * MIB as u64).unwrap();
    let contents = fill_unsynced(&rig.path("all"));
    rig.take_snapshot("full");
    fill_unsynced(&rig.path("rest"));
    let refusal = (0..100).find_map(|step| {
        rig.overwrite("all", step * BLOCK, &contents[step * BLOCK..][..BLOCK])
            .err()
    });
    assert_eq!(refusal.unwrap().raw_os_error(), Some(libc::ENOSPC));
    let all = File::options().write(true).open(rig.path("all")).unwrap();
    fallocate(&all, FallocateFlags::ZERO_RANGE, 0, 20 * MIB as u64).unwrap_err();
    assert!(read_uncached(&rig.path("all")).unwrap() == contents);
    rig.overwrite("reserved", 0, &noise(1, 4 * MIB)).unwrap();
    drop((all, reserved));
    fs::remove_file(rig.path("all")).unwrap();
    rig.remount();
    rig.online("status", &[])
        .succeeds()
        .prints("held by 1 snapshot")
        .prints("mubfs snapshot list");
    assert_eq!(
        rig.status()["snapshot_bytes"],
        contents.len().next_multiple_of(4096)
    );
    rig.assert_past("full/all", &contents);
    rig.snapshot(&["delete", "full"]).succeeds();
    // A write waits for the space that is on its way back.
    assert!(fill_unsynced(&rig.path("again")).len() > contents.len() * 95 / 100);
}

#[test]
fn a_full_pool_rolls_back() {
    let rig = small_pool();
    let contents = noise(1, 40 * MIB);
    fs::write(rig.path("file"), &contents).unwrap();
    rig.take_snapshot("first");
    (0..500).for_each(|step| rig.overwrite("file", step * 80_000, b"changed").unwrap());
    let filler = fill_unsynced(&rig.path("filler"));
    rig.unmount();
    rig.snapshot(&["rollback", "first"]).succeeds();
    rig.mount();
    assert!(read_uncached(&rig.path("file")).unwrap() == contents);
    let present = &rig.snapshot_names()[1];
    rig.assert_past(&format!("{present}/filler"), &filler);
    rig.purge_snapshot(present);
    rig.overwrite("file", 0, &noise(2, 20 * MIB)).unwrap();
    rig.assert_past("first/file", &contents);
    rig.scrub_clean();
}

#[test]
fn a_shared_page_is_stored_once_also_after_a_reshape() {
    let rig = small_pool();
    let mut versions = vec![noise(0, 24 * MIB)];
    fs::write(rig.path("file"), &versions[0]).unwrap();
    for round in 0..5 {
        rig.take_snapshot(&round.to_string());
        let mut next = versions[round].clone();
        for offset in (round * 4096..next.len() - 4096).step_by(50 * 4096) {
            next[offset] ^= 0xff;
            rig.overwrite("file", offset, &next[offset..=offset])
                .unwrap();
        }
        versions.push(next);
    }
    let used_bytes = rig.used_bytes();
    assert_eq!(used_bytes, 24 * MIB + 5 * 123 * 4096);
    let added = rig.disks[6].backend();
    let flags = [
        "--json",
        "--block-size",
        "64K",
        "--add",
        added.to_str().unwrap(),
    ];
    assert_eq!(
        rig.online("reshape", &flags).succeeds().json()["moved_bytes"],
        used_bytes
    );
    assert_eq!(rig.used_bytes(), used_bytes);
    (0..5).for_each(|round| rig.assert_past(&format!("{round}/file"), &versions[round]));
}

#[test]
fn packing_moves_what_only_a_snapshot_has() {
    let rig = small_pool();
    let write = |number: usize| {
        fs::write(
            rig.path(number.to_string()),
            noise(number as u64, BLOCK / 2),
        )
    };
    let count = (0..).find(|number| write(*number).is_err()).unwrap();
    let remove = |first| {
        (first..count)
            .step_by(2)
            .for_each(|number: usize| fs::remove_file(rig.path(number.to_string())).unwrap())
    };
    remove(0);
    rig.take_snapshot("odd");
    remove(1);
    rig.remount();
    let promised = free_bytes(&rig.mountpoint) as usize;
    assert!(
        promised > count * BLOCK / 5 && fill_unsynced(&rig.path("large")).len() > promised * 9 / 10
    );
    for number in (1..count).step_by(2) {
        rig.assert_past(&format!("odd/{number}"), &noise(number as u64, BLOCK / 2));
    }
}

#[test]
fn a_file_that_was_open_and_deleted_is_not_held() {
    let rig = large_pool();
    fs::write(rig.path("file"), noise(1, MIB)).unwrap();
    let open = File::open(rig.path("file")).unwrap();
    fs::remove_file(rig.path("file")).unwrap();
    rig.take_snapshot("after");
    drop(open);
    rig.unmount();
    assert_eq!(rig.status()["snapshot_bytes"], 0);
}

/// Repeats `step` until it gives ENOSPC, and returns how often it succeeded.
fn until_full(mut step: impl FnMut(usize) -> std::io::Result<()>) -> usize {
    let (count, error) = (0..100_000)
        .find_map(|n| Some((n, step(n).err()?)))
        .unwrap();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{error}");
    count
}

fn annotate(rig: &Rig, number: usize) -> std::io::Result<()> {
    kit::annotate(&rig.path(format!("annotated {number}")))
}

/// Deletes all snapshots and files, after which most of the pool must be free.
fn assert_can_be_emptied(rig: &Rig) {
    rig.remount();
    rig.snapshot(&["prune", "--keep", "0", ""]).succeeds();
    rig.shell("find . -mindepth 1 -delete");
    rig.remount();
    assert!(fill_unsynced(&rig.path("again")).len() > 100 * MIB);
    rig.scrub_clean();
}

#[test]
fn freeing_a_fragmented_file_waits_for_room_to_record_that() {
    for change in [
        "rm sparse",
        "truncate -s 0 sparse",
        "fallocate -p -l 1G sparse",
    ] {
        let rig = small_pool();
        let file = File::create(rig.path("sparse")).unwrap();
        for number in 0..30_000 {
            file.write_all_at(&[number as u8; 4096], (number * BLOCK) as u64)
                .unwrap();
        }
        drop(file);
        rig.take_snapshot("first");
        fill_unsynced(&rig.path("rest"));
        rig.shell(change);
        rig.sync();
        let past = File::open(rig.past("first/sparse")).unwrap();
        for number in (0..30_000).step_by(97) {
            let mut page = [0; 4096];
            past.read_exact_at(&mut page, (number * BLOCK) as u64)
                .unwrap();
            assert_eq!(page, [number as u8; 4096]);
        }
        drop(past);
        let added = rig.disks[6].backend();
        let flags = ["--block-size", "32K", "--add", added.to_str().unwrap()];
        rig.online("reshape", &flags)
            .exits(1)
            .says("delete a snapshot");
        assert_can_be_emptied(&rig);
    }
}

#[test]
fn changes_that_only_grow_the_metadata_end_in_enospc() {
    let rig = small_pool();
    rig.shell("seq 2000 | xargs touch");
    rig.take_snapshot("first");
    rig.shell("seq 2001 4000 | xargs touch");
    fill_unsynced(&rig.path("rest"));
    until_full(|number| annotate(&rig, number));
    let path = |number: usize| rig.path((number + 1).to_string());
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    until_full(|number| {
        Ok(fallocate(
            File::options().write(true).open(path(number))?,
            punch,
            0,
            1,
        )?)
    });
    until_full(|number| fs::rename(path(2000 + number), rig.path(format!("{number:0250}"))));
    assert_can_be_emptied(&rig);
}

#[test]
fn a_pool_that_is_full_of_metadata_can_be_emptied() {
    let rig = small_pool();
    assert!(until_full(|number| annotate(&rig, number)) > 400);
    assert_can_be_emptied(&rig);
}
